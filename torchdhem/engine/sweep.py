"""The pass over the data of a model with sufficient statistics."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdhem.data.fields import count_rows
from torchdhem.data.reader import chunk_blocks
from torchdhem.data.source import Chunk, Source
from torchdhem.models.fast import ClosedFormModel, Kernel, Statistics

# Logits are clamped here before exp. What lies below cannot change a sum, and would pass through
# subnormal numbers, which are slow.
_NEGLIGIBLE = {torch.float32: -60.0, torch.float64: -600.0}
_WORTH_FOLDING = 2**17  # working numbers in a chunk


class Sweep(NamedTuple):
    log_likelihood: Tensor
    tempered: Statistics  # under the posterior at r
    plain: Statistics  # under that at 1
    kernel: Kernel


def sweep(model: ClosedFormModel, source: Source, r: float) -> Sweep:
    """Everything that judging a candidate and the next E-step need, with no N × K array kept."""
    kernel = model.kernel(source.survey)
    log_likelihood, *sums = _total(kernel, source, [1.0] if r == 1 else [r, 1.0])
    plain = sums if r == 1 else sums[len(sums) // 2 :]
    statistics = kernel.finish(plain)
    tempered = statistics if r == 1 else kernel.finish(sums[: len(plain)])
    return Sweep(log_likelihood + kernel.correction(plain), tempered, statistics, kernel)


def tempered_statistics(model: ClosedFormModel, source: Source, r: float) -> Statistics:
    """Those at r alone, for half the work."""
    kernel = model.kernel(source.survey)
    return kernel.finish(_total(kernel, source, [r])[1:])


def _total(kernel: Kernel, source: Source, temperatures: list[float]) -> list[Tensor]:
    """With blocks of rows for each thread, every operation divides the work alike, and nothing
    crosses from one core's cache to another's. That halves the time of a pass."""
    blocks = chunk_blocks(source.device) if kernel.folds else 1

    def fold(field: Tensor) -> Tensor:
        return field.unflatten(0, (blocks, -1))

    def visit(chunk: Chunk) -> list[Tensor]:
        rows, weight = count_rows(chunk.batch), chunk.weight
        if blocks == 1 or rows % blocks or rows * kernel.width < _WORTH_FOLDING:
            return _sums(kernel, chunk.remember(kernel.key, kernel.encode), weight, temperatures)
        coded = chunk.remember((kernel.key, blocks), lambda x: kernel.encode(fold(x)))
        sums = _sums(kernel, coded, None if weight is None else fold(weight), temperatures)
        return [functools.reduce(Tensor.add_, by_block) for by_block in sums]

    return source.total(visit, kernel.width)


def _sums(
    kernel: Kernel, coded: Any, weight: Tensor | None, temperatures: list[float]
) -> list[Tensor]:
    """The log-likelihood, if the last r is 1, and the sums at each r. It reads no value."""
    logits, sums = kernel.log_joint(coded), []
    if weight is not None and weight.ndim == 2:
        weight = weight.view(len(weight), *[1] * (logits.ndim - 2), -1)
    peak = logits.amax(-2, keepdim=True)
    logits -= peak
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
