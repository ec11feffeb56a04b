"""A batch is one field, or a tuple or dict of fields, each with the rows on its first axis."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.masked import MaskedTensor

from torchdhem.data.sparse import SparseRows, from_scipy, from_torch
from torchdhem.data.tables import Table, is_tabular
from torchdhem.numerics import placed, wide

Batch: TypeAlias = Any  # Tensor | tuple[Tensor, ...] | dict[str, Tensor]


def fields_of(batch: Batch) -> list[Any]:
    """The fields of a batch, in an order that does not depend on how a dict was built."""
    if isinstance(batch, dict):
        return [batch[name] for name in sorted(batch)]
    return list(batch) if isinstance(batch, tuple) else [batch]


def each_field(fn: Callable[..., Any], batch: Batch, *others: Batch) -> Batch:
    """Apply `fn` to the matching fields of one or more batches."""
    if isinstance(batch, dict):
        return {name: fn(field, *(o[name] for o in others)) for name, field in batch.items()}
    if isinstance(batch, tuple):
        return tuple(fn(*matching) for matching in zip(batch, *others, strict=True))
    return fn(batch, *others)


def count_rows(batch: Batch) -> int:
    return fields_of(batch)[0].shape[0]


def take(batch: Batch, rows: Any) -> Batch:
    return each_field(lambda field: field[rows], batch)


def concatenate(batches: Sequence[Batch]) -> Batch:
    return each_field(lambda *fields: torch.cat(fields), *batches)


def row_width(batch: Batch) -> int:
    """The number of cells in one row."""
    return sum(math.prod(field.shape[1:]) for field in fields_of(batch))


def as_matrix(batch: Batch) -> Tensor:
    """All fields side by side, as (N, cells) in the widest dtype."""
    columns = [wide(field.unsqueeze(-1).flatten(1)) for field in fields_of(batch)]
    return columns[0] if len(columns) == 1 else torch.cat(columns, dim=1)


def work_dtype(batch: Batch) -> torch.dtype:
    """The dtype of the outputs for a batch of working tensors."""
    return functools.reduce(torch.promote_types, [field.dtype for field in fields_of(batch)])


def as_batch(data: Any) -> Batch:
    """Check the structure of in-memory data. Arrays are not copied, so a memmap stays on disk."""
    batch: Batch
    if isinstance(data, Mapping):
        batch = {name: as_field(field, f"field {name!r}") for name, field in data.items()}
        lengths = {name: field.shape[0] for name, field in batch.items()}
    elif isinstance(data, tuple):
        batch = tuple(as_field(field, f"field {i}") for i, field in enumerate(data))
        lengths = {i: field.shape[0] for i, field in enumerate(batch)}
    else:
        return as_field(data, "data")
    if not lengths:
        raise ValueError("expected at least one field of data; got none")
    first, *rest = lengths.values()
    if any(length != first for length in rest):
        raise ValueError(f"expected fields of the same length; got lengths {lengths}")
    return batch[0] if isinstance(batch, tuple) and len(batch) == 1 else batch


def unmasked(data: Any) -> Any:
    """NaN in the place of masked cells."""
    if isinstance(data, np.ma.MaskedArray):
        return np.ma.filled(data if data.dtype.kind in "fc" else data.astype(np.float64), np.nan)
    if not isinstance(data, MaskedTensor):
        return data
    cells, present = data.get_data().to_dense(), data.get_mask().to_dense()
    return (cells if cells.is_floating_point() else wide(cells)).masked_fill(~present, math.nan)


def as_field(data: Any, name: str) -> Any:
    """One field as a tensor, an array or sparse rows of real numbers."""
    data = data if type(data) is Tensor else unmasked(data)
    if isinstance(data, Tensor):
        field: Any = data if data.layout == torch.strided else from_torch(data)
    elif isinstance(data, SparseRows):
        field = data
    elif is_tabular(data):
        field = Table(data).numbers()
    elif hasattr(data, "tocsr"):
        field = from_scipy(data)
    elif isinstance(data, list | tuple | range) or hasattr(data, "__array__"):
        field = _numbers(data, name)
    else:
        raise TypeError(f"{name} must be a tensor, array, list or DataFrame; got {type(data)}")
    if field.is_complex() if isinstance(field, Tensor) else field.dtype.kind == "c":
        raise ValueError(f"{name} must hold real numbers; got complex ones")
    if field.ndim == 0:
        raise ValueError(f"expected {name} to have one entry for each row; got a single number")
    return field


def _numbers(data: Any, name: str) -> np.ndarray:
    if isinstance(data, list) and data and isinstance(data[0], np.ma.MaskedArray | MaskedTensor):
        data = [np.asarray(unmasked(row)) for row in data]
    try:
        array = np.asarray(data) if hasattr(data, "__array__") else np.array(data, np.float64)
        if array.dtype == object:  # whose cells may be vectors
            return np.array(array.tolist(), np.float64)
        return array if array.dtype.kind in "biufc" else array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers, in rows of one length: {error}") from None


def to_work(field: Any, device: torch.device | None = None) -> Tensor:
    """A field as a tensor to compute with: floats of at least 32 bits, all else the widest."""
    if not isinstance(field, Tensor):
        narrow = field.dtype.kind == "f" and field.dtype.itemsize <= 4
        dtype = np.float32 if narrow else np.float64
        shareable = (
            isinstance(field, SparseRows) or field.flags.writeable and min(field.strides) >= 0
        )
        field = torch.from_numpy((np.asarray if shareable else np.array)(field, dtype, order="C"))
    narrow = field.is_floating_point() and field.dtype != torch.float64
    return placed(field, device or field.device, torch.float32 if narrow else torch.float64)
