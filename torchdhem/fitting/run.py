"""The run from one start: a climb on all rows, and off any plateau."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from torchdhem.data.source import Source
from torchdhem.engine.climb import Climb, Pace
from torchdhem.engine.context import open_space
from torchdhem.engine.dhem import user_test
from torchdhem.engine.leap import leap, sample_for_leaps
from torchdhem.engine.solver.optimality import stationarity
from torchdhem.engine.space import Space
from torchdhem.engine.status import Ending
from torchdhem.engine.step import Outcome, Step
from torchdhem.engine.stopping import LEVEL_STEPS, steps_are_cheap
from torchdhem.fitting.options import Options, PathKind
from torchdhem.homotopy import Scheduler
from torchdhem.parameters.theta import Theta
from torchdhem.search.plateau import way_off_plateau, way_round_boundary
from torchdhem.search.steps import Lead, Steps, on_first_rank

_PLATEAU_STEPS = 200  # how often a long accelerated run is checked for a plateau
_PLAIN_STEPS = 100  # after which plain EM has chosen its maximum, and jumps may hasten it there


class Outset(NamedTuple):
    """How a run begins."""

    theta: Theta
    kind: PathKind = "given"
    # Whether it skips its path, as θ has been annealed and constrained already.
    at_end: bool = False
    # Whether moves have been tried, so that a plateau need not be looked for.
    searched: bool = False


class Run:
    """Iterating over `steps` climbs until there is an `ending`, and adds to the `history`."""

    def __init__(
        self,
        space: Space,
        source: Source,
        options: Options,
        outset: Outset,
        state: dict[str, Any] | None = None,
    ) -> None:
        self.space, self.source, self.options = space, source, options
        self.outset, self.history = outset, list[Step]()
        self.ending: Ending | None = None
        leaps = options.auto and options.accelerate and not options.user_stops
        self._sample = sample_for_leaps(space, source) if leaps else None
        scheduler = options.path(outset.kind, outset.at_end)
        if state is None:
            self._begin(outset.theta, scheduler)
            self.outset = outset._replace(theta=self.theta)
        else:  # from the θ that the model holds
            self.climb = Climb.resume(space, source, state, scheduler, options.m_step, self._pace())
        self.first_log_likelihood = self.climb.here.log_likelihood

    @property
    def theta(self) -> Theta:
        return self.climb.here.theta

    def _pace(self) -> Pace:
        return Pace(
            self.options.tol,
            self.options.accelerate,
            level_steps=1 if self.outset.kind == "brief" else LEVEL_STEPS,
            patience=_PLAIN_STEPS if self.outset.kind == "plain" else 0,
            settled=user_test(self.options.converged_when, self.space),
            creep=self.options.creep,
            momentum=self.options.accelerate and not steps_are_cheap(self.space, self.source),
        )

    def _begin(self, theta: Theta, scheduler: Scheduler) -> None:
        m_step = self.options.m_step
        self.climb = Climb.start(self.space, self.source, theta, scheduler, m_step, self._pace())

    def _advance(self) -> Outcome:
        climb = self.climb
        return leap(climb, self._sample, self.history) if self._sample else climb.advance()

    def reached_maximum(self) -> bool:
        """False if it has collapsed, or stalled where the likelihood has no bound."""
        status, _ = self.climb.conclusion(self.ending or Ending.OUT_OF_STEPS)
        return status not in ("collapsed", "stalled")

    def beats(self, other: "Run") -> bool:
        gain, here = self.climb.here.objective - other.climb.here.objective, self.climb.here
        if abs(gain) <= self.options.tol * here.n + here.noise:
            return False
        return (self.reached_maximum(), gain) > (other.reached_maximum(), 0)

    def notice_edits(self) -> None:
        """Take parameters that the user has changed as a new start, at the present r and ξ."""
        if not self.space.holds(self.theta):
            self.space = open_space(self.space.owner, self.source)
            self._sample = self._sample and sample_for_leaps(self.space, self.source)
            self._begin(self.space.read(), self.climb.path.scheduler)

    def steps(self) -> Iterator[Step | Lead]:
        """Those of the history, and between them those of a look for a higher θ."""
        options, history = self.options, self.history
        while self.ending is None:
            better = yield from self._better()
            if better is not None and not options.accelerate:
                self.ending = Ending.PLATEAU
            elif len(history) >= options.max_steps:
                self.ending = better is None and self.climb.endings[0] or Ending.OUT_OF_STEPS
            else:
                outcome = better and self.climb.offer(better)
                if not outcome or outcome.verdicts != [None]:
                    self.ending = self.climb.endings[0]
                    outcome = None if self.ending else self._advance()
                if outcome:
                    history.append(outcome.record())
                    yield history[-1]

    def _better(self) -> Steps[Theta | None]:
        """A higher θ that steps would not reach, where one is to be looked for."""
        options, climb, steps = self.options, self.climb, len(self.history)
        (ending,), here = climb.endings, climb.here
        if options.user_stops or self.outset.searched or climb.path.r < 1:
            return None
        crawling = ending is None and options.accelerate and steps and steps % _PLATEAU_STEPS == 0
        if not (crawling or ending is Ending.SETTLED):
            return None
        look = way_off_plateau(here, self.outset.theta, options.seed, climb.path.has_barrier)
        better = yield from on_first_rank(self.source, look)
        relabels = options.auto and options.accelerate and ending and self.space.inequalities
        if better is None and relabels and stationarity(here, climb.path.xi).active.any():
            better = yield from on_first_rank(self.source, way_round_boundary(here))
        return better

    def state_dict(self) -> dict[str, Any]:
        plan = self.outset._asdict() | {"theta": self.outset.theta.state_dict()}
        return {"engine": self.climb.state_dict(), "plan": plan}
