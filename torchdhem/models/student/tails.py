"""What the degrees of freedom ν add to a Gaussian component in d columns.

At squared distance δ a row has the weight w = (ν + d) / (ν + δ). For any w > 0,

    −(ν + d) log(1 + δ / ν)  ≥  (ν + d) (log w − w + 1 − log(1 + d / ν)) − w (δ − d),

with equality at the row's own. This bound is tighter in ν than that of the textbook EM, whose steps
number about ν² where these number about ν. The statistic "tails" is the sum of log w − w + 1.
"""

import torch
from torch import Tensor

LEAST_DOF, MOST_DOF = 1.0, 200.0
_NEWTON_STEPS = 4  # from a start within a fifth of the root, on a curve that is all but straight


def log_peak_ratio(dof: Tensor, d: int) -> Tensor:
    """The log-density at the centre, less that of the Gaussian with the same scale."""
    return torch.lgamma((dof + d) / 2) - torch.lgamma(dof / 2) - d / 2 * (dof / 2).log()


def bound(dof: Tensor, d: int, counts: Tensor, tails: Tensor) -> Tensor:
    """The terms of the bound on Q that hold ν."""
    return counts * log_peak_ratio(dof, d) + (dof + d) / 2 * (tails - counts * (d / dof).log1p())


def deficit(dof: Tensor, d: int) -> Tensor:
    """−tails / counts at which the bound has its maximum in ν. It falls as d / (ν (ν + d))."""
    return torch.digamma((dof + d) / 2) - torch.digamma(dof / 2) - (d / dof).log1p()


def deficit_slope(dof: Tensor, d: int) -> Tensor:
    trigammas = torch.polygamma(1, (dof + d) / 2) - torch.polygamma(1, dof / 2)
    return trigammas / 2 + d / (dof * (dof + d))


def best_dof(d: int, counts: Tensor, tails: Tensor) -> Tensor:
    """The maximum of `bound` within the limits, by Newton's method on log-log axes."""
    wanted = (-tails / counts).clamp_min(1e-12)
    dof = (((d * d + 4 * d / wanted).sqrt() - d) / 2).clamp(LEAST_DOF, MOST_DOF)
    for _ in range(_NEWTON_STEPS):
        found = deficit(dof, d)
        power = found / (dof * deficit_slope(dof, d))
        dof = (dof * (wanted / found) ** power).clamp(LEAST_DOF, MOST_DOF)
    return dof
