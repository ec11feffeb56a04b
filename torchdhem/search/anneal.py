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
        self.large = mini_batches(self.space, source, reserve.sample(min(reserve.size, GROW * rows)), rows * GROW // 2 if reserve.size >= GROW * rows else 10**9)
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

    def steps(self, origin: Theta):
        space, pools, path, generator = self.space, self.pools, _Path(), self.generator
        theta = self.start(origin, "raw")
        first = Allotment(pools[1 % len(pools)], theta, generator)
        m_step = OwnStep(rough=True)
        def maximise(q, xi):
            return m_step(q, xi, 1e-4 * q.n)
        rounds, turn, base = 0, 1, None
        running = RunningPass(space, pools[0].source, None)
        def take():
            nonlocal turn
            turn += 1
            return pools[(turn - 1) % len(pools)]
        running._batches = iter(lambda: take().source, None)
        clear = first.is_clear()
        if clear:
            program = [(pools, 0)] * 8
        else:
            program = [(pools, EVERY)] * ROUNDS + [(self.large, TAIL)] * LATE
        t, total = 0, EVERY * ROUNDS
        for pools, count in program:
            judges = [first or Allotment(take(), theta, generator)]
            turn += bool(first)
            first = None
            if len(pools) > 1:
                judges.append(Allotment(take(), theta, generator))
            moved = rebalanced(self.free, judges, rounds % CORE == CORE - 1, generator)
            rounds += 1
            if moved is not None:
                theta = maximum(self.free, theta, moved)
                running.statistics = moved
            elif clear:
                break
            here = None
            for i in range(count):
                if base is None and t: base = BASE * running.entropy
                r = path.aim(running.entropy, (base + ENTROPY * (1 - t / total)) * (t < total - 1)) if t else 1.0
                running.rate = 1 if len(pools) == 1 else RATE
                here = Summarised(space, running, theta, r) if here is None else step(here, path, maximise, r).here
                path.r, t = r, t + 1
                if VERB: print(t, round(here.r,3), round(running.entropy,2), round(here.objective/here.n,2), (here.theta["weights"]*here.n).quantile(torch.tensor([0,.05,.1,.25,.5,.9,1]).double()).round().int().tolist())
                yield here
            if here: theta = maximise(here, path.xi)
        self.result = relabelled(space, theta)

VERB, CORE, BASE, ENTROPY = 0, 3, 1, 0.7
ROUNDS, EVERY, LATE, TAIL, GROW = 4, 4, 1, 2, 4
