"""The dispersion α that best fits a histogram, and Newton steps for it under constraints.

Given the mean μ, the likelihood has one maximum in α. That is at 0 unless the counts' mean square
about μ exceeds their mean.
"""

import torch
from torch import Tensor

from torchdhem.models.blocks import SMALLEST, Shares, step_inside
from torchdhem.models.laws.special import digamma_rise
from torchdhem.models.limits import VarianceFloor
from torchdhem.models.negative_binomial.histogram import occupied
from torchdhem.models.parts import Statistics
from torchdhem.parameters.theta import Theta, Values

_LEAST, _MOST = 1e-30, 1e12
_MOST_STEPS = 60  # enough to bisect; Newton's steps take about five
_SETTLED = 1e-7  # in the log of variance / mean: after such a Newton step, its square is left
_NUDGE = 1e-5  # for a difference of slopes


def slope(y: Tensor, table: Tensor, means: Tensor, dispersions: Tensor) -> Tensor:
    """That of Q in each α, from a (..., K, bins) table over the counts y."""
    mu, alpha = means.unsqueeze(-1), dispersions.unsqueeze(-1)
    excess = alpha * (y - mu) / (1 + alpha * mu)
    each = excess - excess.log1p() - digamma_rise(alpha.reciprocal(), y)
    return (table * each).sum(-1) / dispersions.square()


def best(y: Tensor, table: Tensor, means: Tensor) -> Tensor:
    """By Newton's method inside a bracket, in s = log(1 + α μ), where Q is nearly quadratic."""
    variances = (table * (y - means.unsqueeze(-1)).square()).sum(-1) / table.sum(-1)
    excess = variances - (table @ y / table.sum(-1)).clamp_min(SMALLEST)
    spread = excess > 0
    low, high = torch.zeros_like(means), (_MOST * means).log1p()
    s = (excess / means).log1p().minimum(high / 2).where(spread, high / 2)
    for _ in range(_MOST_STEPS):
        nudge = _NUDGE * (s + means.clamp_max(1))
        both = torch.stack([s, s + nudge])
        here, beside = slope(y, table, means, both.expm1() / means) * both.exp()
        low, high = s.where(here > 0, low), high.where(here > 0, s)
        newton = s + here * nudge / (here - beside)
        before, s = s, newton.where((newton > low) & (newton <= high), (low + high) / 2)
        if not (spread & ((s - before).abs() > _SETTLED * means.clamp_max(1))).any():
            break
    return (s.expm1() / means).where(spread, 0).clamp_min(_LEAST)


class Newton:
    """The family's `Information`, which is diagonal."""

    def __init__(self, floor: VarianceFloor) -> None:
        self.floor = floor

    def _pull(self, theta: Theta, statistics: Statistics) -> tuple[Tensor, Tensor]:
        """The score of α, less the part that only presses on the floor, and its information."""
        (y, table), means, alpha = (
            occupied(statistics["table"]),
            theta["means"],
            theta["dispersions"],
        )
        nudge = _NUDGE * (alpha + 1 / (1 + means))
        score, beside = slope(y, table, means, torch.stack([alpha, alpha + nudge]))
        # The first term of Fisher's series for it stands in where Q is not concave.
        least = table.sum(-1) * (means / (1 + alpha * means)).square() / (2 * (1 + alpha))
        information = ((score - beside) / nudge).maximum(least).clamp_min(SMALLEST)
        return score.maximum(information * (self.floor.limit(theta) - alpha)), information

    def score(self, theta: Theta, statistics: Statistics) -> Values:
        (y, table), means = occupied(statistics["table"]), theta["means"]
        counts, variances = table.sum(-1), means * (1 + theta["dispersions"] * means)
        return {
            "weights": Shares(counts).score(theta["weights"]),
            "means": (table @ y - counts * means) / variances,
            "dispersions": self._pull(theta, statistics)[0],
        }

    def solve(self, theta: Theta, statistics: Statistics, vectors: Values, free: Values) -> Values:
        counts, means = statistics["table"].sum(-1), theta["means"]
        inverses = {
            "means": means * (1 + theta["dispersions"] * means) / counts.clamp_min(SMALLEST),
            "dispersions": self._pull(theta, statistics)[1].reciprocal(),
        }
        weights = Shares(counts).solve(theta["weights"], vectors["weights"], free.get("weights"))
        found = {name: vectors[name] * free.get(name, 1) * v for name, v in inverses.items()}
        return found | {"weights": weights}

    def move(self, theta: Theta, step: Values) -> Values:
        """A mean stops at 0, below which an order may press a component of zeros."""
        moved = {name: step_inside(theta[name], change) for name, change in step.items()}
        return moved | {"means": moved["means"].maximum(theta["means"].clamp_max(SMALLEST))}
