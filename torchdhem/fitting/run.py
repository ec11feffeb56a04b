"""The run from one start: on a growing sample, then on all rows, and off any plateau."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from torchdhem.data.sampling import Reserve
from torchdhem.data.source import Source
from torchdhem.engine.climb import Climb, Pace
from torchdhem.engine.dhem import user_test
from torchdhem.engine.space import Space
from torchdhem.engine.status import Ending, stationarity
from torchdhem.engine.step import Step
from torchdhem.engine.stopping import LEVEL_STEPS
from torchdhem.fitting.options import Options, PathKind
from torchdhem.homotopy import Homotopy
from torchdhem.models.base import parts_of
from torchdhem.parameters.theta import Theta
from torchdhem.search.plateau import way_off_plateau, way_round_boundary
from torchdhem.search.race import Steps
from torchdhem.search.search import on_first_rank

_PLATEAU_STEPS = 200  # how often a long accelerated run is checked for a plateau
_GROWTH = 4  # the factor by which a sample grows


class Plan(NamedTuple):
    """How a run begins."""

    theta: Theta
    kind: PathKind = "given"
    at_end: bool = (
        False  # whether it skips its path, as θ has been annealed and constrained already
    )
    searched: bool = (
        False  # whether moves have been tried, so that a plateau need not be looked for
    )
    rows: int | None = None  # of its first sample


class Run:
    """Iterating over `steps` climbs until there is an `ending`, and adds to the `history`."""

    def __init__(
        self,
        space: Space,
        source: Source,
        options: Options,
        plan: Plan,
        reserve: Reserve,
        state: dict[str, Any] | None = None,
    ) -> None:
        self.space, self.source, self.options, self.reserve = space, source, options, reserve
        self.plan, self.rows, self.history = plan, plan.rows, list[Step]()
        self.ending: Ending | None = None
        path = options.path(plan.kind)
        if state is not None:
            self.climb = Climb.resume(
                space, self._source(), state, path, options.m_step, self._pace()
            )
            self.first_log_likelihood = self.climb.here.log_likelihood
            return
        if plan.at_end:
            path.finish()
        self._begin(plan.theta, path)
        self.plan = plan._replace(theta=self.theta)

    @property
    def theta(self) -> Theta:
        return self.climb.here.theta

    def _source(self) -> Source:
        if self.rows is None:
            return self.source
        return self.source.over(self.reserve.sample(self.rows), shared=True)

    def _pace(self) -> Pace:
        options = self.options
        tol = options.tol if self.rows is None else sample_tol(self.space, self.rows, options.tol)
        level_steps = 1 if self.plan.kind == "brief" else LEVEL_STEPS
        return Pace(
            tol, options.accelerate, level_steps, user_test(options.converged_when, self.space)
        )

    def _begin(self, theta: Theta, path: Homotopy) -> None:
        self.climb = Climb.start(
            self.space, self._source(), theta, path, self.options.m_step, self._pace()
        )
        self.first_log_likelihood = self.climb.here.log_likelihood  # on the present rows

    def notice_edits(self) -> None:
        """Take parameters that the user has changed as a new start, at the present r and ξ."""
        if not self.space.holds(self.theta):
            model = self.space.model
            self.space = Space(model, parts_of(model, self.source.survey))
            self._begin(self.space.read(), self.climb.path)

    def leave_sample(self) -> None:
        """Go on, or end, on all rows."""
        if self.rows is not None:
            self.rows = None
            self._begin(self.theta, self.climb.path)

    def _grow(self, rows: int) -> None:
        more = min(_GROWTH * rows, self.reserve.size)
        self.rows = more if 2 * rows <= more <= self.source.survey.rows // 2 else None
        self._begin(self.theta, self.climb.path)

    def steps(self) -> Iterator[Step | float]:
        """Yields each step of the history, and what the steps of a look for a plateau yield."""
        options, history = self.options, self.history
        while self.ending is None:
            if self.rows is not None and self.climb.ended:
                self._grow(self.rows)
            better = yield from self._better()
            if better is not None and not options.accelerate:
                self.ending = Ending.PLATEAU
            elif len(history) >= options.max_steps:
                self.ending = better is None and self.climb.endings[0] or Ending.OUT_OF_STEPS
            else:
                outcome = better and self.climb.offer(better)
                if not outcome or outcome.verdicts != [None]:
                    self.ending = self.climb.endings[0]
                    outcome = None if self.ending else self.climb.advance()
                if outcome:
                    history.append(outcome.record())
                    yield history[-1]

    def _better(self) -> Steps[Theta | None]:
        """A higher θ that steps would not reach, where one is to be looked for."""
        options, climb, steps = self.options, self.climb, len(self.history)
        (ending,), here = climb.endings, climb.here
        if options.textbook or self.plan.searched or self.rows is not None or climb.path.r < 1:
            return None
        crawling = ending is None and options.accelerate and steps and steps % _PLATEAU_STEPS == 0
        if not (crawling or ending is Ending.SETTLED):
            return None
        look = way_off_plateau(here, self.plan.theta, options.seed, climb.path.has_barrier)
        better = yield from self._on_first_rank(look)
        relabels = options.auto and options.accelerate and ending and self.space.inequalities
        if better is None and relabels and stationarity(here, climb.path.xi).active.any():
            better = yield from self._on_first_rank(way_round_boundary(here))
        return better

    def _on_first_rank(self, look: Steps[Theta | None]) -> Steps[Theta | None]:
        def portable() -> Steps[dict[str, Any] | None]:
            found = yield from look
            return found.state_dict() if found else None

        found = yield from on_first_rank(self.source, portable())
        return Theta(**found) if found else None

    def state_dict(self) -> dict[str, Any]:
        plan = self.plan._replace(rows=self.rows)._asdict() | {
            "theta": self.plan.theta.state_dict()
        }
        return {"engine": self.climb.state_dict(), "plan": plan}


def sample_tol(space: Space, rows: int, tol: float) -> float:
    """A sample grows once what is left to gain on it is small against its own sampling error."""
    return max(0.05 * space.degrees_of_freedom / rows, tol)
