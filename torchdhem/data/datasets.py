"""A torch `Dataset`, whose items are rows."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, TensorDataset

from torchdhem.data.fields import as_batch, row_width, unmasked
from torchdhem.data.layout import Layout

_HELD_CELLS = 2**24  # up to which the rows are fetched once, since each fetch is a Python call
_BATCH_CELLS = 2**18  # in a batch of a larger one: about what the cores' caches hold


def _collated(items: list[Any]) -> Any:
    first = items[0]
    if isinstance(first, Mapping):
        return {name: _collated([item[name] for item in items]) for name in first}
    if isinstance(first, tuple) or isinstance(first, list) and np.ndim(first[0]) > 0:
        return tuple(_collated(list(field)) for field in zip(*items, strict=True))
    if not hasattr(first, "shape"):
        return items
    if shapes := {tuple(item.shape) for item in items} - {tuple(first.shape)}:
        raise ValueError(f"expected rows of one shape; got {tuple(first.shape)} and {min(shapes)}")
    return (torch.stack if isinstance(first, Tensor) else np.stack)([*map(unmasked, items)])


def _own(item: Any) -> Any:
    """A copy, since a data set may write every item to one buffer."""
    if isinstance(item, Mapping):
        return {name: _own(field) for name, field in item.items()}
    if isinstance(item, tuple | list):
        return (tuple if isinstance(item, tuple) else list)(map(_own, item))
    if isinstance(item, Tensor):
        return item.clone()
    return item.copy() if isinstance(item, np.ndarray) else item


def _batches(rows: Iterator[Any], first: Any) -> Iterator[Any]:
    size = max(_BATCH_CELLS // max(row_width(as_batch(_collated([first]))), 1), 1)
    rows = map(_own, itertools.chain([first], rows))
    while items := list(itertools.islice(rows, size)):
        yield _collated(items)


class _Stream:
    def __init__(self, dataset: Any) -> None:
        self.dataset = dataset

    def __iter__(self) -> Iterator[Any]:
        rows = (self.dataset[i] for i in range(len(self.dataset)))
        return _batches(rows, next(rows))


def rows_of(dataset: Any) -> Any:
    """A map-style data set as one batch if it is small, or as a stream. Other data as they are."""
    if not isinstance(dataset, Dataset) or isinstance(dataset, Iterable):
        return dataset
    if type(dataset) is TensorDataset:
        return dataset.tensors
    if not hasattr(dataset, "__len__"):
        raise TypeError(f"{type(dataset).__name__} must define __len__, or be an IterableDataset")
    if (count := len(dataset)) == 0:
        return []
    if count * row_width(as_batch(_collated([dataset[0]]))) > _HELD_CELLS:
        return _Stream(dataset)
    return _collated([_own(dataset[i]) for i in range(count)])


def in_batches(dataset: Any, layout: Layout) -> Iterator[Any]:
    """The items of an `IterableDataset`, collated if a family can tell that they are rows."""
    items = iter(dataset)
    for first in items:
        name, row = next(iter((layout.rows or {"x": ()}).items()))
        main: Any = first.get(name) if isinstance(first, Mapping) else first
        main = main[0] if isinstance(main, tuple | list) and len(main) == 1 else main
        axes = len(main.shape) if hasattr(main, "shape") else np.ndim(main) if layout.rows else 1
        is_row = main is not None and axes <= len(row) - (row == (1,))
        yield from _batches(items, first) if is_row else itertools.chain([first], items)
