"""The built-in constraints on one parameter, merged into the set that they leave it."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchdhem.constraints.base import Constraint, Within, select, spread, spread_name
from torchdhem.constraints.bounds import Linear, Ordered
from torchdhem.constraints.eigenvalues import ULPS, EigenvalueFloor, EigenvalueRatio
from torchdhem.constraints.ties import Ties
from torchdhem.parameters.covariance import form_of
from torchdhem.parameters.module import ParameterModule


class Chain(NamedTuple):
    """Entries that rise by more than `gap` along the first axis of (length, chains) flat places."""

    places: Tensor
    gap: float


@dataclass(frozen=True, eq=False)
class Limits:
    """Where `low` equals `high`, the entry is fixed. All else holds strictly."""

    low: Tensor
    high: Tensor
    eps: float  # the relative rounding error of a stored value
    chains: tuple[Chain, ...] = ()  # no two of which share an entry
    least: float | None = None  # of the eigenvalues
    ratio: float | None = None  # of the largest eigenvalue to the smallest
    ties: Ties | None = None  # whose entries have the same bounds, and are in no chain

    @classmethod
    def none(cls, like: Tensor, eps: float, ties: Ties | None = None) -> "Limits":
        high = torch.full_like(like, math.inf, dtype=torch.float64)
        return cls(-high, high, eps, ties=ties)

    @property
    def fixed(self) -> Tensor:
        return self.low == self.high

    @property
    def bounded(self) -> Tensor:
        """A mask of the entries that have a bound, and are not fixed."""
        return (self.low.isfinite() | self.high.isfinite()) & ~self.fixed

    @property
    def spectral(self) -> bool:
        return self.least is not None or self.ratio is not None

    def fixing(self, mask: Tensor, value: Tensor) -> "Limits":
        return replace(self, low=value.where(mask, self.low), high=value.where(mask, self.high))

    def inner(self, target: Tensor) -> tuple[Tensor, Tensor]:
        """The bounds, drawn in by more than storing a value near them or `target` can round it."""
        room = ((self.high - self.low) / 4).clamp_min(0)

        def margin(bound: Tensor) -> Tensor:
            size = torch.where(bound == 0, target.abs() + self.eps**2, bound.abs())
            return (ULPS * self.eps * size).minimum(room).nan_to_num(0, 0)

        return self.low + margin(self.low), self.high - margin(self.high)


def narrowed(
    limits: Limits, name: str, constraint: Constraint, model: ParameterModule
) -> Limits | None:
    """The limits of one parameter with a further constraint, if that is a limit on it.

    One whose `slack` is a user's own is none, whatever class it inherits from.
    """
    if isinstance(constraint, Within) and name.startswith(path := f"{constraint.path}."):
        part = cast(ParameterModule, model.get_submodule(constraint.path))
        return narrowed(limits, name.removeprefix(path), constraint.constraint, part)
    slack = type(constraint).slack
    if slack is EigenvalueFloor.slack and name == spread_name(model):
        least = cast(EigenvalueFloor, constraint).bound
        return replace(limits, least=max(least, limits.least or 0))
    if slack is EigenvalueRatio.slack and name == spread_name(model):
        ratio = cast(EigenvalueRatio, constraint).bound
        return replace(limits, ratio=min(ratio, limits.ratio or math.inf))
    linear = cast(Linear, constraint)
    if slack is not Linear.slack or linear.name != name:
        return None
    places = torch.arange(limits.low.numel(), device=limits.low.device).view(limits.low.shape)
    places = select(places, linear.places(model), linear)
    if type(linear).terms is not Ordered.terms:
        return _with_bounds(limits, linear, places)
    return _with_chain(limits, Chain(places.reshape(len(places), -1), cast(Ordered, linear).gap))


def leave_no_room(limits: Limits, name: str, model: ParameterModule) -> bool:
    """Whether bounds cross, are too close for an order, or hold variances beyond the limits of the
    eigenvalues."""
    low, high = limits.low, limits.high
    crossed = [low > high]
    for places, gap in limits.chains:
        ramp = gap * torch.arange(len(places), dtype=low.dtype, device=low.device)[:, None]
        lowest = (low.take(places) - ramp).cummax(0).values
        crossed.append(lowest[:-1] >= (high.take(places) - ramp)[1:])
    if limits.spectral and "." not in name:
        if form_of(model).matrices:
            low, high = low.diagonal(0, -2, -1), high.diagonal(0, -2, -1)
        crossed += [high <= (limits.least or 0), high * (limits.ratio or math.inf) < low.max()]
    return any(mask.any() for mask in crossed)


def _with_bounds(limits: Limits, constraint: Linear, places: Tensor) -> Limits | None:
    low, high = limits.low.flatten(), limits.high.flatten()
    for upper, lower, offset in constraint.terms(places):
        if upper is not None and lower is not None:
            return None
        bounds = torch.zeros_like(places, dtype=low.dtype).add_(spread(offset, places, constraint))
        if upper is not None:
            low = low.scatter_reduce(0, upper.flatten(), bounds.flatten(), "amax")
        elif lower is not None:
            high = high.scatter_reduce(0, lower.flatten(), -bounds.flatten(), "amin")
    low, high = low.view_as(limits.low), high.view_as(limits.low)
    if limits.ties is not None:
        low, high = limits.ties.most(low), limits.ties.least(high)
    bounded = replace(limits, low=low, high=high)
    return bounded.fixing(limits.fixed, limits.low)


def _with_chain(limits: Limits, new: Chain) -> Limits | None:
    if limits.ties is not None and limits.ties.tied.take(new.places).any():
        return None
    same = [chain for chain in limits.chains if chain.places.equal(new.places)]
    chains = [chain for chain in limits.chains if not chain.places.equal(new.places)]
    chains.append(new._replace(gap=max(chain.gap for chain in (new, *same))))
    places = torch.cat([chain.places.flatten() for chain in chains])
    return replace(limits, chains=tuple(chains)) if len(places.unique()) == len(places) else None
