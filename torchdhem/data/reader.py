"""One way to read whatever the user passed: in memory, on disk or from a loader."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from torchdhem.data.checks import vector
from torchdhem.data.datasets import in_batches, rows_of
from torchdhem.data.fields import (
    Batch,
    as_batch,
    as_field,
    count_rows,
    each_field,
    fields_of,
    row_width,
    take,
    to_work,
)
from torchdhem.data.layout import Schema
from torchdhem.data.loaders import Checksum, Padding, padding_from, without_repeats
from torchdhem.data.names import Matcher
from torchdhem.data.tables import is_tabular
from torchdhem.numerics import placed, wide
from torchdhem.ownership import ours

T = TypeVar("T")
MOST_HALVINGS = 12  # of a chunk, after which the lack of memory has another cause
_DEVICE_NUMBERS = 2**25  # in a chunk, on a device whose memory is not known
_BYTES_A_NUMBER = 128  # of its memory, which leaves room for temporaries, the data and a network
_WEIGHTS_AS_FIELD = (
    "sample_weight cannot be a keyword with a loader, or beside a field of that name; "
    'give the weights as a field "sample_weight" of each batch'
)


def chunk_rows(width: int, device: torch.device) -> int:
    """How many rows of `width` working numbers make a chunk: the cores' caches, or a GPU's fill."""
    if device.type != "cpu":
        return max(_working_numbers(device) // width, 1)
    blocks = chunk_blocks(device)
    rows = min(max(7 * 2**15 // width, 256), 2**22 // (width * blocks))
    # An odd multiple of 16 keeps a block's columns aligned, and out of one another's cache sets.
    return blocks * (16 * (rows // 16 | 1) if rows >= 48 else max(rows, 1))


def _working_numbers(device: torch.device) -> int:
    """They follow from all of a GPU's memory and not from what is free, so that runs repeat."""
    if device.type != "cuda" or not torch.cuda.is_available():
        return _DEVICE_NUMBERS
    return min(torch.cuda.get_device_properties(device).total_memory // _BYTES_A_NUMBER, 2**29)


def chunk_blocks(device: torch.device) -> int:
    """Into how many equal blocks a chunk can be cut, so that each thread keeps to its own."""
    return 4 * min(torch.get_num_threads(), 16) if device.type == "cpu" else 1


def whole_batch(
    data: Any, schema: Schema, matcher: Matcher | None = None, weight: Any = None
) -> tuple[Batch, Any]:
    """Split in-memory data into its fields and its weights: those given, its own field, or None."""
    if _needs_names(data):
        data, weight = (matcher or Matcher(ours(schema)._table_names)).read(
            data, weight, ours(schema).layout()
        )
    batch = as_batch(data)
    if weight is not None:
        if isinstance(batch, dict) and "sample_weight" in batch:
            raise ValueError(_WEIGHTS_AS_FIELD)
        weight = as_field(weight, "sample_weight")
        if len(weight) != count_rows(batch):
            raise ValueError(f"expected {count_rows(batch)} sample_weight; got {len(weight)}")
    if not isinstance(batch, dict) or "sample_weight" not in batch:
        return batch, weight
    weight = batch.pop("sample_weight")
    return as_batch(batch["x"] if set(batch) == {"x"} else batch), weight


def _needs_names(data: Any) -> bool:
    """Whether any field may be a table, or hold words."""
    if isinstance(data, Tensor):
        return False
    if isinstance(data, Mapping | tuple):
        return any(map(_needs_names, data.values() if isinstance(data, Mapping) else data))
    if isinstance(data, np.ndarray):
        return data.dtype.kind in "OU"
    return isinstance(data, list) or is_tabular(data)


def loader_item(item: Any) -> Any:
    """A list of arrays is a tuple of fields: that is how a DataLoader collates."""
    if isinstance(item, list) and item and getattr(item[0], "ndim", 0) > 0:
        return item[0] if len(item) == 1 else tuple(item)
    return item


def is_stream(data: Any, schema: Schema) -> bool:
    """Whether `data` is an iterable of batches, as against one batch."""
    if isinstance(data, list) and data:
        first = loader_item(data[0])
        if isinstance(first, Mapping) or first is not data[0]:
            return True
        if isinstance(first, tuple):
            return getattr(first[0], "ndim", 0) > 0
        axes = len(first.shape) if hasattr(first, "shape") else int(is_tabular(first))
        return axes > (0 if ours(schema).layout().scalar_rows else 1)
    if isinstance(data, Tensor | np.ndarray | Mapping | tuple | list | range | str | bytes | set):
        return False
    return isinstance(data, Iterable) and not any(hasattr(data, a) for a in ("__array__", "shape"))


class Reader:
    """Cuts data into pieces of working tensors, each with its weights or None.

    A `shard` is one rank's part of the data, and leaves out a row that another rank has too.
    """

    checksum: Checksum | None = None  # of a loader's first pass, until a second has matched it
    matcher: Matcher | None = None
    rounding = 0.0  # by which its values may differ between passes, if more than their dtype's
    beside_a_stream = False  # whether another rank streams its shard
    surveying = False  # whether this pass is the first, which checks everything
    loader: Any = None  # what it streams from, before any transform
    _padding: Padding | None = None
    halvings = 0  # of its pieces, since a device ran out of memory

    def __init__(
        self,
        data: Any,
        schema: Schema,
        sample_weight: Any = None,
        shard: bool = False,
        matcher: Matcher | None = None,
    ) -> None:
        self.schema, self._padding = schema, padding_from(data) if shard else None
        self.matcher = matcher
        data = rows_of(data)
        self.streamed = is_stream(data, schema)
        self.loader = data if self.streamed else None
        if self.streamed and sample_weight is not None:
            raise ValueError(_WEIGHTS_AS_FIELD)
        self._data = data if self.streamed else whole_batch(data, schema, matcher, sample_weight)

    def fetch(self, rows: Tensor) -> Batch:
        """The rows with these numbers, as working tensors on the CPU. They must not be streamed."""

        def gathered(field: Tensor | np.ndarray) -> Tensor:
            if isinstance(field, Tensor):
                parts = placed(rows, field.device).split(self._fetched_rows(field))
                return to_work(torch.cat([field.detach().index_select(0, p).cpu() for p in parts]))
            return to_work(field[rows.numpy()])

        return self.schema.read_batch(each_field(gathered, self._data[0]))

    def _fetched_rows(self, field: Tensor) -> int:
        """All that a survey keeps come in one copy, unless the device's memory is short."""
        most = _working_numbers(field.device) // max(row_width(field), 1)
        return max(most >> self.halvings, 1)

    def retrying(self, work: Callable[[], T]) -> T:
        """work(), which reads pieces. They are halved for good each time that memory runs out."""
        while True:
            try:
                return work()
            except torch.cuda.OutOfMemoryError:
                if self.halvings == MOST_HALVINGS:
                    self.halvings = 0  # the chunks were not the cause
                    raise
                self.halvings += 1

    def require_repeatable(self) -> None:
        """Refuse data that would not give the same rows on every pass."""
        data = self._data
        if isinstance(data, Iterator):
            raise ValueError(
                "fitting needs several passes over the data, and a generator gives only one; "
                "pass a DataLoader or a list of batches, or use OnlineDHEM for a stream"
            )

    def pieces(self, size: int | None) -> Iterator[tuple[Batch, Tensor | None]]:
        """Pieces of at most `size` rows, by default what suits the device on which they lie."""
        for batch, weight in self.batches():
            tensors = [f for f in (*fields_of(batch), weight) if isinstance(f, Tensor)]
            device = next((f.device for f in tensors if not f.is_cpu), torch.device("cpu"))
            rows = size or chunk_rows(row_width(batch) + 4, device)
            rows = max(min(rows, count_rows(batch)) >> self.halvings, 1)
            for start in range(0, max(count_rows(batch), 1), rows):
                part = slice(start, start + rows)
                piece = each_field(functools.partial(to_work, device=device), take(batch, part))
                yield self.schema.read_batch(piece), _weights(weight, part, device)

    def batches(self) -> Iterator[tuple[Batch, Any]]:
        """The batches as they come, uncopied, each with its weights or None."""
        if not self.streamed:
            yield self._data
            return
        items = self._data
        items = (
            in_batches(items, ours(self.schema).layout()) if isinstance(items, Dataset) else items
        )
        batches: Iterable[tuple[Batch, Any]]
        batches = (whole_batch(loader_item(item), self.schema, self.matcher) for item in items)
        if self.surveying:
            batches = without_repeats(self.loader, batches)
        if self._padding is None:
            yield from batches
        elif getattr(self._data, "batch_sampler", None) is None:  # each sample is a whole batch
            yield from itertools.islice(batches, self._padding.own)
        else:
            yield from _first_rows(batches, self._padding)


def _first_rows(
    batches: Iterable[tuple[Batch, Any]], padding: Padding
) -> Iterator[tuple[Batch, Any]]:
    seen = 0
    for batch, weight in batches:
        kept, seen = slice(max(padding.own - seen, 0)), seen + count_rows(batch)
        if seen > padding.total:
            raise ValueError(padding.refusal)
        yield take(batch, kept), None if weight is None else weight[kept]


def _weights(weight: Any, part: slice, device: torch.device) -> Tensor | None:
    if weight is None:
        return None
    return vector(wide(to_work(weight[part], device).detach()), "sample_weight")
