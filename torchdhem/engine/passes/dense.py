"""The pass over the data of a model with sufficient statistics."""

import functools
from typing import Any, NamedTuple, Protocol, cast

import torch
from torch import Tensor

from torchdhem.data.fields import Batch, count_rows, work_dtype
from torchdhem.data.labelled import ruled_out
from torchdhem.data.reader import chunk_blocks
from torchdhem.data.source import Chunk, Source
from torchdhem.engine.passes.sizes import LogJoints, balanced
from torchdhem.engine.space import Space
from torchdhem.models.evaluation import log_joint_of
from torchdhem.models.pairs import Pairs
from torchdhem.models.parts import ClosedForm, Kernel, Statistics, StatisticsKernel
from torchdhem.numerics import exp_in_place, placed, wide, widest
from torchdhem.parameters.theta import Theta

_WORTH_FOLDING = 2**17  # working numbers in a chunk
_LONGEST_SUM, _LONGEST_UNFOLDED = 2**15, 2**18  # rows in a float32 sum; whitened ones cancel less
_ROUGH_REACH = 7.0  # in log-joint below a row's best, past which a search cuts off its posterior
_BLOCK = 2**12  # rows, in a chunk that is longer


class Sweep(NamedTuple):
    log_likelihood: Tensor  # or Σ log Σₖ p(x, k)ʳ / r, if the last temperature was not 1
    statistics: list[Statistics]  # under the posterior at each temperature
    kernel: Kernel


class Pass(Protocol):
    """A way over the rows, which keeps no N × K array."""

    source: Source

    def __call__(self, theta: Theta, temperatures: list[float]) -> Sweep: ...


class DensePass:
    """Every row of a source, under every component."""

    def __init__(self, space: Space, source: Source) -> None:
        self.space, self.source = space, source

    def __call__(self, theta: Theta, temperatures: list[float]) -> Sweep:
        kernel = kernel_at(self.space, self.source, theta)
        if self.space.sizes is not None:
            return self._within_sizes(kernel, theta, temperatures)
        log_likelihood, *sums = _total(kernel, self.source, temperatures, theta.batch or 1)
        size = len(sums) // len(temperatures)
        each = [sums[first : first + size] for first in range(0, len(sums), size)]
        statistics = [kernel.finish(part) for part in each]
        return Sweep(log_likelihood + kernel.correction(each[-1]), statistics, kernel)

    def _within_sizes(self, kernel: Kernel, theta: Theta, temperatures: list[float]) -> Sweep:
        """Its likelihood is the objective J. Each temperature has its own offsets and pass."""
        bounds, source, statistics = self.space.sizes, self.source, []
        assert bounds is not None
        rows = log_joints(kernel, source, theta, len(bounds.low))
        for r in temperatures:
            balance = balanced(bounds, rows, theta, r)
            offsets = placed(balance.offsets.unsqueeze(-1), source.device, kernel.dtype)
            shifted, *sums = _total(kernel, source, [r], theta.batch or 1, offsets)
            statistics.append(kernel.finish(sums))
        objective = shifted - balance.penalty.to(shifted)
        binds = balance.offsets.any(-1) & (r == 1)
        divergence = (rows.log_likelihood - objective.cpu()).where(binds, 0)
        theta.latest = balance._replace(divergence=divergence)
        return Sweep(objective + kernel.correction(sums), statistics, kernel)


def log_joints(kernel: Kernel, source: Source, theta: Theta, k: int) -> LogJoints:
    def compute(chunk: Chunk) -> Tensor:
        return kernel.log_joint(chunk.remember(kernel.key, kernel.encode))

    return LogJoints(source, theta, k, compute, kernel.width)


def kernel_at(space: Space, source: Source, theta: Theta) -> Kernel:
    fast_pass = space.parts.fast_pass
    return fast_pass(theta, source) if fast_pass else _PlainKernel(space, source, theta)


class _PlainKernel(StatisticsKernel):
    """For a family with no pass of its own: its `log_joint`, and then its `statistics`."""

    def __init__(self, space: Space, source: Source, theta: Theta) -> None:
        super().__init__(cast(ClosedForm, space.parts_on(source).closed_form), theta, source)
        self.model = space.working_on(source)
        self.width = space.model.work_width(source.survey.sample.batch)

    def log_joint(self, coded: Batch) -> Tensor:
        with self.model.at(self.theta):
            return log_joint_of(self.model, coded).T.to(work_dtype(coded), copy=True)


def _total(
    kernel: Kernel,
    source: Source,
    temperatures: list[float],
    passes: int,
    offsets: Tensor | None = None,
) -> list[Tensor]:
    """Chunks are folded into blocks of rows.

    On the host each thread keeps to its own, and nothing crosses between the cores' caches,
    which halves the time of a pass. In a long chunk, blocks keep the float32 sums short.
    """
    threads = chunk_blocks(source.device) if kernel.folds else 1
    longest = threads * _LONGEST_SUM if kernel.folds else _LONGEST_UNFOLDED
    reach = _ROUGH_REACH if source.rough else None

    def in_blocks(chunk: Chunk, blocks: int) -> list[Tensor]:
        if blocks == 1:
            coded = chunk.remember(kernel.key, kernel.encode)
            return _sums(kernel, coded, chunk.weight, chunk.label, temperatures, offsets, reach)
        key = None if kernel.key is None else (kernel.key, blocks)
        coded = chunk.remember(key, lambda x: kernel.encode(x.unflatten(0, (blocks, -1))))
        weight = None if chunk.weight is None else chunk.weight.view(blocks, -1)
        label = None if chunk.label is None else chunk.label.view(blocks, -1)
        sums = _sums(kernel, coded, weight, label, temperatures, offsets, reach)
        if blocks == threads:
            return [functools.reduce(Tensor.add_, by_block) for by_block in sums]
        return [by_block.sum(0, dtype=widest(source.device)) for by_block in sums]

    def visit(chunk: Chunk) -> list[Tensor]:
        rows = count_rows(chunk.batch)
        if rows <= longest or kernel.dtype == torch.float64:
            folds = rows % threads == 0 and rows * kernel.width >= _WORTH_FOLDING
            return in_blocks(chunk, threads if folds else 1)
        size = rows // _BLOCK * _BLOCK if kernel.folds else longest
        pieces = (chunk.part(slice(first, first + size)) for first in range(0, rows, size))
        each = [in_blocks(p, max(count_rows(p.batch) // _BLOCK * kernel.folds, 1)) for p in pieces]
        return [functools.reduce(torch.add, map(wide, terms)) for terms in zip(*each, strict=True)]

    return source.total(visit, kernel.width, passes)


def _sums(
    kernel: Kernel,
    coded: Any,
    weight: Tensor | None,
    label: Tensor | None,
    temperatures: list[float],
    offsets: Tensor | None,
    reach: float | None,
) -> list[Tensor]:
    """The log-likelihood at the last r, and the sums at each r. It waits for no device."""
    logits, sums = kernel.log_joint(coded), []
    if weight is not None and weight.ndim == 2:
        weight = weight.view(len(weight), *[1] * (logits.ndim - 2), -1)
    if label is not None:
        label = label.view(len(label), *[1] * (logits.ndim - 3), -1) if label.ndim == 2 else label
        logits = logits.masked_fill(ruled_out(label, logits.shape[-2]), -torch.inf)
    if offsets is not None:
        logits += offsets
    peak = logits.amax(-2, keepdim=True)
    logits -= peak
    for i, r in enumerate(temperatures, start=1):
        tempered = logits * r if i < len(temperatures) else logits if r == 1 else logits.mul_(r)
        pairs = Pairs.of_logits(tempered, reach) if kernel.sparse else None
        if pairs is not None and pairs.are_few:
            total = pairs._replace(value=exp_in_place(pairs.value)).by_row()
            pairs.value.mul_(_shares(total, weight).index_select(0, pairs.row))
            sums += kernel.collect_pairs(coded, pairs)
            continue
        kernel.sparse = False  # the chunks to come are likely to be like this one
        z = exp_in_place(torch.threshold_(tempered, -reach, -torch.inf) if reach else tempered)
        total = z.sum(-2, keepdim=True)
        sums += kernel.collect(coded, z.mul_(_shares(total, weight)))
    rows = peak.add_(total.log_(), alpha=1 / r)
    rows = rows if weight is None else rows * weight
    return [rows.sum((-2, -1), dtype=widest(rows.device)), *sums]


def _shares(total: Tensor, weight: Tensor | None) -> Tensor:
    return total.reciprocal() if weight is None else weight.to(total.dtype) / total
