"""Bringing an optimizer's step back inside the feasible set, by as little as it takes.

The model is judged as it is stored, in its own dtype and on its own device, exactly as its barrier
will be. The small algebra of a correction is done on the host, in float64.
"""

import math

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchdhem.constraints import Constraint
from torchdhem.constraints.fixed import fixed_entries
from torchdhem.engine.gradients import pull_back
from torchdhem.engine.multipliers import multipliers
from torchdhem.models.base import LatentModel
from torchdhem.ownership import ours

# For each correction, the part of its violation by which a slack is to clear 0. The first keeps a
# boundary from wearing slacks down to nothing; the later ones end what converges slowly.
_CLEARANCES = (0.01, 0.03, 0.1, 0.3, 0.6, 1, 1, 1, 1, 1)
_BEFORE_CLIPPING = 7  # Newton steps, which unlike clipping follow the optimizer's metric
_SHORTENINGS = (0.25, 0.1, 0, 0)  # taking entries back can violate their neighbours
_KEPT_SLACK = 0.5  # of a slack before the step, so that the barrier's gradient at most doubles
_REACH = 4.0  # steps: a projection is shorter than one, but for its clearance and for rounding
_GRADIENTS, _JACOBIAN_CELLS = 16, 2**24  # the most in a Newton step; further slacks share them
_MOST_STRETCH = 1e3  # of the metric, or an entry with no gradient would take all of a correction
# What adaptive optimizers divide a gradient by: an entry of their state, to this power.
_DIVISORS = {"max_exp_avg_sq": 0.5, "exp_avg_sq": 0.5, "square_avg": 0.5, "sum": 0.5, "exp_inf": 1}


class Region:
    """A model's constraints, as they act on the parameters that it holds."""

    def __init__(self, model: LatentModel) -> None:
        self.model, self.inequalities = model, model.inequalities()
        constraints = model.all_constraints()
        self.slots = ours(model).slots() if constraints or self.inequalities else {}
        self.raws = [slot.raw for slot in self.slots.values()]
        self.fixed = fixed_entries(constraints, self.slots)
        self._whole = {name for name, entries in self.fixed.items() if entries.mask.all()}
        self._unbounded = any(c.slack(model).isinf().any() for c in self.inequalities)

    def read(self) -> list[Tensor]:
        return [raw.detach().clone() for raw in self.raws]

    def write(self, values: list[Tensor]) -> None:
        for raw, value in zip(self.raws, values, strict=True):
            raw.detach().copy_(value.to(raw.dtype))

    def holds(self, values: list[Tensor]) -> bool:
        pairs = zip(self.raws, values, strict=True)
        return all((a.device, a.dtype) == (b.device, b.dtype) and a.equal(b) for a, b in pairs)

    def hold(self) -> None:
        """Put the fixed entries back."""
        for name, (mask, held) in self.fixed.items():
            raw, domain = self.slots[name]
            raw.detach().copy_(held if name in self._whole else domain.hold(raw, mask, held))

    def move_to(self, flat: Tensor) -> None:
        parts = flat.split([raw.numel() for raw in self.raws])
        self.write([part.view(raw.shape) for part, raw in zip(parts, self.raws, strict=True)])
        self.hold()

    def tangent(self, name: str, gradient: Tensor) -> Tensor:
        """A gradient in a raw parameter, along the directions that its fixed entries allow."""
        if name not in self.fixed:
            return gradient
        if name in self._whole:
            return torch.zeros_like(gradient)
        raw, domain = self.slots[name]
        return domain.tangent(gradient, raw.detach(), self.fixed[name].mask).to(gradient.dtype)

    def outside(self, slack: Tensor) -> Tensor:
        """Which slacks are not positive, or have overflowed and would make the barrier infinite."""
        return ~(slack > 0) if self._unbounded else ~(slack > 0) | slack.isinf()

    def violated(self) -> list[Constraint]:
        """By the slacks and by the barrier, which may round differently."""
        model = self.model
        return [
            c
            for c in self.inequalities
            if self.outside(c.slack(model)).any() | (c.log_barrier(model) == -math.inf)
        ]

    def slack(self) -> Tensor:
        return torch.cat([c.slack(self.model).cpu().double() for c in self.inequalities])

    def clipped(self) -> Tensor | None:
        """The flat parameters as the first constraint with a projection of its own has them."""
        for constraint in self.inequalities:
            if (values := constraint.project(self.model)) and values.keys() <= self.slots.keys():
                slots = self.slots.items()
                return _flat([d.raw(values[n]) if n in values else raw for n, (raw, d) in slots])
        return None

    @torch.enable_grad()
    def jacobian(self, marked: Tensor, rows: Tensor) -> Tensor:
        """The flat gradients of `rows @ slack[marked]`, as (rows, P)."""
        slack = torch.cat([c.slack(self.model) for c in self.inequalities])[marked]
        leaves = {name: raw for name, (raw, _) in self.slots.items() if raw.requires_grad}
        with torch.autograd.set_multithreading_enabled(False):  # too small for a device's thread
            found = pull_back(slack, [*leaves.values()], rows.to(slack.dtype).to(slack.device))
        parts = {n: self.tangent(n, g) for n, g in zip(leaves, found, strict=True)}
        zeros = (raw.new_zeros(len(rows), *raw.shape) for raw in self.raws)
        return _flat([parts.get(n, zero) for n, zero in zip(self.slots, zeros, strict=True)], 1)


def bring_inside(region: Region, before: list[Tensor], optimizer: Optimizer) -> None:
    """Correct the infeasible step that the model holds, which began at the feasible `before`.

    Where it cannot be projected, the entries that the violated slacks involve are shortened.
    """
    start, end, metric = _flat(before), _flat(region.read()), _metric(region, optimizer)
    end = end.where(end.isfinite(), start)
    region.write(before)
    kept = _KEPT_SLACK * region.slack()
    for share in _SHORTENINGS:
        region.move_to(end)
        violated = region.outside(region.slack())
        if _project(region, end, metric, kept, _REACH * _length(end - start, metric)):
            return
        region.write(before)
        violated |= ~violated.any()  # by the barrier's rounding alone, so in any of the slacks
        weights = torch.linspace(1, 2, int(violated.sum()), device="cpu")  # so that none cancel
        involved = region.jacobian(violated, weights[None])[0] != 0
        end = start.lerp(end, share).where(involved, end)
    region.move_to(end)
    if region.violated():
        region.write(before)


def _project(region: Region, end: Tensor, metric: Tensor, kept: Tensor, reach: float) -> bool:
    """Correct `end`, which the model holds. Returns whether it then holds a feasible θ."""
    flat, active = end, torch.zeros_like(kept, dtype=torch.bool)
    for attempt, clearance in enumerate(_CLEARANCES):
        slack = region.slack()
        if not (outside := region.outside(slack)).any():
            break
        active |= outside
        # Many eigenvalues that meet on a bound defeat Newton's method, and can be clipped instead.
        clipped = region.clipped() if attempt >= _BEFORE_CLIPPING else None
        if clipped is not None:
            flat = flat + (1 + clearance) * (clipped - _flat(region.read())) * (metric > 0)
        else:
            goal = kept.maximum(-clearance * slack)
            flat = flat + _newton_step(region, flat, metric, active, slack[active], goal[active])
        if not 0 < _length(flat - end, metric) <= reach:
            return False
        region.move_to(flat)
    return not region.violated()


def _newton_step(
    region: Region, flat: Tensor, metric: Tensor, active: Tensor, slack: Tensor, goal: Tensor
) -> Tensor:
    """The shortest change that would raise the active slacks to their goals if they were linear."""
    rows = _pooling(goal - slack, min(_GRADIENTS, max(_JACOBIAN_CELLS // len(flat), 1)))
    jacobian = region.jacobian(active, rows)
    directions = jacobian * metric
    gram = directions @ jacobian.T
    rounding = ours(region.model).resolution * (jacobian * flat).norm(dim=1)
    shortfall = (rows @ goal).maximum(rounding) - rows @ slack
    if not (gram.isfinite().all() and shortfall.isfinite().all()):
        return torch.full_like(flat, math.nan)
    gram.diagonal().mul_(1 + 1e-8)  # a ridge, for slacks that depend on one another
    return torch.from_numpy(multipliers(gram.numpy(), -shortfall.numpy(), 1e-30)) @ directions


def _pooling(shortfall: Tensor, most: int) -> Tensor:
    """(groups, slacks): means of neighbouring slacks, in which those that lack most count most."""
    weights = (shortfall.clamp_min(0) + 1e-300).tensor_split(min(most, len(shortfall)))
    return torch.block_diag(*(group / group.sum() for group in weights))


def _metric(region: Region, optimizer: Optimizer) -> Tensor:
    """How far the optimizer moves each entry for a unit of gradient.

    A step that is projected in this metric comes to rest only at a KKT point. In the plain one,
    Adam's steps, which all have about one size, can cancel anywhere on a boundary.
    """
    rates = {raw: group.get("lr", 1) for group in optimizer.param_groups for raw in group["params"]}
    lengths, divisors = [], []
    for raw in region.raws:
        state = optimizer.state.get(raw, {})
        moments = [state[key].float() ** power for key, power in _DIVISORS.items() if key in state]
        divisors.append(moments[0].expand_as(raw) if moments else torch.ones_like(raw))
        lengths.append(torch.full(raw.shape, float(rates.get(raw) or 0), device="cpu"))
    divisor = _flat(divisors).nan_to_num(0, 0)
    return _flat(lengths) / divisor.clamp_min(divisor.max().item() / _MOST_STRETCH or 1)


def _length(step: Tensor, metric: Tensor) -> float:
    return math.sqrt((step.square() / metric)[metric > 0].sum())


def _flat(tensors: list[Tensor], leading: int = 0) -> Tensor:
    return torch.cat([t.cpu().double().unsqueeze(-1).flatten(leading) for t in tensors], -1)
