"""Passes that update a part of the statistics and hold the rest (Neal and Hinton, 1998).

What they give as the log-likelihood is a lower bound on it, or an estimate if the part is a sample.
"""

import functools
from typing import NamedTuple

from torch import Tensor

from torchdhem.data.source import Source
from torchdhem.engine.estep import Summarised
from torchdhem.engine.passes.dense import DensePass, Pass, Sweep
from torchdhem.engine.space import Space
from torchdhem.models.parts import Statistics
from torchdhem.parameters.theta import Theta

BLOCKS = 8  # more gain little, and each costs an M-step


class PartialPass:
    """The statistics of all rows at θ₀, plus the change since then in those of a live part."""

    def __init__(self, here: Summarised, live: Pass) -> None:
        self.source, self._live, self._form = here.source, live, here.space.closed_form
        log_likelihood, (self._then,), *_ = live(here.theta, [1.0])
        self._whole = here.plain
        self._constant = here.log_likelihood - log_likelihood - self._held(here.theta)

    def _held(self, theta: Theta) -> Tensor:
        """Q of the rows that are not live."""
        return self._form.expected(theta, self._whole) - self._form.expected(theta, self._then)

    def __call__(self, theta: Theta, temperatures: list[float]) -> Sweep:
        log_likelihood, (now,), kernel, _ = self._live(theta, [1.0])
        statistics = self._form.blend(self._form.blend(self._whole, now, 1, 1), self._then, 1, -1)
        return Sweep(log_likelihood + self._held(theta) + self._constant, [statistics], kernel)


class BlockPass(DensePass):
    """A dense pass that also keeps the statistics of each block of rows, as a `RotatingPass`."""

    def __call__(self, theta: Theta, temperatures: list[float]) -> Sweep:
        if temperatures != [1.0]:
            return self.sweep(theta, temperatures)
        rotating = RotatingPass(self.space, self.source, theta)
        return rotating.whole._replace(part=rotating)


class _Block(NamedTuple):
    statistics: Statistics
    entropy: Tensor  # of the posterior under which they were taken


class RotatingPass:
    """Renews the statistics of one block after another, which about halves the passes needed."""

    def __init__(self, space: Space, source: Source, theta: Theta) -> None:
        self.source, self._form, self._turn = source, space.closed_form, -1
        self._passes = [DensePass(space, block) for block in source.blocks(BLOCKS)]
        self._blocks = [self._visit(i, theta) for i in range(BLOCKS)]
        add = functools.partial(self._form.blend, keep=1, add=1)
        self._sum_up(theta, functools.reduce(add, (block.statistics for block in self._blocks)))

    def _visit(self, i: int, theta: Theta) -> _Block:
        log_likelihood, (statistics,), self._kernel, _ = self._passes[i](theta, [1.0])
        return _Block(statistics, log_likelihood - self._form.expected(theta, statistics))

    def _sum_up(self, theta: Theta, statistics: Statistics) -> None:
        bound = self._form.expected(theta, statistics) + sum(b.entropy for b in self._blocks)
        self.whole = Sweep(bound, [statistics], self._kernel)

    def __call__(self, theta: Theta, temperatures: list[float]) -> Sweep:
        i = self._turn = (self._turn + 1) % BLOCKS
        old, self._blocks[i] = self._blocks[i], self._visit(i, theta)
        both = self._form.blend(self.whole.statistics[0], self._blocks[i].statistics, 1, 1)
        self._sum_up(theta, self._form.blend(both, old.statistics, 1, -1))
        return self.whole
