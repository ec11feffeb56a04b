"""Refining starts by stepwise EM (Cappé and Moulines, 2009), where a model is too large to race.

In many columns a row holds on to the component that it has helped to fit, and EM on fixed rows
creeps. Here each step sees other rows of the reserve, and costs a fraction of a pass.
"""

import itertools
import math

import torch

from torchdhem.data.sampling import Reserve, Sample
from torchdhem.data.source import Source
from torchdhem.engine.estep import expect
from torchdhem.engine.passes.dense import DensePass
from torchdhem.engine.space import Space
from torchdhem.engine.stopping import default_tol
from torchdhem.models.parts import Statistics
from torchdhem.parameters.theta import Theta
from torchdhem.search import partitions
from torchdhem.search.moves import rebalanced
from torchdhem.search.pool import Pool
from torchdhem.search.race import Steps
from torchdhem.search.ranking import Start, candidates, ranked

_RATE = 0.5  # the share of the statistics that a batch replaces, until they are averaged
_ROUNDS = (3, 5, 5)  # the steps before each round of moves
_LAP, _MOST_LAPS = 6, 10  # after the last: the steps in a lap, and the most laps
_AVERAGED = 8  # steps at the end, which average out the noise
_STILL = 0.003  # if fewer of the rows than this change component in a round, the rest is spared
_MOST_STARTS, _START_COMPONENTS = 4, 64  # starts that are tried, and the components of them all
_SPLIT_ROWS = 32  # a component, in the pool: with fewer, no split can be judged
_LLOYD_STEPS = 4
_ALIKE = 4.0  # columns whose ranges differ by less than this factor need no scaling
_MOST_WHITENED = 16  # columns; in more, whitening hides clusters among the noise


class StepwiseEM:
    """Works free of the constraints, and under the family's `search_safeguard`."""

    def __init__(self, space: Space, source: Source, pool: Pool, reserve: Reserve) -> None:
        self.space, self.pool = space.without_constraints().for_search(), pool
        self.batches = _batches(source, reserve.sample(reserve.size), len(pool.weight))
        self.other = Pool(space, source, self.batches[-1].survey.sample)
        self._turns = itertools.cycle(self.batches)
        self.latest: Theta | None = None
        self._seen: dict[Source, float] = {}  # each batch's last log-likelihood a row
        self._gains: list[float] = []
        self._tol = default_tol(space, source)

    def run(self, origin: Theta, count: int, generator: torch.Generator) -> Steps[Theta]:
        """The best of `count` refined k-means starts, which are the best of several more.

        With many components, starts differ less than moves gain, so fewer are tried.
        """
        pool, metrics, tried = self.pool, _metrics(self.pool), list[Theta]()
        several = min(_START_COMPONENTS // pool.components, _MOST_STARTS) * (1 + count) // 2
        for metric in itertools.islice(itertools.cycle(metrics), max(several, count, len(metrics))):
            points, self._turns = getattr(pool, metric), itertools.cycle(self.batches)
            centres = partitions.seeds(points, pool.counts, pool.components, 1, generator)
            if len(tried) < len(metrics):
                centres = partitions.anchored(pool, points, centres)
            labels, _ = partitions.k_means(points, pool.weight, centres, _LLOYD_STEPS)
            z = partitions.one_hot(labels, pool.components)
            (self.latest,) = pool.fitted(self.space, z, origin)
            tried.append((yield from self._stepwise(self.latest, _ROUNDS[0])))
        refined = []
        for theta in (yield from self._ranked(tried))[:count]:
            refined.append((yield from self._refine(theta)))
        return (yield from self._ranked(refined))[0]

    def _ranked(self, thetas: list[Theta]) -> Steps[list[Theta]]:
        """On rows that the first steps have not seen, where there are such."""
        if len(thetas) == 1:
            return thetas
        field = []
        for theta in thetas:
            here = expect(self.space, self.other.source, theta)
            field += candidates(self.other, here, [Start(theta)])
            yield here.objective / here.n
        return [candidate.theta for candidate in ranked(field)] or thetas

    def _refine(self, theta: Theta) -> Steps[Theta]:
        labels = None
        can_split = len(self.pool.weight) >= _SPLIT_ROWS * self.pool.components
        for steps in (*_ROUNDS[1:], _LAP) if can_split else ():
            log_joint = self.pool.log_joint(theta, relative=True)
            before, labels = labels, log_joint.T.argmax(1)
            moved = rebalanced(self.pool, self.other, self.space, theta, log_joint)
            if moved is None and before is not None and (labels != before).float().mean() < _STILL:
                break
            theta = yield from self._stepwise(moved or theta, steps)
        else:
            theta = yield from self._drift(theta)
        return (yield from self._stepwise(theta, min(_AVERAGED, len(self.batches)), averaged=True))

    def _drift(self, theta: Theta) -> Steps[Theta]:
        """Go on while the likelihood of the batches rises from one visit to the next."""
        for _ in range(_MOST_LAPS):
            self._gains.clear()
            theta = yield from self._stepwise(theta, _LAP)
            if self._gains and sum(self._gains) < self._tol * len(self._gains):
                break
        return theta

    def _stepwise(self, theta: Theta, steps: int, averaged: bool = False) -> Steps[Theta]:
        space, running = self.space, Statistics()
        for done, batch in enumerate(itertools.islice(self._turns, steps)):
            log_likelihood, (statistics,), *_ = DensePass(space, batch)(theta, [1.0])
            per_row = log_likelihood.item() / batch.survey.weight
            if not math.isfinite(per_row):
                break
            if batch in self._seen:
                self._gains.append(per_row - self._seen[batch])
            self._seen[batch] = per_row
            if running and len(self.batches) > 1:
                rate = 1 / (1 + done) if averaged else _RATE
                statistics = space.closed_form.blend(running, statistics, 1 - rate, rate)
            running = statistics
            if not averaged or done in (steps // 2, steps - 1):  # by when each has rows enough
                values = space.closed_form.maximize(theta, running)
                self.latest = theta = space.confined(theta.replace(values), project=False)[0]
            yield per_row
        return theta


def _batches(source: Source, sample: Sample, rows: int) -> list[Source]:
    """The sample in parts of about so many rows, each of which stands for all the data."""
    count, parts = max(len(sample.weight) // rows, 1), []
    size = len(sample.weight) // count
    size = size // 16 * 16 if count > 1 else size  # which folds into blocks for the threads
    for part in (slice(i * size, (i + 1) * size) for i in range(count)):
        weight = sample.weight[part] * (source.survey.weight / sample.weight[part].sum())
        parts.append(source.over(Sample.of(sample.rows(part), weight, complete=False)))
    return parts


def _metrics(pool: Pool) -> list[str]:
    extent = pool.extent[pool.extent > 0]
    unlike = len(extent) > 0 and bool(extent.max() > _ALIKE * extent.quantile(0.1))
    return ["raw", *["scaled"] * unlike, *["whitened"] * (1 < len(extent) <= _MOST_WHITENED)]
