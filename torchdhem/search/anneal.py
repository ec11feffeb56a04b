"""The search on large data: annealing on mini-batches, within the constraints, with moves."""

import itertools
from dataclasses import dataclass

import torch

from torchdhem.data.sampling import Reserve
from torchdhem.data.source import Source
from torchdhem.engine.estep import Expectation, Summarised
from torchdhem.engine.passes.running import RunningPass
from torchdhem.engine.solver.mstep import OwnStep
from torchdhem.engine.space import Space
from torchdhem.engine.step import step
from torchdhem.homotopy import Change
from torchdhem.numerics import placed
from torchdhem.parameters.theta import Theta
from torchdhem.search import partitions
from torchdhem.search.batches import by_label, maximum, mini_batches, summarised
from torchdhem.search.pool import Pool, count_components
from torchdhem.search.rebalance import Allotment, rebalanced
from torchdhem.search.relabel import relabelled

ROWS, LEAST = 16, 4096
STEPS, ENTROPY, COOL, RATE, EVERY, FIRST, AVERAGED, LEAST_R, LLOYD = (
    32,
    0.5,
    0.6,
    0.5,
    5,
    4,
    8,
    0.1,
    4,
)
LAST = 4


@dataclass
class _Path:
    r: float = 1.0
    xi: float = 1e-8

    def judge(self, change: Change) -> None:
        return None

    def aim(self, entropy: float, wanted: float) -> float:
        if wanted <= 0:
            return 1.0
        return min(max(self.r * min(max(entropy / wanted, 0.25), 2) ** 0.7, LEAST_R), 1.0)


class Annealing:
    def __init__(
        self, space: Space, source: Source, reserve: Reserve, generator: torch.Generator
    ) -> None:
        self.space, self.generator = space.for_search(), generator
        self.free = self.space.without_constraints()
        k = count_components(space, source)
        rows = max(int(ROWS * (space.degrees_of_freedom / source.row_width + k)), LEAST)
        self.pools = mini_batches(self.space, source, reserve.sample(reserve.size), rows)
        self.latest: Theta | None = None

    def start(self, origin: Theta, metric: str) -> Theta:
        pool, k = self.pools[0], self.pools[0].components
        points = placed(getattr(pool, metric), pool.source.device)
        weight, counts = (
            placed(w, points.device, points.dtype) for w in (pool.weight, pool.counts)
        )
        centres = partitions.seeds(points, counts, k, 1, self.generator)
        centres = partitions.anchored(pool, points, centres)
        labels = partitions.k_means(points, weight, centres, LLOYD)[0][0]
        few = Pool(self.free, pool.source, pool.source.survey.reserve.sample(4 * pool.source.row_width + 64))
        (alike,) = few.fitted(self.free, few.weight.new_full((1, k, len(few.weight)), 1 / k), origin)
        return maximum(self.free, alike, summarised(pool, alike, by_label(pool, labels))[0])

    def _moved(self, theta, t, rounds, rows=None):
        pools, generator = self.pools, self.generator
        rows = rows or Allotment(pools[t % len(pools)], theta, generator)
        other = Allotment(pools[(t + 1) % len(pools)], theta, generator) if len(pools) > 1 else None
        return rebalanced(self.free, rows, other, rounds % CORE == CORE - 1, generator)

    def steps(self, origin: Theta):
        space, pools, path = self.space, self.pools, _Path()
        theta = self.start(origin, "raw")
        first = Allotment(pools[1 % len(pools)], theta, self.generator)
        if first.is_clear():
            for t in range(1, 8):
                moved = self._moved(theta, t, 0, first)
                if moved is None:
                    break
                theta, first = moved, None
            self.result = relabelled(space, theta)
            return
        theta = relabelled(space, self._moved(theta, 1, 0, first) or theta)
        rows = RunningPass(space, pools[0].source, itertools.cycle([p.source for p in pools[2:] + pools[:2]]))
        m_step = OwnStep(rough=True)
        here: Expectation = Summarised(space, rows, theta, path.r)
        def maximise(q, xi):
            return m_step(q, xi, 1e-4 * q.n)
        rounds, base = 1, BASE * rows.entropy
        averaged = min(AVERAGED, len(pools) - 1)
        for t in range(1, STEPS + averaged):
            r = path.aim(rows.entropy, (base + ENTROPY * (1 - t / (COOL * STEPS))) * (t < COOL * STEPS))
            rows.rate = 1 if len(pools) == 1 else RATE if t < STEPS else 1 / (t - STEPS + 3)
            if t % EVERY == 0 and t <= STEPS - LAST:
                moved = self._moved(maximise(here, path.xi), t + 3, rounds)
                rounds += 1
                if moved is not None:
                    rows.rate, path.r = 1, r
                    here = Summarised(space, rows, relabelled(space, moved), r)
                    continue
            here = step(here, path, maximise, r).here
            path.r = here.r
            if VERB: print(t, round(here.r,3), round(rows.entropy,3), here.objective/here.n)
            yield here
        self.result = maximise(here, path.xi)

VERB, CORE = 0, 3
STEPS, EVERY = 24, 4
BASE = 1
