"""A cheap random start for a mixture of linear regressions."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdhem.data.sampling import Sample

_STEPS = 12  # of plain EM, which costs little beside the climb that follows
_SHARPNESS = 4.0  # of the first responsibilities, in standard units: nearly a partition
_SOFTNESS = 0.01  # of a row that is spread over all components, so that none is empty
_RIDGE, _LEAST_RIDGE = 0.005, 1e-9  # for each column that repeats another, and with none
_MOST_ROOM = 0.25  # of the variance that a component's slopes explain
_TINY = 1e-12  # a spread of less than this part of a column's mean is rounding


def rough_regressions(
    sample: Sample, k: int, generator: torch.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """Regressions of "y" (N, D) on "x" (N, F), begun from the rows around k random ones.

    Returns:
        (K,) shares, (K, D, 1 + F) coefficients and (K, D) variances, on the host.
    """
    x, y, weight = (t.cpu().double() for t in (sample.batch["x"], sample.batch["y"], sample.weight))
    (x, centre, spread), (standard, _, _) = _standardised(x), _standardised(y)
    design = pad(x, (1, 0), value=1)
    # A network's features all but repeat one another. Least squares would set huge slopes against
    # each other on them, and the next step of training would upset their balance.
    repeats = (torch.linalg.matrix_norm(x, 2).square() / len(x) - 1).clamp_min(0)
    ridge = pad((_RIDGE * repeats + _LEAST_RIDGE).expand_as(centre), (1, 0)).diag()
    # Groups may differ in y alone, in where x lies, or anything between.
    pull = 2 * torch.rand((), generator=generator, device="cpu") / math.sqrt(len(centre))
    points = torch.cat([pull * x, standard], 1)
    first = torch.randperm(len(y), generator=generator, device="cpu").repeat(k)[:k]
    logits = -_SHARPNESS * torch.cdist(points[first], points).square()
    for _ in range(_STEPS):
        z = (logits.softmax(0) + _SOFTNESS / k) * (weight / weight.sum())
        shares, weighted = z.sum(1, keepdim=True), design.T * z[:, None]
        coef = torch.linalg.solve(weighted @ design + shares[..., None] * ridge, weighted @ y)
        squares = (y - design @ coef).square()
        variances = ((z / shares)[:, None] @ squares).clamp_min(_TINY**2)
        logits = shares.log() - 0.5 * (squares / variances + variances.log()).sum(-1)
    # That step moves the means as well, for which the scales leave room.
    explained = (design @ coef).var(1, keepdim=True, correction=0)
    variances += (_RIDGE * repeats).clamp_max(_MOST_ROOM) * explained
    slopes = coef[:, 1:].mT / spread
    intercepts = coef[:, 0] - slopes @ centre
    return shares[:, 0], torch.cat([intercepts[..., None], slopes], -1), variances[:, 0]


def _standardised(columns: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """With their means and spreads. A constant column becomes 0."""
    spread, centre = torch.std_mean(columns, 0, correction=0)
    spread = spread.where(spread > _TINY * centre.abs(), math.inf)
    return (columns - centre) / spread, centre, spread
