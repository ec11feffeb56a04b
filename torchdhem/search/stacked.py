"""Running many starts as one batch, for a family whose hooks take a leading axis of starts."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchdhem.data.source import Chunk
from torchdhem.engine.sweep import sweep
from torchdhem.homotopy import FixedHomotopy
from torchdhem.parameters.module import Point, Values
from torchdhem.search.trials import ANNEALING, Candidate, Trials

_STACK_CELLS = 2**18  # parameters in one batch of starts


class StackedTrials(Trials):
    """Plain EM on the engine's own pass. It scouts for maxima, and knows of no constraint."""

    def labelled(self, values: Values) -> Values:
        return values

    def log_joint(self, values: Values) -> Tensor:
        with self.model.at(Point(values)):
            return self.pool.log_joint()

    def anneal(self, starts: Sequence[Values]) -> list[Values]:
        schedule, path = FixedHomotopy(**ANNEALING), []
        for _ in range(schedule.levels):
            path.append(schedule.r)
            schedule.step()
        return [candidate.values for candidate in self._follow(starts, path)]

    def run(self, starts: Sequence[Values], steps: int) -> list[Candidate]:
        return list(self._follow(starts, [1.0] * steps))

    def _follow(self, starts: Sequence[Values], path: list[float]) -> Iterator[Candidate]:
        model, pool, source = self.model, self.pool, self.pool.source
        size = max(_STACK_CELLS // sum(raw.numel() for raw in model.parameters()), 1)
        for first in range(0, len(starts), size):
            group, passes = starts[first : first + size], source.odometer.passes
            point = Point((n, torch.stack([v[n] for v in group]).double()) for n in group[0])
            reached = pace = pool.weight.new_full((len(group),), math.inf)
            for r in path:
                with model.at(point):
                    log_likelihood, statistics, *_ = sweep(model, source, r)
                    point = Point(model.maximize(statistics))
                with model.at(point):
                    point = Point(point | model.confine())
                if r == 1:
                    pace, reached = (log_likelihood - reached).abs() * pool.scale, log_likelihood
                if not (pace > 1e-4 + 1e-6 * len(pool.weight)).any():
                    break
            yield from self._standings(point, pace)
            source.odometer.passes += (source.odometer.passes - passes) * (len(group) - 1)

    def _standings(self, point: Point, pace: Tensor) -> Iterator[Candidate]:
        pool = self.pool
        with self.model.at(point):
            kernel = self.model.kernel(pool.source.survey)

            def visit(chunk: Chunk) -> list[Tensor]:
                assert chunk.weight is not None, "a sample is weighted"
                log_joint = kernel.log_joint(chunk.remember(kernel.key, kernel.encode))
                peak = log_joint.amax(-2, keepdim=True)
                z = (log_joint - peak).clamp_min_(-60).exp_()
                total = z.sum(-2, keepdim=True)
                sizes = z.div_(total) @ pool.evidence(chunk.weight).to(z.dtype)
                return [chunk.total((total.log() + peak).squeeze(-2)), sizes]

            log_likelihood, sizes = pool.source.total(visit, kernel.width)
            flaws, penalty = self.model.suspicion(sizes)
        scores, sizes = log_likelihood * pool.scale - penalty, sizes.sort().values
        columns = flaws.tolist(), scores.tolist(), log_likelihood.tolist(), sizes, pace.tolist()
        for i, (flaw_count, score, *rest) in enumerate(zip(*columns, strict=True)):
            if math.isfinite(score):
                yield Candidate({n: v[i] for n, v in point.items()}, int(flaw_count), score, *rest)
