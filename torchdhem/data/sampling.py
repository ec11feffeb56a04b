"""Bounded samples that depend on neither the order of the rows nor how they are sharded.

A row's chance comes from a hash of its values, and the distinct rows of lowest priority are kept.
Repeated rows merge into weights, so data with few distinct rows is its own exact sample.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchdhem.data.fields import (
    Batch,
    concatenate,
    each_field,
    take,
)
from torchdhem.data.labelled import split_label, with_label
from torchdhem.numerics import placed, wide

_MOST_PARTS = 64  # many small ones that outlive their chunks would fragment the heap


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


def _joined(parts: list[Rows]) -> Rows:
    batches, *columns = zip(*parts, strict=True)
    return Rows(concatenate(batches), *map(torch.cat, columns))


def _lowest(rows: Rows, count: int) -> Rows:
    """So many distinct rows of lowest priority, with their repeats merged, found without reading
    a value. Where there are fewer, the rest have a weight of 0."""
    order = rows.key.argsort()
    order = order[rows.priority[order].argsort(stable=True)]
    key = rows.key[order]
    group = torch.cat([key.new_zeros(1), (key[1:] != key[:-1]).cumsum(0)])
    weight = rows.weight.new_zeros(count + 1)
    weight = weight.index_add_(0, group.clamp_max(count), rows.weight[order])[:count]
    first = torch.searchsorted(group, torch.arange(count, device=key.device))
    chosen = rows.select(order[first.clamp_max(len(key) - 1)])
    priority = chosen.priority.masked_fill(weight == 0, math.inf)
    return chosen._replace(weight=weight, priority=priority)


class _Weighted(NamedTuple):
    batch: Batch
    weight: Tensor
    complete: bool


class Sample(_Weighted):
    """Distinct rows, weighted to stand for all the data; `complete` if none was left out."""

    label: Tensor | None = None  # beside the tuple, which is all that a family needs

    @classmethod
    def of(cls, rows: Batch, weight: Tensor, complete: bool) -> "Sample":
        """From rows that may carry labels."""
        batch, label = split_label(rows)
        sample = cls(batch, weight, complete)
        sample.label = label
        return sample

    def rows(self, part: slice | Tensor) -> Batch:
        """Some of them, with their labels."""
        return take(with_label(self.batch, self.label), part)


def _uniform(key: Tensor) -> Tensor:
    return wide(key).abs_().mul_(2.0**-63)


class Reserve(NamedTuple):
    """The rows of lowest priority, from which nested samples are drawn."""

    rows: Rows
    cutoff: float  # the priority of the best row that was turned away
    total_weight: float
    frequent: Tensor | None = None  # the keys of rows that are sure to be kept

    @property
    def size(self) -> int:
        return len(self.rows.key)

    def favouring(self, keys: Tensor) -> "Reserve":
        """One that lacks no row, and now puts those with these keys in every sample."""
        priority = self.rows.priority.masked_fill(torch.isin(self.rows.key, keys), 0)
        return self._replace(rows=self.rows._replace(priority=priority), frequent=keys)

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
            return Sample.of(rows.batch, rows.weight, complete=True)
        chance = (cutoff * _uniform(rows.key) / rows.priority).nan_to_num(1).clamp_max(1)
        weight = rows.weight / chance
        return Sample.of(rows.batch, weight * (self.total_weight / weight.sum()), complete=False)


class Sampler:
    """Keeps at most `limit` distinct rows, each with a chance proportional to its importance."""

    def __init__(self, limit: int, frequent: Tensor | None = None) -> None:
        self.limit, self.frequent = limit, frequent
        self.cutoff = math.inf  # the priority of the best row that was turned away
        self._held: list[Rows] = []
        self._on_device: list[Rows] = []  # which come to the host once, at the end

    def offer(
        self, batch: Batch, weight: Tensor | None, key: Tensor, importance: Tensor | None = None
    ) -> None:
        priority = _uniform(key) if importance is None else _uniform(key) / importance
        if self.frequent is not None:
            priority.masked_fill_(torch.isin(key, placed(self.frequent, key.device)), 0)
        given = weight is not None
        if weight is None:  # counts, which float32 would stop adding up
            weight = (priority if key.is_cpu else key).new_ones(()).expand(len(key))
        else:
            priority.masked_fill_(weight == 0, math.inf)
        rows = Rows(batch, weight, key, priority)
        if not key.is_cpu:
            # Copies, since the giver may refill its buffer, and a view keeps all of that alive.
            own = each_field(Tensor.clone, batch)
            self._on_device.append(
                rows._replace(batch=own, weight=weight.clone() if given else weight)
            )
            if self._crowded(self._on_device):
                self._on_device = [_lowest(_joined(self._on_device), self.limit + 1)]
            return
        self._held.append(rows.select((priority < self.cutoff).nonzero()[:, 0]))
        if self._crowded(self._held):
            self.compact()

    def _crowded(self, parts: list[Rows]) -> bool:
        return len(parts) > _MOST_PARTS or sum(len(rows.key) for rows in parts) > 2 * self.limit

    def compact(self) -> "Sampler":
        """Merge repeated rows and drop those beyond the limit."""
        if self._on_device:
            rows, self._on_device = _joined(self._on_device).cpu(), []
            rows = rows._replace(weight=rows.weight.double(), priority=rows.priority.double())
            self._held.append(rows.select(rows.weight.nonzero()[:, 0]))
        if not self._held:
            return self
        rows = _joined(self._held)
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
        return Reserve(merged._held[0], merged.cutoff, total_weight, samplers[0].frequent)
