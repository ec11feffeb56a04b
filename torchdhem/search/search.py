"""The search for a start, on data of any size and any number of ranks."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchdhem.data.fields import Batch
from torchdhem.data.sampling import Reserve
from torchdhem.data.source import Source
from torchdhem.data.survey import RESERVE_CELLS
from torchdhem.engine.space import Space
from torchdhem.models.evaluation import evaluate
from torchdhem.parameters.theta import Theta
from torchdhem.search.budget import budget
from torchdhem.search.labels import relabelled
from torchdhem.search.pool import Pool
from torchdhem.search.portfolio import Portfolio, Standing
from torchdhem.search.race import Race, Steps
from torchdhem.search.ranking import Candidate, Start
from torchdhem.search.start import quick_start

T = TypeVar("T")
_RESERVE_ROWS = 2**16
_MISSED = 8  # a sample of under this share of the rows is likely to miss a small cluster
_CLOSE = 50.0  # in log-likelihood on the pool, which cannot tell such maxima apart
_GROWTH = 4


class Lead(NamedTuple):
    """What a step of the search has to show."""

    per_row: float  # the leader's log-likelihood
    candidates: int  # the starts and moves that have been tried


class Search:
    """Iterating over `steps` finds the `winner`. A `state_dict` goes back to the last whole round."""

    def __init__(
        self, space: Space, source: Source, seed: int, thorough: bool, extra: Sequence[Theta] = ()
    ) -> None:
        self.space, self.source, self.seed, self.extra = space, source, seed, extra
        self.origin, self.reserve = space.stored(space.read()), source.survey.reserve
        self.pool = Pool(space, source, source.survey.sample)
        self.budget = budget(space, source, self.pool.components, thorough)
        self.pilot: Theta | None = None  # the rough fit that chose the reserve
        self.winner: Candidate | None = None  # which stays None if every start collapses
        self.finished = False
        self._standing = Standing(torch.Generator().manual_seed(seed).get_state())
        self._portfolio: Portfolio | None = None

    @property
    def standing(self) -> Standing:
        return self._standing if self._portfolio is None else self._portfolio.standing

    def leader(self) -> Theta | None:
        """The best θ so far, on the first rank. It may not yet be feasible."""
        leaders = self.standing.leaders
        return relabelled(self.space, leaders[0].theta) if leaders else self.pilot

    def lead(self, climbing: float) -> Lead:
        """Until a round has ended, the leader is the highest of those that are `climbing`."""
        leaders, rows = self.standing.leaders, self.pool.scale * self.source.survey.weight
        return Lead(
            leaders[0].objective / rows if leaders else climbing,
            self.standing.tried or self.budget.starts,
        )

    def steps(self) -> Steps[None]:
        space, source = self.space, self.source
        if source.survey.rows > _MISSED * self.budget.rows and self.pool.components > 1:
            if self.pilot is None:
                start = quick_start(space, source, self.seed, constrained=False)
                rough = yield from on_first_rank(source, self._rough_fit(start))
                self.pilot = Theta(**rough)
            self.reserve = important_rows(space, source, self.pilot)
        found = yield from on_first_rank(source, self._on_the_pool())
        self.winner, self.finished = Candidate.of(found) if found else None, True

    def _rough_fit(self, start: Theta) -> Steps[dict[str, Any]]:
        found = yield from Race(self.space.without_constraints(), self.pool).run(
            [Start(start)], [12]
        )
        return (found[0].theta if found else start).state_dict()

    def _on_the_pool(self) -> Steps[dict[str, Any] | None]:
        space, source, rows = self.space, self.source, self.budget.rows
        if self.pilot is not None or rows != len(self.pool.weight):
            self.pool = Pool(space, source, self.reserve.sample(rows))
        self._portfolio = Portfolio(space, self.pool, self.budget, self.origin, self._standing)
        found = yield from self._portfolio.run([*self.extra, *filter(None, [self.pilot])])
        close = [
            c
            for c in found[:3]
            if c.flawed == found[0].flawed and c.score > found[0].score - _CLOSE
        ]
        if len(close) > 1 and self.reserve.size >= 2 * rows:
            larger = Pool(space, source, self.reserve.sample(_GROWTH * rows))
            found = (
                yield from Race(space, larger).run([Start(c.theta) for c in close], [6])
            ) or found
        return found[0].state_dict() if found else None

    def state_dict(self) -> dict[str, Any]:
        pilot = self.pilot and self.pilot.state_dict()
        return {
            "origin": self.origin.state_dict(),
            "pilot": pilot,
            "standing": self.standing.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.origin, self.pilot = (
            Theta(**state["origin"]),
            state["pilot"] and Theta(**state["pilot"]),
        )
        self._standing = Standing.of(state["standing"])


def on_first_rank(source: Source, steps: Steps[T]) -> Steps[T]:
    """Take steps on the first rank alone, and give every rank what they yield and return."""
    if not source.group.distributed:
        return (yield from steps)

    def advance() -> tuple[bool, Any]:
        try:
            return False, next(steps)
        except StopIteration as end:
            return True, end.value

    while not (reply := source.from_first(advance))[0]:
        yield reply[1]
    return reply[1]


def important_rows(space: Space, source: Source, theta: Theta) -> Reserve:
    """One pass for rows that favour those which θ explains badly, or puts in a small component."""
    pool = Pool(space, source, source.survey.sample)
    limit = min(_RESERVE_ROWS, max(RESERVE_CELLS // source.row_width, 512))
    with space.model.at(theta):
        width = space.model.work_width(pool.batch)
        return source.resample(_importance(pool, theta), limit, width)


def _importance(pool: Pool, theta: Theta) -> Callable[[Batch], Tensor]:
    log_joint, share = pool.log_joint(theta).double(), pool.weight / pool.weight.sum()
    rarity = 1 / (len(log_joint) * (log_joint.softmax(0) @ share).clamp_min(1e-9))
    rows = log_joint.logsumexp(0)
    typical = rows.median()
    spread = (rows.clamp_min(rows.quantile(0.01)) - typical).square().mean().sqrt().clamp_min(1e-6)
    certain = 4 / pool.source.share

    def importance(batch: Batch) -> Tensor:
        log_joint = evaluate(pool.model, batch).T
        peak = log_joint.amax(0)
        z = (log_joint - peak).clamp_min_(-60).exp_()
        total = z.sum(0)
        surprise = ((typical - peak - total.log()) / spread).clamp_min(0).square()
        score = 2 + 0.5 * surprise + rarity.to(z.dtype) @ z / total
        return score.double().nan_to_num(certain).clamp_max(max(certain, 4))

    return importance
