"""A fit under way: the stages that choose its run, and then that run, with one state."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from torchdhem.data.source import Source
from torchdhem.engine.estep import log_joints_at
from torchdhem.engine.passes.sizes import require_attainable
from torchdhem.engine.path import path_of
from torchdhem.engine.solver.entry import make_startable
from torchdhem.engine.space import Space
from torchdhem.engine.step import Step
from torchdhem.engine.stopping import count_components
from torchdhem.errors import InfeasibleError
from torchdhem.fitting.options import Options
from torchdhem.fitting.run import Outset, Run
from torchdhem.homotopy import Homotopy
from torchdhem.parameters.theta import Theta
from torchdhem.search.importance import important_rows
from torchdhem.search.portfolio import Standing
from torchdhem.search.relabel import relabelled
from torchdhem.search.start import assigned_parameters, is_started, quick_start
from torchdhem.search.steps import Lead, shared_theta
from torchdhem.search.subset import Subset

Stage = Callable[["Job"], Iterable[Lead] | None]


class Job:
    """Each stage improves `theta`, until one sets the `run`. A `state_dict` goes back to the start
    of a stage, or in a race to its last whole round.

    Attributes:
        init: as in `fit`, but "auto" only if it is to search.
        kept: the assigned parameters, which a quick start keeps.
        reserve: the rows from which samples are drawn.
        standing: that of the race. After one on all rows, its winner is the only leader.
        trial: the run that `run` repeats for onlookers.
        lead: the highest log-likelihood per row so far, with its θ, or that of a later stage's end.
        shown: the steps of finished stages that a log has before those of the run.
    """

    def __init__(self, space: Space, source: Source, options: Options) -> None:
        self.space, self.source, self.options = space, source, options
        self.origin, self.components = space.read(), count_components(space, source)
        self.constrained = path_of(options.scheduler).has_barrier
        if space.sizes is not None:
            require_attainable(space.sizes, log_joints_at(space, source, self.origin))
        if self.constrained and (space.equalities.ties or space.equalities.surface):
            make_startable(space, self.origin, True)  # which refuses a contradiction at once
        self.kept = assigned_parameters(space) if options.init == "auto" else []
        self.init = self._init() if space.moving else "current"
        self.reserve, self.standing = source.survey.reserve, Standing.first(options.seed)
        self.theta: Theta | None = None
        self.guide: Theta | None = None
        self.run: Run | None = None
        self.trial: Run | None = None
        self.lead, self.shown, self._done = Lead(), 0, 0

    def _init(self) -> str:
        init, scheduler = self.options.init, self.options.scheduler
        if init != "auto":
            return init
        if self.kept:
            completes = self.options.auto and not is_started(self.space, self.kept)
            return "quick" if completes else "current"
        undoes_a_search = not isinstance(scheduler, Homotopy) or (
            scheduler.r < scheduler.r_end and not scheduler.adaptive
        )
        return "quick" if undoes_a_search or self.components == 1 else "auto"

    @property
    def searches(self) -> bool:
        return self.init in ("auto", "search")

    @property
    def search_space(self) -> Space:
        return self.space if self.constrained else self.space.without_inequalities()

    def subset(self, rows: int, starts: int = 1) -> Subset:
        return Subset(self.search_space, self.source, self.reserve.sample(rows), starts)

    def favour_rare_rows(self, guide: Theta) -> None:
        """From now on, samples hold more of the rows that this θ explains badly."""
        self.guide, self.reserve = guide, important_rows(self.space, self.source, guide)

    def start(self) -> Theta:
        """θ so far, or else a quick start. If a search has collapsed, so will that, and say why."""
        if self.init == "current":
            return self.origin
        seed, kept = self.options.seed, self.kept
        self.theta = self.theta or quick_start(
            self.space, self.source, seed, self.constrained, kept
        )
        return self.theta

    def new_run(self, outset: Outset) -> Run:
        return Run(self.space, self.source, self.options, outset)

    def steps(self, stages: Sequence[Stage]) -> Iterator[Lead | Step]:
        # A fit that resumes with another `tol` may have fewer stages.
        for stage in stages[min(self._done, len(stages) - 1) :]:
            if self.run is not None:
                break
            shown = self.shown
            for lead in stage(self) or ():
                if lead.per_row >= self.lead.per_row:
                    self.lead = Lead(lead.per_row, lead.theta or self.lead.theta)
                shown += lead.here is not None
                yield lead
            self.shown, self._done = shown, self._done + 1
            self.lead = self.lead._replace(theta=self.theta)
        yield from self.run.steps() if self.run else ()

    def best(self) -> Theta | None:
        """The best feasible θ so far, if any. In a search, only the first rank knows it."""
        if self.run is not None:
            return self._further(self.run).theta
        leaders = self.standing.leaders
        theta = leaders[0].theta if leaders else self.lead.theta
        theta = theta and (relabelled(self.space, theta) if self.searches else theta)
        try:
            return theta and make_startable(self.space, theta, self.constrained)
        except InfeasibleError:
            return None

    def conclude(self) -> Run:
        """The run to return. If a search was cut short, that is one at the best θ so far."""
        if self.run is None:
            theta = shared_theta(self.source, lambda: self.best() or self.origin)
            self.run = self.new_run(Outset(theta, at_end=True, searched=True))
        return self._further(self.run)

    def _further(self, run: Run) -> Run:
        behind = self.trial and len(run.history) < len(self.trial.history) and not run.ending
        return self.trial if self.trial and behind else run

    def state_dict(self) -> dict[str, Any]:
        """All that it needs to go on, but for the history, once the model holds the run's θ."""
        state = {"init": self.init, "kept": self.kept, "origin": self.origin.state_dict()}
        if self.run is not None:
            return state | self.run.state_dict() | {"shown": self.shown}
        search = {
            "done": self._done,
            "highest": self.lead.per_row,
            "theta": self.theta and self.theta.state_dict(),
            "guide": self.guide and self.guide.state_dict(),
            "standing": self.standing.state_dict(),
        }
        held = {name: entries.held for name, entries in self.space.fixed.items()}
        return state | {"engine": {"pins": held}, "search": search, "shown": self.shown}

    def load_state_dict(self, state: dict[str, Any], history: list[Step]) -> None:
        self.space.hold_at(state["engine"]["pins"])
        self.init, self.kept, self.shown = state["init"], state["kept"], state["shown"]
        self.origin = Theta.of(state["origin"])
        if (search := state.get("search")) is None:
            outset = Outset(**state["plan"] | {"theta": Theta.of(state["plan"]["theta"])})
            self.run = Run(self.space, self.source, self.options, outset, state["engine"])
            self.run.history += history
            return
        self.space.write(self.origin)
        self._done, self.standing = search["done"], Standing.of(search["standing"])
        self.theta = search["theta"] and Theta.of(search["theta"])
        self.lead = Lead(search["highest"] if self.theta else -math.inf, self.theta)
        if search["guide"]:
            self.favour_rare_rows(Theta.of(search["guide"]))
