"""Bringing an optimizer's step back inside the feasible set, by as little as it takes.

The model is judged as it is stored, in its own dtype and on its own device, exactly as its barrier
will be. The small algebra of a correction is done on the host, in float64.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from torchdhem.constraints import Constraint
from torchdhem.engine.gradients import pull_back
from torchdhem.engine.solver.equalities import Equalities
from torchdhem.engine.solver.restore import restore
from torchdhem.models.base import LatentModel
from torchdhem.numerics import placed
from torchdhem.ownership import ours
from torchdhem.parameters.theta import Values

_NEWTON_STEPS, _AFTER_CLIPPING = 7, 3  # only those follow the optimizer's metric
_SHORTENINGS = (0.25, 0.1, 0, 0)  # taking entries back can violate their neighbours
_KEPT_SLACK = 0.5  # of a slack before the step, so that the barrier's gradient at most doubles
_REACH = 4.0  # steps: a projection is shorter than one, but for its clearance and for rounding
_CLOSER = 32  # than a fit, to a boundary: 16 bits have few to spare
_MOST_STRETCH = 1e3  # of the metric, or an entry with no gradient would take all of a correction
# What adaptive optimizers divide a gradient by: an entry of their state, to this power.
_DIVISORS = {"max_exp_avg_sq": 0.5, "exp_avg_sq": 0.5, "square_avg": 0.5, "sum": 0.5, "exp_inf": 1}


class _Point(NamedTuple):
    flat: Tensor
    slack: np.ndarray


class Region:
    """A model's constraints, as they act on the parameters that it holds."""

    def __init__(self, model: LatentModel) -> None:
        self.model, self.inequalities = model, model.inequalities()
        constraints = model.all_constraints()
        self.slots = ours(model).slots() if constraints or self.inequalities else {}
        self.raws = [slot.raw for slot in self.slots.values()]
        equalities = Equalities(model) if constraints else None
        self.equalities = equalities if equalities is not None and equalities.given else None
        self._known: Values | None = None  # the last values that were on the equalities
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
        """Return to the equalities."""
        if self.equalities is not None:
            given = {name: slot.raw.detach() for name, slot in self.slots.items()}
            found = self.equalities.hold(given, known=self._known)
            for name in (name for name in given if found[name] is not given[name]):
                given[name].copy_(found[name])
            if self.equalities.surface is not None:
                self._known = dict(zip(self.slots, self.read(), strict=True))

    def move_to(self, flat: Tensor) -> None:
        parts = flat.split([raw.numel() for raw in self.raws])
        self.write([part.view(raw.shape) for part, raw in zip(parts, self.raws, strict=True)])
        self.hold()

    def tangent(self, gradients: Values) -> Values:
        """Gradients in some raw parameters, which may have a leading axis, along the equalities."""
        if (equalities := self.equalities) is None:
            return gradients
        raw = {name: slot.raw.detach() for name, slot in self.slots.items()}
        found = {n: equalities.tangent(n, g, raw[n]).to(g.dtype) for n, g in gradients.items()}
        if equalities.surface is None:
            return found
        parts = equalities.surface.normals(raw).split(
            [raw[n].numel() for n in equalities.moving], 1
        )
        normals = {
            name: placed(part, raw[name].device, raw[name].dtype).reshape(-1, *raw[name].shape)
            for name, part in zip(equalities.moving, parts, strict=True)
            if name in found and part.any()
        }
        across = sum(
            torch.tensordot(found[n], v.movedim(0, -1), raw[n].ndim) for n, v in normals.items()
        )
        return found | {n: found[n] - torch.tensordot(across, v, 1) for n, v in normals.items()}

    def violated(self) -> list[Constraint]:
        """By the slacks and by the barrier, which may round differently."""
        model = self.model
        return [
            c
            for c in self.inequalities
            if ~(self._usable(c.slack(model)) > 0).all() | (c.log_barrier(model) == -math.inf)
        ]

    def _usable(self, slack: Tensor) -> Tensor:
        """A slack that has overflowed would make the barrier infinite, so it counts as NaN."""
        return slack if self._unbounded else slack.masked_fill(slack.isinf(), math.nan)

    def point(self, flat: Tensor) -> "_Point":
        """Put these flat parameters in the model, and measure them there."""
        self.move_to(flat)
        slacks = [self._usable(c.slack(self.model)).cpu().double() for c in self.inequalities]
        return _Point(flat, torch.cat(slacks).numpy(force=True))

    def clipped(self) -> Tensor | None:
        """The flat parameters as the first constraint with a projection of its own has them."""
        for constraint in self.inequalities:
            if (values := constraint.project(self.model)) and values.keys() <= self.slots.keys():
                slots = self.slots.items()
                return _flat([d.raw(values[n]) if n in values else raw for n, (raw, d) in slots])
        return None

    @torch.enable_grad()
    def jacobian(self, rows: Tensor) -> Tensor:
        """The flat gradients of `rows @ slack`, as (rows, P)."""
        slack = torch.cat([c.slack(self.model) for c in self.inequalities])
        leaves = {name: raw for name, (raw, _) in self.slots.items() if raw.requires_grad}
        with torch.autograd.set_multithreading_enabled(False):  # too small for a device's thread
            found = pull_back(slack, [*leaves.values()], rows.to(slack.dtype).to(slack.device))
        parts = self.tangent(dict(zip(leaves, found, strict=True)))
        zeros = (raw.new_zeros(len(rows), *raw.shape) for raw in self.raws)
        return _flat([parts.get(n, zero) for n, zero in zip(self.slots, zeros, strict=True)], 1)


class _Chart:
    """The parameters of a region as a `Chart`, in an optimizer's metric."""

    def __init__(self, region: Region, metric: Tensor, step: Tensor) -> None:
        self.region, self.metric = region, metric
        self.resolution = ours(region.model).resolution / _CLOSER
        self.probe = _length(step, metric) / math.sqrt(len(step))

    def jacobian(self, point: _Point, rows: Tensor) -> Tensor:
        self.region.move_to(point.flat)
        return self.region.jacobian(rows)

    def solve(self, point: _Point, vectors: Tensor) -> Tensor:
        return vectors * self.metric

    def moved(self, point: _Point, step: Tensor, confined: bool = True) -> _Point:
        return self.region.point(point.flat + step)

    def magnitudes(self, point: _Point) -> Tensor:
        return point.flat.abs()


def bring_inside(region: Region, before: list[Tensor], optimizer: Optimizer) -> None:
    """Correct the infeasible step that the model holds, which began at the feasible `before`.

    Where it cannot be projected, the entries that the violated slacks involve are shortened.
    """
    start, end, metric = _flat(before), _flat(region.read()), _metric(region, optimizer)
    end = end.where(end.isfinite(), start)
    kept = _KEPT_SLACK * region.point(start).slack
    for share in _SHORTENINGS:
        chart, outside = _Chart(region, metric, end - start), region.point(end)
        found = restore(chart, outside, _NEWTON_STEPS, kept)
        region.move_to(flat := found.point.flat)
        # Many eigenvalues that meet on a bound defeat Newton's method, and can be clipped instead.
        if not found.inside and (clipped := region.clipped()) is not None:
            flat = flat + 2 * (clipped - _flat(region.read())) * (metric > 0)
            region.move_to(
                flat := restore(chart, region.point(flat), _AFTER_CLIPPING, kept).point.flat
            )
        near = _length(flat - end, metric) <= _REACH * _length(end - start, metric)
        if near and not region.violated():
            return
        region.write(before)
        violated = torch.from_numpy(~(outside.slack > 0))
        violated |= ~violated.any()  # by the barrier's rounding alone, so in any of the slacks
        weights = torch.linspace(1, 2, len(violated), device="cpu") * violated  # so none cancel
        end = start.lerp(end, share).where(region.jacobian(weights[None])[0] != 0, end)
    region.move_to(end)
    if region.violated():
        region.write(before)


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
