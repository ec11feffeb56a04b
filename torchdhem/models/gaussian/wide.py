"""Passes for wide rows, which leave each row as it lies in memory."""

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchdhem.data.source import Chunk, Source
from torchdhem.models.gaussian.density import Components
from torchdhem.models.gaussian.frame import Frame
from torchdhem.models.gaussian.kernels import WhitenedKernel
from torchdhem.models.parts import Kernel, PairKernel, Pairs, Statistics

_NEGLIGIBLE = (
    0.01  # of a rounding error: a share of a component this small changes none of its sums
)


class _RowKernel(Kernel):
    """The log-joint is `exact` @ φ(x) + `constant`."""

    folds = True

    def __init__(self, frame: Frame, dtype: torch.dtype, exact: Tensor, constant: Tensor) -> None:
        self.centre, self.dtype, self.exact, self.constant = frame.centre, dtype, exact, constant
        self.coefficients = exact.flatten(0, -2).to(dtype)
        self.offsets = constant.reshape(-1, 1).to(dtype)
        self.width = sum(self.coefficients.shape) * dtype.itemsize // 4
        self.key = (type(self), dtype)

    def _centred(self, x: Tensor, out: Tensor) -> Tensor:
        return torch.sub(x, self.centre.to(torch.promote_types(x.dtype, self.dtype)), out=out)

    def log_joint(self, coded: Tensor) -> Tensor:
        coefficients = self.coefficients.expand(*coded.shape[:-2], -1, -1)
        return (coefficients @ coded.mT).add_(self.offsets).unflatten(-2, self.constant.shape)

    def collect(self, coded: Tensor, z: Tensor) -> list[Tensor]:
        z = z.flatten(coded.ndim - 2, -2)
        return [z.sum(-1), z @ coded]

    def _moments(self, sums: list[Tensor]) -> tuple[Tensor, Tensor]:
        """The counts, and the mean of φ in each component."""
        counts = sums[0].view(self.constant.shape).clamp_min(1e-300)
        return counts, sums[1].view(self.exact.shape) / counts.unsqueeze(-1)

    def correction(self, sums: list[Tensor]) -> Tensor | float:
        """Rounding the coefficients shifts all rows alike, and the statistics say by how much."""
        shifts = (self.exact.flatten(0, -2) - self.coefficients).mul_(sums[1]).sum(-1)
        shifts += (self.constant.flatten() - self.offsets[:, 0]) * sums[0]
        return shifts.view(self.constant.shape).sum(-1)


class DiagonalKernel(_RowKernel, PairKernel):
    """φ(x) = (x, x²), of centred rows."""

    def __init__(self, components: Components, frame: Frame, dtype: torch.dtype) -> None:
        self.form, precision = components.form, components.whitening.precision
        self.components, offsets = components.means.shape[-2], components.means - frame.centre
        linear = precision * offsets
        constant = components.log_peaks.add((linear * offsets).sum(-1), alpha=-0.5)
        super().__init__(frame, dtype, torch.cat([linear, -0.5 * precision], dim=-1), constant)

    def encode(self, batch: Tensor) -> Tensor:
        coded = batch.new_empty(*batch.shape[:-1], 2 * batch.shape[-1], dtype=self.dtype)
        first, second = coded.chunk(2, dim=-1)
        torch.mul(self._centred(batch, first), first, out=second)
        return coded

    def finish(self, sums: list[Tensor]) -> Statistics:
        counts, moments = self._moments(sums)
        means, second = moments.chunk(2, dim=-1)
        scatter = self.form.add_outer(second, means, -1)
        return {"counts": counts, "means": self.centre + means, "scatter": scatter}

    def encode_pairs(self, batch: Tensor, pairs: Pairs) -> tuple[Tensor, Tensor]:
        return self.encode(batch), pairs.pattern(self.dtype)

    def log_joint_of_pairs(self, coded: tuple[Tensor, Tensor], pairs: Pairs) -> Tensor:
        features, pattern = coded
        products = torch.sparse.sampled_addmm(pattern, features, self.coefficients.T, beta=0)
        return products.values() + self.offsets[:, 0].index_select(0, pairs.component)

    def collect_pairs(self, coded: tuple[Tensor, Tensor], pairs: Pairs, z: Tensor) -> list[Tensor]:
        counts = z.new_zeros(len(self.offsets), dtype=torch.float64)
        weights = z.index_select(0, pairs.order)
        sums = embedding_bag(
            pairs.sorted_row, coded[0], pairs.starts, mode="sum", per_sample_weights=weights
        )
        return [counts.index_add_(0, pairs.component, z.double()), sums]


class TiedKernel(_RowKernel):
    """φ(x) = x. The term in x xᵀ is the same for all components, so the posterior does without it,
    and the likelihood and the scatter need only its sum, which is taken once for a whole fit."""

    def __init__(
        self, components: Components, frame: Frame, dtype: torch.dtype, source: Source
    ) -> None:
        self.form, self.precision = components.form, components.whitening.precision
        offsets = components.means - frame.centre
        linear = self.form.times(self.precision, offsets)
        constant = components.log_peaks.add((linear * offsets).sum(-1), alpha=-0.5)
        super().__init__(frame, dtype, linear, constant)
        self._source = source

    @property
    def second(self) -> Tensor:
        def visit(chunk: Chunk) -> list[Tensor]:
            x = chunk.batch - self.centre
            return [chunk.weighted(x).T @ x]

        return self._source.remember(self.centre, visit, 4 * len(self.centre))[0]

    def encode(self, batch: Tensor) -> Tensor:
        return self._centred(batch, torch.empty_like(batch, dtype=self.dtype))

    def finish(self, sums: list[Tensor]) -> Statistics:
        counts, means = self._moments(sums)
        second = (self.second / self._source.survey.weight).expand_as(self.precision)
        scatter = self.form.spread(second, means, counts, -1)
        return {"counts": counts, "means": self.centre + means, "scatter": scatter}

    def correction(self, sums: list[Tensor]) -> Tensor | float:
        quadratic = self.form.inner(self.precision, self.second).squeeze(-1)
        return super().correction(sums) - 0.5 * quadratic


class FullKernel(WhitenedKernel):
    """Whitens a row for all components in one product. In many columns a row is negligible to all
    but a few of them, and the sums leave it out there."""

    def __init__(self, components: Components, frame: Frame, dtype: torch.dtype) -> None:
        super().__init__(components, frame, dtype)
        inverse = self.inverse.expand(*self.means.shape, -1)
        self._stacked, self.width = (
            inverse.flatten(0, -2).T,
            self.means.numel() * dtype.itemsize // 4,
        )

    def encode(self, batch: Tensor) -> Tensor:
        """(..., K, D, rows), as a view of memory in which each row's numbers lie together."""
        centre = self.centre.to(torch.promote_types(batch.dtype, self.dtype))
        white = torch.addmm(self.shift.flatten(), (batch - centre).to(self.dtype), self._stacked)
        return white.T.unflatten(0, self.means.shape)

    def log_joint(self, coded: Tensor) -> Tensor:
        lengths = torch.linalg.vector_norm(coded.movedim(-1, 0), dim=-1).movedim(0, -1).contiguous()
        return torch.addcmul(self.constant, lengths, lengths, value=-0.5)

    def collect(self, coded: Tensor, z: Tensor) -> list[Tensor]:
        if not z.is_cpu:  # finding the rows would wait for the device
            return super().collect(coded, z)
        flat, d = z.flatten(0, -2), coded.shape[-2]
        matters = flat > flat.amax(1, keepdim=True) * (torch.finfo(z.dtype).eps * _NEGLIGIBLE)
        component, row = matters.nonzero().unbind(1)
        white = coded.movedim(-1, 0).reshape(-1, d).index_select(0, row * len(flat) + component)
        weighted, sizes = white * flat[matters].unsqueeze(1), matters.sum(1).tolist()
        second = torch.stack(
            [a.T @ b for a, b in zip(weighted.split(sizes), white.split(sizes), strict=True)]
        )
        first = torch.stack([part.sum(0) for part in weighted.split(sizes)])
        return [z.sum(-1), first.view(self.means.shape), second.view(*self.means.shape, d)]
