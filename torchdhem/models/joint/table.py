"""Sorting a table's columns into numbers and answers."""

from typing import Any, NamedTuple

import numpy as np

from torchdhem.data.names import level_of, ordered_levels
from torchdhem.data.tables import Column, Table, is_tabular

_FEW_LEVELS, _MOST_LEVELS = 10, 1000  # always taken; never, since a pass costs the most of any item


class Kinds(NamedTuple):
    labels: list[str]
    levels: dict[int, list[Any]]  # by the position of each column of answers


def kinds_of(frame: Any) -> Kinds:
    if not is_tabular(frame):
        raise TypeError(f"for_table needs a pandas, polars or Arrow table; got {type(frame)}")
    table = Table(frame)
    if not (table.labels and len(table)):
        raise ValueError(f"expected rows and columns; got {len(table)} and {len(table.labels)}")
    found = {j: _levels(table.column(j)) for j in range(len(table.labels))}
    return Kinds(table.labels, {j: levels for j, levels in found.items() if levels})


def _levels(column: Column) -> list[Any]:
    """Its answers in the order of their codes, or none for a column of numbers."""
    cells, refusal = column.cells, f"column {column.label!r} cannot be modelled"
    truths = all(isinstance(cell, bool | np.bool_) for cell in cells)
    if len(cells) and (truths or column.categories is not None or column.has_words):
        try:
            seen = {level_of(cell) for cell in set(cells.tolist())}
        except TypeError:
            raise ValueError(f"{refusal}: it mixes text with lists or the like") from None
        if len(seen) > min(max(len(cells) / 2, _FEW_LEVELS), _MOST_LEVELS):
            raise ValueError(
                f"{refusal}: it has {len(seen):,} different values in {len(cells):,} rows, like "
                "free text or an identifier; drop it, or merge its rare values"
            )
        declared = [level for level in map(level_of, column.categories or ()) if level in seen]
        return declared or ordered_levels(seen)
    try:
        numbers = column.numbers()
    except ValueError:
        numbers = None
    if numbers is None or numbers.ndim > 1 or numbers.dtype.kind == "c":
        raise ValueError(
            f"{refusal}: it holds values such as {str(cells[0])[:40]!r}, which are neither real "
            "numbers nor answers; drop it, or turn it into numbers"
        )
    if np.isnan(numbers).all():
        raise ValueError(f"{refusal}: every cell of it is missing")
    return []
