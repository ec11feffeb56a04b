"""The names of a model's columns and answers, by which tables are read."""

import re
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torchdhem.data.layout import Layout
from torchdhem.data.tables import Column, Table, is_tabular, paired, with_gaps
from torchdhem.errors import FitWarning

_CENSORING = {"event", "upper"}
_WEIGHT = "sample_weight"


@dataclass(frozen=True)
class Names:
    """Nothing in it is ever changed in place."""

    # By field, where a lone one is "x", and "" is a table whose columns are themselves fields.
    columns: Mapping[str, Sequence[str]] = field(default_factory=dict)
    levels: Mapping[int, Sequence[Any]] = field(default_factory=dict)  # by the item's position
    assigned: bool = False  # by hand, so that a fit to data without names keeps them

    def of(self, key: str) -> Sequence[str] | None:
        """The names of a field's columns, if they are more than pandas' numbers."""
        labels = self.columns.get(key)
        return labels if labels and not _numbered(labels) else None

    def explain(self, error: ValueError) -> None:
        """Add the column's name to an error that ends with its number."""
        place = re.search(r"row \d+, column (\d+)(?: of '(\w+)')?$", str(error))
        labels = place and self.of(place[2] or "x")
        if place and labels and int(place[1]) < len(labels):
            error.args = (f"{error} ({labels[int(place[1])]!r})",)


def _numbered(labels: Sequence[str]) -> bool:
    return all(label == str(j) for j, label in enumerate(labels))


class Matcher:
    """Turns the tables in a batch into arrays, in the order and the codes that `names` gives.

    Args:
        learns: whether columns and answers that have no names yet take them from the data.
        earlier: those of the fit before, which say what to take from a table.
        movable: the fields whose columns may take another order than they had then.
    """

    def __init__(
        self,
        names: Names,
        learns: bool = False,
        earlier: Names | None = None,
        movable: Sequence[str] = (),
    ) -> None:
        self.names, self.learns = names, learns
        self._earlier, self._movable = earlier or names, movable

    def read(self, data: Any, weight: Any, layout: Layout) -> tuple[Any, Any]:
        """The data and the weights that were given beside them, with their rows paired."""
        data, (weight,) = paired_rows(data, layout, sample_weight=weight)
        if isinstance(data, Mapping):
            return {key: self._field(str(key), data[key], layout) for key in data}, weight
        if isinstance(data, tuple):
            keys = ["x"] if len(data) == 1 else map(str, range(len(data)))
            return tuple(self._field(k, f, layout) for k, f in zip(keys, data, strict=True)), weight
        if layout.has_fields and is_tabular(data) and len((table := Table(data)).labels) > 1:
            return self._as_fields(table, layout), weight
        return self._field("x", data, layout), weight

    def _learn(self, key: str, labels: Sequence[str]) -> None:
        if self.learns and key not in self.names.columns:
            self.names = replace(self.names, columns={**self.names.columns, key: list(labels)})

    def _as_fields(self, table: Table, layout: Layout) -> dict[str, np.ndarray]:
        known = [*(layout.rows or ()), _WEIGHT]
        used = [label for label in table.labels if label in known]
        others = [label for label in table.labels if label not in known]
        if known[0] not in used:
            raise ValueError(
                f"expected columns from {known}, with {known[0]!r}; got {table.labels}"
            )
        if others and set(known) >= _CENSORING and not _CENSORING & set(used):
            raise ValueError(
                f"the table has neither 'event' nor 'upper', and one of {others} may be the "
                f"censoring; rename it, or pass only {used} if every unit failed"
            )
        self._learn("", [label for label in used if label != _WEIGHT])
        pairs = zip(used, _places(table, used), strict=True)
        return {label: table.column(j).numbers() for label, j in pairs}

    def _field(self, key: str, data: Any, layout: Layout) -> Any:
        levels = layout.levels if key == "x" else None
        if not is_tabular(data):
            words = _words(data) if levels else None
            self._learn(key, [])
            return data if words is None else np.column_stack(self._coded(words, levels or ()))
        table = Table(data)
        if key in (_WEIGHT, "label") or table.is_series and key != "x":
            return table.numbers()
        self._learn(key, self._chosen(key, table, layout))
        places = self._matched(table, self.names.columns.get(key))
        if levels is None:
            return table.numbers(places)
        return table.stacked(self._coded([table.column(j) for j in places], levels))

    def _chosen(self, key: str, table: Table, layout: Layout) -> Sequence[str]:
        """The columns of a new fit."""
        if layout.columns:
            return layout.columns
        labels, before = table.labels, self._earlier.columns.get(key)
        if before and set(before) <= set(labels):
            wider = len(labels) > len(before)
            if self._earlier.assigned or (layout.rows if wider else key not in self._movable):
                return before
        return labels if len(set(labels)) == len(labels) and labels != [""] else []

    def _matched(self, table: Table, wanted: Sequence[str] | None) -> Sequence[int]:
        everything, present = range(len(table.labels)), set(table.labels)
        if not wanted or table.is_series:
            return everything
        lacking = [label for label in wanted if label not in present]
        if not lacking:
            return _places(table, wanted)
        if _numbered(wanted):
            return everything
        if len(lacking) < len(wanted):
            raise ValueError(
                f"the table lacks the model's columns {_brief(lacking)}; "
                f"it has {_brief(table.labels)}"
            )
        warnings.warn(
            f"the table has none of the model's columns {_brief(wanted)}, so its columns "
            f"{_brief(table.labels)} are taken by position",
            FitWarning,
            stacklevel=2,
        )
        return everything

    def _coded(self, columns: list[Column], levels: Sequence[int]) -> list[np.ndarray]:
        if len(columns) == len(levels):
            return [self._codes(j, columns[j], count) for j, count in enumerate(levels)]
        if any(column.has_words for column in columns):
            raise ValueError(
                f"expected answers with {len(levels)} columns; got {len(columns)}: "
                f"{_brief([column.label for column in columns])}"
            )
        return [column.numbers() for column in columns]

    def _codes(self, j: int, column: Column, count: int) -> np.ndarray:
        """Plain numbers are codes already, unless the item's levels are known to be numbers."""
        if count == 0:
            return column.numbers()
        known = list(self.names.levels.get(j, ()))
        numeric_levels = known and not any(isinstance(level, str) for level in known)
        if not (numeric_levels or column.categories is not None or column.has_words):
            return column.numbers()
        answers = [level_of(cell) for cell in column.cells.tolist()]
        seen, declared = set(answers), [level_of(level) for level in column.categories or ()]
        if not numeric_levels and {*seen, *declared} <= set(range(count)):
            return column.numbers()
        if self.learns and not seen <= set(known):
            known = self._more_levels(j, column.label, seen, declared, count)
        code = {level: i for i, level in enumerate(known)}
        if not seen <= code.keys():
            first = next(i for i, answer in enumerate(answers) if answer not in code)
            expected = (
                f"one of {_brief(known)}" if known else "codes, as it was not fitted to words"
            )
            raise ValueError(
                f"the model's answers in column {column.label!r} are {expected}; "
                f"got {answers[first]!r} at row {np.flatnonzero(~column.absent)[first]}"
            )
        return with_gaps(np.array([code[answer] for answer in answers], float), column.absent)

    def _more_levels(
        self, j: int, label: str, seen: set[Any], declared: list[Any], count: int
    ) -> list[Any]:
        """A categorical's own order, or else the sorted one, after the levels that are known."""
        before = self._earlier.levels.get(j, ())
        fresh = declared if len(declared) <= count else [x for x in declared if x in seen]
        fresh = fresh or (list(before) if seen <= set(before) else [])
        fresh += ordered_levels(seen)
        levels = list(dict.fromkeys([*self.names.levels.get(j, ()), *fresh]))
        if len(levels) > count:
            raise ValueError(
                f"n_levels allows {count} answers in column {label!r}; "
                f"got {len(levels)}: {_brief(levels)}"
            )
        self.names = replace(self.names, levels={**self.names.levels, j: levels})
        return levels


def paired_rows(data: Any, layout: Layout, **beside: Any) -> tuple[Any, list[Any]]:
    """A batch and the columns that were given beside it, in the order of its main field's rows."""
    if isinstance(data, Mapping):
        fields = {key: data[key] for key in layout.rows or () if key in data} | dict(data)
    else:
        fields = dict(enumerate(data)) if isinstance(data, tuple) else {"data": data}
    fields = paired(fields | {f"{key}=": x for key, x in beside.items() if x is not None})
    columns = [fields.pop(f"{key}=", None) for key in beside]
    if isinstance(data, Mapping):
        return {key: fields[key] for key in data}, columns
    return tuple(fields.values()) if isinstance(data, tuple) else fields["data"], columns


def level_of(answer: Any) -> Any:
    """In a form that can be saved: an interval or a date goes by its text."""
    return answer if isinstance(answer, str | int | float) else str(answer)


def ordered_levels(seen: set[Any]) -> list[Any]:
    return sorted(seen, key=lambda level: (isinstance(level, str), level))


def _words(data: Any) -> list[Column] | None:
    """The columns of an array or list of rows, if it has text that is not numbers."""
    if not (isinstance(data, list) or isinstance(data, np.ndarray) and data.dtype.kind in "OU"):
        return None
    try:
        np.array(data, np.float64)
    except (TypeError, ValueError):
        cells = np.array(data.tolist() if isinstance(data, np.ndarray) else data, object)
        if cells.ndim == 2:
            absent = np.vectorize(lambda cell: cell is None or cell != cell, [bool])(cells)
            return [Column(str(j), cells[~gaps, j], gaps) for j, gaps in enumerate(absent.T)]
    return None


def _places(table: Table, labels: Sequence[str]) -> list[int]:
    counts, place = Counter(table.labels), {label: j for j, label in enumerate(table.labels)}
    if repeated := [label for label in labels if counts[label] > 1]:
        raise ValueError(f"the table has several columns named {repeated[0]!r}")
    return [place[label] for label in labels]


def _brief(items: Sequence[Any], most: int = 12) -> str:
    return str(list(items[:most])) + (f" and {len(items) - most} more" if len(items) > most else "")
