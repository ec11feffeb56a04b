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
from torchdhem.engine.stopping import count_components
from torchdhem.parameters.theta import Theta
from torchdhem.search.batches import k_means_start, metrics_of, mini_batches
from torchdhem.search.common_limits import for_any_components
from torchdhem.search.merging import cheapest_merge, merged
from torchdhem.search.pool import Pool, maximum
from torchdhem.search.ranking import Start, candidates, ranked
from torchdhem.search.rebalance import Allotment, rebalanced
from torchdhem.search.relabel import relabelled, without_mere_names
from torchdhem.search.stepwise import Stepwise

T = TypeVar("T")
Annealed = Generator[Expectation | Theta, None, T]  # yields where each step or move has led

_ROWS, _LEAST_ROWS = 16, 4096  # a batch has so many for each that the parameters need, and in all
_FEW = 64  # components; among more, a surplus costs more than the moves that do its work
_MERGING = (4, 2, 2)  # steps, after each run of which half of the surplus is merged, and then all
_STEPS = 10  # that anneal a merged start
_ROUNDS, _ROUND_STEPS = 4, 4  # of moves that anneal any other, and the steps after each
_LARGER, _LAST_STEPS = 2, 2  # last rounds have batches so many times as large, at r = 1
_MANY_BATCHES = 6  # in data beside whose last passes one more such round costs little
_FEWEST = 16  # components, whose maxima differ so much that a second start can be worth its cost
_LIGHT = 2e6  # rows × parameters in a step whose arithmetic costs next to nothing
_CLEAR, _CLEAR_ROUNDS = 0.02, 8  # nats a row that far clusters leave open; rounds of moves there
_GAP = 1.5  # by which one more merge is dearer than any so far, where the clusters number K


class Annealing:
    """It works under the family's `search_safeguard`."""

    def __init__(
        self, space: Space, source: Source, reserve: Reserve, generator: torch.Generator
    ) -> None:
        self.space, self.generator = space.for_search(), generator
        self.free, k = for_any_components(self.space), count_components(space, source)
        rows = max(int(_ROWS * (space.degrees_of_freedom / source.row_width + k)), _LEAST_ROWS)
        self.batches = mini_batches(self.free, source, reserve.sample(reserve.size), rows)
        self.larger = self.batches
        if len(self.batches) > 1:
            last = reserve.sample(2 * _LARGER * rows)
            self.larger = mini_batches(self.free, source, last, _LARGER * rows)
        self._any_count = space.parts.merges is not None and self.batches[0].label is None
        merges = self._any_count and k <= _FEW
        self._surplus, light = k if merges else 0, rows * space.degrees_of_freedom < _LIGHT
        self._twice = k <= _FEWEST and (light or bool(space.feasible))
        self._last_rounds = 1 + (merges or light) + (len(self.batches) > _MANY_BATCHES)

    def run(self, origin: Theta) -> Annealed[Theta]:
        pool, metrics = self.batches[0], metrics_of(self.batches[0])
        start = self._start(origin, metrics[:1] if self._twice else metrics)
        theta, dearest = merged(pool, start, self._surplus)
        yield theta
        theta, is_clear = self._plain_step(theta)
        if is_clear:
            if not (self._surplus and cheapest_merge(pool, theta) > _GAP * dearest):
                theta = yield from self._improve(theta, self.batches, _CLEAR_ROUNDS)
            return relabelled(self.space, theta)
        climb = yield from self._anneal(start, theta)
        ends = [climb.theta]
        if self._height(self._loosened(climb)) < self._height(theta):  # clusters have run together
            ends.append((yield from self._rounds(theta, cools=False)).theta)
        if self._twice:
            start = self._start(origin, metrics[1:] or metrics)
            ends.append((yield from self._anneal(start, climb.theta)).theta)
        best = ends[self._best(ends, self.larger[-1])]
        best = yield from self._improve(best, self.larger, self._last_rounds)
        return relabelled(self.space, best)

    def _start(self, origin: Theta, metrics: list[str]) -> Theta:
        """Which metric suits the rows shows with few components as well as with many."""
        pool, count = self.batches[0], self.batches[0].components + self._surplus
        few = _FEW // 2 if self._any_count and len(metrics) > 1 and count > 2 * _FEW else count
        starts = [k_means_start(pool, origin, metric, few, self.generator) for metric in metrics]
        best = self._best(starts, self.batches[-1])
        if few == count:
            return starts[best]
        return k_means_start(pool, origin, metrics[best], count, self.generator)

    def _anneal(self, start: Theta, leader: Theta) -> Annealed[Stepwise]:
        """While there is a surplus, which no log could show, it yields the `leader` instead."""
        if self._surplus:
            climb, surplus = Stepwise(self.free, start, self.batches, sum(_MERGING)), self._surplus
            for left, steps in zip(range(len(_MERGING))[::-1], _MERGING, strict=True):
                yield from (leader for _ in climb.steps(steps))
                count = (surplus + 1) // 2 if left else surplus
                climb.restart(merged(self.batches[0], climb.theta, count)[0])
                surplus -= count
            start = climb.theta
        return (yield from self._rounds(start, cools=True))

    def _rounds(self, theta: Theta, cools: bool) -> Annealed[Stepwise]:
        """Moves are given up once both kinds of cut have found nothing."""
        count = len(self.batches)  # steps and moves that see all rows go further, and cost more
        rounds, steps = _ROUNDS - (count <= 2), _ROUND_STEPS - (count == 1)
        rounds, steps, idle = (1, _STEPS, 2) if self._surplus else (rounds, steps, 0)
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

    def _best(self, thetas: list[Theta], pool: Pool) -> int:
        """The first, unless another is better by more than a batch's noise in the parameters."""
        heres = (expect(self.free, pool.source, theta) for theta in thetas if len(thetas) > 1)
        field = [c for here in heres for c in candidates(pool, here, [Start(here.theta)])]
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
        gain = here.value(theta)[0] - here.q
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
        statistics = rebalanced(self.free, judges, by_core, self.generator)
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
