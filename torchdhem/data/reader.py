"""One way to read whatever the user passed: in memory, on disk or from a loader."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, SequentialSampler

from torchdhem.data.checks import vector
from torchdhem.data.fields import (
    Batch,
    as_batch,
    as_field,
    count_rows,
    each_field,
    is_table,
    row_width,
    take,
    to_work,
)
from torchdhem.data.layout import Schema


def chunk_rows(width: int, device: torch.device) -> int:
    """How many rows of `width` working numbers make a chunk: the cores' caches, or a GPU's fill."""
    if device.type != "cpu":
        return max(2**25 // width, 1)
    blocks = chunk_blocks(device)
    rows = min(max(7 * 2**15 // width, 256), 2**22 // (width * blocks))
    # An odd multiple of 16 keeps a block's columns aligned, and out of one another's cache sets.
    return blocks * (16 * (rows // 16 | 1) if rows >= 48 else max(rows, 1))


def chunk_blocks(device: torch.device) -> int:
    """Into how many equal blocks a chunk can be cut, so that each thread keeps to its own."""
    return 4 * min(torch.get_num_threads(), 16) if device.type == "cpu" else 1


def whole_batch(data: Any, schema: Schema) -> tuple[Batch, Any]:
    """Split in-memory data into its fields and its "sample_weight" field, or None."""
    if is_table(data) and schema.layout().columns_are_fields and len(data.columns) > 1:
        data = dict(data.items())
    batch = as_batch(data)
    if not isinstance(batch, dict) or "sample_weight" not in batch:
        return batch, None
    weight = batch.pop("sample_weight")
    return as_batch(batch["x"] if set(batch) == {"x"} else batch), weight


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
        return getattr(first, "ndim", 0) > (0 if schema.layout().scalar_rows else 1)
    if isinstance(data, Tensor | np.ndarray | Mapping | tuple | list | range | str | bytes | set):
        return False
    return isinstance(data, Iterable) and not any(hasattr(data, a) for a in ("__array__", "shape"))


class Reader:
    """Cuts data into pieces of working tensors, each with its weights or None."""

    def __init__(self, data: Any, schema: Schema, sample_weight: Any = None) -> None:
        self.schema = schema
        self.streamed = is_stream(data, schema)
        self._data = data if self.streamed else whole_batch(data, schema)
        if sample_weight is None:
            return
        if self.streamed or self._data[1] is not None:
            raise ValueError(
                "sample_weight cannot be a keyword with a loader, or beside a field of that name; "
                'give the weights as a field "sample_weight" of each batch'
            )
        batch, weight = self._data[0], as_field(sample_weight, "sample_weight")
        if len(weight) != count_rows(batch):
            raise ValueError(f"expected {count_rows(batch)} sample_weight; got {len(weight)}")
        self._data = (batch, weight)

    def part(self, rows: slice) -> "Reader":
        """Some of the rows, which must not be streamed."""
        batch, weight = self._data
        return Reader(take(batch, rows), self.schema, None if weight is None else weight[rows])

    def fetch(self, rows: Tensor) -> Batch:
        """The rows with these numbers, as working tensors on the CPU. They must not be streamed."""

        def gathered(field: Tensor | np.ndarray) -> Tensor:
            if isinstance(field, Tensor):
                return to_work(field.detach().index_select(0, rows.to(field.device)).cpu())
            return to_work(field[rows.numpy()])

        return self.schema.read_batch(each_field(gathered, self._data[0]))

    def require_repeatable(self) -> None:
        """Refuse data that would not give the same rows on every pass."""
        data = self._data
        if isinstance(data, Iterator):
            raise ValueError(
                "fitting needs several passes over the data, and a generator gives only one; "
                "pass a DataLoader or a list of batches, or use OnlineDHEM for a stream"
            )
        if isinstance(data, DataLoader) and data.drop_last and data.batch_size:
            sampler: Any = data.sampler
            shuffled = hasattr(sampler, "__len__") and not isinstance(sampler, SequentialSampler)
            if shuffled and len(sampler) % data.batch_size:
                raise ValueError(
                    "a shuffling loader with drop_last=True gives other rows on every pass; "
                    "set drop_last=False"
                )

    def pieces(self, size: int | None) -> Iterator[tuple[Batch, Tensor | None]]:
        """Pieces of at most `size` rows (None: a cache-friendly size), on the data's device."""
        for batch, weight in self.batches():
            rows = size or chunk_rows(row_width(batch) + 4, torch.device("cpu"))
            for start in range(0, max(count_rows(batch), 1), rows):
                part = slice(start, start + rows)
                piece = each_field(lambda field, part=part: to_work(field[part]), batch)
                yield self.schema.read_batch(piece), _weights(weight, part)

    def batches(self) -> Iterator[tuple[Batch, Any]]:
        """The batches as they come, uncopied, each with its weights or None."""
        if not self.streamed:
            yield self._data
            return
        for item in self._data:
            yield whole_batch(loader_item(item), self.schema)


def _weights(weight: Any, part: slice) -> Tensor | None:
    if weight is None:
        return None
    return vector(to_work(weight[part]).detach().double(), "sample_weight")
