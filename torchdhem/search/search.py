"""The search for a start, on data of any size and any number of ranks."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch

from torchdhem.data.source import Source
from torchdhem.engine.estep import Expectation, expect
from torchdhem.engine.space import Space
from torchdhem.parameters.theta import Theta
from torchdhem.search.budget import budget, with_a_race
from torchdhem.search.first_rank import shared_search, shared_steps
from torchdhem.search.importance import important_rows
from torchdhem.search.pool import Pool, count_components
from torchdhem.search.portfolio import Portfolio, Standing
from torchdhem.search.race import Race, Steps
from torchdhem.search.ranking import Candidate, Start
from torchdhem.search.relabel import relabelled
from torchdhem.search.start import pool_start
from torchdhem.search.anneal import Annealing

_MISSED = 16  # a pool of under this share of the rows is likely to miss a small cluster
_CLOSE = 50.0  # in log-likelihood on the pool, which cannot tell such maxima apart
_FINALISTS, _FINAL_POOLS, _FINAL_STEPS = 3, 4, 6  # so many close ones race on so many pools' rows
_PILOT_STEPS = 12  # enough to say which rows are explained badly
_SAMPLING_ERRORS = 6  # by which the pool's mean log-likelihood may differ from that of all rows


class Lead(NamedTuple):
    """What a step of the search has to show."""

    per_row: float  # the leader's log-likelihood
    candidates: int  # the starts and moves that have been tried


class Search:
    """Iterating over `steps` finds the `winner`. A `state_dict` goes back to the last whole round.

    On large data a pilot fit comes first. It chooses the rows for a race, where one is affordable,
    and is else the answer.
    """

    def __init__(
        self, space: Space, source: Source, seed: int, thorough: bool, to_beat: float
    ) -> None:
        self.space, self.source, self.seed = space, source, seed
        self.origin, self.reserve = space.stored(space.read()), source.survey.reserve
        self.components = count_components(space, source)
        self.budget = budget(space, source, self.components, thorough)
        self.pool = self._new_pool()
        if self.pool.complete and not (thorough or space.parts.prior):
            self.budget = self.budget.with_bar(
                to_beat * self.pool.scale, self.pool.counts.sum().item()
            )
        self.pilot: Theta | None = None
        self.winner: Theta | None = None  # which stays None if every start collapses
        self.raced: Candidate | None = None  # the winner, where it has won a race
        self.finished = self.widened = False
        self._standing = Standing(torch.Generator().manual_seed(seed).get_state())
        self._portfolio: Portfolio | None = None
        self._stepwise_em: Annealing | None = None

    def _new_pool(self) -> Pool:
        sample = self.reserve.sample(self.budget.rows)
        return Pool(self.space, self.source, sample, max(self.budget.starts, 1))

    @property
    def standing(self) -> Standing:
        return self._standing if self._portfolio is None else self._portfolio.standing

    def leader(self) -> Theta | None:
        """The best θ so far, on the first rank. It may not yet be feasible."""
        climbing = self._stepwise_em and self._stepwise_em.latest
        climbing = self._portfolio.climbing() if self._portfolio else climbing
        theta = self.standing.leaders[0].theta if self.standing.leaders else self.pilot or climbing
        return relabelled(self.space, theta) if theta else None

    def lead(self, climbing: float) -> Lead:
        """Until a round has ended, the leader is the highest of those that are `climbing`."""
        leaders, rows = self.standing.leaders, self.pool.scale * self.source.survey.weight
        tried = self.standing.tried or self.budget.starts or self.budget.refined
        return Lead(leaders[0].objective / rows if leaders else climbing, tried)

    @property
    def _resamples(self) -> bool:
        survey = self.source.survey
        heavy = survey.weight != survey.rows and not self.pool.complete
        missing = heavy or survey.rows > _MISSED * self.budget.rows
        return self.widened or missing and not self.pool.complete and self.budget.starts > 1

    def missed_rows(self, here: Expectation) -> bool:
        """Whether all rows together are so much less likely than the pool's that it lacks some,
        such as far outliers, which would tear a component away from its cluster."""
        if self._resamples or self.pool.complete or self.components == 1:
            return False
        rows, source = len(self.pool.weight), self.source
        if self.space.degrees_of_freedom > rows and self.space.for_search().safeguards(here.theta):
            return False  # any new row breaks some of so many ties, and a race would only add more
        seen = source.from_first(lambda: expect(self.space, self.pool.source, here.theta).objective)
        optimism = 2 * self.space.degrees_of_freedom / rows  # twice what Akaike expects of a fit
        chance = optimism + _SAMPLING_ERRORS * math.sqrt(source.row_width / rows)
        return seen - here.objective > chance * here.n

    def widen(self, pilot: Theta) -> None:
        """Prepare a further race, on rows that include those which `pilot` explains badly."""
        self.pilot, self.widened, self._portfolio, self.finished = pilot, True, None, False
        self.budget = with_a_race(self.budget, self.components)

    def steps(self) -> Steps[None]:
        source = self.source
        if self.pilot is None and (self._resamples or self.budget.refined):
            self.pilot = yield from shared_search(source, self._pilot_fit())
        self.choose_rows()
        found = yield from shared_steps(source, self._on_the_pool())
        self.raced = Candidate.of(found) if found and "start" in found else None
        self.winner, self.finished = Theta(**found["theta"]) if found else None, True

    def choose_rows(self) -> None:
        if self.pilot is not None and self._resamples:
            self.reserve = important_rows(self.space, self.source, self.pilot)
            self.pool = self._new_pool()

    def _pilot_fit(self) -> Steps[Theta]:
        generator = torch.Generator().manual_seed(self.seed)
        if self.budget.refined:
            self._stepwise_em = Annealing(self.space, self.source, self.reserve, generator)
            theta = yield from self._stepwise_em.run(self.origin)
            self._stepwise_em = None
            return theta
        free = self.space.without_constraints()
        start = pool_start(free, self.pool, self.origin, generator)
        found = yield from Race(free, self.pool).run([Start(start)], [_PILOT_STEPS])
        return found[0].theta if found else start

    def _on_the_pool(self) -> Steps[dict[str, Any] | None]:
        space, limits = self.space, self.budget
        if not limits.starts and self.pilot is not None:
            return {"theta": relabelled(space, self.pilot).state_dict()}
        self._portfolio = Portfolio(space, self.pool, limits, self.origin, self._standing)
        found = yield from self._portfolio.run([self.pilot] if self.pilot else [])
        alike = [c for c in found[:_FINALISTS] if c.flawed == found[0].flawed]
        close = [c for c in alike if c.score > found[0].score - _CLOSE]
        if self.pilot is not None and close:
            # The race has fitted the pool's own noise, which the pilot had averaged out.
            close.append(close[0]._replace(theta=relabelled(space, self.pilot)))
        if len(close) > 1 and self.reserve.size >= 2 * limits.rows:
            larger = Pool(space, self.source, self.reserve.sample(_FINAL_POOLS * limits.rows))
            starts = [Start(c.theta) for c in close]
            found = (yield from Race(space, larger).run(starts, [_FINAL_STEPS])) or found
        return found[0].state_dict() if found else None

    def state_dict(self, with_leaders: bool = True) -> dict[str, Any]:
        pilot = self.pilot and self.pilot.state_dict()
        standing = self.standing if with_leaders else replace(self.standing, leaders=[])
        return {
            "origin": self.origin.state_dict(),
            "pilot": pilot,
            "widened": self.widened,
            "standing": standing.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.origin = Theta(**state["origin"])
        self.pilot = state["pilot"] and Theta(**state["pilot"])
        if self.pilot is not None and state["widened"]:
            self.widen(self.pilot)
        self._standing = Standing.of(state["standing"])
