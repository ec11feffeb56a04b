"""A sparse pass: each contested row, which has several likely components, under those alone."""

import math
from typing import Any

import torch
from torch import Tensor

from torchdhem.data.fields import Batch, concatenate, row_width, take
from torchdhem.data.source import Chunk, Source
from torchdhem.engine.passes.dense import DensePass, Sweep
from torchdhem.engine.space import Space
from torchdhem.models.parts import Pairs
from torchdhem.numerics import exp_in_place
from torchdhem.parameters.theta import Theta

_RIVAL_GAP = 16.0  # a component within this much of a row's best, in log-joint, is a rival for it
_RIVAL_SHARE, _PROBE_ROWS = 64, 1024  # so are more, up to this share of the first rows' pairs
_PAIR_COST = 8  # a pair costs about as much as this many of a dense pass
_CELLS_A_PAIR = 8  # its indices and working numbers
_KEPT_CELLS = 2**24  # the most that the contested rows may hold; the others keep their posterior


class SelectingPass(DensePass):
    """A dense pass that also keeps the contested rows, as a `PairPass`."""

    def __call__(self, theta: Theta, temperatures: list[float]) -> Sweep:
        pairs = PairPass(self.space, self.source)
        return self.sweep(theta, temperatures, pairs.offer)._replace(part=pairs)


class PairPass:
    """Each row that has several likely components, under those alone."""

    def __init__(self, space: Space, source: Source) -> None:
        self.space, self.source = space, source
        self._pieces: list[tuple[Batch, Tensor | None, Tensor]] = []
        self._rows = self._cells = self.count = self.dense_count = 0
        self._gap: float | None = None
        self._coded: dict[Any, Any] = {}

    def offer(self, chunk: Chunk, logits: Tensor) -> None:
        """Look at a chunk's (..., K, rows) log-joints, less each row's best."""
        self.dense_count += logits.numel()
        if self._gap is None:  # where gaps are wide, so are the moves that θ makes in them
            some = logits.mT.flatten(0, -2)[:_PROBE_ROWS]
            likely_count = min(len(some) + some.numel() // _RIVAL_SHARE, some.numel())
            self._gap = max(-some.flatten().topk(likely_count).values[-1].item(), _RIVAL_GAP)
        likely = logits > -self._gap
        contested = likely.view(torch.uint8).sum(-2, dtype=torch.int32).flatten() > 1
        rows = contested.nonzero()[:, 0]
        found = likely.mT.flatten(0, -2)[rows].nonzero()
        self.count += len(found)
        if self._cells < _KEPT_CELLS:
            found[:, 0] += self._rows
            weight = None if chunk.weight is None else chunk.weight[rows]
            self._pieces.append((take(chunk.batch, rows), weight, found))
            self._rows += len(rows)
            self._cells += len(rows) * row_width(chunk.batch) + _CELLS_A_PAIR * len(found)

    def saves_work(self) -> bool:
        """On all ranks together."""
        counts = torch.tensor(
            [self.count, self.dense_count], dtype=torch.float64, device=self.source.device
        )
        count, dense_count = self.source.group.sum([counts])[0].tolist()
        return 0 < _PAIR_COST * count < dense_count

    def _gather(self, k: int) -> None:
        if not self._pieces:  # an empty shard
            nothing = torch.zeros(0, 2, dtype=torch.long, device=self.source.device)
            self._pieces = [(take(self.source.spare_row(), slice(0)), None, nothing)]
        batches, weights, found = zip(*self._pieces, strict=True)
        self._batch, self._pieces = concatenate(batches), []
        self._weight = None if weights[0] is None else torch.cat(weights)
        self._pairs = Pairs.of(torch.cat(found), self._rows, k)

    def __call__(self, theta: Theta, temperatures: list[float]) -> Sweep:
        assert self.space.parts.sparse_pass is not None, "only such a family's rows are selected"
        kernel = self.space.parts.sparse_pass(theta, self.source)
        if not self._coded:
            self._gather(kernel.components)
        pairs, key = self._pairs, kernel.key or kernel.dtype
        if key not in self._coded:
            self._coded = {key: kernel.encode_pairs(self._batch, pairs)}
        logits = kernel.log_joint_of_pairs(self._coded[key], pairs)
        peak = logits.new_full((self._rows,), -math.inf).scatter_reduce_(
            0, pairs.row, logits, "amax"
        )
        z = exp_in_place(logits.sub_(peak.index_select(0, pairs.row)))
        total = torch.zeros_like(peak).index_add_(0, pairs.row, z)
        weight = 1.0 if self._weight is None else self._weight.to(z.dtype)
        z *= (weight / total).index_select(0, pairs.row)
        log_likelihood = ((total.log() + peak) * weight).sum(dtype=torch.float64)
        sums = [part.double() for part in kernel.collect_pairs(self._coded[key], pairs, z)]
        log_likelihood, *sums = self.source.group.sum([log_likelihood, *sums])
        self.source.odometer.passes += self.source.share * self.count / max(self.dense_count, 1)
        return Sweep(log_likelihood + kernel.correction(sums), [kernel.finish(sums)], kernel)
