"""The run from one start: on a growing sample, then on all rows, and off any plateau."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from torchdhem.data.sampling import Reserve
from torchdhem.data.source import Source
from torchdhem.engine.climb import Climb, Pace
from torchdhem.engine.context import open_space
from torchdhem.engine.dhem import user_test
from torchdhem.engine.solver.optimality import stationarity
from torchdhem.engine.space import Space
from torchdhem.engine.status import Ending, status_of
from torchdhem.engine.step import Step
from torchdhem.engine.stopping import LEVEL_STEPS, default_tol, steps_are_cheap
from torchdhem.fitting.options import Options, PathKind
from torchdhem.homotopy import Homotopy
from torchdhem.parameters.theta import Theta
from torchdhem.search.first_rank import shared_search
from torchdhem.search.plateau import way_off_plateau, way_round_boundary
from torchdhem.search.race import Steps

_PLATEAU_STEPS = 200  # how often a long accelerated run is checked for a plateau
_PLAIN_STEPS = 100  # after which plain EM has chosen its maximum, and jumps may hasten it there
_SAMPLE_NOISE = 0.05  # of the parameters: a sample grows once less than this is left to gain on it
_WINDOW, _WINDOW_SHARE = 8, 0.15  # steps, and the share of the tolerance that they must gain
_GROWTH = 4  # the factor by which a sample grows


class Plan(NamedTuple):
    """How a run begins."""

    theta: Theta
    kind: PathKind = "given"
    # Whether it skips its path, as θ has been annealed and constrained already.
    at_end: bool = False
    # Whether moves have been tried, so that a plateau need not be looked for.
    searched: bool = False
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
            self._begin(None, path, state)
            return
        if plan.at_end:
            path.finish()
        self._begin(plan.theta, path)
        self.plan = plan._replace(theta=self.theta)

    @property
    def theta(self) -> Theta:
        return self.climb.here.theta

    def _begin(
        self, theta: Theta | None, path: Homotopy, state: dict[str, Any] | None = None
    ) -> None:
        """A climb on the present rows: from θ, or from a state and the θ that the model holds."""
        space, options, kind = self.space, self.options, self.plan.kind
        source, tol = self.source, options.tol
        if self.rows is not None:
            source = source.over(self.reserve.sample(self.rows), shared=True)
            tol = max(_SAMPLE_NOISE * space.degrees_of_freedom / self.rows, tol)
        pace = Pace(
            tol,
            options.accelerate,
            level_steps=1 if kind == "brief" else LEVEL_STEPS,
            patience=_PLAIN_STEPS if kind == "plain" else 0,
            settled=user_test(options.converged_when, space),
        )
        if state is not None:
            self.climb = Climb.resume(space, source, state, path, options.m_step, pace)
        elif theta is not None:
            self.climb = Climb.start(space, source, theta, path, options.m_step, pace)
        self.first_log_likelihood = self.climb.here.log_likelihood  # on the present rows

    def reached_maximum(self) -> bool:
        """False if it has collapsed, or stalled where the likelihood has no bound."""
        here, path = self.climb.here, self.climb.path
        kkt, ending = (
            stationarity(here, path.xi, self.options.tol * here.n, self.climb.m_step),
            self.ending or Ending.OUT_OF_STEPS,
        )
        return status_of(ending, here, path, kkt, self.options.tol) not in ("collapsed", "stalled")

    def notice_edits(self) -> None:
        """Take parameters that the user has changed as a new start, at the present r and ξ."""
        if not self.space.holds(self.theta):
            self.space = open_space(self.space.owner, self.source)
            self._begin(self.space.read(), self.climb.path)

    def leave_sample(self) -> None:
        """Go on, or end, on all rows."""
        if self.rows is not None:
            self.rows = None
            self._begin(self.theta, self.climb.path)

    def _grow(self, rows: int) -> None:
        more = min(_GROWTH * rows, self.reserve.size)
        self.rows = more if 2 * rows <= more <= self.source.survey.rows // _GROWTH else None
        self._begin(self.theta, self.climb.path)

    def steps(self) -> Iterator[Step | float]:
        """Yields each step of the history, and a likelihood per row for each step between."""
        options, history = self.options, self.history
        while self.ending is None:
            if self._only_noise_is_left():
                self.climb.endings = [Ending.SETTLED]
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

    def _only_noise_is_left(self) -> bool:
        """Gains that are steady never pass for convergence. But where the tolerance is the default
        of a large problem, many steps that together gain a fraction of it are not worth more."""
        here, recent = self.climb.here, self.history[-_WINDOW - 1 :]
        if len(recent) <= _WINDOW or steps_are_cheap(self.source) or self.options.user_stops:
            return False
        default = default_tol(self.space, self.source)
        first, path = recent[0], self.climb.path
        alike = (first.rows, first.r, first.xi) == (here.source.survey.rows, path.r, path.xi)
        slow = here.log_likelihood - first.log_likelihood < _WINDOW_SHARE * default * here.n
        return (
            self.options.tol == default
            and self.options.accelerate
            and path.at_end
            and alike
            and slow
        )

    def _better(self) -> Steps[Theta | None]:
        """A higher θ that steps would not reach, where one is to be looked for."""
        options, climb, steps = self.options, self.climb, len(self.history)
        (ending,), here = climb.endings, climb.here
        if options.user_stops or self.plan.searched or self.rows is not None or climb.path.r < 1:
            return None
        crawling = ending is None and options.accelerate and steps and steps % _PLATEAU_STEPS == 0
        if not (crawling or ending is Ending.SETTLED):
            return None
        look = way_off_plateau(here, self.plan.theta, options.seed, climb.path.has_barrier)
        better = yield from shared_search(self.source, look)
        relabels = options.auto and options.accelerate and ending and self.space.inequalities
        if better is None and relabels and stationarity(here, climb.path.xi).active.any():
            better = yield from shared_search(self.source, way_round_boundary(here))
        return better

    def state_dict(self) -> dict[str, Any]:
        plan = self.plan._replace(rows=self.rows)._asdict() | {
            "theta": self.plan.theta.state_dict()
        }
        return {"engine": self.climb.state_dict(), "plan": plan}
