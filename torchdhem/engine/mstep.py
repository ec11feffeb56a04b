"""The M-steps. Each leaves the model strictly feasible, with a BQ no lower than it found."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import nn

from torchdhem.engine.ascent import Subproblem, ascend
from torchdhem.engine.charts import NaturalChart, RawChart, Site, safeguarded
from torchdhem.engine.curvature import Curvature
from torchdhem.engine.estep import Expectation, Summarised
from torchdhem.engine.space import Position, Space, least
from torchdhem.engine.units import stiffness
from torchdhem.errors import one_of
from torchdhem.models.fast import can_solve

MakeOptimizer = Callable[[Iterable[nn.Parameter]], torch.optim.Optimizer]
_FAINT = 1e-7  # below this ξ, the barrier does not visibly move a maximum that is inside


class QuasiNewton:
    """L-BFGS in the raw parameters, for any model."""

    def __init__(self, judged: bool = False) -> None:
        self.curvature, self.judged, self._calls = Curvature(), judged, 0

    def _may_be_rough(self, expectation: Expectation, xi: float) -> bool:
        """On the way to the end of the path, a step that rules will judge need not be exact."""
        return self.judged and (xi >= _FAINT or expectation.r < 1)

    def __call__(self, expectation: Expectation, xi: float, tolerance: float) -> Position:
        """Maximise Q_r + ξB to within about `tolerance`. At ξ = 0 inequalities are ignored."""
        space, source = expectation.space, expectation.source
        if self._calls < 2 or self._calls % 8 == 2:  # the units change most in the first steps
            self.curvature.stiffness = stiffness(space, source)
        self._calls += 1
        chart = RawChart(expectation, xi > 0, self.curvature)
        origin = chart.origin()
        iterations = 100 if len(origin.where) <= 100 else 20  # a network need not be solved exactly
        iterations = 8 if self._may_be_rough(expectation, xi) else iterations
        best = ascend(chart, origin, xi, tolerance, iterations)
        if best is origin and self.curvature.steps is not None:  # the memory may only be stale
            chart.store(origin)
            self.curvature = chart.curvature = Curvature(stiffness(space, source))
            best = ascend(chart, origin, xi, tolerance, iterations)
        chart.store(best)
        return space.position()

    def state_dict(self) -> dict[str, Any]:
        return self.curvature.state_dict() | {"calls": self._calls}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.curvature.load_state_dict(state)
        self._calls = state["calls"]


class OwnStep(QuasiNewton):
    """The family's closed form, then its Newton steps for what constraints leave to do.

    Where rules judge each candidate, they keep the barrier's part of a step small. Until ξ is
    faint, the closed form or one Newton step then gains nearly all that there is to gain.
    """

    def __init__(self, space: Space, judged: bool) -> None:
        super().__init__(judged)
        self.can_solve = can_solve(space.model)

    def __call__(self, expectation: Expectation, xi: float, tolerance: float) -> Position:
        space, model, here = expectation.space, expectation.model, expectation.position
        chart, start = NaturalChart(expectation, xi > 0), None
        if isinstance(expectation, Summarised) and not space.pins:
            statistics = expectation.statistics()
            exact = model.maximize_with_barrier(statistics, xi) if chart.walls else None
            with model.at(here.point):
                values = exact or model.maximize(statistics)
            values, repairs = safeguarded(space, values, here.point, chart.walls and not exact)
            space.write(values)
            closed = space.position()
            if exact or not chart.walls:
                return closed
            start = chart.site(closed.point, closed.slack)
            gain, barrier = start.q - expectation.q, xi * (closed.barrier - here.barrier)
            if xi < _FAINT and repairs <= 1 and gain + barrier >= -expectation.resolution:
                return closed  # a single projection is exact
            if self.judged and repairs == 0 and gain + barrier > 0.25 * gain > 0:
                return closed
            start = start if gain + barrier >= 0 else None
        if not self.can_solve:
            chart.store(start or chart.origin())
            return super().__call__(expectation, xi, tolerance)
        iterations = 1 if self._may_be_rough(expectation, xi) else 15
        best = ascend(chart, start or chart.origin(), xi, tolerance, iterations)
        if best is start:
            return closed
        chart.store(best)
        return space.position()


class OptimizerStep(QuasiNewton):
    """A user's torch optimizer, on the Lagrangian, with each step bent back inside the walls."""

    ITERATIONS = 25

    def __init__(self, make: MakeOptimizer, space: Space) -> None:
        super().__init__()
        self.optimizer = make(space.parameters)
        if not isinstance(self.optimizer, torch.optim.Optimizer):
            raise TypeError(f"m_step must return a torch optimizer; got {self.optimizer!r}")

    def __call__(self, expectation: Expectation, xi: float, tolerance: float) -> Position:
        chart = RawChart(expectation, xi > 0, Curvature())
        origin = best = here = chart.origin()
        saved = [raw.grad for raw in chart.space.parameters]
        try:
            for _ in range(self.ITERATIONS):
                here = self._iterate(chart, here, xi)
                best = max(best, here, key=lambda site: site.bq(xi))
        finally:
            for raw, gradient in zip(chart.space.parameters, saved, strict=True):
                raw.grad = gradient
        chart.store(best)
        # A fixed learning rate jitters around a maximum, and that must not pass for convergence.
        stalled = best.bq(xi) - origin.bq(xi) <= max(100 * tolerance, expectation.resolution)
        if stalled and any(group.get("lr", 1) > 0 for group in self.optimizer.param_groups):
            return super().__call__(expectation, xi, tolerance)
        return chart.space.position()

    def _iterate(self, chart: RawChart, here: Site, xi: float) -> Site:
        space, n = chart.space, chart.expectation.n
        problem = Subproblem(chart, here, xi)
        move = problem.solve()
        force = problem.force(move)
        walls = force - here.local

        def closure() -> float:
            offset = space.flat() - here.where
            site = chart.step(here, offset) if offset.any() else here
            space.write_flat(here.where + offset)
            usable = math.isfinite(site.q)
            gradient = site.local + walls if usable else -force
            for raw, part in zip(space.parameters, space.unflatten(-gradient / n), strict=True):
                raw.grad = part.to(raw.dtype)
            return -(site.q + (walls @ offset).item() if usable else here.q - n) / n

        chart.store(here)
        self.optimizer.step(torch.no_grad()(closure))
        step = space.flat() - here.where
        for _ in range(12):
            there = problem.deflect(step)
            if there.bq(xi) > -math.inf:
                return there
            step = step / 4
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
        return OwnStep(space, judged) if m_step == "auto" and space.fast else QuasiNewton(judged)
    return OptimizerStep(m_step, space) if space.parameters else QuasiNewton()


def maximise(
    m_step: QuasiNewton, expectation: Expectation, xi: float, tolerance: float
) -> Position:
    """Run an M-step, and return the candidate that the model then holds."""
    space = expectation.space
    candidate = m_step(expectation, xi, tolerance) if space.parameters else space.position()
    if xi == 0 or least(candidate.slack) > 0:
        return candidate
    # Storing it rounded the candidate onto a wall, so back off toward θ₀.
    for share in (1e-6, 1e-3, 0.1, 0.5, 1.0):
        pairs = zip(candidate.raw, expectation.position.raw, strict=True)
        space.restore([new.lerp(old, share) if share < 1 else old for new, old in pairs])
        if least(space.slack()) > 0:
            break
    return space.position()
