"""Estimates as text."""

import importlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchdhem.data.names import Names
from torchdhem.models.base import LatentModel
from torchdhem.models.limits import RESTING
from torchdhem.models.naming import Axes, axes_of, entry_names
from torchdhem.numerics import array
from torchdhem.ownership import ours
from torchdhem.parameters.domains import Between

_Z = 1.959964  # the normal quantile of a 95% interval
_MOST_SHOWN = 40  # entries of one parameter
_MOST_ACROSS = 10  # components, side by side in a line


def table(rows: Sequence[Sequence[str]], text_columns: Sequence[int] = (0,)) -> list[str]:
    """Aligned lines: text to the left, and numbers to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    sides = ["<" if i in text_columns else ">" for i in range(len(widths))]
    return ["  ".join(map("{:{}{}}".format, row, sides, widths)).rstrip() for row in rows]


def parameter_lines(
    model: LatentModel,
    estimates: Mapping[str, Tensor],
    errors: Mapping[str, Tensor] | None,
    names: Names,
) -> list[str]:
    """Each parameter as an array or, with standard errors, as rows of a table."""
    return [*_value_lines(model, estimates, errors, names), *_limit_lines(model, estimates)]


def _limit_lines(model: LatentModel, estimates: Mapping[str, Tensor]) -> Iterator[str]:
    """An upper limit that stands for infinity is worth no warning, but is no estimate either."""
    for name, (_, domain) in ours(model).slots().items():
        if isinstance(domain, Between):
            high = domain.low + domain.length
            if entries := (estimates[name].flatten() * RESTING > high).nonzero()[:, 0].tolist():
                yield f"  {name}{entries}: at the limit of {high:g}, which stands for any more"


def _value_lines(
    model: LatentModel,
    estimates: Mapping[str, Tensor],
    errors: Mapping[str, Tensor] | None,
    names: Names,
) -> list[str]:
    if errors is None:
        return [
            line
            for name, value in estimates.items()
            for line in _named_lines(model, name, value, names) or _array_lines(name, value)
        ]
    rows = [["", "estimate", "std. error", "95% from", "to"]]
    for entries in _each_parameter(model, estimates, errors, names):
        for label, figures in zip(entries.labels(_MOST_SHOWN), entries.figures, strict=False):
            rows.append([label, *(f"{figure:.5g}" for figure in figures)])
        if len(entries.figures) > _MOST_SHOWN:
            rows.append([f"... {len(entries.figures) - _MOST_SHOWN} more", "", "", "", ""])
    return ["  " + line for line in table(rows)]


class _Entries(NamedTuple):
    """The distinct entries of one parameter."""

    name: str
    axes: Axes
    names: Names
    indexes: np.ndarray  # (entries, axes)
    figures: np.ndarray  # the estimate and, with errors, that and the ends of its interval

    def words(self, most: int | None = None) -> list[list[str]]:
        return [entry_names(self.axes, index, self.names) for index in self.indexes[:most].tolist()]

    def labels(self, most: int | None = None) -> list[str]:
        return [f"{self.name}[{', '.join(own)}]" if own else self.name for own in self.words(most)]


def _each_parameter(
    model: LatentModel,
    estimates: Mapping[str, Tensor],
    errors: Mapping[str, Tensor] | None,
    names: Names,
) -> Iterator[_Entries]:
    shapes = {name: tuple(value.shape) for name, value in estimates.items()}
    given = isinstance(errors, Mapping) and {n: tuple(e.shape) for n, e in errors.items()}
    if errors is not None and given != shapes:
        raise ValueError(f"expected what standard_errors(model, data) gives, of shapes {shapes}")
    slots = ours(model).slots()
    for name, value in estimates.items():
        domain, columns = slots[name].domain, [value := value.cpu()]
        if errors is not None:
            columns += [errors[name].cpu(), *domain.interval(value, _Z * errors[name].cpu())]
        distinct, axes = domain.distinct(value), axes_of(model, name, value.shape, names)
        figures = np.stack([array(column[distinct]) for column in columns], axis=1)
        own = ours(model)._holder(name, names)[2]
        yield _Entries(name, axes, own, distinct.nonzero().numpy(), figures)


def parameter_frame(
    model: LatentModel,
    estimates: Mapping[str, Tensor],
    errors: Mapping[str, Tensor] | None,
    names: Names,
) -> Any:
    """What `FitResult.to_frame` returns."""
    pandas, rows, labels = import_pandas(), [], []
    for entries in _each_parameter(model, estimates, errors, names):
        own = entries.name in model.component_parameters or entries.name == "weights"
        first = int(own and bool(entries.axes))
        labels += entries.labels()
        for words, figures in zip(entries.words(), entries.figures.tolist(), strict=True):
            component = int(words[0]) if first else None
            rows.append([entries.name, component, ", ".join(words[first:]), *figures])
    columns = ["parameter", "component", "entry", "estimate", "std_error", "low", "high"]
    frame = pandas.DataFrame(rows, pandas.Index(labels, name="name"), columns[: len(rows[0])])
    return frame.astype({"component": "Int64"})


def import_pandas() -> Any:
    try:
        return importlib.import_module("pandas")
    except ImportError as error:
        raise ImportError("to_frame needs pandas: pip install pandas") from error


def _named_lines(model: LatentModel, name: str, value: Tensor, names: Names) -> list[str]:
    """A row for each named entry and a column for each component, if that is short enough."""
    axes, names = axes_of(model, name, value.shape, names), ours(model)._holder(name, names)[2]
    if not (any(axes) or names.levels and value.ndim == 3):
        return []
    across, value = int(value.ndim > 1 and not axes[0]), value.cpu()
    distinct = ours(model).slots()[name].domain.distinct(value)
    shown = distinct[0] if across else distinct
    if shown.sum() > _MOST_SHOWN or across and len(value) > _MOST_ACROSS:
        return []
    rows = [[name, *(map(str, range(len(value))) if across else [""])]]
    for index in shown.nonzero().tolist():
        entry = entry_names(axes, [0] * across + index, names)[across:]
        cells = value[..., *index].reshape(-1).tolist()
        rows.append(["  " + ", ".join(entry), *(f"{cell:.4g}" for cell in cells)])
    return ["  " + line for line in table(rows)]


def _array_lines(name: str, value: Tensor) -> list[str]:
    if value.numel() > _MOST_SHOWN:
        text = f"shape {tuple(value.shape)}, from {value.min():.4g} to {value.max():.4g}"
    else:
        entries = array(value)
        width = max((len(f"{x:.4g}") for x in entries.flat), default=0)
        text = np.array2string(entries, 80, formatter={"float": lambda x: f"{x:{width}.4g}"})
    first, *rest = filter(None, text.splitlines())
    return [f"  {name:<15} {first}", *(" " * 18 + line for line in rest)]
