"""The pass over the data of a model with sufficient statistics."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdhem.data.source import Chunk, Source
from torchdhem.models.fast import ClosedFormModel, Kernel, Statistics

# Logits are clamped here before exp. What lies below cannot change a sum, and would pass through
# subnormal numbers, which are slow.
_NEGLIGIBLE = {torch.float32: -60.0, torch.float64: -600.0}


class Sweep(NamedTuple):
    log_likelihood: Tensor
    tempered: Statistics  # under the posterior at r
    plain: Statistics  # under that at 1
    kernel: Kernel


def sweep(model: ClosedFormModel, source: Source, r: float) -> Sweep:
    """Everything that judging a candidate and the next E-step need, with no N × K array kept."""
    kernel = model.kernel(source.survey)

    def visit(chunk: Chunk) -> list[Tensor]:
        return sweep_chunk(kernel, chunk, r)

    log_likelihood, *sums = source.total(visit, kernel.width)
    plain = sums if r == 1 else sums[: len(sums) // 2]
    statistics = kernel.finish(plain)
    tempered = statistics if r == 1 else kernel.finish(sums[len(plain) :])
    return Sweep(log_likelihood + kernel.correction(plain), tempered, statistics, kernel)


def sweep_chunk(kernel: Kernel, chunk: Chunk, r: float) -> list[Tensor]:
    """The log-likelihood, the sums at 1 and, if it differs, those at r. It reads no value."""
    coded = chunk.remember(kernel.key, kernel.encode)
    logits = kernel.log_joint(coded)
    peak = logits.amax(-2, keepdim=True)
    logits -= peak
    tempered = [] if r == 1 else kernel.collect(coded, _softmax_(logits * r, chunk.weight)[0])
    z, total = _softmax_(logits, chunk.weight)
    return [chunk.total(total.log_().add_(peak).squeeze(-2)), *kernel.collect(coded, z), *tempered]


def _softmax_(logits: Tensor, weight: Tensor | None) -> tuple[Tensor, Tensor]:
    """In place, on logits whose maximum is 0: weighted responsibilities, and their normaliser."""
    z = logits.clamp_min_(_NEGLIGIBLE[logits.dtype]).exp_()
    total = z.sum(-2, keepdim=True)
    return z.mul_(total.reciprocal() if weight is None else weight.to(z.dtype) / total), total
