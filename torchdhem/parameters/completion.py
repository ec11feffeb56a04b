"""Positive-definite matrices that have some entries given."""

import torch
from torch import Tensor

from torchdhem.numerics import cholesky, eigh

_MARGINS = (0.3, 0.03, 1e-3, 1e-5)  # least eigenvalues of a correlation matrix, to try in turn
_PROJECTIONS = 200  # at each


def factor_with(factor: Tensor, fixed: Tensor, value: Tensor) -> Tensor:
    """A Cholesky factor L, changed in the `fixed` entries so that L Lᵀ has `value` there.

    A row whose variance is fixed is first scaled to it. NaN where no such factor is found.
    """
    known, variances = fixed.diagonal(dim1=-2, dim2=-1), value.diagonal(dim1=-2, dim2=-1)
    factor = factor * (variances / factor.square().sum(-1)).sqrt().where(known, 1).unsqueeze(-1)
    rows, found = torch.arange(factor.shape[-1], device=factor.device), factor[..., :0]
    for j in range(factor.shape[-1]):
        rest = value[..., j] - (found @ found[..., j, :, None])[..., 0]
        pivot = rest[..., j].where(known[..., j], factor[..., j, j].square()).sqrt().unsqueeze(-1)
        column = (rest / pivot).where(fixed[..., j], factor[..., j])
        column = column.where(rows > j, pivot * (rows == j))
        found = torch.cat([found, column.unsqueeze(-1)], -1)
    return found


def completed(value: Tensor, fixed: Tensor) -> Tensor:
    """Symmetric matrices, with their other entries changed until they are positive definite.

    By alternating projections (Higham, 2002). One that has no completion stays indefinite.
    """
    for margin in _MARGINS:
        for _ in range(_PROJECTIONS):
            scale = value.diagonal(dim1=-2, dim2=-1).sqrt()
            unit = scale.unsqueeze(-1) * scale.unsqueeze(-2)
            clear = margin / 10 * scale.square().diag_embed()
            wrong = cholesky(value - clear).isnan().flatten(-2).any(-1)[..., None, None] & ~fixed
            if not wrong.any() or not (unit > 0).all():
                return value
            eigenvalues, axes = eigh(value / unit)
            clipped = (axes * eigenvalues.clamp_min(margin).unsqueeze(-2)) @ axes.mT * unit
            value = ((clipped + clipped.mT) / 2).where(wrong, value)
    return value


def separates_blocks(fixed: Tensor, value: Tensor) -> Tensor:
    """For each matrix, whether its fixed entries are just the zeros between blocks of columns."""
    free = (~fixed).to(value.dtype)
    blocks = ((free @ free > 0) == ~fixed) & (~fixed | (value == 0))
    return blocks.flatten(-2).all(-1) & ~fixed.diagonal(dim1=-2, dim2=-1).any(-1)
