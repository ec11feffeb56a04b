"""The search on large data: annealing on mini-batches, within the constraints, with moves.

Log-joints differ by amounts that grow with the columns, so no one r suits all data. Here r follows
the posterior's entropy, which is raised by so much at first, and by ever less.
"""

import itertools
import math
from collections.abc import Generator, Iterator
from typing import TypeVar

import torch

from torchdhem.data.sampling import Reserve
from torchdhem.data.source import Source
from torchdhem.engine.estep import Expectation, Summarised, expect
from torchdhem.engine.passes.running import RunningPass
from torchdhem.engine.path import path_of
from torchdhem.engine.solver.mstep import OwnStep
from torchdhem.engine.space import Space
from torchdhem.engine.step import step
from torchdhem.engine.stopping import count_components
from torchdhem.homotopy import FixedHomotopy
from torchdhem.parameters.theta import Theta
from torchdhem.search.batches import k_means_start, maximum, metrics_of, mini_batches
from torchdhem.search.pool import Pool
from torchdhem.search.race import XI
from torchdhem.search.ranking import Start, candidates, ranked
from torchdhem.search.rebalance import Allotment, rebalanced
from torchdhem.search.relabel import relabelled, without_mere_names

T = TypeVar("T")
Annealed = Generator[Expectation | Theta, None, T]  # yields where each step or move has led

_ROWS, _LEAST_ROWS = 16, 4096  # a batch has so many for each that the parameters need, and in all
_ROUNDS, _STEPS = 4, 4  # of moves, and the steps after each, while r rises
_LARGER, _LAST_STEPS = 2, 2  # a last round has batches so many times as large, at r = 1
_CLEAR_ROUNDS = 8  # the most of moves alone, where clusters are far apart
_ENTROPY = 0.7  # in nats a row: what annealing adds at first
_ROOM = 0.4  # and at most this share of what is left to add, or all components would merge
_LEAST_R, _DAMPING = 0.1, 0.7
_RATE = 0.75  # the share of the running statistics that a batch replaces
_MOST_STARTS, _START_COMPONENTS = 3, 64  # that are annealed, and the components of them all
_START_ROWS, _LITTLE_WORK = 6, 1e7  # the batches of data, or the work of a step, that pay for one
_TOLERANCE = 1e-4  # per row, of an M-step that iterates


class Annealing:
    """It works under the family's `search_safeguard`, and holds ξ at the end of its path."""

    def __init__(
        self, space: Space, source: Source, reserve: Reserve, generator: torch.Generator
    ) -> None:
        self.space, self.generator = space.for_search(), generator
        self.free, k = self.space.without_constraints(), count_components(space, source)
        rows = max(int(_ROWS * (space.degrees_of_freedom / source.row_width + k)), _LEAST_ROWS)
        self.batches = mini_batches(self.free, source, reserve.sample(reserve.size), rows)
        self.larger = self.batches
        if len(self.batches) > 1:
            last = reserve.sample(2 * _LARGER * rows)
            self.larger = mini_batches(self.free, source, last, _LARGER * rows)
        # More starts gain little where components are many, so they must cost little.
        work = rows * space.degrees_of_freedom
        affordable = int(source.distinct_rows / (_START_ROWS * rows) + _LITTLE_WORK / work)
        self.starts = max(min(affordable, _START_COMPONENTS // k, _MOST_STARTS), 1)
        self._helps, self._spare = True, min(affordable, _MOST_STARTS - 1)  # last rounds, too

    def run(self, origin: Theta) -> Annealed[Theta]:
        metrics = metrics_of(self.batches[0])
        starts = list[Theta]()
        for metric in metrics:
            starts.append(self._start(origin, metric))
            yield starts[0]
        starts = self._ranked(starts, self.batches[-1])
        first = Allotment(self.batches[-1], starts[0], self.generator)
        if first.is_clear():
            return relabelled(self.space, (yield from self._moves_alone(first)))
        more = itertools.islice(itertools.cycle(metrics), max(self.starts - len(starts), 0))
        starts = [*starts[: self.starts], *(self._start(origin, metric) for metric in more)]
        ends = list[Theta]()
        for theta in starts:
            climb = yield from self._anneal(theta, None if ends else first)
            if self._helps and climb.has_fallen:  # clusters that have merged may never part again
                self._helps, ends = False, [*ends, climb.theta]
                climb = yield from self._anneal(theta, None)
            ends.append(climb.theta)
        best = self._ranked(ends, self.larger[-1])[0]
        last = _Climb(self, best, self.larger)
        for turn in range(1 + self._spare):
            moved = not self._is_held_by_sizes(last.theta) and last.move()
            if turn and not moved:
                break
            yield from last.steps(_LAST_STEPS)
        return relabelled(self.space, last.theta)

    def _start(self, origin: Theta, metric: str) -> Theta:
        return k_means_start(self.batches[0], origin, metric, self.generator)

    def _ranked(self, thetas: list[Theta], pool: Pool) -> list[Theta]:
        if len(thetas) == 1:
            return thetas
        heres = (expect(self.free, pool.source, theta) for theta in thetas)
        field = [c for here in heres for c in candidates(pool, here, [Start(here.theta)])]
        return [candidate.theta for candidate in ranked(field)] or thetas

    def _moves_alone(self, rows: Allotment) -> Annealed[Theta]:
        climb = _Climb(self, rows.theta, self.batches)
        for turn in range(_CLEAR_ROUNDS):
            if not climb.move(None if turn else rows):
                break
            yield climb.theta
        return climb.theta

    def _is_held_by_sizes(self, theta: Theta) -> bool:
        """Whether most weights rest on `ClusterSizes`, which would have to undo a free move."""
        sizes, weights = self.space.sizes, theta.get("weights")
        if sizes is None or weights is None or weights.shape != sizes.low.shape:
            return False
        resting = (weights.cpu() < 1.01 * sizes.low) | (weights.cpu() > 0.99 * sizes.high)
        return bool(2 * resting.sum() > len(resting))

    def _anneal(self, theta: Theta, rows: Allotment | None) -> Annealed["_Climb"]:
        """Moves are given up once both kinds of cut have found nothing."""
        # Steps and moves that see all rows go further, and cost more.
        steps, rounds = _STEPS - (len(self.batches) == 1), _ROUNDS - (len(self.batches) <= 2)
        climb, idle = _Climb(self, theta, self.batches, self._helps * (rounds * steps - 1)), 0
        for turn in range(rounds):
            tries = idle < 2 and not (turn and self._is_held_by_sizes(climb.theta))
            moved = tries and climb.move(None if turn else rows, by_core=turn % 2 == 1)
            idle = 0 if moved else idle + 1
            yield from climb.steps(steps)
        return climb


class _Climb:
    """Rounds of moves and steps from one start.

    Moves are judged free of the constraints, as the halves of a split are fitted so. The step
    after them leads back inside.

    Args:
        cooling: the steps in which r comes back to 1.
    """

    def __init__(self, job: Annealing, theta: Theta, batches: list[Pool], cooling: int = 0) -> None:
        self.free, self.generator, self._alone = job.free, job.generator, len(batches) == 1
        self.theta = self._unbound = theta  # the second is its maximum without constraints
        self.space = without_mere_names(job.space, theta)
        self._turns: Iterator[Pool] = itertools.cycle([*batches[-1:], *batches[:-1]])
        self._rows = RunningPass(self.space, batches[0].source, (p.source for p in self._turns))
        self._rows.rate = 1.0 if self._alone else _RATE
        self._heights = list[float]()
        self._m_step, self._cooling, self._steps = OwnStep(rough=True), cooling, 0
        self._r, self._plain_entropy, self._components = 1.0, 0.0, batches[0].components

    @property
    def has_fallen(self) -> bool:
        """Whether it stands below its first step, as far as batches can show."""
        return max(self._heights[-2:], default=0) < max(self._heights[:1], default=0)

    def move(self, rows: Allotment | None = None, by_core: bool = False) -> bool:
        """Returns whether any were made. `rows` are those of the next batch, if they are known."""
        pools = itertools.islice(self._turns, 1 if self._alone else 2)
        judges = [
            rows if rows and not i else Allotment(pool, self._unbound, self.generator)
            for i, pool in enumerate(pools)
        ]
        statistics = rebalanced(self.free, judges, by_core, self.generator)
        if statistics is not None:
            self.theta = self._unbound = maximum(self.free, self._unbound, statistics)
            self._rows.statistics, self._m_step = statistics, OwnStep(rough=True)
        return statistics is not None

    def steps(self, steps: int) -> Annealed[None]:
        if (
            self.theta is self._unbound
            and (named := relabelled(self.space, self.theta)) is not self.theta
        ):
            self.theta, self._rows.statistics = named, None
        here = Summarised(self.space, self._rows, self.theta, self._next_r())
        for _ in range(steps - 1):
            path = path_of(FixedHomotopy(here.r, here.r, XI, XI))
            outcome = step(here, path, self._maximise, self._next_r())
            if outcome.verdicts != [None] or not math.isfinite(here.objective):
                self._rows.statistics = None
                return
            assert isinstance(outcome.here, Summarised), "as the step began"
            here, self.theta = outcome.here, outcome.here.theta
            here.entropy = self._rows.entropy * here.n
            self._heights.append(here.objective)
            yield here
        self.theta = self._unbound = self._maximise(here, XI)
        if self.space.feasible:
            self._unbound = maximum(self.free, self.theta, here.statistics)

    def _maximise(self, q: Expectation, xi: float) -> Theta:
        return self._m_step(q, xi, _TOLERANCE * q.n)

    def _next_r(self) -> float:
        """The first step measures the entropy at r = 1. Each later one corrects the last r."""
        done, entropy, self._steps = self._steps, self._rows.entropy, self._steps + 1
        self._plain_entropy = entropy if done == 1 else self._plain_entropy
        if not 0 < done < self._cooling or not math.isfinite(entropy):
            return 1.0
        room = _ROOM * (math.log(self._components) - self._plain_entropy)
        wanted = self._plain_entropy + min(_ENTROPY, max(room, 1e-9)) * (1 - done / self._cooling)
        factor = min(max(entropy / wanted, 0.25), 2) ** _DAMPING
        self._r = min(max(self._r * factor, _LEAST_R), 1.0)
        return self._r
