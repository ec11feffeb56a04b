"""Passes for wide rows, which leave each row as it lies in memory."""

import functools

import torch
from torch import Tensor

from torchdhem.data.source import Chunk, Source
from torchdhem.models.gaussian.density import Components
from torchdhem.models.gaussian.frame import Frame
from torchdhem.models.gaussian.kernels import WhitenedKernel, Work
from torchdhem.models.pairs import Pairs
from torchdhem.models.parts import Kernel, Statistics
from torchdhem.numerics import linear, placed, wide

_MANY_COMPONENTS, _MANY_COLUMNS = 64, 192  # from either, few pairs are likely to matter
_SHORT_SUM = 2**14  # rows in a float32 sum of squares


class _RowKernel(Kernel):
    """The log-joint is `exact` @ φ(x), where φ(x) = (1, x, ...) for centred rows x."""

    def __init__(self, frame: Frame, work: Work, *coefficients: Tensor) -> None:
        self.centre, (dtype, device) = frame.centre, work
        self.exact, self.dtype = torch.cat(coefficients, dim=-1), dtype
        self.coefficients = placed(self.exact.flatten(0, -2), device, dtype)
        many = len(self.coefficients) >= _MANY_COMPONENTS or len(self.centre) >= _MANY_COLUMNS
        self.folds = not (many and device.type == "cpu")
        self.sparse = not self.folds and self.exact.ndim == 2
        self.width = sum(self.coefficients.shape) * dtype.itemsize // 4
        self._shift = placed(frame.centre, device) if frame.centre.any() else None
        self.key = (type(self), dtype, frame.centre.numpy(force=True).tobytes())

    def encode(self, batch: Tensor) -> Tensor:
        coded = batch.new_empty(*batch.shape[:-1], self.exact.shape[-1], dtype=self.dtype)
        coded[..., 0], x = 1, coded[..., 1 : 1 + len(self.centre)]
        if self._shift is None:
            x.copy_(batch)
        else:
            torch.sub(batch, self._shift.to(torch.promote_types(batch.dtype, self.dtype)), out=x)
        return coded

    def log_joint(self, coded: Tensor) -> Tensor:
        if coded.ndim == 2:
            return linear(self.coefficients, coded).unflatten(0, self.exact.shape[:-1])
        logits = self.coefficients.expand(len(coded), -1, -1).bmm(coded.mT)
        return logits.unflatten(1, self.exact.shape[:-1])

    def collect(self, coded: Tensor, z: Tensor) -> list[Tensor]:
        z = z.flatten(coded.ndim - 2, -2)
        if self.folds:
            return [z @ coded]
        if self.sparse and (pairs := Pairs.of(z)).are_few:
            return self.collect_pairs(coded, pairs)
        return [linear(z, coded.T)]

    def collect_pairs(self, coded: Tensor, z: Pairs) -> list[Tensor]:
        return [z.times(coded)]

    def _moments(self, sums: list[Tensor]) -> tuple[Tensor, Tensor]:
        """The counts, and the mean of the rest of φ in each component."""
        table = sums[0].view(self.exact.shape)
        counts = table[..., 0].clamp_min(1e-300)
        return counts, table[..., 1:] / counts.unsqueeze(-1)

    def correction(self, sums: list[Tensor]) -> Tensor | float:
        """Rounding the coefficients shifts all rows alike, and the statistics say by how much."""
        errors = self.exact - self.exact.to(self.dtype)
        return errors.mul_(sums[0].view(self.exact.shape)).sum((-2, -1))


def _linear_terms(components: Components, frame: Frame) -> tuple[Tensor, Tensor]:
    """The coefficients of 1 and of x."""
    offsets = components.means - frame.centre
    pulls = components.form.times(components.whitening.precision, offsets)
    return components.log_peaks.add((pulls * offsets).sum(-1), alpha=-0.5).unsqueeze(-1), pulls


class DiagonalKernel(_RowKernel):
    """φ(x) ends in x², or for spherical covariances in the sum of those."""

    def __init__(self, components: Components, frame: Frame, work: Work) -> None:
        self.form, precision = components.form, components.whitening.precision
        precision = precision if self.form.by_column else precision[..., :1]
        super().__init__(frame, work, *_linear_terms(components, frame), -0.5 * precision)

    def encode(self, batch: Tensor) -> Tensor:
        coded, d = super().encode(batch), len(self.centre)
        x, squares = coded[..., 1 : 1 + d], coded[..., 1 + d :]
        if self.form.by_column:
            torch.mul(x, x, out=squares)
        else:
            squares.copy_(x.square().sum(-1, keepdim=True))
        return coded

    def finish(self, sums: list[Tensor]) -> Statistics:
        (counts, moments), d = self._moments(sums), len(self.centre)
        means, second = moments[..., :d], moments[..., d:]
        if self.form.by_column:
            scatter = self.form.add_outer(second, means, -1)
        else:  # Q depends only on the mean over the columns
            scatter = (second / d - means.square().mean(-1, keepdim=True)).expand_as(means)
        return {"counts": counts, "means": self.centre + means, "scatter": scatter}


class TiedKernel(_RowKernel):
    """The term in x xᵀ is the same for all components, so the posterior does without it,
    and the likelihood and the scatter need only its sum, which is taken once for a whole fit."""

    def __init__(self, components: Components, frame: Frame, work: Work, source: Source) -> None:
        self.form, self.precision = components.form, components.whitening.precision
        super().__init__(frame, work, *_linear_terms(components, frame))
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
        pairs, d = Pairs.of(z.flatten(0, -2)), coded.shape[-2]
        places = pairs.component.add(pairs.row, alpha=pairs.shape[0])
        white = coded.movedim(-1, 0).reshape(-1, d).index_select(0, places)
        weighted, starts = white * pairs.value.unsqueeze(1), pairs.starts[1:].tolist()
        parts = zip(weighted.tensor_split(starts), white.tensor_split(starts), strict=True)
        second = torch.stack([a.T @ b for a, b in parts])
        first = pairs._replace(row=torch.arange(len(white), device="cpu")).times(white)
        return [z.sum(-1), first.view(self.means.shape), second.view(*self.means.shape, d)]
