"""The M-steps. Each returns a strictly feasible θ, with a BQ no lower than that of θ₀."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import nn

from torchdhem.engine.ascent import Subproblem, ascend
from torchdhem.engine.coordinates import NaturalCoordinates, RawCoordinates, Trial
from torchdhem.engine.curvature import Curvature
from torchdhem.engine.estep import Expectation, Summarised
from torchdhem.engine.space import Space
from torchdhem.engine.units import stiffness
from torchdhem.errors import one_of
from torchdhem.parameters.theta import Theta

MakeOptimizer = Callable[[Iterable[nn.Parameter]], torch.optim.Optimizer]
_NEGLIGIBLE_XI = 1e-7  # below this, the barrier does not visibly move a maximum that is inside
_BACK_OFF = (1e-6, 1e-3, 0.1, 0.5)  # shares of the way to θ₀, for a candidate on a boundary
_RESCALE_CALLS = 8  # L-BFGS measures its units again this often, and in each of the first steps
_ITERATIONS, _ROUGH_ITERATIONS = 100, 8  # of L-BFGS; a rough step has most of the gain by then
_NETWORK_SIZE, _NETWORK_ITERATIONS = 100, 20  # with more parameters, an exact M-step does not pay
_NEWTON_ITERATIONS = 15  # which converge quadratically
_KEPT_GAIN = 0.25  # the closed form will do if the barrier leaves this share of its gain
_JITTER = 100  # tolerances that a user's optimizer must gain, to count as still climbing
_SHORTENINGS = 12  # of its step, each to a quarter, until it is feasible


class QuasiNewton:
    """L-BFGS in the raw parameters, for any model.

    Args:
        judged: whether rules judge each candidate, so that a step on the way need not be exact.
        rough: whether no step need be, as in a race.
    """

    def __init__(self, judged: bool = False, rough: bool = False) -> None:
        self.curvature, self.judged, self.rough, self._calls = Curvature(), judged, rough, 0

    def __call__(self, q: Expectation, xi: float, tolerance: float) -> Theta:
        """Maximise Q_r + ξB to within about `tolerance`. At ξ = 0 inequalities are ignored."""
        space = q.space
        theta = self._maximise(q, xi, tolerance) if space.moving else q.theta
        if xi == 0 or theta.batch or space.feasible(theta):
            return theta
        # Storing it would round the candidate onto a boundary, so back off toward θ₀.
        new, old = space.flat(theta), space.flat(q.theta)
        nearer = (space.from_flat(new.lerp(old, share)) for share in _BACK_OFF)
        return next(filter(space.feasible, nearer), q.theta)

    def _may_be_rough(self, q: Expectation, xi: float) -> bool:
        return self.rough or self.judged and (xi >= _NEGLIGIBLE_XI or q.r < 1)

    def _maximise(self, q: Expectation, xi: float, tolerance: float) -> Theta:
        return self._quasi_newton(q, q.theta, xi, tolerance)

    def _quasi_newton(self, q: Expectation, theta: Theta, xi: float, tolerance: float) -> Theta:
        if self._calls < 2 or self._calls % _RESCALE_CALLS == 2:
            self.curvature.stiffness = stiffness(q.space, q.source, theta)
        self._calls += 1
        coordinates = RawCoordinates(q, xi > 0, self.curvature)
        start = coordinates.origin() if theta is q.theta else coordinates.trial(theta)
        iterations = _ITERATIONS if len(start.local) <= _NETWORK_SIZE else _NETWORK_ITERATIONS
        iterations = _ROUGH_ITERATIONS if self._may_be_rough(q, xi) else iterations
        best = ascend(coordinates, start, xi, tolerance, iterations)
        if best is start and self.curvature.steps is not None:  # the memory may only be stale
            self.curvature = coordinates.curvature = Curvature(stiffness(q.space, q.source, theta))
            best = ascend(coordinates, start, xi, tolerance, iterations)
        return best.theta

    def state_dict(self) -> dict[str, Any]:
        return self.curvature.state_dict() | {"calls": self._calls}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.curvature.load_state_dict(state)
        self._calls = state["calls"]


class OwnStep(QuasiNewton):
    """The family's closed form, then its Newton steps for what constraints leave to do.

    Where rules judge each candidate, they keep the barrier's part of a step small. Until ξ is
    negligible, the closed form or one Newton step then gains nearly all that there is to gain.
    """

    def _maximise(self, q: Expectation, xi: float, tolerance: float) -> Theta:
        space, start = q.space, q.theta
        constrained = xi > 0 and bool(space.inequalities)
        if isinstance(q, Summarised):
            if start.batch and (constrained or space.fixed):
                return Theta.stack([self(member, xi, tolerance) for member in q.members()])
            if not space.fixed:
                start, final = self._closed_form(q, xi, constrained)
                if final:
                    return start
        if space.parts.information is None:
            return self._quasi_newton(q, start, xi, tolerance)
        coordinates = NaturalCoordinates(q, constrained, space.parts.information)
        iterations = 1 if self._may_be_rough(q, xi) else _NEWTON_ITERATIONS
        best = ascend(coordinates, coordinates.trial(start), xi, tolerance, iterations).theta
        return best if best is start else space.stored(best)

    def _closed_form(self, q: Summarised, xi: float, constrained: bool) -> tuple[Theta, bool]:
        """The better start of the closed form and θ₀, and whether it is the answer too."""
        space, exact = q.space, q.space.parts.barrier_form if constrained else None
        values = (
            exact(q.statistics, xi) if exact else space.closed_form.maximize(q.theta, q.statistics)
        )
        theta, repairs = space.confined(q.theta.replace(values), constrained and not exact)
        theta = space.stored(theta)
        if exact or not constrained:
            return theta, True
        if not space.feasible(theta):
            return q.theta, False
        gain = q.value(theta)[0] - q.q
        total = gain + xi * (space.barrier(theta) - space.barrier(q.theta))
        if xi < _NEGLIGIBLE_XI and repairs <= 1 and total >= -q.resolution:
            return theta, True  # a single projection is exact
        final = self.judged and repairs == 0 and total > _KEPT_GAIN * gain > 0
        return theta if total >= 0 else q.theta, final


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

    def _maximise(self, q: Expectation, xi: float, tolerance: float) -> Theta:
        coordinates = RawCoordinates(q, xi > 0, Curvature())
        origin = best = here = coordinates.origin()
        for _ in range(self.ITERATIONS):
            here = self._iterate(coordinates, here, xi)
            best = max(best, here, key=lambda trial: trial.bq(xi))
        # A fixed learning rate jitters around a maximum, and that must not pass for convergence.
        stalled = best.bq(xi) - origin.bq(xi) <= max(_JITTER * tolerance, q.resolution)
        if stalled and any(group.get("lr", 1) > 0 for group in self.optimizer.param_groups):
            return self._quasi_newton(q, best.theta, xi, tolerance)
        return best.theta

    def _iterate(self, coordinates: RawCoordinates, here: Trial, xi: float) -> Trial:
        space, n = coordinates.space, coordinates.expectation.n
        problem, flat = Subproblem(coordinates, here, xi), space.flat(here.theta)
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
        steps = (problem.deflect(offset() / 4**shortened) for shortened in range(_SHORTENINGS))
        return next((there for there in steps if there.bq(xi) > -math.inf), here)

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
