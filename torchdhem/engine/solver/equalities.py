"""All of a model's equalities, as they act on its raw parameters."""

import copy
import functools
from collections.abc import Callable

import torch
from torch import Tensor

from torchdhem.constraints import Constraint, Equality, Fixed, Tied
from torchdhem.constraints.equalities import Residual
from torchdhem.constraints.fixed import FixedEntries, fixed_entries, require_agreement
from torchdhem.constraints.ties import Ties
from torchdhem.engine.solver.surface import Surface
from torchdhem.models.base import LatentModel
from torchdhem.numerics import placed
from torchdhem.ownership import ours
from torchdhem.parameters.completion import separates_blocks
from torchdhem.parameters.domains import PositiveDefinite
from torchdhem.parameters.theta import Values

_RETREATS = (1, 0.5, 0.1)  # shares of the way from a point on the surface, to return from


class Equalities:
    """Fixed entries and most ties are kept by the raw entries, and the rest by a `surface`.

    Args:
        residual: what stands for the residuals of the equality at a place in `all_constraints`.

    Attributes:
        given: all of them.
        by_entry: those that need no surface.
        moving: the parameters that are not wholly fixed.
    """

    def __init__(
        self,
        model: LatentModel,
        residual: Callable[[int, Constraint], Constraint] = lambda _, own: own,
    ) -> None:
        constraints = model.all_constraints()
        self.given = [c for c in constraints if isinstance(c, Fixed | Tied | Equality)]
        self.model, self.slots = model, ours(model).slots()
        self.ties, self.by_entry = dict[str, Ties](), list[Constraint]()
        groups, residuals = dict[str, list[Tensor]](), list[Constraint]()
        for place, constraint in enumerate(constraints):
            if (
                isinstance(constraint, Fixed)
                or isinstance(constraint, Tied)
                and self._tie(constraint, groups)
            ):
                self.by_entry.append(constraint)
            elif isinstance(constraint, Tied | Equality):
                residuals.append(residual(place, Residual(constraint)))
        self.fixed = fixed_entries(self.by_entry, self.slots, self.ties)
        for name, (raw, _) in self.slots.items():
            if not raw.requires_grad:
                self._freeze(
                    name, self.fixed[name].held if name in self.fixed else raw.detach().clone()
                )
        self.moving = [n for n in self.slots if n not in self.fixed or not self.fixed[n].mask.all()]
        self.ties = {name: ties for name, ties in self.ties.items() if name in self.moving}
        residuals = [own for own in residuals if len(own.slack(model))]
        self.surface = Surface(self, residuals) if residuals else None

    def _tie(self, constraint: Tied, groups: dict[str, list[Tensor]]) -> bool:
        """Add a tie to those of its parameter, if equal raw entries keep them all."""
        joined = [*groups.get(name := constraint.name, []), constraint.groups(self.model)]
        raw, domain = self.slots[name]
        ties = Ties.of(joined, domain.natural(raw.detach()).shape)
        if not (ties.leaders.shape == raw.shape and domain.can_tie(ties.leaders)):
            return False
        groups[name], self.ties[name] = joined, Ties(placed(ties.leaders, raw.device))
        return True

    def _freeze(self, name: str, held: Tensor) -> None:
        value = self.slots[name].domain.natural(held)
        self.fixed[name] = FixedEntries(torch.ones_like(value, dtype=torch.bool), held)
        if name in self.ties:
            names = [str(c) for c in self.by_entry if isinstance(c, Tied) and c.name == name]
            require_agreement(
                value,
                self.fixed[name].mask,
                self.ties[name],
                f"{' and '.join(names)} and requires_grad=False",
            )

    def __bool__(self) -> bool:
        return bool(self.fixed or self.ties or self.surface)

    @functools.cached_property
    def entangled(self) -> set[str]:
        """The parameters in which a return to the equalities would undo any other projection."""
        found = self.surface.involved if self.surface else set()
        for name, (mask, held) in self.fixed.items():
            if isinstance(domain := self.slots[name].domain, PositiveDefinite):
                apart = mask.flatten(-2).all(-1) | separates_blocks(mask, domain.natural(held))
                found |= set() if apart.all() else {name}
        return found

    def holding(self, held: Values) -> "Equalities":
        """The same, with the fixed entries of these raw values."""
        other = copy.copy(self)
        other.fixed = {name: own._replace(held=held[name]) for name, own in self.fixed.items()}
        other.surface = self.surface and Surface(other, self.surface.residuals)
        return other

    def without_surface(self) -> "Equalities":
        other = copy.copy(self)
        other.surface = None
        vars(other).pop("entangled", None)
        return other

    def none(self) -> "Equalities":
        """Not even parameters that require no gradient are fixed."""
        other = self.without_surface()
        other.given, other.by_entry, other.fixed, other.ties = [], [], {}, {}
        other.moving = list(self.slots)
        return other

    def with_entries(self, raw: Values) -> Values:
        """With the ties and the fixed entries, differentiably. There may be leading axes."""
        raw = raw | {name: ties.mean(raw[name]) for name, ties in self.ties.items()}
        for name, (mask, held) in self.fixed.items():
            if name in self.moving:
                raw[name] = self.slots[name].domain.hold(raw[name], mask, held)
            else:
                raw[name] = held.expand_as(raw[name])
        return raw

    def hold(self, raw: Values, batch: int | None = None, known: Values | None = None) -> Values:
        """On all equalities. Where no way leads there, it retreats toward a `known` point."""
        raw = self.with_entries(raw)
        if self.surface is None:
            return raw
        if batch is not None:
            each = [
                self.hold({name: value[i] for name, value in raw.items()}) for i in range(batch)
            ]
            return {name: torch.stack([member[name] for member in each]) for name in raw}
        if not all(value.isfinite().all() for value in raw.values()):
            return raw  # a collapse, which the caller is to see
        start = raw
        for share in _RETREATS:
            if share < 1:
                known = known or self.surface.anchor
                start = self.with_entries({n: known[n].lerp(raw[n], share) for n in raw})
            if (found := self.surface.nearest(start)) is not None:
                return found
        return dict(known or self.surface.anchor)

    def tangent(self, name: str, gradient: Tensor, raw: Tensor) -> Tensor:
        """A gradient in a raw parameter, carried through `with_entries`."""
        if name not in self.moving:
            return torch.zeros_like(gradient)
        if name in self.fixed:
            gradient = self.slots[name].domain.tangent(gradient, raw, self.fixed[name].mask)
        return self.ties[name].mean(gradient) if name in self.ties else gradient
