"""Exact EM for cells that are missing at random.

Given a component, the missing cells m of a row are Gaussian with covariance C = (Σ⁻¹ₘₘ)⁻¹, which
is factored once for each pattern. Filling in their conditional mean leaves the Mahalanobis
distance equal to that of the observed cells alone.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdhem.models.gaussian.density import LOG_2PI, Components, offsets_from
from torchdhem.models.gaussian.kernels import summarise
from torchdhem.models.parts import Kernel, Statistics
from torchdhem.numerics import cholesky, placed, readable, widest
from torchdhem.parameters.covariance import Whitening

_SINGLE = 100  # the `inflation` up to which float32 gives a row's log-joint to about 1e-5 a column
_ROUNDINGS = 16  # of a term in the log-joint, which shift all rows of a pattern alike


class Completed(NamedTuple):
    """A chunk's rows as each component would fill them in."""

    log_joint: Tensor  # (..., K, rows)
    offsets: Tensor  # (..., K, D, rows): the filled rows less the mean
    pattern: Tensor | None  # (rows,), or None if each row has one of its own
    conditional: Tensor  # C for each pattern: (..., K, patterns, D, D), or its diagonal
    entropy: Tensor  # of the missing cells: (..., K, patterns)


def inflation(components: Components) -> Tensor:
    """The mean of Σⱼⱼ (Σ⁻¹)ⱼⱼ in the worst component: 1 for independent columns."""
    form, _, (root, _, precision, _), _ = components
    variances = root.square().sum(-1) if form.matrices else root.square()
    return (variances * form.variances(precision)).nan_to_num(1).mean(-1).max()


def filling_dtype(size: float | None, x: Tensor) -> torch.dtype:
    """The rows' own dtype, unless the `inflation` is known to be too much for it."""
    return x.dtype if size is None or size < _SINGLE else widest(x.device)


def _group(absent: Tensor) -> tuple[Tensor, Tensor | None]:
    """Masks that cover the rows of this one, and each row's place among them."""
    (n, d), device = absent.shape, absent.device
    if not (absent.is_cpu and readable(absent)):  # finding the distinct ones would wait
        if d > 30 or 2**d >= n:
            return absent, None
        bits = 2 ** torch.arange(d, device=device)
        return torch.arange(2**d, device=device)[:, None] & bits > 0, (absent * bits).sum(1)
    rows = torch.arange(n, device=device)
    pattern = torch.zeros_like(rows)
    for columns in absent.split(30, dim=1):
        bits = (columns << torch.arange(columns.shape[1], device=absent.device)).sum(1)
        distinct, pattern = ((pattern << 30) + bits).unique(return_inverse=True)
    return absent[torch.empty_like(distinct).scatter_(0, pattern, rows)], pattern


def complete(components: Components, x: Tensor) -> Completed:
    """In the rows' dtype."""
    (form, means, whitening, log_peaks), absent = components, x.isnan()
    precision, (masks, pattern) = whitening.precision.to(x.dtype), _group(absent)
    masks = masks.to(x.dtype)

    def by_row(values: Tensor, axis: int) -> Tensor:
        return values if pattern is None else values.index_select(axis, pattern)

    offsets = offsets_from(means, x.masked_fill(absent, 0)) * ~absent.T
    if form.matrices:
        both = form.outer(masks)
        root = cholesky(precision.unsqueeze(-3) * both + torch.diag_embed(1 - masks))
        identity = torch.eye(x.shape[1], dtype=root.dtype, device=root.device)
        inverse = torch.linalg.solve_triangular(root, identity, upper=False)
        conditional = inverse.mT @ inverse * both
        half_log_det = -form.variances(root).log().sum(-1)
        pull = (precision @ offsets).mT.unsqueeze(-2)
        offsets = offsets - (by_row(conditional, -3) * pull).sum(-1).mT
    else:
        conditional = masks / precision.unsqueeze(-2)
        half_log_det = -0.5 * precision.log() @ masks.T
    cells = masks.sum(-1)
    normaliser = half_log_det + 0.5 * LOG_2PI * cells
    distances = form.apply(whitening.inverse.to(x.dtype), offsets).square().sum(-2)
    log_joint = by_row(log_peaks.to(x.dtype).unsqueeze(-1) + normaliser, -1) - 0.5 * distances
    return Completed(log_joint, offsets, pattern, conditional, normaliser + 0.5 * cells)


class MissingKernel(Kernel):
    """The expected statistics of the complete rows. θ and the sums may be on the host.

    On the host the work is in float64, which costs little more there and keeps small fits exact.
    """

    def __init__(self, components: Components) -> None:
        self.components, self.form, self.means = components, components.form, components.means
        self.width = 2 * self.means.numel() * (self.means.shape[-1] if self.form.matrices else 2)
        self._uploaded: dict[torch.device, tuple[Components, float | None]] = {}

    def encode(self, batch: Tensor) -> Completed:
        if batch.is_cpu:
            return complete(self.components, batch.double())
        uploaded, size = self._uploaded.get(batch.device) or self._upload(batch.device)
        self.dtype = filling_dtype(size, batch)
        if self.dtype == torch.float32:
            self.magnitude = _ROUNDINGS * batch.shape[1] * (size or 1)
        return complete(uploaded, batch.to(self.dtype))

    def _upload(self, device: torch.device) -> tuple[Components, float | None]:
        form, means, whitening, log_peaks = self.components
        size = inflation(self.components).item() if readable(means) else None
        factors = Whitening(*(placed(factor, device) for factor in whitening))
        moved = Components(form, placed(means, device), factors, placed(log_peaks, device))
        return self._uploaded.setdefault(device, (moved, size))

    def log_joint(self, coded: Completed) -> Tensor:
        return coded.log_joint

    def collect(self, coded: Completed, z: Tensor) -> list[Tensor]:
        if not z.is_cpu or coded.pattern is None:
            return self._collect_rows(coded, z)
        form, patterns = self.form, coded.entropy.shape[-1]
        by_pattern = z.new_zeros(*z.shape[:-1], patterns).index_add_(-1, coded.pattern, z)
        unseen = form.scaled(coded.conditional, by_pattern).sum(-3 if form.matrices else -2)
        return [
            z.sum(-1),
            (coded.offsets @ z.unsqueeze(-1)).squeeze(-1),
            form.moment(z, coded.offsets) + unseen,
            (by_pattern * coded.entropy).sum((-2, -1)),
        ]

    def _collect_rows(self, coded: Completed, z: Tensor) -> list[Tensor]:
        """By `sum` alone, whose rounding does not grow with the rows as that of a product does."""
        form, (_, offsets, pattern, unseen, entropy) = self.form, coded
        axis = -3 if form.matrices else -2
        if pattern is not None:
            unseen, entropy = unseen.index_select(axis, pattern), entropy.index_select(-1, pattern)
        second = form.scaled(form.add_outer(unseen, offsets.mT), z).sum(axis)
        return [z.sum(-1), (offsets * z.unsqueeze(-2)).sum(-1), second, (z * entropy).sum((-2, -1))]

    def finish(self, sums: list[Tensor]) -> Statistics:
        counts, means, scatter = summarise(self.form, *sums[:3])
        return {"counts": counts, "means": self.means + means, "scatter": scatter, "rest": sums[3]}
