"""The M-step of a covariance structure: axes, and then the variances along them.

It minimises Σₖ shareₖ (log det Σₖ + tr Σₖ⁻¹ Sₖ) for scatters S, with no variance under the floor.
"""

import torch
from torch import Tensor

from torchdhem.models.gaussian.frame import CONDITION
from torchdhem.numerics import eigh
from torchdhem.parameters.structures import Structure, along

# VEI, VEV, VEE, EVE and VVE have no closed form. Each cycle of conditional maxima from θ raises Q,
# and a fixed number of them keeps the EM map smooth, as extrapolation needs. A batch only races.
_CYCLES, _RACING_CYCLES = 3, 1
_HALVINGS = 4  # of a rotation that overshoots
_NEWTON_STEPS = 20  # for a common volume; one for each variance that meets the floor is plenty


def pooled(
    structure: Structure, scatter: Tensor, counts: Tensor, start: Tensor, least: Tensor
) -> Tensor:
    """(..., K, D, D) covariances that are at least diag(`least`), and no worse than `start`."""
    units = least.sqrt() * least.sqrt().unsqueeze(-1)
    scatter, share = (scatter / units).nan_to_num(0, 0, 0), counts / counts.sum(-1, keepdim=True)
    share, start = share.unsqueeze(-1), (start / units).nan_to_num(0, 0, 0).expand_as(scatter)
    cycles = _RACING_CYCLES if counts.ndim > 1 else _CYCLES
    variances = start.diagonal(dim1=-2, dim2=-1)
    if structure.orientation != "E":
        if structure.orientation == "I":
            seen, axes = scatter.diagonal(dim1=-2, dim2=-1), None
        else:
            seen, axes = eigh(scatter)
        for _ in range(cycles if (structure.volume, structure.shape) == ("V", "E") else 1):
            variances = _variances(structure, seen, share, variances)
    elif structure.shape == "E":
        for _ in range(cycles if structure.volume == "V" else 1):
            pull = (share / variances.sum(-1, keepdim=True)).nan_to_num(0, 0, 0).unsqueeze(-1)
            axes = eigh((pull * scatter).sum(-3, keepdim=True))[1]
            variances = _variances(structure, along(axes, scatter), share, variances)
    else:
        # Spheres, such as a new model's, have no axes to start from.
        spheres = (start == variances[..., :1].unsqueeze(-1) * _eye(start)).flatten(-3).all(-1)
        axes = structure.eigen(torch.where(spheres[..., None, None, None], scatter, start))[0]
        variances = _variances(structure, along(axes, scatter), share, variances)
        for _ in range(cycles):
            axes, seen = _rotated(axes, scatter, share / variances)
            variances = _variances(structure, seen, share, variances)
    if axes is None:
        return (variances * least).diag_embed()
    root = axes * variances.sqrt().unsqueeze(-2)
    return root @ root.mT * units


def _eye(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def _variances(structure: Structure, seen: Tensor, share: Tensor, before: Tensor) -> Tensor:
    """(..., K, D), at least 1, for those `seen` along the axes. Only volumes are taken `before`."""
    if structure.shape == "I":
        seen = seen.mean(-1, keepdim=True).expand_as(seen)
    else:
        seen = seen.maximum(CONDITION * seen.sum(-1, keepdim=True)).clamp_min(CONDITION)
    if structure.shape in ("I", structure.volume):
        common = structure.volume == "E"
        return (
            ((share * seen).sum(-2, keepdim=True) if common else seen).clamp_min(1).expand_as(seen)
        )
    if structure.volume == "E":
        return _of_equal_volume(seen, share)
    volumes = before.mean(-1, keepdim=True)
    shape = (share / volumes * seen).sum(-2, keepdim=True)
    shape = shape.maximum(volumes.amin(-2, keepdim=True).reciprocal())
    volumes = (seen / shape).mean(-1, keepdim=True)
    return volumes.maximum(shape.amin(-1, keepdim=True).reciprocal()) * shape


def _of_equal_volume(seen: Tensor, share: Tensor) -> Tensor:
    """max(seenₖ / cₖ, 1), with one determinant for all k, at which Σₖ shareₖ cₖ = 1."""
    logs = seen.log()
    sizes = logs.mean(-1, keepdim=True).exp()
    volume = (share * sizes).sum(-2, keepdim=True)
    free = seen * (volume / sizes)
    if not (free < 1).any():
        return free
    # If the m largest are off the floor, log c = (their Σ log − log det) / m; the true m maximises
    # that. So log Σ share · c is convex in log det, and Newton's method rises to its root.
    tops = logs.sort(descending=True).values.cumsum(-1)
    m = torch.arange(1, seen.shape[-1] + 1, device=seen.device)
    log_det = (seen.shape[-1] * volume.log()).clamp_min(0)
    for _ in range(_NEWTON_STEPS):
        log_c, last = ((tops - log_det) / m).max(-1, keepdim=True)
        terms = share * log_c.exp()
        total = terms.sum(-2, keepdim=True)
        step = total.log().clamp_min(0) * total / (terms / (last + 1)).sum(-2, keepdim=True)
        if not (step > 1e-13).any():
            break
        log_det = log_det + step
    return (logs - log_c).exp().clamp_min(1)


def _rotated(axes: Tensor, scatter: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Common axes with a lower Σ weights · (the variances along them), and those variances.

    Each pair of axes turns by the angle that would be best if it turned alone.
    """
    turned = axes.mT @ scatter @ axes
    seen = turned.diagonal(dim1=-2, dim2=-1)
    gaps = weights.unsqueeze(-2) - weights.unsqueeze(-1)
    slope = (gaps * turned).sum(-3, keepdim=True)
    bend = (gaps * (seen.unsqueeze(-1) - seen.unsqueeze(-2))).sum(-3, keepdim=True)
    half = (torch.atan2(slope, bend.abs() / 2) / 4).tan().tril(-1)
    half, identity = half - half.mT, _eye(axes)
    limit = (weights * seen).sum((-2, -1), keepdim=True) * (1 + 1e-14)
    for _ in range(_HALVINGS):
        new = axes @ torch.linalg.solve_ex(identity + half, identity - half).result
        now = along(new, scatter)
        lower = (weights * now).sum((-2, -1), keepdim=True) <= limit
        if lower.all():
            return new, now
        half = torch.where(lower.unsqueeze(-1), half, half / 3)
    return torch.where(lower.unsqueeze(-1), new, axes), torch.where(lower, now, seen)
