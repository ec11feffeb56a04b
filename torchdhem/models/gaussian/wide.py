"""Passes for wide rows, which leave each row as it lies in memory."""

import functools

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchdhem.data.source import Chunk, Source
from torchdhem.models.gaussian.density import Components
from torchdhem.models.gaussian.frame import Frame
from torchdhem.models.gaussian.kernels import WhitenedKernel, Work
from torchdhem.models.parts import Kernel, Statistics
from torchdhem.numerics import linear, placed, wide

_NEGLIGIBLE = 0.01  # of a rounding error: a share of a component this small changes no sum
_MANY_COLUMNS = 192  # from which it pays to look for the few rows that matter to a component
_MANY_COMPONENTS = 96
_SHORT_SUM = 2**14  # rows in a float32 sum of squares
_PAIR_COST = 5  # summing one of those costs as much as this many in a matrix product


def _matters(z: Tensor) -> Tensor:
    """A mask of the (K, rows) responsibilities that can change a component's sums."""
    return z > z.amax(1, keepdim=True) * (torch.finfo(z.dtype).eps * _NEGLIGIBLE)


def _bagged(coded: list[Tensor], rows: Tensor, starts: Tensor, z: Tensor) -> list[Tensor]:
    """Σ z φ for each component, whose pairs begin at `starts`."""
    tables = (features.flatten(0, -2) for features in coded)
    return [
        embedding_bag(rows, table, starts, mode="sum", per_sample_weights=z) for table in tables
    ]


class _RowKernel(Kernel):
    """The log-joint is `exact` @ φ(x) + `constant`.

    Many components lie side by side in memory, and each thread then keeps to its rows unfolded.
    """

    def __init__(self, frame: Frame, work: Work, exact: Tensor, constant: Tensor) -> None:
        self.centre, (dtype, device), self.exact, self.constant = (
            frame.centre,
            work,
            exact,
            constant,
        )
        self.dtype, self.coefficients = dtype, placed(exact.flatten(0, -2), device, dtype)
        self.offsets = placed(constant.reshape(-1, 1), device, dtype)
        self.folds = len(self.offsets) < _MANY_COMPONENTS or device.type != "cpu"
        self.width = sum(self.coefficients.shape) * dtype.itemsize // 4
        self._shift = placed(frame.centre, device) if frame.centre.any() else None
        self.key = (type(self), dtype, frame.centre.numpy(force=True).tobytes())

    def centred(self, x: Tensor) -> Tensor:
        if self._shift is not None:
            x = x - self._shift.to(torch.promote_types(x.dtype, self.dtype))
        return x.to(self.dtype)

    def log_joint(self, coded: list[Tensor]) -> Tensor:
        if not self.folds:
            parts = self.coefficients.chunk(len(coded), dim=-1)
            terms = map(linear, coded, parts, [self.offsets[:, 0], None])
            return functools.reduce(Tensor.add_, terms).T.unflatten(0, self.constant.shape)
        blocks = [(f if f.ndim == 3 else f[None]).mT for f in coded]
        parts = self.coefficients.expand(len(blocks[0]), -1, -1).chunk(len(coded), dim=-1)
        logits = torch.baddbmm(self.offsets, parts[0], blocks[0])
        for part, features in zip(parts[1:], blocks[1:], strict=True):
            logits.baddbmm_(part, features)
        logits = logits if coded[0].ndim == 3 else logits[0]
        return logits.unflatten(-2, self.constant.shape)

    def collect(self, coded: list[Tensor], z: Tensor) -> list[Tensor]:
        z = z.flatten(coded[0].ndim - 2, -2)
        return [z.sum(-1), *(z @ f if self.folds else linear(f.T, z).T for f in coded)]

    def _moments(self, sums: list[Tensor]) -> tuple[Tensor, Tensor]:
        """The counts, and the mean of φ in each component."""
        counts = sums[0].view(self.constant.shape).clamp_min(1e-300)
        return counts, torch.cat(sums[1:], -1).view(self.exact.shape) / counts.unsqueeze(-1)

    def correction(self, sums: list[Tensor]) -> Tensor | float:
        """Rounding the coefficients shifts all rows alike, and the statistics say by how much."""
        exact, constant = self.exact.flatten(0, -2), self.constant.flatten()
        shifts = (exact - exact.to(self.dtype)).mul_(torch.cat(sums[1:], -1)).sum(-1)
        shifts += (constant - constant.to(self.dtype)) * sums[0]
        return shifts.view(self.constant.shape).sum(-1)


class DiagonalKernel(_RowKernel):
    """φ(x) = (x, x²), of centred rows."""

    def __init__(self, components: Components, frame: Frame, work: Work) -> None:
        self.form, precision = components.form, components.whitening.precision
        offsets = components.means - frame.centre
        pulls = precision * offsets
        constant = components.log_peaks.add((pulls * offsets).sum(-1), alpha=-0.5)
        super().__init__(frame, work, torch.cat([pulls, -0.5 * precision], dim=-1), constant)

    def encode(self, batch: Tensor) -> list[Tensor]:
        x = self.centred(batch)
        return [x, x * x]

    def collect(self, coded: list[Tensor], z: Tensor) -> list[Tensor]:
        if not z.is_cpu or coded[0].shape[-1] < _MANY_COLUMNS or not self.folds:
            return super().collect(coded, z)
        flat = z.flatten(coded[0].ndim - 2, -2).view(-1, len(self.offsets), z.shape[-1])
        flat = flat.transpose(0, 1).flatten(1)  # the blocks side by side
        matters = _matters(flat)
        component, row = matters.nonzero().unbind(1)
        if _PAIR_COST * len(row) > flat.numel():
            return super().collect(coded, z)
        starts = torch.searchsorted(
            component.contiguous(), torch.arange(len(flat), device=z.device)
        )
        sums = [flat.sum(1), *_bagged(coded, row.contiguous(), starts, flat[component, row])]
        return [part[None] for part in sums] if coded[0].ndim == 3 else sums

    def finish(self, sums: list[Tensor]) -> Statistics:
        counts, moments = self._moments(sums)
        means, second = moments.chunk(2, dim=-1)
        scatter = self.form.add_outer(second, means, -1)
        return {"counts": counts, "means": self.centre + means, "scatter": scatter}


class TiedKernel(_RowKernel):
    """φ(x) = x. The term in x xᵀ is the same for all components, so the posterior does without it,
    and the likelihood and the scatter need only its sum, which is taken once for a whole fit."""

    def __init__(self, components: Components, frame: Frame, work: Work, source: Source) -> None:
        self.form, self.precision = components.form, components.whitening.precision
        offsets = components.means - frame.centre
        pulls = self.form.times(self.precision, offsets)
        constant = components.log_peaks.add((pulls * offsets).sum(-1), alpha=-0.5)
        super().__init__(frame, work, pulls, constant)
        self._source = source

    @property
    def second(self) -> Tensor:
        dtype = torch.float64 if self.coefficients.is_cpu else self.dtype

        def visit(chunk: Chunk) -> list[Tensor]:
            x = chunk.batch if self._shift is None else chunk.batch - self._shift.to(dtype)
            x = x.to(dtype)
            weighted = chunk.weighted(x).to(dtype)
            if dtype == torch.float64:
                return [weighted.T @ x]
            blocks = zip(weighted.split(_SHORT_SUM), x.split(_SHORT_SUM), strict=True)
            return [functools.reduce(torch.add, (wide(a.T @ b) for a, b in blocks))]

        return self._source.remember((self.centre, dtype), visit, 4 * len(self.centre))[0]

    def encode(self, batch: Tensor) -> list[Tensor]:
        return [self.centred(batch)]

    def finish(self, sums: list[Tensor]) -> Statistics:
        counts, means = self._moments(sums)
        rows = counts.sum(-1)[..., None, None, None]  # not the survey's: this may be one block
        second = (self.second / rows).expand_as(self.precision)
        scatter = self.form.spread(second, means, counts, -1)
        return {"counts": counts, "means": self.centre + means, "scatter": scatter}

    def correction(self, sums: list[Tensor]) -> Tensor | float:
        quadratic = self.form.inner(self.precision, self.second).squeeze(-1)
        return super().correction(sums) - 0.5 * quadratic


class FullKernel(WhitenedKernel):
    """Whitens a row for all components in one product. In many columns a row is negligible to all
    but a few of them, and the sums leave it out there."""

    def __init__(self, components: Components, frame: Frame, work: Work) -> None:
        super().__init__(components, work)
        (dtype, device), offsets = work, (frame.centre - self.means).unsqueeze(-1)
        self._shift = placed((self.whitening.inverse @ offsets).flatten(), device, dtype)
        self._stacked = self.inverse.expand(*self.means.shape, -1).flatten(0, -2)
        self._centre, self.width = (
            placed(frame.centre, device),
            self.means.numel() * dtype.itemsize // 4,
        )

    def encode(self, batch: Tensor) -> Tensor:
        """(..., K, D, rows), as a view of memory in which each row's numbers lie together."""
        centre = self._centre.to(torch.promote_types(batch.dtype, self.dtype))
        white = linear((batch - centre).to(self.dtype), self._stacked, self._shift)
        return white.T.unflatten(0, self.means.shape)

    def log_joint(self, coded: Tensor) -> Tensor:
        lengths = torch.linalg.vector_norm(coded.movedim(-1, 0), dim=-1).movedim(0, -1).contiguous()
        return torch.addcmul(self.constant, lengths, lengths, value=-0.5)

    def collect(self, coded: Tensor, z: Tensor) -> list[Tensor]:
        if not z.is_cpu:  # finding the rows would wait for the device
            return super().collect(coded, z)
        flat, d = z.flatten(0, -2), coded.shape[-2]
        matters = _matters(flat)
        component, row = matters.nonzero().unbind(1)
        white = coded.movedim(-1, 0).reshape(-1, d).index_select(0, row * len(flat) + component)
        weighted, sizes = white * flat[matters].unsqueeze(1), matters.sum(1).tolist()
        second = torch.stack(
            [a.T @ b for a, b in zip(weighted.split(sizes), white.split(sizes), strict=True)]
        )
        first = torch.stack([part.sum(0) for part in weighted.split(sizes)])
        return [z.sum(-1), first.view(self.means.shape), second.view(*self.means.shape, d)]
