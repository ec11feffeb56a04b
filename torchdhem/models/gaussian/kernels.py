"""Gaussian passes for any covariance: on quadratic features, or on whitened rows."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdhem.models.gaussian.density import Components
from torchdhem.models.gaussian.frame import Frame
from torchdhem.models.parts import Kernel, Statistics
from torchdhem.numerics import placed
from torchdhem.parameters.covariance import Form


class Work(NamedTuple):
    """How and where a kernel works on rows. Its θ and its finished sums may be elsewhere."""

    dtype: torch.dtype
    device: torch.device


def summarise(form: Form, counts: Tensor, first: Tensor, second: Tensor) -> tuple[Tensor, ...]:
    """Counts, means and scatters about those means, from sums of 1, x and x xᵀ."""
    counts = counts.clamp_min(1e-300)
    share = counts.reciprocal()
    means = first * share.unsqueeze(-1)
    return counts, means, form.merged(form.add_outer(form.scaled(second, share), means, -1), counts)


class Features:
    """φ(x) = (x, 1, the products xᵢ xⱼ), of centred and scaled rows, as (..., F, rows).

    The products are laid out as xᵢ · xᵢ₋ₛ for each shift s up to D / 2, with indices that wrap
    around. That covers every pair and takes one multiplication of two views.
    """

    def __init__(self, frame: Frame, form: Form) -> None:
        self.frame, self.form = frame, form
        self.d = d = len(frame.centre)
        self.shifts = shifts = d // 2 if form.matrices else 0
        self.count = d + 1 + (shifts + 1) * d
        self._maps: dict[tuple[torch.dtype, torch.device], list[Tensor]] = {}
        columns = torch.arange(d, device=frame.unit.device)
        i = columns.repeat(shifts + 1)
        j = (i - columns[: shifts + 1].flip(0).repeat_interleave(d)) % d
        # Each product's entry in a flattened D × D matrix, its factor in −½ xᵀ P x, and back.
        self.entry = i * d + j if form.matrices else i
        self.factor = torch.where(2 * (i - j) % d == 0, -0.5, -1.0).double()
        self.factor /= frame.unit[i] * frame.unit[j]
        self.units = torch.cat([frame.unit, frame.unit.new_ones(1), frame.unit[i] * frame.unit[j]])
        self.place = columns
        if form.matrices:
            self.place, order = columns.new_zeros(d, d), torch.arange(len(i), device=i.device)
            self.place[j, i] = order
            self.place[i, j] = order
        self.place = self.place + d + 1

    def _map(self, dtype: torch.dtype, device: torch.device) -> list[Tensor]:
        if (dtype, device) not in self._maps:
            parts = -self.frame.centre * self.frame.unit, self.frame.unit
            self._maps[dtype, device] = [placed(part[:, None], device, dtype) for part in parts]
        return self._maps[dtype, device]

    def __call__(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        d, shifts, (*blocks, rows, _) = self.d, self.shifts, x.shape
        buffer = x.new_empty(*blocks, shifts + self.count, rows, dtype=dtype)
        wrapped, scaled, ones, products = buffer.split([shifts, d, 1, (shifts + 1) * d], dim=-2)
        shift, unit = self._map(torch.promote_types(x.dtype, dtype), x.device)
        torch.addcmul(shift, x.mT, unit, out=scaled)
        wrapped.copy_(scaled[..., d - shifts :, :])
        ones.fill_(1)
        shape = (*blocks, shifts + 1, d, rows)
        shifted = buffer.as_strided(shape, (*buffer.stride()[:-2], rows, rows, 1))
        torch.mul(shifted, scaled.unsqueeze(-3), out=products.view(shape))
        return buffer[..., shifts:, :]

    def coefficients(self, components: Components) -> Tensor:
        """(..., K, F), such that the log-joint is coefficients @ φ."""
        precision, means = components.whitening.precision, components.means - self.frame.centre
        linear = self.form.times(precision, means)
        constant = components.log_peaks.add((linear * means).sum(-1), alpha=-0.5)
        entries = precision.flatten(-2) if self.form.matrices else precision
        quadratic = entries.index_select(-1, self.entry) * self.factor
        if self.form.shared:
            quadratic = quadratic.expand(*constant.shape, -1)
        return torch.cat([linear / self.frame.unit, constant.unsqueeze(-1), quadratic], dim=-1)

    def statistics(self, table: Tensor) -> Statistics:
        """From the (..., K, F) table Σ z φ."""
        counts = table.select(-1, self.d).clamp_min(1e-300)
        moments = table / self.units / counts.unsqueeze(-1)
        means = moments.narrow(-1, 0, self.d)
        scatter = self.form.merged(self.form.add_outer(moments[..., self.place], means, -1), counts)
        return {"counts": counts, "means": self.frame.centre + means, "scatter": scatter}


class FeatureKernel(Kernel):
    """One product gives the log-joint, and a second all the statistics."""

    folds = True

    def __init__(self, components: Components, features: Features, work: Work) -> None:
        dtype, device = work
        self.features, self.dtype, self.key = features, dtype, (features, dtype)
        self.exact = features.coefficients(components)
        self.coefficients = placed(self.exact, device, dtype)
        self.width = (self.exact.shape[:-1].numel() + features.count) * dtype.itemsize // 4

    def encode(self, batch: Tensor) -> Tensor:
        return self.features(batch, self.dtype)

    def log_joint(self, coded: Tensor) -> Tensor:
        if coded.ndim == 2:
            return self.coefficients @ coded
        flat = self.coefficients.flatten(0, -2).expand(len(coded), -1, -1)
        return flat.bmm(coded).unflatten(1, self.coefficients.shape[:-1])

    def collect(self, coded: Tensor, z: Tensor) -> list[Tensor]:
        return [coded @ z.flatten(coded.ndim - 2, -2).mT]  # much faster than its transpose

    def _table(self, sums: list[Tensor]) -> Tensor:
        return sums[0].T.reshape(self.exact.shape)

    def finish(self, sums: list[Tensor]) -> Statistics:
        return self.features.statistics(self._table(sums))

    def correction(self, sums: list[Tensor]) -> Tensor | float:
        """Rounding the coefficients shifts all rows alike, and the statistics say by how much."""
        if self.dtype == torch.float64:
            return 0.0
        return ((self.exact - self.exact.to(self.dtype)) * self._table(sums)).sum((-2, -1))


class WhitenedKernel(Kernel):
    """Takes each row to each component's own coordinates, where nothing cancels."""

    def __init__(self, components: Components, work: Work) -> None:
        self.form, self.means, self.whitening, log_peaks = components
        (dtype, device), inverse = work, self.whitening.inverse
        self.dtype, self.width = dtype, 2 * self.means.numel()
        self.inverse = placed(inverse, device, dtype).contiguous()
        self.constant = placed(log_peaks, device, dtype).unsqueeze(-1)
        # A mean is subtracted in two parts, so float32 loses nothing far from the origin.
        head = self.means.to(dtype).unsqueeze(-1)
        self.head = placed(head, device)
        self.tail = placed(self.form.apply(inverse, head - self.means.unsqueeze(-1)), device, dtype)

    def encode(self, batch: Tensor) -> Tensor:
        offsets = (batch.T.contiguous() - self.head).to(self.dtype)
        return self.form.apply(self.inverse, offsets).add_(self.tail)

    def log_joint(self, coded: Tensor) -> Tensor:
        return torch.add(self.constant, coded.square().sum(-2), alpha=-0.5)

    def collect(self, coded: Tensor, z: Tensor) -> list[Tensor]:
        return [z.sum(-1), (coded @ z.unsqueeze(-1)).squeeze(-1), self.form.moment(z, coded)]

    def finish(self, sums: list[Tensor]) -> Statistics:
        counts, means, scatter = summarise(self.form, *sums)
        root = self.whitening.root
        means = self.means + self.form.apply(root, means.unsqueeze(-1)).squeeze(-1)
        return {"counts": counts, "means": means, "scatter": self.form.sandwich(root, scatter)}
