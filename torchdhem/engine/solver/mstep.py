"""The M-steps. Each returns a strictly feasible θ, with a BQ no lower than that of θ₀.

θ₀ itself need not be feasible, and an M-step is then the way in that keeps the rows in view.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import nn

from torchdhem.engine.estep import Expectation, Summarised
from torchdhem.engine.solver.ascent import Subproblem, ascend
from torchdhem.engine.solver.coordinates import (
    Coordinates,
    NaturalCoordinates,
    RawChart,
    RawCoordinates,
    Trial,
)
from torchdhem.engine.solver.curvature import Curvature
from torchdhem.engine.solver.entry import make_startable
from torchdhem.engine.solver.exact import ClosedFormStep
from torchdhem.engine.solver.feasible_set import FeasibleSet
from torchdhem.engine.solver.jacobian import are_few
from torchdhem.engine.solver.lagrangian import Lagrangian
from torchdhem.engine.solver.restore import restore
from torchdhem.engine.solver.units import stiffness
from torchdhem.engine.space import Space
from torchdhem.errors import one_of
from torchdhem.parameters.theta import Theta

MakeOptimizer = Callable[[Iterable[nn.Parameter]], torch.optim.Optimizer]
_NEGLIGIBLE_XI = 1e-7  # below this, the barrier does not visibly move a maximum that is inside
_RESCALE_CALLS = 8  # L-BFGS measures its units again this often, and in each of the first steps
_ITERATIONS, _ROUGH_ITERATIONS = 100, 8  # of L-BFGS; a rough step has most of the gain by then
_NETWORK_SIZE, _NETWORK_ITERATIONS = 100, 20  # with more parameters, an exact M-step does not pay
_NEWTON_ITERATIONS = 15  # which converge quadratically
_KEPT_GAIN = 0.25  # the closed form will do if the barrier leaves this share of its gain
_JITTER = 100  # tolerances that a user's optimizer must gain, to count as still climbing
_ROUNDS, _ROUGH_ROUNDS = 20, 2  # of the augmented Lagrangian
_COARSE, _CHEAP_DUAL = 0.01, 200  # to within so much of Q, more slacks are not worth a dense dual
_RESTORING = 12  # attempts


def has_few_slacks(space: Space, region: FeasibleSet, theta: Theta) -> bool:
    return are_few(len(region.slack(theta)), space.size)


class QuasiNewton:
    """L-BFGS in the raw parameters, for any model.

    Args:
        judged: whether rules judge each candidate, so that a step on the way need not be exact.
        rough: whether no step need be, as in a race.
    """

    def __init__(self, judged: bool = False, rough: bool = False) -> None:
        self.curvature, self.judged, self.rough, self._calls = Curvature(), judged, rough, 0
        self._lagrangian = Lagrangian()

    def __call__(self, q: Expectation, xi: float, tolerance: float) -> Theta:
        """Maximise Q_r + ξB to within about `tolerance`. At ξ = 0 inequalities are ignored.

        Raises:
            InfeasibleError: if θ₀ is outside, and no way in is found.
        """
        space = q.space
        region = space.feasible if xi > 0 else space.feasible.equalities
        theta = self._maximise(q, region, xi, tolerance) if space.moving else q.theta
        if theta.batch or theta in region:
            return theta
        if q.theta not in region:  # among many slacks, each further try would cost as much as a fit
            return make_startable(space, theta, True, once=not has_few_slacks(space, region, theta))
        chart = RawChart(space)  # storing the candidate has rounded it onto a boundary
        found = restore(chart, chart.at(theta), _RESTORING)
        return found.point.theta if found.inside else q.theta

    def _may_be_rough(self, q: Expectation, xi: float) -> bool:
        return self.rough or self.judged and (xi >= _NEGLIGIBLE_XI or q.r < 1)

    def _maximise(self, q: Expectation, region: FeasibleSet, xi: float, tolerance: float) -> Theta:
        return self._quasi_newton(q, region, q.theta, xi, tolerance)

    def _ascend(
        self, coordinates: Coordinates, start: Trial, xi: float, tolerance: float, iterations: int
    ) -> Trial:
        few = has_few_slacks(coordinates.space, coordinates.region, start.theta)
        few &= not coordinates.projects
        few &= tolerance < _COARSE or len(start.slack) <= _CHEAP_DUAL
        if not few or start.theta not in coordinates.region:
            rounds = _ROUGH_ROUNDS if self._may_be_rough(coordinates.expectation, xi) else _ROUNDS
            along = self._lagrangian.along(coordinates, start, xi) if xi < _NEGLIGIBLE_XI else None
            start = along or self._lagrangian.ascend(coordinates, start, xi, tolerance, rounds)
        climbs = few and start.bq(xi) > -math.inf
        return ascend(coordinates, start, xi, tolerance, iterations) if climbs else start

    def _quasi_newton(
        self, q: Expectation, region: FeasibleSet, theta: Theta, xi: float, tolerance: float
    ) -> Theta:
        if self._calls < 2 or self._calls % _RESCALE_CALLS == 2:
            self.curvature.stiffness = stiffness(q.space, q.source, theta)
        self._calls += 1
        coordinates = RawCoordinates(q, region, self.curvature)
        start = coordinates.origin() if theta is q.theta else coordinates.trial(theta)
        iterations = _ITERATIONS if q.space.size <= _NETWORK_SIZE else _NETWORK_ITERATIONS
        iterations = _ROUGH_ITERATIONS if self._may_be_rough(q, xi) else iterations
        best = self._ascend(coordinates, start, xi, tolerance, iterations)
        if best is start and self.curvature.steps is not None:  # the memory may only be stale
            self.curvature = coordinates.curvature = Curvature(stiffness(q.space, q.source, theta))
            best = self._ascend(coordinates, start, xi, tolerance, iterations)
        return best.theta

    @property
    def left(self) -> float:
        """About what the last M-step with many slacks has left to gain."""
        return self._lagrangian.left

    def state_dict(self) -> dict[str, Any]:
        return self.curvature.state_dict() | self._lagrangian.state_dict() | {"calls": self._calls}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.curvature.load_state_dict(state)
        self._lagrangian.load_state_dict(state)
        self._calls = state["calls"]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_lagrangian": Lagrangian()} | state)  # which earlier pickles lack


class OwnStep(QuasiNewton):
    """The family's closed form, then its Newton steps for what constraints leave to do.

    Where rules judge each candidate, they keep the barrier's part of a step small. Until ξ is
    negligible, the closed form or one Newton step then gains nearly all that there is to gain.
    """

    def _maximise(self, q: Expectation, region: FeasibleSet, xi: float, tolerance: float) -> Theta:
        space, start = q.space, q.theta
        if isinstance(q, Summarised):
            if start.batch and region:
                return Theta.stack([self(member, xi, tolerance) for member in q.members()])
            if region.inequalities and not region.holds and space.parts.barrier_form:
                values = space.parts.barrier_form(q.statistics, xi)
                return space.stored(space.confined(start.replace(values), False)[0])
            # An exact step ends on the boundary, where a barrier that counts does not.
            bounded = xi < _NEGLIGIBLE_XI or start not in region
            own = ClosedFormStep(q, region, bounded)
            start, final = self._choose(q, own, xi)
            if final:
                return start
            if xi < _NEGLIGIBLE_XI and own.asked and not has_few_slacks(space, region, start):
                return self._by_turns(q, own, start, xi, tolerance)
        if space.parts.information is None:
            return self._quasi_newton(q, region, start, xi, tolerance)
        coordinates = NaturalCoordinates(q, region, space.parts.information)
        best = self._newton(coordinates, start, xi, tolerance)
        return best if best is start else space.stored(best)

    def _newton(self, coordinates: Coordinates, start: Theta, xi: float, tolerance: float) -> Theta:
        iterations = 1 if self._may_be_rough(coordinates.expectation, xi) else _NEWTON_ITERATIONS
        return self._ascend(coordinates, coordinates.trial(start), xi, tolerance, iterations).theta

    def _by_turns(
        self, q: Summarised, own: ClosedFormStep, start: Theta, xi: float, tolerance: float
    ) -> Theta:
        """Iterate only in the parameters that have no exact step, between those of the rest."""
        space, region, information = q.space, own.region, q.space.parts.information
        assert information is not None, "a family with an exact step has Newton steps too"
        unheld = own.unheld | region.holds.entangled
        iterated = region.beyond(own.terms).involved(start) | unheld | start.keys() - own.asked
        # Clipping is cheaper than slacks, and eigenvalues that meet have no gradient of their own.
        projected = sorted(iterated & own.clipped - region.holds.entangled)
        rest = region.beyond([*own.terms.keys() - iterated, *projected])
        if own.exact and not rest.inequalities:
            return start  # only the barrier's rounding has stood against the exact step
        nearest = functools.partial(own.nearest, names=projected) if projected else None
        coordinates = NaturalCoordinates(q, rest, information, iterated, nearest)
        best = self._newton(coordinates, own.given(start, iterated), xi, tolerance)
        found = (space.stored(theta) for theta in (own.given(best, iterated), best))
        return next((theta for theta in found if _is_no_lower(q, theta, xi)), start)

    def _choose(self, q: Summarised, own: ClosedFormStep, xi: float) -> tuple[Theta, bool]:
        """The better start of the closed form and θ₀, and whether it is the answer too."""
        theta, region = own.theta, own.region
        if not region.inequalities:
            return (theta, True) if own.exact or not region.holds else (q.theta, False)
        if q.theta not in region:
            return theta, own.exact and xi < _NEGLIGIBLE_XI and theta in region
        if theta not in region:
            return q.theta, False
        gain = q.value(theta)[0] - q.q
        total = gain + xi * (region.barrier(theta) - region.barrier(q.theta))
        if own.exact and xi < _NEGLIGIBLE_XI and total >= -q.resolution:
            return theta, True
        final = own.exact and self.judged and total > _KEPT_GAIN * gain > 0
        return theta if total >= 0 else q.theta, final


def _is_no_lower(q: Summarised, theta: Theta, xi: float) -> bool:
    barrier = q.space.feasible.barrier
    gain = q.value(theta)[0] - q.q + xi * (barrier(theta) - barrier(q.theta))
    return gain >= -q.resolution


class OptimizerStep(QuasiNewton):
    """A user's torch optimizer, on the Lagrangian, with each step bent back inside."""

    ITERATIONS = 25  # in an M-step, between which the rules and the path get their turn

    def __init__(self, make: MakeOptimizer, space: Space) -> None:
        super().__init__()
        own = [space.slots[name].raw for name in space.moving]
        self.optimizer = make(own)
        if not isinstance(self.optimizer, torch.optim.Optimizer):
            raise TypeError(f"m_step must return a torch optimizer; got {self.optimizer!r}")
        # It was made for the model's parameters, and gets copies of them to try its steps on.
        copies = {raw: nn.Parameter(raw.detach().clone()) for raw in own}
        self.parameters, state = list(copies.values()), self.optimizer.state
        for group in self.optimizer.param_groups:
            group["params"][:] = [copies.get(raw, raw) for raw in group["params"]]
        state.update({copies[raw]: state.pop(raw) for raw in own if raw in state})

    def _maximise(self, q: Expectation, region: FeasibleSet, xi: float, tolerance: float) -> Theta:
        coordinates = RawCoordinates(q, region, Curvature())
        origin = best = here = coordinates.origin()
        for _ in range(self.ITERATIONS):
            here = self._iterate(coordinates, here, xi)
            best = max(best, here, key=lambda trial: trial.bq(xi))
            if q.out_of_time():
                return best.theta
        # A fixed learning rate jitters around a maximum, and that must not pass for convergence.
        stalled = best.bq(xi) - origin.bq(xi) <= max(_JITTER * tolerance, q.resolution)
        if stalled and any(group.get("lr", 1) > 0 for group in self.optimizer.param_groups):
            return self._quasi_newton(q, region, best.theta, xi, tolerance)
        return best.theta

    def _iterate(self, coordinates: RawCoordinates, here: Trial, xi: float) -> Trial:
        space, n = coordinates.space, coordinates.expectation.n
        flat, force = space.flat(here.theta), here.local
        if has_few_slacks(space, coordinates.region, here.theta):
            problem = Subproblem(coordinates, here, xi)
            force = problem.force(problem.solve())
        push = force - here.local  # of the constraints

        def offset() -> torch.Tensor:
            return torch.cat([raw.detach().flatten() for raw in self.parameters]) - flat

        def closure() -> float:
            step = offset()
            trial = coordinates.step(here, step) if step.any() else here
            usable = math.isfinite(trial.q)
            gradients = space.unflatten((trial.local + push if usable else -force) / -n).values()
            for raw, gradient in zip(self.parameters, gradients, strict=True):
                raw.grad = gradient.to(raw.dtype)
            return -(trial.q + (push @ step).item() if usable else here.q - n) / n

        for raw, value in zip(self.parameters, space.unflatten(flat).values(), strict=True):
            raw.copy_(value)
        self.optimizer.step(torch.no_grad()(closure))
        for share in (1, 0.1, 0.01):
            end = coordinates.moved(here, share * offset())
            there = coordinates.evaluated(
                restore(coordinates, end, _RESTORING, here.slack / 10).point
            )
            if there.bq(xi) > -math.inf:
                return there
        return here

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"optimizer": self.optimizer.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.optimizer.load_state_dict(state["optimizer"])


def check_m_step(m_step: Any) -> None:
    if isinstance(m_step, str):
        one_of("m_step, unless it is a function,", m_step, ("auto", "lbfgs"))
    elif not callable(m_step):
        raise TypeError(
            "m_step must be 'auto', 'lbfgs' or a function from parameters to an optimizer; "
            f"got {type(m_step).__name__}"
        )


def choose_m_step(m_step: str | MakeOptimizer, space: Space, judged: bool) -> QuasiNewton:
    if isinstance(m_step, str):
        return OwnStep(judged) if m_step == "auto" else QuasiNewton(judged)
    return OptimizerStep(m_step, space) if space.moving else QuasiNewton()
