"""The search for a start: a list of stages, each of which hands a θ to the next."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch

from torchdhem.data.source import Source
from torchdhem.engine.estep import Expectation
from torchdhem.engine.space import Space
from torchdhem.parameters.theta import Theta
from torchdhem.search.budget import Budget
from torchdhem.search.importance import important_rows
from torchdhem.search.pool import Pool
from torchdhem.search.portfolio import Portfolio, Standing
from torchdhem.search.race import Steps
from torchdhem.search.ranking import Candidate
from torchdhem.search.relabel import relabelled

Stage = Callable[["Search"], Steps[Theta | None]]


class Lead(NamedTuple):
    """What a step of the search has to show."""

    per_row: float  # the highest log-likelihood so far
    candidates: int  # the starts and moves that have been tried
    here: Expectation | None = None  # on the first rank, where a single start is climbing


class Search:
    """Iterating over `steps` runs the stages. A `state_dict` goes back to the start of one, or in
    a race to its last whole round.

    Attributes:
        theta: what the last stage has handed on. It stays None if every start collapses.
        highest: the best that a stage outside a race has reached, and its log-likelihood per row.
        here: the E-step where that stage stands, if the last thing that it did was a step.
        shown: how many such steps the finished stages have taken.
    """

    def __init__(
        self, space: Space, source: Source, seed: int, budget: Budget, stages: Sequence[Stage]
    ) -> None:
        self.space, self.source, self.seed = space, source, seed
        self.budget, self.stages, self.done, self.shown = budget, list(stages), 0, 0
        self.origin, self.reserve = space.stored(space.read()), source.survey.reserve
        self.theta: Theta | None = None
        self.guide: Theta | None = None  # by which the rows were chosen, if not at random
        self.raced: Candidate | None = None  # the winner of the race
        self.portfolio: Portfolio | None = None  # while it races
        self.highest: tuple[float, Theta] | None = None
        self.here: Expectation | None = None
        self._noted = 0  # steps of this stage
        self._before = Standing(self.generator().get_state())  # where the last race has ended

    def generator(self) -> torch.Generator:
        return torch.Generator().manual_seed(self.seed)

    @functools.cached_property
    def pool(self) -> Pool:
        sample = self.reserve.sample(self.budget.rows)
        return Pool(self.space, self.source, sample, max(self.budget.starts, 1))

    def favour_rare_rows(self, guide: Theta) -> None:
        """From now on, samples hold more of the rows that this θ explains badly."""
        self.guide, self.reserve = guide, important_rows(self.space, self.source, guide)
        vars(self).pop("pool", None)

    def steps(self) -> Steps[None]:
        for stage in self.stages[self.done :]:
            self.theta = yield from stage(self)
            self.done, self.shown, self._noted = self.done + 1, self.shown + self._noted, 0
            self._before = self.standing
            self.highest = self.here = self.portfolio = None

    def note(self, reached: Expectation | Theta) -> float:
        """Take a stage's progress, and give its log-likelihood per row, as far as that is known."""
        self.here = None if isinstance(reached, Theta) else reached
        self._noted += self.here is not None
        per_row = self.here.objective / self.here.n if self.here else -math.inf
        if self.highest is None or per_row >= self.highest[0]:
            self.highest = per_row, reached if isinstance(reached, Theta) else reached.theta
        return per_row

    @property
    def standing(self) -> Standing:
        return self._before if self.portfolio is None else self.portfolio.standing

    def leader(self) -> Theta | None:
        """The best θ so far, on the first rank. It may not yet be feasible."""
        theta = self.highest[1] if self.highest else self.theta
        if self.portfolio is not None:
            leaders = self.portfolio.standing.leaders
            theta = leaders[0].theta if leaders else theta or self.portfolio.climbing()
        return relabelled(self.space, theta) if theta else None

    def lead(self, climbing: float) -> Lead:
        return Lead(climbing, self.standing.tried or self.budget.starts or 1, self.here)

    def state_dict(self) -> dict[str, Any]:
        thetas = {"origin": self.origin, "theta": self.theta, "guide": self.guide}
        return {name: theta and theta.state_dict() for name, theta in thetas.items()} | {
            "done": self.done,
            "shown": self.shown,
            "raced": self.raced and self.raced.state_dict(),
            "standing": self.standing.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.origin = Theta(**state["origin"])
        if state.get("pilot"):  # a large search of version 0.2, which starts again
            return
        self.done, self.shown = state.get("done", 0), state.get("shown", 0)
        self.theta = Theta(**state["theta"]) if state.get("theta") else None
        self._before = Standing.of(state["standing"])
        self.raced = Candidate.of(state["raced"]) if state.get("raced") else None
        if state.get("guide"):
            self.favour_rare_rows(Theta(**state["guide"]))
