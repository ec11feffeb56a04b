"""Bounded samples that depend on neither the order of the rows nor how they are sharded.

A row's chance comes from a hash of its values, and the distinct rows of lowest priority are kept.
Repeated rows merge into weights, so data with few distinct rows is its own exact sample.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchdhem.data.fields import (
    Batch,
    as_matrix,
    concatenate,
    count_rows,
    each_field,
    fields_of,
    row_width,
    take,
)

_HASHED_CELLS = 2**16  # at once, which a core's cache holds


@functools.lru_cache(maxsize=8)
def _multipliers(columns: int) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    return torch.randint(-(2**62), 2**62, (columns,), generator=generator, device="cpu") * 2 + 1


def hash_rows(batch: Batch) -> Tensor:
    """An int64 for each row; the same numbers give the same hash in any dtype."""
    count, size = count_rows(batch), max(_HASHED_CELLS // row_width(batch), 1)
    if count > size and fields_of(batch)[0].is_cpu:
        return torch.cat(
            [hash_rows(take(batch, slice(i, i + size))) for i in range(0, count, size)]
        )
    bits = (as_matrix(batch) + 0.0).view(torch.int64)  # the sum turns −0 into 0
    mixed = (bits >> 32).bitwise_xor_(bits).mul_(_multipliers(bits.shape[1]).to(bits.device))
    key = mixed.sum(1).add_(0x2545F4914F6CDD1D)
    return key.bitwise_xor_(key >> 29).mul_(0x5851F42D4C957F2D)


def _gathered(batch: Batch, rows: Tensor) -> Batch:
    return each_field(lambda field: field.index_select(0, rows), batch)


class Rows(NamedTuple):
    """Rows in the running for a sample."""

    batch: Batch
    weight: Tensor
    key: Tensor
    priority: Tensor

    def select(self, rows: Tensor) -> "Rows":
        return Rows(_gathered(self.batch, rows), *(column[rows] for column in self[1:]))

    def cpu(self) -> "Rows":
        return Rows(each_field(Tensor.cpu, self.batch), *(column.cpu() for column in self[1:]))


class Sample(NamedTuple):
    """Distinct rows, weighted to stand for all the data; `complete` if none was left out."""

    batch: Batch
    weight: Tensor
    complete: bool


def _uniform(key: Tensor) -> Tensor:
    return key.double().abs_().mul_(2.0**-63)


class Reserve(NamedTuple):
    """The rows of lowest priority, from which nested samples are drawn."""

    rows: Rows
    cutoff: float  # the priority of the best row that was turned away
    total_weight: float

    @property
    def size(self) -> int:
        return len(self.rows.key)

    def sample(self, limit: int) -> Sample:
        """At most `limit` distinct rows. Each larger sample holds them all."""
        rows, cutoff = self.rows, torch.full_like(self.rows.weight, self.cutoff)
        if limit < self.size:  # a row that is heavy or often repeated has a better chance
            heaviness = (rows.weight / rows.weight.median()).clamp_min(1)
            rank = rows.priority / heaviness
            last = rank.kthvalue(limit + 1).values
            chosen = (rank < last).nonzero()[:, 0]
            rows, cutoff = rows.select(chosen), cutoff.minimum(last * heaviness)[chosen]
        elif self.cutoff == math.inf:
            return Sample(rows.batch, rows.weight, complete=True)
        chance = (cutoff * _uniform(rows.key) / rows.priority).nan_to_num(1).clamp_max(1)
        weight = rows.weight / chance
        return Sample(rows.batch, weight * (self.total_weight / weight.sum()), complete=False)


class Sampler:
    """Keeps at most `limit` distinct rows, each with a chance proportional to its importance."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.cutoff = math.inf  # the priority of the best row that was turned away
        self._held: list[Rows] = []

    def offer(
        self, batch: Batch, weight: Tensor | None, key: Tensor, importance: Tensor | None = None
    ) -> None:
        priority = _uniform(key) if importance is None else _uniform(key) / importance
        wanted = priority < self.cutoff
        if weight is None:
            weight = priority.new_ones(()).expand(len(key))
        else:
            wanted &= weight > 0
        self._held.append(Rows(batch, weight, key, priority).select(wanted.nonzero()[:, 0]).cpu())
        if len(self._held) > 256 or sum(len(rows.key) for rows in self._held) > 2 * self.limit:
            self.compact()

    def compact(self) -> "Sampler":
        """Merge repeated rows and drop those beyond the limit."""
        if not self._held:
            return self
        batches, *columns = zip(*self._held, strict=True)
        rows = Rows(concatenate(batches), *map(torch.cat, columns))
        keys, group = rows.key.unique(return_inverse=True)
        first = torch.empty_like(keys).scatter_(0, group, torch.arange(len(group), device="cpu"))
        weight = rows.weight.new_zeros(len(keys)).index_add_(0, group, rows.weight)
        priority = rows.priority[first].scatter_reduce_(0, group, rows.priority, "amin")
        if len(keys) > self.limit:
            self.cutoff = min(self.cutoff, priority.kthvalue(self.limit + 1).values.item())
        kept = (priority < self.cutoff).nonzero()[:, 0]
        self._held = [
            Rows(_gathered(rows.batch, first[kept]), weight[kept], keys[kept], priority[kept])
        ]
        return self

    def replace_rows(self, fetch: Callable[[Batch], Batch]) -> None:
        self._held = [rows._replace(batch=fetch(rows.batch)) for rows in self._held]

    @staticmethod
    def merge(samplers: list["Sampler"], total_weight: float) -> Reserve:
        """The reserve of all the rows that these samplers saw."""
        merged = samplers[0]
        if len(samplers) > 1:
            merged = Sampler(merged.limit)
            merged.cutoff = min(sampler.cutoff for sampler in samplers)
            merged._held = [rows for sampler in samplers for rows in sampler._held]
            merged.compact()
        return Reserve(merged._held[0], merged.cutoff, total_weight)
