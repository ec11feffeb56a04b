"""A run of steps on the same rows: moving along the path, jumping ahead, and coming to an end."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from torchdhem.data.source import Source
from torchdhem.engine.acceleration import Extrapolator
from torchdhem.engine.estep import Expectation, Summarised, each, expect_finite, refuse_impossible
from torchdhem.engine.solver.entry import make_startable
from torchdhem.engine.solver.mstep import MakeOptimizer, OwnStep, QuasiNewton, choose_m_step
from torchdhem.engine.solver.optimality import gradient_ratio
from torchdhem.engine.space import Space
from torchdhem.engine.status import Ending
from torchdhem.engine.step import Outcome, Step, jump, step
from torchdhem.engine.stopping import LEVEL_STEPS, LEVEL_TOL, Level
from torchdhem.homotopy import COLLAPSE, RULE_1, RULE_2, Homotopy
from torchdhem.parameters.theta import Theta

_M_STEP_SHARE = 0.01  # of the tolerance: what an iterative M-step may leave to gain
_NEAR = 1e-5  # a step that gains less than this a row is on its way to one maximum


class Pace(NamedTuple):
    """How a climb goes, beside its path."""

    tol: float  # per row; 0 never ends
    accelerate: bool
    level_steps: int = LEVEL_STEPS  # the most on a level before the last
    patience: int = 0  # EM steps that come before any jump
    settled: Callable[[Theta, Step], bool] | None = None  # a test in place of `tol`


def entered(space: Space, source: Source, theta: Theta, xi: float) -> Theta:
    """A start as it is, if it is feasible, and else the M-step for its posterior."""
    start = make_startable(space, theta, constrained=False)
    if xi == 0 or start in space.feasible:
        return start
    try:
        here = expect_finite(space, source, start)
    except ValueError:  # the model may have no density outside
        return make_startable(space, start, constrained=True)
    return OwnStep()(here, xi, LEVEL_TOL * here.n)


class Climb:
    """Steps from θ along a path, which it moves. The members of a batch share that path.

    Attributes:
        here: the E-step at the last accepted θ.
        endings: for each member, why it has come to an end, or None.
    """

    def __init__(self, here: Expectation, path: Homotopy, m_step: QuasiNewton, pace: Pace) -> None:
        self.here, self.path, self.m_step, self.pace = here, path, m_step, pace
        self.endings: list[Ending | None] = [None] * (here.theta.batch or 1)
        self._levels, self._extrapolator = [Level() for _ in self.endings], Extrapolator()
        self._stride = 1

    @classmethod
    def start(
        cls,
        space: Space,
        source: Source,
        theta: Theta,
        path: Homotopy,
        m_step: str | MakeOptimizer,
        pace: Pace,
    ) -> "Climb":
        """From a single θ, which is first moved inside the constraints that the path keeps."""
        chosen = choose_m_step(m_step, space, path.adaptive)
        here = expect_finite(
            space, source, entered(space, source, theta, path.xi), path.r
        )
        if not path.calibrated:
            path.calibrate(gradient_ratio(here))
        return cls(here, path, chosen, pace)

    @property
    def ended(self) -> bool:
        return all(self.endings)

    def advance(self) -> Outcome:
        """One candidate for each member: a jump if one is due, and else an EM step."""
        return self._extrapolate() or self._step()

    def offer(self, theta: Theta) -> Outcome | None:
        """Try a θ from elsewhere as a jump, and go on if it is kept. None if it is infeasible."""
        theta, (usable,) = self._usable(self.here.space.stored(theta))
        outcome = self._jump(theta) if usable else None
        if outcome is not None and outcome.verdicts == [None]:
            self.endings, self._levels, self._extrapolator = [None], [Level()], Extrapolator()
        return outcome

    def _step(self) -> Outcome:
        path, here, steps = self.path, self.here, self._levels[0].steps
        last, cap = path.at_end, path.steps_per_level
        tolerance = here.n * (self.pace.tol if last else max(self.pace.tol, LEVEL_TOL))
        if not self._extrapolator.trail:
            self._visit()
        # Where passes are dear, a level's first candidate is likely to fail, and then needs no Q_r.
        next_r = 1.0 if self._passes_are_costly and path.adaptive and steps == 0 else path.r
        candidates = []

        def maximise(q: Expectation, xi: float) -> Theta:
            candidates.append(self.m_step(q, xi, _M_STEP_SHARE * tolerance))
            return candidates[0]

        outcome = step(here, path, maximise, next_r)
        if math.isnan(outcome.changes[0].delta_l) and here.space.is_generic:
            refuse_impossible(here.space, here.source, candidates[0])
        self.here = outcome.here
        self._visit()
        self._move_on(outcome, last, cap, tolerance)
        return outcome

    @property
    def _passes_are_costly(self) -> bool:
        return not self.here.source.survey.sample.complete

    def _visit(self) -> None:
        if self.pace.accelerate and self.here.space.moving:
            self._extrapolator.visit(self.here.space.flat(self.here.theta))

    def _move_on(self, outcome: Outcome, last: bool, cap: int | None, tolerance: float) -> None:
        """Lower ξ, go to the next level, or end, as the verdicts and the gains say."""
        path, steps, over = self.path, self._levels[0].steps + 1, True
        if not last and self.pace.settled is None:
            cap = cap or self.pace.level_steps
        reached, resolutions = each(self.here.objective), each(self.here.resolution)
        for i, (verdict, level) in enumerate(zip(outcome.verdicts, self._levels, strict=True)):
            level.steps = steps
            if verdict is None:
                gain = outcome.delta_bq(i)
                level.record(gain, reached[i], outcome.r == 1 and gain <= outcome.changes[i].noise)
            if verdict == COLLAPSE:
                self.endings[i] = Ending.COLLAPSE
            elif verdict == RULE_1 and path.r == path.r_end:
                self.endings[i] = Ending.RULE_1
            elif verdict == RULE_2:
                path.relax(outcome.changes[i])
                return self._next_level(steps)
            elif self._settled(outcome, i, last, tolerance, resolutions[i]):
                self.endings[i] = Ending.SETTLED if last else None
            elif cap is None or steps < cap:
                over = False
            elif last:
                self.endings[i] = Ending.OUT_OF_STEPS
        if over and not last and not self.ended:
            path.advance(self._next_stride(steps))
            self._next_level(0)
        return None

    def _settled(
        self, outcome: Outcome, i: int, last: bool, tolerance: float, resolution: float
    ) -> bool:
        pace = self.pace
        if outcome.verdicts[i] is not None:
            return not last or pace.tol > 0
        if pace.settled is not None:
            return pace.settled(self.here.theta, outcome.record())
        if last:
            return pace.tol > 0 and self._levels[i].converged(tolerance, resolution)
        return outcome.delta_bq(i) <= max(tolerance, resolution)

    def _next_stride(self, steps: int) -> int:
        """Where passes count, levels that achieve nothing are skipped in ever longer strides."""
        path, pace = self.path, self.pace
        if path.adaptive and (pace.accelerate or self._passes_are_costly) and pace.level_steps > 1:
            self._stride = min(
                self._stride * 2 if steps <= 2 else max(self._stride // 2, 1), path.levels
            )
        return min(self._stride, max(path.levels // 4, 1))

    def _next_level(self, steps: int) -> None:
        self._levels = [Level(steps) for _ in self._levels]
        self._extrapolator.forget()

    def _extrapolate(self) -> Outcome | None:
        if self.path.r != self.path.r_end or self._levels[0].steps < self.pace.patience:
            return None
        space, target, tried = self.here.space, self.here.theta, [False] * len(self.endings)
        near = any(gain < _NEAR * self.here.n for gain in self._levels[0].gains[-1:])
        for flat, worthwhile in self._extrapolator.proposals(near):
            theta, usable = self._usable(space.from_flat(flat))
            if usable == [False] and (inside := self._led_inside(theta)):
                theta, usable = inside, [True]
            taken = [w and u and not t for w, u, t in zip(worthwhile, usable, tried, strict=True)]
            target = theta.where(taken, target)
            tried = [new or old for new, old in zip(taken, tried, strict=True)]
            if tried == worthwhile:
                break
        if not any(tried):
            return None
        outcome = self._jump(target)
        kept = [verdict is None for verdict in outcome.verdicts]
        self._extrapolator.report(tried, kept, space.flat(self.here.theta))
        return outcome

    def _usable(self, theta: Theta) -> tuple[Theta, list[bool]]:
        """θ within its safeguards, and which of its members can then be jumped to."""
        space = self.here.space
        constrained = self.path.xi > 0 and bool(space.inequalities)
        if theta.batch and not constrained:  # its pass finds an overflow, and raises nothing
            return space.settled(theta, False), [True] * theta.batch
        members = [space.settled(member, constrained) for member in theta.members()]
        usable = [space.is_sound(m) and (not constrained or m in space.feasible) for m in members]
        return Theta.stack(members) if theta.batch else members[0], usable

    def _led_inside(self, theta: Theta) -> Theta | None:
        """A jump along a curved boundary lands outside. The M-step for its posterior does not."""
        here = self.here
        if not (isinstance(here, Summarised) and self.path.at_end and here.space.is_sound(theta)):
            return None
        log_likelihood, (statistics,), _ = here.rows(theta, [here.r])
        if not log_likelihood.isfinite():
            return None
        tolerance = _M_STEP_SHARE * self.pace.tol * here.n
        return self.m_step(here.with_statistics(statistics, here.n), self.path.xi, tolerance)

    def _jump(self, theta: Theta) -> Outcome:
        outcome = jump(self.here, self.path, theta)
        self.here = outcome.here
        for level, change, verdict in zip(
            self._levels, outcome.changes, outcome.verdicts, strict=True
        ):
            level.record_jump(0.0 if verdict else change.delta_l)
        return outcome

    def state_dict(self) -> dict[str, Any]:
        """All that a single run needs to go on, once the model holds its θ."""
        theta, (ending,) = self.here.theta, self.endings
        return {
            "theta": None if theta.raw else dict(theta),  # which storing it would round
            "pins": {name: entries.held for name, entries in self.here.space.fixed.items()},
            "scheduler": self.path.state_dict(),
            "m_step": self.m_step.state_dict(),
            "extrapolator": self._extrapolator.state_dict(),
            "level": dataclasses.asdict(self._levels[0]),
            "stride": self._stride,
            "status": ending and ending.value,
        }

    @classmethod
    def resume(
        cls,
        space: Space,
        source: Source,
        state: Mapping[str, Any],
        path: Homotopy,
        m_step: str | MakeOptimizer,
        pace: Pace,
    ) -> "Climb":
        """From a `state_dict`, and the θ that the model holds."""
        space.hold_at(state["pins"])
        path.load_state_dict(state["scheduler"])
        theta = Theta(state["theta"]) if state.get("theta") else space.read()
        here = expect_finite(space, source, theta, path.r)
        climb = cls(here, path, choose_m_step(m_step, space, path.adaptive), pace)
        climb.m_step.load_state_dict(state["m_step"])
        climb._extrapolator.load_state_dict(state["extrapolator"])
        climb._levels, climb._stride = [Level(**state["level"])], state["stride"]
        climb.endings = [state["status"] and Ending(state["status"])]
        return climb
