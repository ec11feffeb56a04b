"""The values that θ can take: what is free and what is fixed, and how they are stored."""

import copy
import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchdhem.constraints import Constraint
from torchdhem.constraints.equalities import Residual
from torchdhem.constraints.sizes import SizeBounds
from torchdhem.data.fields import take
from torchdhem.data.source import Source
from torchdhem.engine.host import for_copy
from torchdhem.engine.solver.equalities import Equalities
from torchdhem.engine.solver.feasible_set import FeasibleSet
from torchdhem.models.base import LatentModel, parts_of
from torchdhem.models.evaluation import evaluate
from torchdhem.models.offsets import has_sizes, keep_offsets, kept_offsets
from torchdhem.models.parts import ClosedForm, Parts
from torchdhem.numerics import EPS, placed, wide
from torchdhem.ownership import ours
from torchdhem.parameters.theta import Theta, Values

_NO_PARTS = Parts()
_TURNS = 50  # of the safeguard and the equalities, each of which about halves what is left


class Space:
    """Makes and measures values of θ for one model. Only `write` changes the user's model.

    Args:
        owner: the user's model, if `model` is its copy on the host.
    """

    labelled_components: frozenset[int] = frozenset()  # those that the labels name
    sizes: SizeBounds | None = None  # known once it has a source
    due = math.inf  # the `time.monotonic` at which an M-step is to stop where it stands

    def __init__(
        self, model: LatentModel, parts: Parts = _NO_PARTS, owner: LatentModel | None = None
    ) -> None:
        self.model, self.parts, self.slots = model, parts, ours(model).slots()
        self.owner, self._stored = (
            (model, self.slots) if owner is None else (owner, ours(owner).slots())
        )
        if not self.slots:
            raise ValueError(f"{type(model).__name__} has no parameters to fit")
        self.resolution = ours(model).resolution
        self.size = sum(slot.raw.numel() for slot in self.slots.values())
        self.inequalities = model.inequalities()
        if self.owner is not model:
            pairs = zip(self.inequalities, self.owner.inequalities(), strict=True)
            self.inequalities = [for_copy(*pair, model, self.owner) for pair in pairs]
        self._fix(Equalities(model, self._residual))
        if (surface := self.equalities.surface) is not None:
            _ = surface.anchor  # which refuses a contradiction before any long work
        # Without sums of its own, a model is run as it is stored. With them, θ is in float64.
        self.is_generic = not (parts.closed_form or parts.derivatives)
        self._storage = self._identify()
        self._owner_parts: Parts | None = None

    def _residual(self, place: int, own: Constraint) -> Constraint:
        if self.owner is self.model:
            return own
        original: Any = self.owner.all_constraints()[place]
        return for_copy(own, Residual(original), self.model, self.owner)

    def _fix(self, equalities: Equalities) -> None:
        self.equalities, self.fixed, self.moving = equalities, equalities.fixed, equalities.moving
        self.free = {name: ~entries.mask for name, entries in self.fixed.items()}
        self.feasible = FeasibleSet(self.model, self.inequalities, equalities)

    def without_surface(self) -> "Space":
        """One whose θ is a differentiable function of its raw entries."""
        other = copy.copy(self)
        other._fix(self.equalities.without_surface())
        return other

    @property
    def is_constrained(self) -> bool:
        return bool(self.feasible or self.sizes)

    def without_inequalities(self, *kept: Constraint) -> "Space":
        other = copy.copy(self)
        other.inequalities = list(kept)
        if kept:
            other._fix(self.equalities)
        else:
            other.feasible = self.feasible.equalities
        return other

    def without_constraints(self) -> "Space":
        """Without equalities too, for starts that have yet to be named to suit them."""
        if not self.is_constrained:
            return self
        other = self.without_inequalities()
        other._fix(self.equalities.none())
        other.sizes = None
        return other

    def for_search(self) -> "Space":
        other = copy.copy(self)
        other.parts = replace(
            self.parts, safeguard=self.parts.search_safeguard or self.parts.safeguard
        )
        return other

    @property
    def closed_form(self) -> ClosedForm:
        assert self.parts.closed_form is not None, "only a family with statistics gets here"
        return self.parts.closed_form

    # The module.

    def attach(self, source: Source) -> None:
        """Have a source take its passes where the user's model is."""
        source.move(self.owner.device, self.owner is not self.model, self.size)
        self.labelled_components = source.survey.labelled_components
        if has_sizes(self.model) and self.sizes is None:
            k = evaluate(self.model, take(source.survey.sample.batch, slice(2))).shape[1]
            self.sizes = SizeBounds.of(self.model.constraints, k).checked()

    def working_on(self, source: Source) -> LatentModel:
        """The model that is on the source's device."""
        return self.model if source.device == source.home else self.owner

    def parts_on(self, source: Source) -> Parts:
        """The parts that work on rows there, for a family with no pass of its own."""
        if source.device == source.home:
            return self.parts
        self._owner_parts = self._owner_parts or parts_of(self.owner, source.survey)
        return self._owner_parts

    def _identify(self) -> list[object]:
        storage = [(raw.data_ptr(), raw.requires_grad) for raw, _ in self._stored.values()]
        return [*storage, *self.owner.constraints]

    def _held(self) -> Values:
        """The stored tensors, or copies on the host, for which one wait is enough."""
        raw = {name: slot.raw.detach() for name, slot in self._stored.items()}
        if self.owner is self.model:
            return raw
        flat = torch.cat([value.flatten() for value in raw.values()]).cpu()
        pairs = zip(raw.items(), flat.split([v.numel() for v in raw.values()]), strict=True)
        return {name: part.view(like.shape).to(like.dtype) for (name, like), part in pairs}

    def read(self) -> Theta:
        """What the model holds, whether or not its fixed entries are right."""
        theta = self._of({name: value.clone() for name, value in self._held().items()})
        if (offsets := kept_offsets(self.owner)) is not None:
            theta.guesses = {True: offsets.to("cpu", copy=True).double()}
        return theta

    def write(self, theta: Theta) -> None:
        for name, value in self.raw(theta).items():
            stored = self._stored[name].raw.detach()
            stored.copy_(placed(value, stored.device))
        if self.sizes is not None and theta.balance is not None:
            keep_offsets(self.owner, theta.balance.kept)

    def holds(self, theta: Theta) -> bool:
        """Whether the model has these values, in the same storage, under the same constraints."""
        if self._identify() != self._storage:
            return False
        return all(map(torch.equal, self._held().values(), self.raw(theta).values()))

    def hold_at(self, held: Values) -> None:
        """Take the fixed entries from these raw values, as an earlier run had them."""
        self._fix(self.equalities.holding(held))

    # Making θ.

    def _of(self, raw: Values, batch: int | None = None) -> Theta:
        values = {name: self.slots[name].domain.natural(value) for name, value in raw.items()}
        if not self.is_generic:
            values = {name: wide(value) for name, value in values.items()}
        return Theta(values, raw, batch)

    def from_raw(self, raw: Values, batch: int | None = None) -> Theta:
        """θ for unconstrained tensors, as the model would store them, on its equalities."""
        raw = {name: raw[name].to(slot.raw.dtype) for name, slot in self.slots.items()}
        theta = self._of(self.equalities.hold(raw, batch), batch)
        theta.held_by = self.equalities
        return theta

    def stored(self, theta: Theta) -> Theta:
        """θ as the model would give it back, where rounding could matter: a slack may be tiny."""
        exact = self.parts.fast_pass and self.resolution == EPS
        lossless = exact and not self.feasible or theta.held_by is self.equalities
        return theta if lossless else self.from_raw(self.raw(theta), theta.batch)

    def raw(self, theta: Theta) -> Values:
        def compute() -> Values:
            return {n: s.domain.raw(theta[n]).to(s.raw.dtype) for n, s in self.slots.items()}

        return theta.raw or theta.derived("raw", compute)

    def confined(self, theta: Theta, project: bool) -> tuple[Theta, int]:
        """θ within the safeguard and, with `project`, within the constraints that can project.

        Also returns how many of those changed anything. Fixed and tied entries stay so.
        """
        safeguard = [None] if self.parts.safeguard else []
        projecting = self.inequalities if project else []
        found, count = self._repaired(theta, [*safeguard, *projecting])
        if count > 1:  # a constraint that is stricter than the safeguard does the work of both
            alone, made = self._repaired(theta, [*projecting, *safeguard, *projecting])
            return (alone, 1) if made == 1 else (found, count)
        return found, count

    def _repaired(self, theta: Theta, repairs: Sequence[Constraint | None]) -> tuple[Theta, int]:
        count = 0
        for constraint in repairs:
            if constraint is not None:
                with self.model.at(theta):
                    changed = constraint.project(self.model)
                changed = {n: v for n, v in changed.items() if n not in self.equalities.entangled}
            elif self.parts.safeguard is not None:
                changed = self.parts.safeguard.confine(theta)
            # A derived property cannot be set, so its constraint is left to the barrier.
            changed = {name: value for name, value in changed.items() if name in self.moving}
            for name in changed.keys() & self.equalities.ties.keys():
                changed[name] = self.equalities.ties[name].furthest(changed[name], theta[name])
            for name in changed.keys() & self.fixed.keys():
                domain, fixed = self.slots[name].domain, self.fixed[name].mask
                changed[name] = domain.keeping(changed[name], fixed, theta[name])
            if changed:
                theta, count = self.with_values(theta, changed), count + 1
        return theta, count

    def with_values(self, theta: Theta, values: Values) -> Theta:
        """θ with other natural values for some parameters."""
        if not (self.is_generic and values):
            return theta.replace(values)
        raw = {name: self.slots[name].domain.raw(value) for name, value in values.items()}
        return self.from_raw(self.raw(theta) | raw)

    def settled(self, theta: Theta, project: bool) -> Theta:
        """θ confined, as the model would store it.

        A return to the equalities may pass the safeguard again, so the two then take turns.
        """
        for _ in range(_TURNS if self.equalities.entangled else 1):
            confined, count = self.confined(theta, project)
            before, theta = theta, self.stored(confined) if count else theta
            if not count or not self.equalities.entangled:
                break
            if not (self.flat(theta) - self.flat(before)).abs().max() > self.resolution**0.5:
                break
        return theta

    def safeguards(self, theta: Theta) -> list[str]:
        """A sentence for each safeguard on which θ rests."""
        safeguard = self.parts.safeguard
        return (
            theta.derived((self, "safeguards"), lambda: safeguard.report(theta))
            if safeguard
            else []
        )

    def is_sound(self, theta: Theta) -> bool:
        """Whether no natural value has overflowed, or underflowed out of its domain."""
        return all(
            domain.contains(theta[name]) if domain.bounded else theta[name].isfinite().all()
            for name, (_, domain) in self.slots.items()
        )

    # Raw coordinates.

    def coordinates(self, theta: Theta) -> Values:
        """For each parameter, a mask of as many raw entries as it has degrees of freedom.

        Those that a surface takes are among them.
        """
        masks = {}
        for name, raw in self.raw(theta).items():
            free = self.free.get(name)
            if free is None or free.all():
                free = torch.ones_like(raw, dtype=torch.bool)
            if name in self.equalities.ties:
                free = free & ~self.equalities.ties[name].follows
            masks[name] = self.slots[name].domain.coordinates(raw, free)
        return masks

    @functools.cached_property
    def degrees_of_freedom(self) -> int:
        count = int(sum(mask.sum() for mask in self.coordinates(self.read()).values()))
        return count - (self.equalities.surface.rank if self.equalities.surface else 0)

    def flat(self, theta: Theta) -> Tensor:
        """The raw parameters that can move, as one float64 vector for each member."""
        raw, shape = self.raw(theta), (-1,) if theta.batch is None else (theta.batch, -1)
        return torch.cat([raw[name].reshape(shape).double() for name in self.moving], dim=-1)

    def unflatten(self, flat: Tensor) -> Values:
        shapes = {name: self.slots[name].raw.shape for name in self.moving}
        parts = flat.split([shape.numel() for shape in shapes.values()], dim=-1)
        pairs = zip(shapes.items(), parts, strict=True)
        return {name: part.reshape(flat.shape[:-1] + shape) for (name, shape), part in pairs}

    def from_flat(self, flat: Tensor) -> Theta:
        leading = flat.shape[:-1]
        held = {name: held.expand(leading + held.shape) for name, (_, held) in self.fixed.items()}
        return self.from_raw(held | self.unflatten(flat), leading[0] if leading else None)

    def tracked(
        self, theta: Theta, device: torch.device | None = None
    ) -> tuple[Theta, list[Tensor]]:
        """θ for autograd, and the raw tensors that can move, which are its leaves."""
        raw = {n: placed(v.detach(), device or v.device) for n, v in self.raw(theta).items()}
        raw = {name: value.requires_grad_(name in self.moving) for name, value in raw.items()}
        return self._of(raw), [raw[name] for name in self.moving]

    def flat_gradient(self, theta: Theta, gradients: Sequence[Tensor], leading: int = 0) -> Tensor:
        """Gradients in the leaves of `tracked`, with so many leading axes, laid out as `flat`.

        They are taken along the equalities.
        """
        raw, pairs = self.raw(theta), zip(self.moving, gradients, strict=True)
        parts = [self.equalities.tangent(n, g, raw[n]).unsqueeze(-1) for n, g in pairs]
        flat = torch.cat([part.flatten(leading) for part in parts], dim=-1).double()
        if (surface := self.equalities.surface) is None:
            return flat
        normals = theta.derived(surface, lambda: placed(surface.normals(raw), flat.device))
        return flat - flat @ normals.T @ normals


class Position:
    """Pickles of a run from version 0.1 name this class, and nothing reads what they put in it."""

    def __setstate__(self, state: object) -> None:
        pass
