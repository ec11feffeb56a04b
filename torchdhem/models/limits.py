"""The safeguards and the ranking that need nothing but bounds and sizes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchdhem.models.parts import Assessment
from torchdhem.parameters.theta import Theta, Values

_AT_LIMIT = 1 - 1e-6
RESTING = 1.01  # in units of a floor: a value below this rests on it
_THIN_COST = 10.0  # in log-likelihood: more than chance gains from a few rows, less than a group


class Ceiling(NamedTuple):
    """An upper limit on a parameter. Its `warning` may name {name}, {entries} and {limit}."""

    limit: float
    warning: str

    def reached(self, value: Tensor) -> Tensor:
        return value >= self.limit * _AT_LIMIT


class Ceilings(dict[str, Ceiling]):
    """A safeguard of upper limits, by the parameters' names."""

    def confine(self, theta: Theta) -> Values:
        beyond = {name: c.limit for name, c in self.items() if (theta[name] > c.limit).any()}
        return {name: theta[name].clamp_max(limit) for name, limit in beyond.items()}

    def report(self, theta: Theta) -> list[str]:
        reached = {n: c.reached(theta[n]).flatten().nonzero()[:, 0] for n, c in self.items()}
        return [
            self[name].warning.format(name=name, entries=entries.tolist(), limit=self[name].limit)
            for name, entries in reached.items()
            if len(entries)
        ]


@dataclass(frozen=True, eq=False)
class VarianceFloor:
    """A safeguard that holds variances, with the components first, above `least`."""

    name: str
    least: Tensor  # which broadcasts against one component's
    warning: str  # it may name the components as {entries}

    def limit(self, theta: Values) -> Tensor:
        return self.least.to(theta[self.name].device)

    def resting(self, theta: Values) -> Tensor:
        return theta[self.name] < RESTING * self.limit(theta)

    def confine(self, theta: Theta) -> Values:
        value, least = theta[self.name], self.limit(theta)
        return {self.name: value.maximum(least)} if (value < least).any() else {}

    def report(self, theta: Theta) -> list[str]:
        entries = self.resting(theta).unsqueeze(-1).flatten(1).any(1).nonzero()[:, 0].tolist()
        return [self.warning.format(entries=entries)] if entries else []


class SpikeRanking(NamedTuple):
    """A component of under `thin` rows costs some likelihood. One that is a spike is a flaw."""

    thin: float
    spike: float = 0.0  # under this many rows, the likelihood has no bound
    ceilings: Ceilings | None = None  # limits that only a spike reaches
    collapsed: Callable[[Theta], Tensor] | None = None  # (..., K): any other sign of one

    def __call__(self, theta: Theta, sizes: Tensor) -> Assessment:
        flaws = (sizes < self.spike).any(-1)
        for name, ceiling in (self.ceilings or {}).items():
            flaws = flaws | ceiling.reached(theta[name]).any(-1)
        if self.collapsed is not None:
            flaws = flaws | self.collapsed(theta).any(-1)
        penalty = _THIN_COST * (sizes < self.thin).sum(-1, dtype=torch.float64)
        return Assessment(flaws, penalty, penalty.masked_fill(flaws, torch.inf))
