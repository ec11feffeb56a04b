"""Exact EM for cells that are missing at random. The work is in float64.

Given a component, the missing cells m of a row are Gaussian with covariance C = (Σ⁻¹ₘₘ)⁻¹, which
is factored once for each pattern. Filling in their conditional mean leaves the Mahalanobis
distance equal to that of the observed cells alone.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdhem.models.gaussian.density import LOG_2PI, Components
from torchdhem.models.gaussian.kernels import summarise
from torchdhem.models.parts import Kernel, Statistics
from torchdhem.numerics import cholesky, readable


class Completed(NamedTuple):
    """A chunk's rows as each component would fill them in."""

    log_joint: Tensor  # (..., K, rows)
    offsets: Tensor  # (..., K, D, rows): the filled rows less the mean
    pattern: Tensor  # (rows,)
    conditional: Tensor  # C for each pattern: (..., K, patterns, D, D), or its diagonal
    entropy: Tensor  # of the missing cells: (..., K, patterns)


def _group(absent: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct rows of a mask, and each row's place among them."""
    rows = torch.arange(len(absent), device=absent.device)
    if not readable(absent):
        return absent, rows
    pattern = torch.zeros_like(rows)
    for columns in absent.split(30, dim=1):
        bits = (columns << torch.arange(columns.shape[1], device=absent.device)).sum(1)
        distinct, pattern = ((pattern << 30) + bits).unique(return_inverse=True)
    return absent[torch.empty_like(distinct).scatter_(0, pattern, rows)], pattern


def complete(components: Components, x: Tensor) -> Completed:
    (form, means, whitening, log_peaks), absent = components, x.isnan()
    precision = whitening.precision.double()
    masks, pattern = _group(absent)
    masks = masks.double()
    offsets = (x.double().nan_to_num(0).T - means.unsqueeze(-1)) * ~absent.T
    if form.matrices:
        both = form.outer(masks)
        root = cholesky(precision.unsqueeze(-3) * both + torch.diag_embed(1 - masks))
        identity = torch.eye(x.shape[1], dtype=root.dtype, device=root.device)
        inverse = torch.linalg.solve_triangular(root, identity, upper=False)
        conditional = inverse.mT @ inverse * both
        half_log_det = -form.variances(root).log().sum(-1)
        pull = (precision @ offsets).mT.unsqueeze(-2)
        offsets = offsets - (conditional.index_select(-3, pattern) * pull).sum(-1).mT
    else:
        conditional = masks / precision.unsqueeze(-2)
        half_log_det = -0.5 * precision.log() @ masks.T
    cells = masks.sum(-1)
    normaliser = half_log_det + 0.5 * LOG_2PI * cells
    distances = form.apply(whitening.inverse.double(), offsets).square().sum(-2)
    log_joint = log_peaks.unsqueeze(-1) + normaliser[..., pattern] - 0.5 * distances
    return Completed(log_joint, offsets, pattern, conditional, normaliser + 0.5 * cells)


class MissingKernel(Kernel):
    """The expected statistics of the complete rows."""

    def __init__(self, components: Components) -> None:
        self.components, self.form, self.means = components, components.form, components.means
        self.width = 2 * self.means.numel() * (self.means.shape[-1] if self.form.matrices else 2)

    def encode(self, batch: Tensor) -> Completed:
        return complete(self.components, batch)

    def log_joint(self, coded: Completed) -> Tensor:
        return coded.log_joint

    def collect(self, coded: Completed, z: Tensor) -> list[Tensor]:
        form, patterns = self.form, coded.entropy.shape[-1]
        by_pattern = z.new_zeros(*z.shape[:-1], patterns).index_add_(-1, coded.pattern, z)
        unseen = form.scaled(coded.conditional, by_pattern).sum(-3 if form.matrices else -2)
        return [
            z.sum(-1),
            (coded.offsets @ z.unsqueeze(-1)).squeeze(-1),
            form.moment(z, coded.offsets) + unseen,
            (by_pattern * coded.entropy).sum((-2, -1)),
        ]

    def finish(self, sums: list[Tensor]) -> Statistics:
        counts, means, scatter = summarise(self.form, *sums[:3])
        return {"counts": counts, "means": self.means + means, "scatter": scatter, "rest": sums[3]}
