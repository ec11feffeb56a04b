"""Writing values into the gaps of a data frame, which keeps its library, columns and index."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from torchdhem.data.layout import Layout
from torchdhem.data.names import Names, level_of
from torchdhem.data.tables import Column, Table


def filled_table(
    data: Any, values: np.ndarray, gaps: np.ndarray, names: Names, layout: Layout
) -> Any:
    """A copy of a table, with those of its (N, D) values that were gaps, and levels for codes."""
    table, wanted = Table(data), names.columns.get("x") or ()
    by_name = wanted and set(wanted) <= set(table.labels)
    places = [*map(table.labels.index, wanted)] if by_name else range(len(table.labels))
    values, gaps = (
        a.reshape(len(a), len(places), a[:1].size // len(places)) for a in (values, gaps)
    )
    changes = {}
    for j, place in enumerate(places):
        if not gaps[:, j].any():
            continue
        cells = values[:, j]
        if cells.shape[1] > 1:  # a column of vectors
            changes[place] = _Change(cells.tolist(), np.any(gaps[:, j], 1), are_levels=False)
        elif layout.levels and layout.levels[j]:
            answers = _answers(table.column(place), names.levels.get(j), layout.levels[j])
            coded = [answers[code] for code in cells[:, 0].astype(int).tolist()]
            changes[place] = _Change(coded, gaps[:, j, 0], are_levels=True)
        else:
            changes[place] = _Change(cells[:, 0], gaps[:, j, 0], are_levels=False)
    is_pandas = nw.dependencies.is_pandas_like_dataframe(data)
    is_pandas = is_pandas or nw.dependencies.is_pandas_like_series(data)
    return _into_pandas(data, changes) if is_pandas else _into_other(table, changes)


class _Change(NamedTuple):
    cells: Any  # the whole new column
    gaps: Any
    are_levels: bool


def _answers(column: Column, levels: Sequence[Any] | None, count: int) -> list[Any]:
    """The answer that each code stands for, as the column itself would hold it."""
    held = {
        level_of(cell): cell for cell in (*set(column.cells.tolist()), *(column.categories or ()))
    }
    if levels is None:
        yes_or_no = count <= 2 and any(isinstance(cell, bool) for cell in held.values())
        return [False, True] if yes_or_no else list(range(count))
    words = any(isinstance(level, str) for level in levels)
    if words and held and not held.keys() & set(levels):  # it holds their codes
        return list(range(count))
    return [held.get(level, level) for level in levels]


def _into_pandas(data: Any, changes: dict[int, _Change]) -> Any:
    frame = data.copy() if hasattr(data, "columns") else data.to_frame()
    pandas = nw.get_native_namespace(nw.from_native(frame.iloc[:, :1]))
    for place, (cells, gaps, are_levels) in changes.items():
        old, new = frame.iloc[:, place], pandas.Series(cells, index=frame.index)
        dtype = old.dtype
        if dtype == "category" and are_levels:
            dtype = old.cat.add_categories(list(set(new[gaps]) - set(old.cat.categories))).dtype
        numbers = pandas.api.types.is_numeric_dtype(new)
        fits = numbers if dtype.kind == "f" else are_levels  # a mean is no integer
        frame.isetitem(place, new.astype(dtype) if fits else new)
    return frame if hasattr(data, "columns") else frame.iloc[:, 0].rename(data.name)


def _into_other(table: Table, changes: dict[int, _Change]) -> Any:
    frame = table.frame()
    for place, (cells, _, are_levels) in changes.items():
        name = frame.columns[place]
        new, dtype = nw.new_series(name, cells, backend=frame.implementation), frame.schema[name]
        fits = new.dtype.is_numeric() if dtype.is_float() else are_levels and dtype != nw.Unknown
        frame = frame.with_columns(new.cast(dtype) if fits else new)
    return (frame.get_column(frame.columns[0]) if table.is_series else frame).to_native()
