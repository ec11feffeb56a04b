"""A model's parameters as the engine moves them: what is free, what is held, and the slacks."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchdhem.constraints import Constraint, Fixed
from torchdhem.constraints.fixed import Pin, resolve_pins
from torchdhem.models.base import LatentModel
from torchdhem.models.fast import has_fast_path
from torchdhem.parameters.module import Point, Values

_NO_SLACKS = np.empty(0)


def least(slack: np.ndarray) -> float:
    """The smallest slack: inf if there is none, and NaN, which is not > 0, if any is NaN."""
    return float(slack.min()) if len(slack) else math.inf


def log_barrier(slack: np.ndarray) -> float:
    if len(slack) == 0:
        return 0.0
    return float(np.log(slack).sum()) if least(slack) > 0 else -math.inf


@dataclass(frozen=True, slots=True)
class Position:
    """Parameters that the model has held."""

    raw: list[Tensor]
    point: Point  # empty for a model with no fast path, which is always read from its storage
    slack: np.ndarray
    barrier: float


class Space:
    """Reads and writes a model's parameters, keeping fixed and frozen entries in place."""

    def __init__(self, model: LatentModel) -> None:
        self.model, self.slots, self.fast = model, model.slots(), has_fast_path(model)
        if not self.slots:
            raise ValueError(f"{type(model).__name__} has no parameters to fit")
        self.inequalities, self.resolution = model.inequalities(), model.resolution
        fixed = [c for c in model.all_constraints() if isinstance(c, Fixed)]
        self.pins = resolve_pins(fixed, self.slots)
        for name, (raw, domain) in self.slots.items():
            if not raw.requires_grad:
                held = self.pins[name].held if name in self.pins else raw.detach().clone()
                self.pins[name] = Pin(torch.ones_like(domain.natural(raw), dtype=torch.bool), held)
        self.free = {name: ~pin.fixed for name, pin in self.pins.items()}
        self.moving = [n for n in self.slots if n not in self.free or self.free[n].any()]
        self.parameters = [self.slots[name].raw for name in self.moving]
        self._stored = [raw.detach() for raw, _ in self.slots.values()]
        self._storage = self._identify()

    def _identify(self) -> list[tuple[int, bool]]:
        return [(raw.data_ptr(), raw.requires_grad) for raw, _ in self.slots.values()]

    def coordinates(self) -> Values:
        """For each parameter, a mask of as many raw entries as it has degrees of freedom."""
        masks = {}
        for name, (raw, domain) in self.slots.items():
            free = self.free.get(name)
            if free is None or free.all():
                free = torch.ones_like(raw, dtype=torch.bool)
            masks[name] = domain.coordinates(raw.detach(), free)
        return masks

    def degrees_of_freedom(self) -> int:
        return sum(int(mask.sum()) for mask in self.coordinates().values())

    def snapshot(self) -> list[Tensor]:
        return [raw.clone() for raw in self._stored]

    def restore(self, snapshot: Sequence[Tensor]) -> None:
        torch._foreach_copy_(self._stored, list(snapshot))

    def holds(self, snapshot: Sequence[Tensor]) -> bool:
        """Whether the model still has these values, in the same storage, and as free as before."""
        return self._identify() == self._storage and all(map(torch.equal, self._stored, snapshot))

    def is_sound(self) -> bool:
        """Whether no natural value has overflowed, or underflowed out of its domain."""
        return all(
            domain.contains(domain.natural(raw)) if domain.bounded else raw.isfinite().all()
            for raw, domain in self.slots.values()
        )

    def position(self) -> Position:
        """What the model holds now."""
        raw, point = self.snapshot(), Point()
        if self.fast:
            for (name, slot), value in zip(self.slots.items(), raw, strict=True):
                point[name] = slot.domain.natural(value).double()
        slack = self.slack(point)
        return Position(raw, point, slack, log_barrier(slack))

    def slacks(self) -> list[Tensor]:
        return [constraint.slack(self.model).double() for constraint in self.inequalities]

    @functools.cached_property
    def slack_counts(self) -> list[int]:
        return [len(slack) for slack in self.slacks()]

    def slack(self, point: Point | None = None) -> np.ndarray:
        """All slacks, on the host, at `point` or else at the stored parameters."""
        if not self.inequalities:
            return _NO_SLACKS
        with self.model.at(point or Point()):
            slacks = self.slacks()
        return (slacks[0] if len(slacks) == 1 else torch.cat(slacks)).numpy(force=True).copy()

    def owners(self, marked: np.ndarray) -> list[Constraint]:
        """The constraints to which the slacks that a mask marks belong."""
        parts = np.split(marked, np.cumsum(self.slack_counts))
        return [c for c, part in zip(self.inequalities, parts, strict=False) if part.any()]

    def write(self, values: Values) -> None:
        """Store natural values."""
        for name, value in values.items():
            raw, domain = self.slots[name]
            raw.copy_(domain.raw(value))
        self.hold()

    def hold(self) -> None:
        """Put the fixed entries back."""
        for name, (fixed, held) in self.pins.items():
            raw, domain = self.slots[name]
            raw.copy_(domain.hold(raw, fixed, held) if name in self.moving else held)

    def settle(self, walls: bool) -> None:
        """Apply the model's safeguards and, with `walls`, the constraints that can project."""
        self.write(self.model.confine())
        for constraint in self.inequalities if walls else ():
            projected = constraint.project(self.model)
            self.write({name: value for name, value in projected.items() if name in self.moving})

    def flat(self) -> Tensor:
        """The raw parameters that can move, as one float64 vector."""
        parts = [raw.detach().flatten().double() for raw in self.parameters]
        return torch.cat(parts) if parts else self._stored[0].new_zeros(0, dtype=torch.float64)

    def unflatten(self, flat: Tensor) -> list[Tensor]:
        parts = flat.split([raw.numel() for raw in self.parameters])
        return [part.view(raw.shape) for part, raw in zip(parts, self.parameters, strict=True)]

    def write_flat(self, flat: Tensor) -> None:
        for raw, part in zip(self.parameters, self.unflatten(flat), strict=True):
            raw.copy_(part)
        self.hold()

    def tangent(self, name: str, gradient: Tensor) -> Tensor:
        """A gradient in a raw parameter, along the directions that its fixed entries allow."""
        if name not in self.pins:
            return gradient
        raw, domain = self.slots[name]
        return domain.tangent(gradient, raw.detach(), self.pins[name].fixed)

    def flat_gradient(self, gradients: Sequence[Tensor], leading: int = 0) -> Tensor:
        """Gradients in `parameters`, with so many leading axes, as vectors like `flat`."""
        pairs = zip(self.moving, gradients, strict=True)
        parts = [self.tangent(name, g).unsqueeze(-1).flatten(leading).double() for name, g in pairs]
        return torch.cat(parts, dim=-1)

    def jacobian(self, rows: Tensor) -> Tensor:
        """The gradients of (B, slacks) combinations of the slacks, as (B, P) like `flat`."""
        with torch.enable_grad():
            gradients = pull_back(torch.cat(self.slacks()), self.parameters, rows)
        return self.flat_gradient(gradients, leading=1)


def gradients_of(value: Tensor, inputs: Sequence[Tensor], again: bool = False) -> list[Tensor]:
    """Those of a scalar, with zeros for inputs that it does not use; `again` keeps its graph."""
    if not value.requires_grad or not inputs:
        return [torch.zeros_like(x) for x in inputs]
    found = torch.autograd.grad(value, inputs, retain_graph=again, materialize_grads=True)
    return [gradient.to_dense() for gradient in found]  # an embedding's may be sparse


def pull_back(output: Tensor, inputs: Sequence[Tensor], rows: Tensor) -> list[Tensor]:
    """The gradients of each of `rows @ output`, with a leading axis for the rows."""
    # Batched, each row may need as much memory as a whole Jacobian.
    batch = max(2**24 // max(len(output) * sum(x.numel() for x in inputs), 1), 1)
    if len(rows) > batch:
        each = [pull_back(output, inputs, part) for part in rows.split(batch)]
        return [torch.cat(gradients) for gradients in zip(*each, strict=True)]
    if 0 < len(rows) <= 6:  # too few for batching to pay
        each = [gradients_of(row @ output, inputs, again=True) for row in rows]
        return [torch.stack(gradients) for gradients in zip(*each, strict=True)]
    found: Sequence[Tensor | None] = [None] * len(inputs)
    if output.requires_grad:
        found = torch.autograd.grad(
            output, inputs, rows, retain_graph=True, allow_unused=True, is_grads_batched=True
        )
    pairs = zip(found, inputs, strict=True)
    return [x.new_zeros(len(rows), *x.shape) if g is None else g for g, x in pairs]
