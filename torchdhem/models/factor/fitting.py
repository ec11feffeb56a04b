"""The factor mixture's closed form under a floor, and its scaled gradient steps."""

import functools
import math

import torch
from torch import Tensor

from torchdhem.constraints.limits import Limits
from torchdhem.data.fields import Batch
from torchdhem.models.blocks import Shares, step_inside
from torchdhem.models.exact import Centres, Entries, Term, Weights
from torchdhem.models.factor.algebra import Posterior, blend, improve, split
from torchdhem.models.gaussian.density import LOG_2PI
from torchdhem.models.limits import SpikeRanking, VarianceFloor
from torchdhem.models.parts import Assessment, ClosedForm, Statistics, Within
from torchdhem.parameters.covariance import FORMS
from torchdhem.parameters.theta import Theta, Values

_BROAD = 100.0  # a variance, in local spreads, that is above that of any ordinary column
_THINNEST = 1e-10  # the least share of a column's variance that float64 sums can tell as noise
_SEARCH_FLOOR = 0.1  # of the components' typical noise; the run on all rows may then go lower
_MOST_ENTRIES = 2**23  # in all full covariances, for an exact step in the means
_NEAR = 10.0  # floors; the last of the way down gains too little for a fit to be sure to go it


class NoiseFloor(VarianceFloor):
    """It rises with the part of a column that the factors explain, beyond which rounding rules."""

    def limit(self, theta: Values) -> Tensor:
        return super().limit(theta).maximum(_THINNEST * theta["loadings"].square().sum(-1))

    def resting(self, theta: Values) -> Tensor:
        return theta["noise"] < _NEAR * self.limit(theta)


class SearchFloor(NoiseFloor):
    """Keeps a component from shrinking onto the few rows that it has in a batch."""

    def limit(self, theta: Values) -> Tensor:
        typical = (theta["weights"].unsqueeze(-2) @ theta["noise"].log()).exp()
        return super().limit(theta).maximum(_SEARCH_FLOOR * typical)


def expected(theta: Values, statistics: Statistics) -> Tensor:
    """The bound on Q."""
    noise, d = theta["noise"], theta["noise"].shape[-1]
    posterior, (seen, rest) = Posterior.of(theta["loadings"], noise), split(statistics)
    gaps = (statistics["means"][..., :d] - theta["means"]).unsqueeze(-1)
    distances = posterior.distances(torch.cat([seen, gaps], -1) * noise.rsqrt().unsqueeze(-1))
    cost = posterior.half_log_det + (distances.sum(-1) + (rest / noise).sum(-1) + d * LOG_2PI) / 2
    return (statistics["counts"] * (theta["weights"].log() - cost)).sum(-1)


class _Centres(Term):
    """That of the means under full covariances, which are made only if a limit asks for them."""

    def __init__(self, theta: Values, counts: Tensor) -> None:
        self._theta, self._counts = theta, counts

    @functools.cached_property
    def _full(self) -> Centres:
        loadings, noise, means = (self._theta[name] for name in ("loadings", "noise", "means"))
        covariances = loadings @ loadings.mT + noise.diag_embed()
        return Centres(FORMS["full"], covariances, self._counts, means)

    def takes(self, limits: Limits) -> bool:
        fits = limits.low.numel() * limits.low.shape[-1] <= _MOST_ENTRIES
        return super().takes(limits) or fits and self._full.takes(limits)

    def nearest(self, target: Tensor, limits: Limits) -> Tensor:
        whole = super().takes(limits)
        return super().nearest(target, limits) if whole else self._full.nearest(target, limits)


def maximize(
    theta: Values, statistics: Statistics, least: Tensor, within: Within = lambda _, free, __: free
) -> Values:
    """The means move first, and the covariances are then taken about them."""
    least, counts = least.maximum(_THINNEST * statistics["variances"]), statistics["counts"]
    target = statistics["means"][..., : theta["noise"].shape[-1]]
    means = within("means", target, _Centres(theta, counts))
    gaps = None if means is target else target - means

    def clip(noise: Tensor) -> Tensor:
        return within("noise", noise.maximum(least), Entries())

    loadings, noise = improve(statistics, theta["loadings"], theta["noise"], clip, gaps)
    return {
        "weights": within("weights", Shares(counts).maximum(), Weights()),
        "means": means,
        "loadings": loadings,
        "noise": noise,
    }


def assessed(theta: Theta, sizes: Tensor, floor: VarianceFloor, level: float) -> Assessment:
    """The likelihood has a bound while each column on the floor has a factor to itself.

    Past that, a component is a spike, and what the floor's `level` gains it is no evidence.
    """
    resting, rank = floor.resting(theta), theta["loadings"].shape[-1]
    own = resting & ~resting.all(-2, keepdim=True)
    tied = own & (theta["loadings"].square().sum(-1) < theta["noise"])
    spikes = tied.any(-1) | (own.sum(-1) > rank)
    gained = (sizes * spikes * own.sum(-1)).sum(-1) * math.log1p(_BROAD / level) / 2
    penalty = SpikeRanking(thin=2 * (rank + 2))(theta, sizes).penalty
    return Assessment(spikes.any(-1), penalty, penalty + gained)


class FactorSteps:
    """The family's `ClosedForm` and `Information`. The best loadings depend on the floor."""

    blend, expected = staticmethod(blend), staticmethod(expected)

    def __init__(self, plain: ClosedForm, floor: VarianceFloor) -> None:
        self.plain, self.floor = plain, floor

    def statistics(self, theta: Theta, batch: Batch, z: Tensor) -> Statistics:
        return self.plain.statistics(theta, batch, z)

    def maximize(self, theta: Theta, statistics: Statistics) -> Values:
        return maximize(theta, statistics, self.floor.least.to(theta.device))

    def exact_step(self, theta: Theta, statistics: Statistics, within: Within) -> Values:
        return maximize(theta, statistics, self.floor.least.to(theta.device), within)

    def score(self, theta: Theta, statistics: Statistics) -> Values:
        """The gradient, less the part that only presses on the floor."""
        leaves = {name: value.detach().requires_grad_() for name, value in theta.items()}
        with torch.enable_grad():
            gradients = torch.autograd.grad(expected(leaves, statistics), list(leaves.values()))
        score = dict(zip(leaves, gradients, strict=True))
        room = (self.floor.limit(theta) - theta["noise"]) / _noise_variance(theta, statistics)
        return score | {"noise": score["noise"].maximum(room)}

    def solve(self, theta: Theta, statistics: Statistics, vectors: Values, free: Values) -> Values:
        """Each parameter by itself, with the loadings' columns taken as means."""
        counts = statistics["counts"]
        rows, means = counts.clamp_min(1e-12)[:, None], vectors["means"]
        columns = vectors["loadings"].unbind(-1)
        masks = free["loadings"].unbind(-1) if "loadings" in free else [None] * len(columns)
        loadings = [_spread(theta, *pair) / rows for pair in zip(columns, masks, strict=True)]
        return {
            "weights": Shares(counts).solve(
                theta["weights"], vectors["weights"], free.get("weights")
            ),
            "means": _spread(theta, means, free.get("means")) / rows,
            "loadings": torch.stack(loadings, dim=-1),
            "noise": vectors["noise"] * free.get("noise", 1) * _noise_variance(theta, statistics),
        }

    def move(self, theta: Theta, step: Values) -> Values:
        moved = {name: theta[name] + change for name, change in step.items()}
        return moved | {"weights": step_inside(theta["weights"], step["weights"])}


def _noise_variance(theta: Theta, statistics: Statistics) -> Tensor:
    """The inverse curvature of the bound in each noise variance, near its maximum."""
    posterior, noise = Posterior.of(theta["loadings"], theta["noise"]), theta["noise"]
    unexplained = (1 - (posterior.white * posterior.gain.mT).sum(-1)).clamp_min(1e-12)
    return 2 * noise.square() / (unexplained * statistics["counts"].clamp_min(1e-12)[:, None])


def _spread(theta: Theta, vectors: Tensor, free: Tensor | None) -> Tensor:
    """(B, K, D) vectors times the covariance of the `free` columns given the others."""
    loadings, noise = theta["loadings"], theta["noise"]
    vectors = vectors if free is None else vectors * free
    factors = torch.einsum("kdr,bkd->krb", loadings, vectors)
    if free is not None:
        given = loadings * (~free / noise).sqrt().unsqueeze(-1)
        identity = torch.eye(given.shape[-1], dtype=given.dtype, device=given.device)
        factors = torch.linalg.solve_ex(identity + given.mT @ given, factors).result
        loadings = loadings * free.unsqueeze(-1)
    return noise * vectors + torch.einsum("kdr,krb->bkd", loadings, factors)
