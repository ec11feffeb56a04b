"""A run of steps on the same rows: moving along the path, jumping ahead, and coming to an end."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, cast

from torchdhem.data.source import Source
from torchdhem.engine.acceleration import Extrapolator
from torchdhem.engine.estep import Expectation, Summarised, each, expect_finite, refuse_impossible
from torchdhem.engine.landing import first_landing, landing
from torchdhem.engine.momentum import Momentum
from torchdhem.engine.path import Path, path_of
from torchdhem.engine.solver.entry import make_startable
from torchdhem.engine.solver.mstep import MakeOptimizer, OwnStep, QuasiNewton, choose_m_step
from torchdhem.engine.solver.optimality import Stationarity, gradient_ratio, stationarity
from torchdhem.engine.space import Space
from torchdhem.engine.status import Ending, status_of
from torchdhem.engine.step import Outcome, Step, jump, step
from torchdhem.engine.stopping import LEVEL_STEPS, LEVEL_TOL, Creep, Level
from torchdhem.homotopy import COLLAPSE, RULE_2, Scheduler
from torchdhem.parameters.theta import Theta

_M_STEP_SHARE = 0.01  # of the tolerance: what an iterative M-step may leave to gain
_PLAIN_STEPS = 3  # before any momentum; most large fits converge in so many
_NEAR = 1e-5  # a step that gains less than this a row is on its way to one maximum


class Pace(NamedTuple):
    """How a climb goes, beside its path."""

    tol: float  # per row; 0 never ends
    accelerate: bool
    level_steps: int = LEVEL_STEPS  # the most on a level before the last
    patience: int = 0  # EM steps that come before any jump
    settled: Callable[[Theta, Step], bool] | None = None  # a test in place of `tol`
    creep: Creep | None = None  # a further way to end
    momentum: bool = False  # whether it has that until it is near a maximum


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

    def __init__(
        self, here: Expectation, scheduler: Scheduler | Path, m_step: QuasiNewton, pace: Pace
    ) -> None:
        self.here, self.m_step, self.pace = here, m_step, pace
        strides = (pace.accelerate or self._passes_are_costly) and pace.level_steps > 1
        self.path = path_of(scheduler, math.inf if pace.settled else pace.level_steps, strides)
        self.endings: list[Ending | None] = [None] * (here.theta.batch or 1)
        self._levels, self._extrapolator = [Level() for _ in self.endings], Extrapolator()
        self._momentum = Momentum()

    @classmethod
    def start(
        cls,
        space: Space,
        source: Source,
        theta: Theta,
        scheduler: Scheduler,
        m_step: str | MakeOptimizer,
        pace: Pace,
    ) -> "Climb":
        """From a single θ, which is first moved inside the constraints that the path keeps."""
        path = path_of(scheduler)
        chosen = choose_m_step(m_step, space, path.adaptive)
        here = expect_finite(space, source, entered(space, source, theta, path.xi), path.r)
        if path.wants_calibration:
            cast(Any, scheduler).calibrate(gradient_ratio(here))
        return cls(here, scheduler, chosen, pace)

    @property
    def ended(self) -> bool:
        return all(self.endings)

    def steps(self, limit: int) -> Iterator[Outcome]:
        """So many, or fewer if all members come to an end."""
        for _ in range(limit):
            if self.ended:
                return
            yield self.advance()

    def advance(self) -> Outcome:
        """One candidate for each member: a jump if one is due, and else an EM step."""
        last, start = self.path.at_end, self.here
        pushed = self._push()
        outcome = pushed or self._extrapolate() or self._step()
        if last and self.pace.momentum and self.path.r == 1:
            self._momentum.learn(start, self.here)
        if last and (not outcome.jumped or pushed and pushed.verdicts == [None]):
            self._end_creeping()
        return outcome

    def keep(self, members: list[int], here: Expectation) -> None:
        """Go on with some members of a batch, whose E-step this is."""
        self._extrapolator.keep(members, len(self.endings))
        self.endings = [self.endings[i] for i in members]
        self._levels = [self._levels[i] for i in members]
        self.here = here

    def conclusion(self, ending: Ending) -> tuple[str, Stationarity]:
        """The status of a single run that has ended so, and how near it is to a maximum."""
        here, pace, tol = self.here, self.pace, self.pace.tol
        if pace.creep and len(self._levels[0].heights) > pace.creep.steps:
            tol = max(tol, pace.creep.limit(self._levels[0].steps) / here.n)
        kkt = stationarity(here, self.path.xi, pace.tol * here.n, self.m_step)
        return status_of(ending, here, self.path, kkt, None if pace.settled else tol), kkt

    def offer(self, theta: Theta) -> Outcome | None:
        """Try a θ from elsewhere as a jump, and go on if it is kept. None if it is infeasible."""
        theta, (usable,) = landing(self.here.space, self.path, self.here.space.stored(theta))
        outcome = self._jump(theta, [True]) if usable else None
        if outcome is not None and outcome.verdicts == [None]:
            self.endings, self._levels, self._extrapolator = [None], [Level()], Extrapolator()
        return outcome

    def _end_creeping(self) -> None:
        if self.pace.creep and self.pace.accelerate and self.pace.settled is None:
            for i, height in enumerate(each(self.here.objective)):
                if self._levels[i].creeps(height, self.pace.creep):
                    self.endings[i] = self.endings[i] or Ending.SETTLED

    def _step(self) -> Outcome:
        path, here, steps = self.path, self.here, self._levels[0].steps
        last = path.at_end
        tolerance = here.n * (self.pace.tol if last else max(self.pace.tol, LEVEL_TOL))
        if not self._extrapolator.trail:
            self._visit()
        # Where passes are dear, a level's first candidate is likely to fail, and then needs no Q_r.
        next_r = 1.0 if self._passes_are_costly and path.adaptive and steps == 0 else path.next_r()
        candidates = []

        def maximise(q: Expectation, xi: float) -> Theta:
            candidates.append(self.m_step(q, xi, _M_STEP_SHARE * min(each(tolerance))))
            return candidates[0]

        outcome = step(here, path, maximise, next_r)
        if math.isnan(outcome.changes[0].delta_l) and here.space.is_generic:
            refuse_impossible(here.space, here.source, candidates[0])
        self.here = outcome.here
        self._visit()
        self._move_on(outcome, last, each(tolerance))
        return outcome

    @property
    def _passes_are_costly(self) -> bool:
        return not self.here.source.survey.sample.complete

    def _visit(self) -> None:
        if self.pace.accelerate and self.here.space.moving:
            self._extrapolator.visit(self.here.space.flat(self.here.theta))

    def _move_on(self, outcome: Outcome, last: bool, tolerances: list[float]) -> None:
        """End, or have the scheduler move, as the verdicts and the gains say."""
        path, steps, verdicts = self.path, self._levels[0].steps + 1, outcome.verdicts
        reached, resolutions = each(self.here.objective), each(self.here.resolution)
        settled, endings = True, list(self.endings)
        for i, (verdict, level) in enumerate(zip(verdicts, self._levels, strict=True)):
            level.steps = steps
            if verdict is None:
                gain = outcome.delta_bq(i)
                level.record(gain, reached[i], outcome.r == 1 and gain <= outcome.changes[i].noise)
            if verdict == COLLAPSE or path.is_stuck(verdict):
                self.endings[i] = endings[i] = (
                    Ending.COLLAPSE if verdict == COLLAPSE else Ending.RULE_1
                )
            elif self._settled(outcome, i, last, tolerances[i % len(tolerances)], resolutions[i]):
                endings[i] = Ending.SETTLED if last else None
            else:
                settled = False
                endings[i] = (
                    Ending.OUT_OF_STEPS if last and steps >= (path.cap or math.inf) else endings[i]
                )
        worst = verdicts.index(RULE_2) if RULE_2 in verdicts else 0
        if all(self.endings) and not last or not self._update(outcome, worst, settled, steps):
            self.endings = endings

    def _update(self, outcome: Outcome, member: int, settled: bool, steps: int) -> bool:
        """Returns whether a new level has begun."""
        counted = self.path.update(
            outcome.changes[member], outcome.verdicts[member], settled, steps
        )
        if counted is not None:
            self._levels = [Level(counted) for _ in self._levels]
            self._extrapolator.forget()
        return counted is not None

    def _settled(
        self, outcome: Outcome, i: int, last: bool, tolerance: float, resolution: float
    ) -> bool:
        pace = self.pace
        if outcome.verdicts[i] is not None:
            return not last or pace.tol > 0
        if pace.settled is not None:
            return pace.settled(self.here.theta, outcome.record())
        if last:
            level = self._levels[i]
            return (
                pace.tol > 0
                and level.converged(tolerance, resolution)
                and not level.has_pace(pace.creep)
            )
        return outcome.delta_bq(i) <= max(tolerance, resolution)

    def _last_m_step(self, q: Expectation) -> Theta:
        """As accurate as at the end of the path."""
        return self.m_step(q, self.path.xi, _M_STEP_SHARE * self.pace.tol * q.n)

    @property
    def _drifts(self) -> bool:
        return self.pace.momentum and not 0 < self._momentum.gain < _NEAR * self.here.n

    def _push(self) -> Outcome | None:
        (level,), path, tolerance = self._levels[:1], self.path, self.pace.tol * self.here.n
        if not self._drifts or level.steps < _PLAIN_STEPS:
            return None
        if (theta := self._momentum.proposal(self.here, self._last_m_step)) is None:
            return None
        outcome = jump(self.here, path, theta)
        self.here = outcome.here
        self._extrapolator.forget()
        path.note_jump(outcome.changes[0], outcome.verdicts[0])
        if outcome.verdicts == [None]:
            level.steps += 1
            level.record(outcome.changes[0].delta_l, self.here.objective, False)
            if self._settled(outcome, 0, True, tolerance, self.here.resolution):
                self.endings = [Ending.SETTLED]
        else:
            level.after_jump = True
        return outcome

    def _extrapolate(self) -> Outcome | None:
        if self._drifts and self.path.at_end and isinstance(self.here, Summarised):
            return None
        if not self.path.at_last_r or self._levels[0].steps < self.pace.patience:
            return None
        here, gains = self.here, self._levels[0].gains
        near = not here.theta.batch and bool(gains) and gains[-1] < _NEAR * here.n
        proposals = self._extrapolator.proposals(near)
        target, tried = first_landing(here, self.path, proposals, self._last_m_step)
        if not any(tried):
            return None
        outcome = self._jump(target, tried)
        kept = [verdict is None for verdict in outcome.verdicts]
        self._extrapolator.report(tried, kept, here.space.flat(self.here.theta))
        self.path.note_jump(outcome.changes[0], outcome.verdicts[0])
        return outcome

    def _jump(self, theta: Theta, tried: list[bool]) -> Outcome:
        outcome = jump(self.here, self.path, theta)
        self.here = outcome.here
        for i in itertools.compress(itertools.count(), tried):
            self._levels[i].record_jump(0.0 if outcome.verdicts[i] else outcome.changes[i].delta_l)
        return outcome

    def state_dict(self) -> dict[str, Any]:
        """All that a single run needs to go on, once the model holds its θ."""
        theta, (ending,) = self.here.theta, self.endings
        return {
            "theta": None if theta.raw else dict(theta),  # which storing it would round
            "pins": {name: entries.held for name, entries in self.here.space.fixed.items()},
            "scheduler": self.path.scheduler.state_dict(),
            "m_step": self.m_step.state_dict(),
            "extrapolator": self._extrapolator.state_dict(),
            "momentum": self._momentum.state_dict(),
            "level": dataclasses.asdict(self._levels[0]),
            "stride": self.path.stride,
            "has_barrier": self.path.has_barrier,
            "status": ending and ending.value,
        }

    @classmethod
    def resume(
        cls,
        space: Space,
        source: Source,
        state: Mapping[str, Any],
        scheduler: Scheduler,
        m_step: str | MakeOptimizer,
        pace: Pace,
    ) -> "Climb":
        """From a `state_dict`, and the θ that the model holds."""
        space.hold_at(state["pins"])
        scheduler.load_state_dict(state["scheduler"])
        path = path_of(scheduler)
        theta = Theta(state["theta"]) if state.get("theta") else space.read()
        here = expect_finite(space, source, theta, path.r)
        climb = cls(here, scheduler, choose_m_step(m_step, space, path.adaptive), pace)
        climb.m_step.load_state_dict(state["m_step"])
        climb._extrapolator.load_state_dict(state["extrapolator"])
        climb._momentum.load_state_dict(state.get("momentum", {}))
        climb._levels, climb.path.stride = [Level(**state["level"])], state["stride"]
        climb.path.has_barrier = state.get("has_barrier", path.has_barrier)
        climb.endings = [state["status"] and Ending(state["status"])]
        return climb
