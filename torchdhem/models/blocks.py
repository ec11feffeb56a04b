"""The pieces of Q that recur across families, each a function of one parameter."""

from collections.abc import Callable
from typing import cast

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, MixtureSameFamily

from torchdhem.models.exact import Entries, Term, Weights
from torchdhem.models.laws.mixture import MixtureLaw
from torchdhem.models.parts import ClosedForm, ExactStep, Parts, Statistics, Within
from torchdhem.numerics import widest
from torchdhem.parameters.theta import Theta, Values

SMALLEST = 1e-15  # EM cannot bring back a probability or a rate that has reached 0


class Block:
    """One parameter's term of Q, given its statistics. Leading axes are starts."""

    def maximum(self) -> Tensor:
        raise NotImplementedError

    def score(self, value: Tensor) -> Tensor:
        raise NotImplementedError

    def variance(self, value: Tensor) -> Tensor:
        """The inverse information of each entry."""
        raise NotImplementedError

    def solve(self, value: Tensor, vectors: Tensor, free: Tensor | None) -> Tensor:
        variance = self.variance(value)
        return vectors * (variance if free is None else variance * free)

    def term(self) -> Term:
        return Entries(self.variance)


class Shares(Block):
    """Σ counts · log p, with p on a simplex along the last axis, and 0 outside `used`."""

    def __init__(self, counts: Tensor, used: Tensor | None = None) -> None:
        self.counts, self.used = counts, used

    def maximum(self) -> Tensor:
        counts = self.counts if self.used is None else (self.counts + 1e-300) * self.used
        shares = (counts / counts.sum(-1, keepdim=True)).clamp_min(SMALLEST)
        return shares if self.used is None else shares * self.used

    def score(self, value: Tensor) -> Tensor:
        return self.counts / value.clamp_min(1e-300)

    def solve(self, value: Tensor, vectors: Tensor, free: Tensor | None) -> Tensor:
        p, counts = (value, self.counts) if free is None else (value * free, self.counts * free)
        mass = p.sum(-1, keepdim=True).clamp_min(1e-300)
        centred = vectors - (p * vectors).sum(-1, keepdim=True) / mass
        return centred * (p * mass / counts.sum(-1, keepdim=True).clamp_min(SMALLEST))

    def term(self) -> Term:
        return Weights(self.counts.sum(-1, keepdim=True))


class Chances(Block):
    """hits · log p + misses · log(1 − p)."""

    def __init__(self, hits: Tensor, misses: Tensor) -> None:
        self.hits, self.misses = hits, misses

    def maximum(self) -> Tensor:
        return (self.hits / (self.hits + self.misses + 1e-300)).clamp(SMALLEST, 1 - SMALLEST)

    def score(self, value: Tensor) -> Tensor:
        return self.hits / value - self.misses / (1 - value)

    def variance(self, value: Tensor) -> Tensor:
        return value * (1 - value) / (self.hits + self.misses).clamp_min(SMALLEST)


class Rates(Block):
    """events · log λ − exposure · λ."""

    def __init__(self, events: Tensor, exposure: Tensor) -> None:
        self.events, self.exposure = events, exposure

    def maximum(self) -> Tensor:
        return (self.events / self.exposure.clamp_min(1e-300)).clamp_min(SMALLEST)

    def score(self, value: Tensor) -> Tensor:
        return self.events / value - self.exposure

    def variance(self, value: Tensor) -> Tensor:
        return value / self.exposure.clamp_min(SMALLEST)


def exact_in_weights(parts: Parts) -> ExactStep:
    """The exact step of a family whose other parameters have none."""
    closed_form = cast(ClosedForm, parts.closed_form)

    def step(theta: Theta, statistics: Statistics, within: Within) -> Values:
        values = closed_form.maximize(theta, statistics)
        return values | {"weights": within("weights", values["weights"], Weights())}

    return step


def step_inside(value: Tensor, change: Tensor) -> Tensor:
    """value + change, where a step that lands on 0 within rounding stays just above it."""
    moved = value + change
    return torch.where(
        (moved > -SMALLEST) & (value > 0), moved.maximum(value.clamp_max(SMALLEST)), moved
    )


def mixture_of(weights: Tensor, components: Distribution) -> MixtureSameFamily:
    return mixture_from_logits(weights.log(), components)


def mixture_from_logits(logits: Tensor, components: Distribution) -> MixtureSameFamily:
    """It validates nothing, since that would wait for a device."""
    choice = Categorical(logits=logits, validate_args=False)
    return MixtureLaw(choice, components, validate_args=False)


def draw_components(weights: Tensor, n: int, generator: torch.Generator | None) -> Tensor:
    """n draws of z, for any n ≥ 0."""
    u = torch.rand(n, dtype=weights.dtype, device=weights.device, generator=generator)
    return torch.searchsorted(weights.cumsum(0), u, right=True).clamp_max(len(weights) - 1)


def drawing_on(
    device: torch.device, generator: torch.Generator | None
) -> tuple[torch.device, torch.Generator | None]:
    """Where to draw, and from what. MPS, which has no float64, lacks some samplers too."""
    device = device if generator is None else generator.device
    if widest(device) == torch.float64:
        return device, generator
    seed = torch.randint(2**31 - 1, (), generator=generator, device=device)
    return torch.device("cpu"), torch.Generator().manual_seed(int(seed))


def draw_gamma(shapes: Tensor, generator: torch.Generator | None) -> Tensor:
    """Gamma draws of rate 1 (Marsaglia and Tsang, 2000). torch's own take no generator."""

    def attempt(d: Tensor) -> tuple[Tensor, Tensor]:
        normal = torch.empty_like(d).normal_(generator=generator)
        v = (1 + normal / (9 * d).sqrt()) ** 3
        return d * v, normal.square() / 2 + d * (1 - v + v.log())

    larger = draw_by_rejection(attempt, shapes + 2 / 3, generator)  # of shapes + 1
    return larger * (-torch.empty_like(shapes).exponential_(generator=generator) / shapes).exp()


def draw_by_rejection(
    attempt: Callable[[Tensor], tuple[Tensor, Tensor]],
    parameters: Tensor,
    generator: torch.Generator | None,
) -> Tensor:
    """A draw for each of (n,) parameters. `attempt` gives candidates and their log-chances."""
    drawn = torch.full_like(parameters, torch.nan)
    while (left := drawn.isnan() & parameters.isfinite()).any():
        candidates, log_chance = attempt(parameters[left])
        kept = torch.empty_like(log_chance).exponential_(generator=generator) > -log_chance
        drawn[left] = candidates.masked_fill(~kept, torch.nan)
    return drawn
