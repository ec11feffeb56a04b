"""Data frames and series of any library, through narwhals."""

import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from torch import Tensor

_PLAIN = (Tensor, np.ndarray, list, tuple, dict, range, int, float)
_NOT_NUMBERS = (str, bytes, np.datetime64, np.timedelta64)  # which `float` might take
_MIXED = " (JointMixture.for_table models numbers and categories together)"


class Column(NamedTuple):
    """The cells of one column that hold something, and a mask of the rows that are `absent`."""

    label: str
    cells: np.ndarray
    absent: np.ndarray
    categories: Sequence[Any] | None = None  # of a categorical; empty if their order is chance

    @classmethod
    def of(cls, series: nw.Series[Any], label: str) -> "Column":
        dtype, categories = series.dtype, None
        if dtype == nw.Int128:  # which NumPy lacks
            series = series.cast(nw.Float64)
        elif dtype in (nw.Categorical, nw.Enum):
            ordered = getattr(getattr(series.to_native(), "type", None), "ordered", False)
            declared = ordered or dtype == nw.Enum or series.implementation.is_pandas_like()
            categories = series.cat.get_categories().to_list() if declared else []
        absent = series.is_null().to_numpy()
        present = series.drop_nulls() if absent.any() else series
        return cls(label, present.to_numpy(), absent, categories)

    @property
    def has_words(self) -> bool:
        return self.cells.dtype.kind in "OU" and any(isinstance(c, str) for c in self.cells)

    def numbers(self) -> np.ndarray:
        """(N,), or (N, D) for a column of vectors, with NaN where a cell is absent."""
        cells, problem = self.cells, ""
        if cells.dtype.kind not in "biufc":
            text = next((cell for cell in cells if isinstance(cell, _NOT_NUMBERS)), None)
            problem = "" if text is None else f"got text or dates, such as {str(text)!r}"
            problem += _MIXED if isinstance(text, str) else ""
            try:
                vectors = len(cells) and getattr(cells[0], "ndim", 0)
                stack = np.stack(list(cells)) if vectors else np.array(cells.tolist(), np.float64)
                cells = stack if stack.dtype.kind in "biufc" else stack.astype(np.float64)
            except (TypeError, ValueError) as error:
                problem = problem or str(error)
        if problem:
            raise ValueError(
                f"column {self.label!r} must hold numbers, or vectors of one length; {problem}"
            )
        return with_gaps(cells, self.absent)


def with_gaps(present: np.ndarray, absent: np.ndarray) -> np.ndarray:
    """The present cells, spread out so that NaN is in the place of each absent one."""
    if len(present) == len(absent):
        return present
    dtype = present.dtype if present.dtype.kind in "fc" else np.float64
    cells = np.full((len(absent), *present.shape[1:]), np.nan, dtype)
    cells[~absent] = present
    return cells


class Table:
    """A frame, or a series as one column. A column is read only when it is asked for."""

    def __init__(self, data: Any) -> None:
        arrow = sys.modules.get("pyarrow")
        if arrow and isinstance(data, arrow.RecordBatch | arrow.Array):
            data = arrow.chunked_array([data]) if hasattr(data, "type") else arrow.table(data)
        self.is_series = not hasattr(data, "columns")
        if self.is_series:
            self._data = nw.from_native(data, series_only=True)
            self.labels = ["" if self._data.name is None else str(self._data.name)]
            return
        is_arrow = arrow and isinstance(data, arrow.Table)
        self._keys = list(data.column_names if is_arrow else data.columns)
        self.labels = [str(key) for key in self._keys]
        if len(set(self._keys)) < len(self._keys):  # which narwhals refuses
            keys = self._keys = [str(j) for j in range(len(self._keys))]
            data = data.rename_columns(keys) if is_arrow else data.set_axis(keys, axis=1)
        self._data = nw.from_native(data, eager_only=True)

    def __len__(self) -> int:
        return len(self._data)

    def frame(self) -> nw.DataFrame[Any]:
        return self._data.to_frame() if self.is_series else self._data

    def column(self, j: int) -> Column:
        series = self._data if self.is_series else self._data.get_column(self._keys[j])
        return Column.of(series, self.labels[j])

    def numbers(self, places: Sequence[int] | None = None) -> np.ndarray:
        """Those columns side by side, and by default all."""
        places = range(len(self.labels)) if places is None else places
        return self.stacked([self.column(j).numbers() for j in places])

    def stacked(self, columns: list[np.ndarray]) -> np.ndarray:
        if len(columns) == 1 and (self.is_series or columns[0].ndim > 1):
            return columns[0]
        return np.column_stack(columns) if columns else np.empty((len(self), 0))


def is_tabular(data: Any) -> bool:
    """Whether this is a frame or a series. Tensors and arrays are told apart at once."""
    if isinstance(data, _PLAIN):
        return False
    arrow = sys.modules.get("pyarrow")
    if arrow and isinstance(data, arrow.RecordBatch | arrow.Array):
        return True
    if nw.dependencies.is_polars_lazyframe(data):
        raise TypeError("a lazy frame has no rows yet; collect it first")
    return nw.dependencies.is_into_dataframe(data) or nw.dependencies.is_into_series(data)


def paired(fields: Mapping[Any, Any]) -> dict[Any, Any]:
    """The fields, with the rows of pandas objects in the order of the first one's index."""
    pandas = nw.dependencies.is_pandas_like_dataframe, nw.dependencies.is_pandas_like_series
    indexes = {k: f.index for k, f in fields.items() if any(test(f) for test in pandas)}
    main, result = next(iter(indexes), None), dict(fields)
    for key, index in indexes.items():
        wanted = indexes[main]
        if len(index) != len(wanted) or index.equals(wanted):  # lengths are checked later
            continue
        which, shared = f"the indexes of {main!r} and {key!r}", wanted.isin(index)
        if not shared.any():
            message = f"{which} have no label in common, so their rows are paired by position"
            warnings.warn(message, stacklevel=2)
            continue
        if not (shared.all() and index.is_unique and wanted.is_unique):
            why = "have different labels" if not shared.all() else "differ, and repeat labels"
        elif len(indexes) < len(fields):
            why = "are in different orders, and another field has no index"
        else:
            result[key] = fields[key].iloc[index.get_indexer(wanted)]
            continue
        raise ValueError(
            f"{which} {why}, so their rows cannot be paired; give them one index, or call "
            "to_numpy() to pair them by position"
        )
    return result
