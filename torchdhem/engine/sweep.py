"""The pass over the data of a model with sufficient statistics."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchdhem.data.fields import Batch, count_rows, work_dtype
from torchdhem.data.reader import chunk_blocks
from torchdhem.data.source import Chunk, Source
from torchdhem.engine.space import Space
from torchdhem.models.evaluation import log_joint_of
from torchdhem.models.parts import Kernel, Statistics
from torchdhem.parameters.theta import Theta

# Logits are clamped here before exp. What lies below cannot change a sum, and would pass through
# subnormal numbers, which are slow.
_NEGLIGIBLE = {torch.float32: -60.0, torch.float64: -600.0}
Look = Callable[[Chunk, Tensor], None]  # at a chunk's log-joints, less each row's best
_WORTH_FOLDING = 2**17  # working numbers in a chunk


class Sweep(NamedTuple):
    log_likelihood: Tensor  # which is right if the last temperature was 1
    statistics: list[Statistics]  # under the posterior at each temperature
    kernel: Kernel
    part: "Pass | None" = None  # a cheaper pass that this one found on its way


class Pass(Protocol):
    """A way over the rows, which keeps no N × K array."""

    source: Source

    def __call__(self, theta: Theta, temperatures: list[float]) -> Sweep: ...


class DensePass:
    """Every row of a source, under every component."""

    def __init__(self, space: Space, source: Source) -> None:
        self.space, self.source = space, source

    def __call__(self, theta: Theta, temperatures: list[float]) -> Sweep:
        return self.sweep(theta, temperatures)

    def sweep(self, theta: Theta, temperatures: list[float], look: Look | None = None) -> Sweep:
        kernel = kernel_at(self.space, self.source, theta)
        log_likelihood, *sums = _total(kernel, self.source, temperatures, theta.batch or 1, look)
        size = len(sums) // len(temperatures)
        each = [sums[first : first + size] for first in range(0, len(sums), size)]
        statistics = [kernel.finish(part) for part in each]
        return Sweep(log_likelihood + kernel.correction(each[-1]), statistics, kernel)


def kernel_at(space: Space, source: Source, theta: Theta) -> Kernel:
    fast_pass = space.parts.fast_pass
    return fast_pass(theta, source) if fast_pass else _PlainKernel(space, source, theta)


class _PlainKernel(Kernel):
    """For a family with no pass of its own: its `log_joint`, and then its `statistics`."""

    def __init__(self, space: Space, source: Source, theta: Theta) -> None:
        self.model, self.closed_form, self.theta = space.model, space.closed_form, theta
        self.dtype = source.survey.dtype
        self.width = self.model.work_width(source.survey.sample.batch)

    def log_joint(self, coded: Batch) -> Tensor:
        with self.model.at(self.theta):
            return log_joint_of(self.model, coded).T.to(work_dtype(coded), copy=True)

    def collect(self, coded: Batch, z: Tensor) -> list[Tensor]:
        statistics = self.closed_form.statistics(self.theta, coded, z.T)
        self._names = list(statistics)
        return list(statistics.values())

    def finish(self, sums: list[Tensor]) -> Statistics:
        return dict(zip(self._names, sums, strict=True))


def _total(
    kernel: Kernel, source: Source, temperatures: list[float], passes: int, look: Look | None
) -> list[Tensor]:
    """With blocks of rows for each thread, every operation divides the work alike, and nothing
    crosses from one core's cache to another's. That halves the time of a pass."""
    blocks = chunk_blocks(source.device) if kernel.folds else 1

    def fold(field: Tensor) -> Tensor:
        return field.unflatten(0, (blocks, -1))

    def visit(chunk: Chunk) -> list[Tensor]:
        rows, weight = count_rows(chunk.batch), chunk.weight
        seen = functools.partial(look, chunk) if look else None
        if blocks == 1 or rows % blocks or rows * kernel.width < _WORTH_FOLDING:
            return _sums(
                kernel, chunk.remember(kernel.key, kernel.encode), weight, temperatures, seen
            )
        coded = chunk.remember((kernel.key, blocks), lambda x: kernel.encode(fold(x)))
        sums = _sums(kernel, coded, None if weight is None else fold(weight), temperatures, seen)
        return [functools.reduce(Tensor.add_, by_block) for by_block in sums]

    return source.total(visit, kernel.width, passes)


def _sums(
    kernel: Kernel,
    coded: Any,
    weight: Tensor | None,
    temperatures: list[float],
    look: Callable[[Tensor], None] | None,
) -> list[Tensor]:
    """The log-likelihood, if the last r is 1, and the sums at each r. It reads no value."""
    logits, sums = kernel.log_joint(coded), []
    if weight is not None and weight.ndim == 2:
        weight = weight.view(len(weight), *[1] * (logits.ndim - 2), -1)
    peak = logits.amax(-2, keepdim=True)
    logits -= peak
    if look is not None:
        look(logits)
    for r in temperatures:
        z, total = _softmax_(logits if r == 1 else logits * r, weight)
        sums += kernel.collect(coded, z)
    rows = total.log_().add_(peak)
    return [(rows if weight is None else rows * weight).sum((-2, -1), dtype=torch.float64), *sums]


def _softmax_(logits: Tensor, weight: Tensor | None) -> tuple[Tensor, Tensor]:
    """In place, on logits whose maximum is 0: weighted responsibilities, and their normaliser."""
    z = logits.clamp_min_(_NEGLIGIBLE[logits.dtype]).exp_()
    total = z.sum(-2, keepdim=True)
    return z.mul_(total.reciprocal() if weight is None else weight.to(z.dtype) / total), total
