"""The search on large data: a start, and then annealing on mini-batches, with moves.

Which components to merge shows better than where to split. So a start has twice too many where
the family allows, and merges them as it takes its first steps.
"""

import itertools
from collections.abc import Generator
from typing import TypeVar

import torch

from torchdhem.data.sampling import Reserve
from torchdhem.data.source import Source
from torchdhem.engine.estep import Expectation, Summarised, expect
from torchdhem.engine.passes.dense import DensePass
from torchdhem.engine.space import Space
from torchdhem.parameters.theta import Theta
from torchdhem.search.batches import k_means_start, metrics_of, mini_batches
from torchdhem.search.budget import Schedule
from torchdhem.search.common_limits import for_any_components
from torchdhem.search.merging import cheapest_merge, merged
from torchdhem.search.pool import Pool, maximum
from torchdhem.search.ranking import Start, candidates, ranked
from torchdhem.search.rebalance import Allotment, rebalanced
from torchdhem.search.relabel import relabelled, without_mere_names
from torchdhem.search.stepwise import Stepwise

T = TypeVar("T")
Annealed = Generator[Expectation | Theta, None, T]  # yields where each step or move has led

_LARGER, _LAST_STEPS = 2, 2  # last rounds have batches so many times as large, and so many steps
_JUDGED = 8  # batches, on which rival ends are compared, as one would favour large components
_CLEAR, _CLEAR_ROUNDS = 0.02, 8  # nats a row that far clusters leave open; rounds of moves there
_GAP = 1.5  # by which one more merge is dearer than any so far, where the clusters number K


class Annealing:
    """It works under the family's `search_safeguard`."""

    def __init__(
        self,
        space: Space,
        source: Source,
        reserve: Reserve,
        schedule: Schedule,
        generator: torch.Generator,
    ) -> None:
        self.space, self.source, self.reserve = space.for_search(), source, reserve
        self.free, self.schedule = for_any_components(self.space), schedule
        self.generator, self.batches = generator, self._batches(schedule.rows, reserve.size)
        self._surplus = self.batches[0].components if schedule.merging else 0
        self._metric = "raw"  # that of the start, in which its components are also cut

    def run(self, origin: Theta) -> Annealed[Theta]:
        pool, metrics, schedule = self.batches[0], metrics_of(self.batches[0]), self.schedule
        ends: list[tuple[Theta, str]] = []
        for choices in (metrics[:1], metrics[1:] or metrics) if schedule.twice else (metrics,):
            start, self._metric = yield from self._start(origin, choices)
            theta, dearest = merged(pool, start, self._surplus)
            yield theta
            theta, is_clear = self._plain_step(theta)
            yield theta
            if is_clear and not ends:
                if not (self._surplus and cheapest_merge(pool, theta) > _GAP * dearest):
                    theta = yield from self._improve(theta, self.batches, _CLEAR_ROUNDS)
                return relabelled(self.space, theta)
            climb = yield from self._anneal(start, theta)
            if self._height(self._loosened(climb)) < self._height(theta):  # clusters ran together
                ends.append(((yield from self._rounds(theta, cools=False)).theta, self._metric))
            ends.append((climb.theta, self._metric))
        (best, self._metric), rows = (yield from self._best_end(ends)), _LARGER * schedule.rows
        best = yield from self._improve(best, self._batches(rows, 2 * rows), schedule.last_rounds)
        return relabelled(self.space, best)

    def _batches(self, rows: int, in_all: int) -> list[Pool]:
        return mini_batches(self.free, self.source, self.reserve.sample(in_all), rows)

    def _start(self, origin: Theta, metrics: list[str]) -> Annealed[tuple[Theta, str]]:
        """Which metric suits the rows shows with few components as well as with many."""
        pool, count = self.batches[0], self.batches[0].components + self._surplus
        few = self.schedule.tried_with if len(metrics) > 1 else count
        starts = [k_means_start(pool, origin, metric, few, self.generator) for metric in metrics]
        leader = merged(pool, starts[0], self._surplus)[0] if few == count and starts[1:] else None
        best = yield from self._best(starts, self.batches[-1], leader)
        if few < count:
            starts[best] = k_means_start(pool, origin, metrics[best], count, self.generator)
        return starts[best], metrics[best]

    def _anneal(self, start: Theta, leader: Theta) -> Annealed[Stepwise]:
        """While there is a surplus, which no log could show, it yields the `leader` instead."""
        runs, surplus = self.schedule.merging, self._surplus
        climb = Stepwise(self.free, start, self.batches, sum(runs))
        for turn, steps in enumerate(runs, start=1):
            yield from (leader for _ in climb.steps(steps))
            count = (surplus + 1) // 2 if turn < len(runs) else surplus
            climb.restart(merged(self.batches[0], climb.theta, count)[0])
            surplus -= count
        return (yield from self._rounds(climb.theta, cools=True))

    def _rounds(self, theta: Theta, cools: bool) -> Annealed[Stepwise]:
        """Moves are given up once both kinds of cut have found nothing. Merges have done theirs."""
        rounds, steps, idle = self.schedule.rounds, self.schedule.steps, 2 * bool(self._surplus)
        climb = self._climb(theta, self.batches, cools * (rounds * steps - 1))
        for turn in range(rounds):
            idle = 0 if idle < 2 and self._move(climb, by_core=turn % 2 == 1) else idle + 1
            yield from climb.steps(steps)
        return climb

    def _improve(self, theta: Theta, batches: list[Pool], rounds: int) -> Annealed[Theta]:
        """At r = 1, until a round finds no move."""
        climb = self._climb(theta, batches, cooling=0)
        for turn in range(rounds):
            if not self._move(climb) and turn:
                break
            yield from climb.steps(_LAST_STEPS)
        return climb.theta

    def _best_end(self, ends: list[tuple[Theta, str]]) -> Annealed[tuple[Theta, str]]:
        """After a step of each on more rows."""
        if len(ends) == 1:
            return ends[0]
        (pool,) = self._batches(_JUDGED * self.schedule.rows, _JUDGED * self.schedule.rows)
        climbs = [self._climb(theta, [pool], cooling=0) for theta, _ in ends]
        for climb in climbs:
            yield from climb.steps(1)
        best = yield from self._best([climb.theta for climb in climbs], pool, ends[0][0])
        return climbs[best].theta, ends[best][1]

    def _best(self, thetas: list[Theta], pool: Pool, leader: Theta | None) -> Annealed[int]:
        """The first, unless another is better by more than a batch's noise in the parameters.

        Meanwhile it yields the `leader`, for a fit that is cut short.
        """
        field = []
        for theta in thetas if len(thetas) > 1 else ():
            yield from [leader] if leader else []
            field += candidates(pool, expect(self.free, pool.source, theta), [Start(theta)])
        if not field:
            return 0
        field[0] = field[0]._replace(score=field[0].score + self.free.degrees_of_freedom**0.5)
        winner = ranked(field)[0].start.theta
        return next(i for i, theta in enumerate(thetas) if theta is winner)

    def _height(self, theta: Theta) -> float:
        return expect(self.free, self.batches[-1].source, theta).objective

    def _plain_step(self, theta: Theta) -> tuple[Theta, bool]:
        """Also says whether no row is in doubt and it changes nothing, as annealing could not."""
        here = Summarised(self.free, DensePass(self.free, self.batches[0].source), theta, 1.0)
        theta = maximum(self.free, theta, here.statistics)
        gain = abs(here.value(theta)[0] - here.q)  # a merge may have left the limits
        return theta, bool(here.entropy + gain / here.source.row_width**0.5 < _CLEAR * here.n)

    def _loosened(self, climb: Stepwise) -> Theta:
        """Its last M-step, within only those limits that suit any components."""
        if climb.rows.statistics is None or not climb.space.feasible:
            return climb.theta
        return maximum(self.free, climb.theta, climb.rows.statistics)

    def _climb(self, theta: Theta, batches: list[Pool], cooling: int) -> Stepwise:
        space = without_mere_names(self.space, theta)
        return Stepwise(space, relabelled(space, theta), batches, cooling)

    def _move(self, climb: Stepwise, by_core: bool = False) -> bool:
        """Returns whether any were made. The step after them leads back inside the constraints."""
        if self._is_held_by_sizes(climb.theta):
            return False
        theta = self._loosened(climb)
        pools = itertools.islice(climb.turns, min(len(self.batches), 2))
        judges = [Allotment(pool, theta, self.generator) for pool in pools]
        statistics = rebalanced(self.free, judges, self._metric, by_core, self.generator)
        if statistics is not None:
            theta = maximum(self.free, theta, statistics)
            named = relabelled(climb.space, theta)
            climb.restart(named, statistics if named is theta else None)
        return statistics is not None

    def _is_held_by_sizes(self, theta: Theta) -> bool:
        """Whether most weights rest on `ClusterSizes`, which would have to undo a free move."""
        sizes, weights = self.space.sizes, theta.get("weights")
        if sizes is None or weights is None or weights.shape != sizes.low.shape:
            return False
        resting = (weights.cpu() < 1.01 * sizes.low) | (weights.cpu() > 0.99 * sizes.high)
        return bool(2 * resting.sum() > len(resting))
