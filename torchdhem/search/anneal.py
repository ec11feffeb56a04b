"""The search on large data: a start, and then annealing on mini-batches, with moves.

Which components to merge shows better than where to split. So a start has twice too many where
the family allows, and merges them as it takes its first steps.
"""

from typing import NamedTuple

import torch

from torchdhem.data.source import Source
from torchdhem.engine.estep import Summarised, expect
from torchdhem.engine.passes.dense import DensePass
from torchdhem.engine.space import Space
from torchdhem.engine.stopping import count_components
from torchdhem.parameters.theta import Theta
from torchdhem.search.batches import FEW, k_means_start, metrics_of, mini_batches
from torchdhem.search.budget import LEAST_ROWS
from torchdhem.search.common_limits import for_any_components
from torchdhem.search.merging import merged
from torchdhem.search.ranking import best_of
from torchdhem.search.rebalance import rebalanced
from torchdhem.search.relabel import relabelled, without_mere_names
from torchdhem.search.steps import Lead, Steps
from torchdhem.search.stepwise import Stepwise
from torchdhem.search.subset import Subset, maximum

_BATCH_ROWS = 16  # for each row that it takes to determine the parameters
_TWICE, _TWICE_WORK = 16, 6e7  # components, and rows × parameters, that are worth a second start
_JUDGED = 8  # batches, on which the two are compared, as one would favour large components
_MERGING_STEPS = (3, 2, 1)  # after each run of which half of a surplus goes, and at last all
_STEPS, _ROUNDS = 12, 3  # in which r comes back to 1; of moves among them, if there was no surplus
_LAST_ROUNDS, _LAST_STEPS = 2, 2  # of moves at r = 1, on batches twice as large; after each
_CLEAR, _CLEAR_ROUNDS = 0.02, 8  # nats a row that far clusters leave open; rounds of moves there


class _End(NamedTuple):
    theta: Theta
    metric: str  # that of its start, in which its components are also cut
    is_clear: bool  # whether the clusters are so far apart that it was not annealed


class Annealing:
    """It works under the family's `search_safeguard`."""

    def __init__(self, space: Space, source: Source, generator: torch.Generator) -> None:
        self.space, self.source, self.generator = space.for_search(), source, generator
        self.free, k = for_any_components(self.space), count_components(space, source)
        self.any_count = space.parts.merges is not None and source.survey.sample.label is None
        self.surplus = k if self.any_count and k <= FEW else 0  # among more, moves do better
        needed = space.degrees_of_freedom / source.row_width + k
        self.rows = max(int(_BATCH_ROWS * needed), LEAST_ROWS)
        self.batches = self._batches(self.rows, source.survey.reserve.size)

    def run(self, origin: Theta) -> Steps[Theta]:
        metrics, work = metrics_of(self.batches[0]), self.rows * self.space.degrees_of_freedom
        twice = self.batches[0].components <= _TWICE and work < _TWICE_WORK
        ends = [(yield from self._attempt(origin, metrics[:1] if twice else metrics))]
        if twice and not ends[0].is_clear:
            ends.append((yield from self._attempt(origin, metrics[1:] or metrics)))
            (judge,) = self._batches(_JUDGED * self.rows, _JUDGED * self.rows)
            ends = [ends[best_of(judge, [end.theta for end in ends])]]
        theta, metric, is_clear = ends[0]
        batches = self.batches if is_clear else self._batches(2 * self.rows, 4 * self.rows)
        climb = self._climb(theta, batches, cooling=0)
        for _ in range(_CLEAR_ROUNDS if is_clear else _LAST_ROUNDS):
            if not self._move(climb, metric):
                break
            yield from map(Lead.at, climb.steps(_LAST_STEPS))
        return relabelled(self.space, climb.theta)

    def _attempt(self, origin: Theta, metrics: list[str]) -> Steps[_End]:
        """Which metric suits the rows shows with few components as well as with many."""
        subset, count = self.batches[0], self.batches[0].components + self.surplus
        few = min(count, FEW) if self.any_count and len(metrics) > 1 else count
        starts = [k_means_start(subset, origin, metric, few, self.generator) for metric in metrics]
        best = best_of(self.batches[-1], starts)
        start, metric = starts[best], metrics[best]
        if few < count:
            start = k_means_start(subset, origin, metric, count, self.generator)
        plain = merged(subset, start, self.surplus)
        here = Summarised(self.free, DensePass(self.free, subset.source), plain, 1.0)
        theta = maximum(self.free, plain, here.statistics)
        yield Lead(here.objective / here.n, theta)
        # Where no row is in doubt and a step changes nothing, annealing could not either.
        change = abs(here.value(theta)[0] - here.q)  # a merge may have left the limits
        is_clear = bool(here.entropy + change / self.source.row_width**0.5 < _CLEAR * here.n)
        if not is_clear:
            climb = yield from self._anneal(start, metric)
            if self._height(self._loosened(climb)) > self._height(theta):
                theta = climb.theta  # and else clusters have run together
        return _End(theta, metric, is_clear)

    def _anneal(self, theta: Theta, metric: str) -> Steps[Stepwise]:
        if surplus := self.surplus:
            climb = Stepwise(self.free, theta, self.batches, sum(_MERGING_STEPS))
            for turn, steps in enumerate(_MERGING_STEPS, start=1):
                yield from (Lead() for _ in climb.steps(steps))  # no log could show so many
                count = (surplus + 1) // 2 if turn < len(_MERGING_STEPS) else surplus
                climb.restart(theta := merged(self.batches[0], climb.theta, count))
                surplus -= count
        climb, rounds = self._climb(theta, self.batches, _STEPS - 1), 1 if self.surplus else _ROUNDS
        for _ in range(rounds):
            if not self.surplus:
                self._move(climb, metric)
            yield from map(Lead.at, climb.steps(_STEPS // rounds))
        return climb

    def _batches(self, rows: int, in_all: int) -> list[Subset]:
        return mini_batches(self.free, self.source, rows, in_all)

    def _height(self, theta: Theta) -> float:
        return expect(self.free, self.batches[-1].source, theta).objective

    def _loosened(self, climb: Stepwise) -> Theta:
        """Its last M-step, within only those limits that suit any components."""
        if climb.rows.statistics is None or not climb.space.feasible:
            return climb.theta
        return maximum(self.free, climb.theta, climb.rows.statistics)

    def _climb(self, theta: Theta, batches: list[Subset], cooling: int) -> Stepwise:
        space = without_mere_names(self.space, theta)
        return Stepwise(space, relabelled(space, theta), batches, cooling)

    def _move(self, climb: Stepwise, metric: str) -> bool:
        """Returns whether any were made. The step after them leads back inside the constraints."""
        if self._is_held_by_sizes(climb.theta):
            return False
        theta, subsets = self._loosened(climb), [next(climb.turns) for _ in self.batches[:2]]
        statistics = rebalanced(subsets, theta, metric, self.generator)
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
