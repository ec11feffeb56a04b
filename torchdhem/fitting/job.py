"""All of a fit as one sequence of steps, with one state: choosing a run, and then that run."""

import collections
import math
from collections.abc import Iterator
from typing import Any

from torchdhem.data.source import Source
from torchdhem.engine.estep import expect, log_joints_at
from torchdhem.engine.passes.sizes import require_attainable
from torchdhem.engine.path import path_of
from torchdhem.engine.solver.entry import make_startable
from torchdhem.engine.space import Space
from torchdhem.engine.status import Ending
from torchdhem.engine.step import Step
from torchdhem.engine.stopping import count_components, steps_are_cheap
from torchdhem.errors import InfeasibleError
from torchdhem.fitting.options import Options
from torchdhem.fitting.run import Plan, Run
from torchdhem.homotopy import Homotopy
from torchdhem.models.parts import Partitions
from torchdhem.parameters.theta import Theta
from torchdhem.search.budget import budget, with_a_race
from torchdhem.search.first_rank import shared_theta
from torchdhem.search.plan import missed_rows, plan
from torchdhem.search.race import Steps
from torchdhem.search.ranking import Start, candidates
from torchdhem.search.search import Lead, Search
from torchdhem.search.start import assigned_parameters, quick_start

_RACED_PARAMETERS = 1000  # the most for which a given start is tried both annealed and not
_RETRACE_STEPS = 400  # in which the winner's climb must come back to where it stood in the race


class Job:
    """Iterating over `steps` yields a `Lead` for each step that chooses the run, then its `Step`s.

    Args:
        replays: whether a run that was made while choosing must be made again, for onlookers.
    """

    def __init__(self, space: Space, source: Source, options: Options, replays: bool) -> None:
        self.space, self.source, self.options, self._replays = space, source, options, replays
        self.run: Run | None = None
        self.search: Search | None = None
        self._trial: Run | None = None  # the one that is going on
        self._best_trial: Run | None = None  # the best before it, or the one that `run` replays
        self._origin = space.read()
        self._components = count_components(space, source)
        self._constrained = path_of(options.scheduler).has_barrier
        if space.sizes is not None:
            require_attainable(space.sizes, log_joints_at(space, source, self._origin))
        if self._constrained and (space.equalities.ties or space.equalities.surface):
            make_startable(space, self._origin, True)  # which refuses a contradiction at once
        assigned = assigned_parameters(space)
        self._prepare(self._init(assigned), assigned if options.init == "auto" else [])

    def _init(self, assigned: list[str]) -> str:
        init, scheduler = self.options.init, self.options.scheduler
        if not self.space.moving:
            return "current"
        if init != "auto":
            return init
        if assigned:
            # Equal weights have no units, and favour no component, so they start any data well.
            rest = {*self.space.moving} - {*assigned, "weights"}
            return "quick" if self.options.auto and rest else "current"
        undoes_a_search = not isinstance(scheduler, Homotopy) or (
            scheduler.r < scheduler.r_end and not scheduler.adaptive
        )
        return "quick" if undoes_a_search or self._components == 1 else "auto"

    def _prepare(self, init: str, kept: list[str]) -> None:
        self.init, self._kept, self.search = init, kept, None
        options, source = self.options, self.source
        samples = options.auto and not options.user_stops
        if init == "current" or kept:
            return
        space = self.space if self._constrained else self.space.without_inequalities()
        limits = budget(space, source, self._components, init == "search")
        limits = with_a_race(limits, self._components) if init == "wider" else limits
        stages = plan(space, source, limits, init, samples)
        if init == "quick" and len(stages) == 1:
            return
        self.search = search = Search(space, source, options.seed, limits, stages)
        hasty = init == "auto" and options.to_beat > -math.inf and not space.parts.prior
        if hasty and (pool := search.pool).complete:
            search.budget = limits.with_bar(options.to_beat * pool.scale, pool.counts.sum().item())

    def steps(self) -> Iterator[Lead | Step]:
        if self.run is None:
            best = -math.inf
            for per_row in self._choose():
                best = max(best, per_row)
                yield self.search.lead(best) if self.search else Lead(best, 2)
        assert self.run is not None
        for event in self.run.steps():
            yield event if isinstance(event, Step) else Lead(event, 1)

    def _choose(self) -> Steps[None]:
        if self.search is not None:
            yield from self.search.steps()
            if self.search.theta is not None:
                return (yield from self._after_search(self.search, self.search.theta))
        # If every start collapsed, so will the quick one, and it will say why.
        theta = self.start()
        if not self.options.auto:
            self.run = self._run(Plan(theta))
        elif self._has_rival_paths:
            yield from self._best_path(theta)
        else:
            self.run = self._run(Plan(theta, "direct"))
        return None

    def start(self) -> Theta:
        """The start alone, which may not yet be feasible."""
        if self.search is not None:
            collections.deque(self.search.steps(), maxlen=0)
            if self.search.theta is not None:
                return self.search.theta
        if self.init == "current":
            return self._origin
        return quick_start(
            self.space, self.source, self.options.seed, self._constrained, self._kept
        )

    @property
    def _small(self) -> bool:
        return steps_are_cheap(self.space, self.source)

    @property
    def _has_rival_paths(self) -> bool:
        """Paths part ways where components can trade rows, and are compared where that is cheap."""
        trading = self._components > 1 and isinstance(self.space.parts.starts, Partitions)
        cheap = self._small and self.space.degrees_of_freedom <= _RACED_PARAMETERS
        return trading and cheap and not self.options.user_stops

    def _run(self, plan: Plan, state: dict[str, Any] | None = None) -> Run:
        return Run(self.space, self.source, self.options, plan, state)

    def _try_out(self, run: Run, limit: int | None = None) -> Steps[Run]:
        """Let a run go on unseen, to its end or for so many steps."""
        self._trial = run
        for _ in run.steps():
            yield run.climb.here.objective / run.climb.here.n
            if limit is not None and len(run.history) >= limit:
                break
        return run

    def _adopt(self, run: Run) -> None:
        self._best_trial = run if self._replays else None
        self.run = self._run(run.plan) if self._replays else run

    def _best_path(self, theta: Theta) -> Steps[None]:
        """Annealing, a heavy barrier and jumps can each save a poor start, and spoil a good one."""
        best = last = yield from self._try_out(self._run(Plan(theta)))
        for kind in ("direct", "plain"):
            taken = [step for step in last.history if step.accepted]
            differs = (s.r < 1 if kind == "direct" else s.accelerated for s in taken)
            if self.space.inequalities or any(differs):
                self._best_trial = best
                last = yield from self._try_out(self._run(Plan(theta, kind)))
                best = last if self._is_better(last, best) else best
        self._adopt(best)

    def _is_better(self, run: Run, other: Run) -> bool:
        here, there = run.climb.here, other.climb.here
        gain = here.objective - there.objective
        if abs(gain) <= self.options.tol * here.n + here.noise:
            return False
        return (run.reached_maximum(), gain) > (other.reached_maximum(), 0)

    def _after_search(self, search: Search, theta: Theta) -> Steps[None]:
        """On a small problem, the returned run is the winner's whole climb, under the rules."""
        options, winner = self.options, search.raced
        retraces = options.auto and self._small and search.pool.complete and not options.user_stops
        if winner and retraces and search.budget.is_worth(winner):
            plan = Plan(
                winner.start.theta, "brief" if winner.start.annealed else "direct", searched=True
            )
            run = yield from self._try_out(self._run(plan), _RETRACE_STEPS)

            def retraced() -> bool:
                pool = search.pool
                here = expect(self.space, pool.source, run.theta)
                return any(not winner.beats(c) for c in candidates(pool, here, [Start(run.theta)]))

            if run.ending is not Ending.OUT_OF_STEPS and self.source.from_first(retraced):
                return self._adopt(run)
        run = self._run(Plan(theta, at_end=True, searched=self.init != "quick"))
        if self.init == "auto" and missed_rows(search, run.climb.here):
            self._prepare("wider", [])
            assert self.search is not None, "which goes on after its first stage"
            self.search.theta, self.search.done, self.search.shown = theta, 1, search.shown
            return (yield from self._choose())
        self.run = run
        return None

    @property
    def _furthest(self) -> Run | None:
        """The run that has got furthest. A replay is behind until it has caught up."""
        now, before = self.run or self._trial, self._best_trial
        if now is None or before is None or now.ending is not None:
            return now
        if now is self.run:
            return before if len(now.history) < len(before.history) else now
        return max(before, now, key=lambda run: run.climb.here.objective)

    @property
    def shown(self) -> int:
        """The steps of the search that a log has before those of the run."""
        return self.search.shown if self.search else 0

    def best(self) -> Theta | None:
        """The best feasible θ so far, if any. In a search, only the first rank knows it."""
        run = self._furthest
        if self.run is not None and run is not None:
            return run.theta
        theta = self.search and self.search.leader() or run and run.theta
        try:
            return make_startable(self.space, theta, self._constrained) if theta else None
        except InfeasibleError:
            return None

    def cut_short(self) -> Run:
        """The run, or if none has been chosen yet, one that stands at the best θ so far."""
        if self.run is None:
            theta = shared_theta(self.source, lambda: self.best() or self._origin)
            self.run = self._run(Plan(theta, at_end=True, searched=True))
            self._best_trial = None
        return self._furthest or self.run

    def state_dict(self) -> dict[str, Any]:
        """All that it needs to go on, but for the history, once the model holds the run's θ."""
        state = {"init": self.init, "kept": self._kept, "origin": self._origin.state_dict()}
        if self.run is not None:
            return state | self.run.state_dict() | {"shown": self.shown}
        held = {name: entries.held for name, entries in self.space.fixed.items()}
        return state | {
            "engine": {"pins": held},
            "search": self.search and self.search.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any], history: list[Step]) -> None:
        self.space.hold_at(state["engine"]["pins"])
        self._origin = Theta(**state["origin"]) if "origin" in state else self.space.read()
        self._prepare(state.get("init", "current"), state.get("kept", []))
        if "search" in state:
            self.space.write(self._origin)
            if self.search is not None and state["search"]:
                self.search.load_state_dict(state["search"])
            return
        # Version 0.1 had no plan: its run kept to the scheduler that was given, on all rows.
        saved = state.get("plan", {"theta": self._origin.state_dict()})
        given = {name: saved[name] for name in Plan._fields[1:] if name in saved}
        if self.search is not None:
            self.search.shown = state.get("shown", 0)
        self.run = self._run(Plan(Theta(**saved["theta"]), **given), state["engine"])
        self.run.history += history
