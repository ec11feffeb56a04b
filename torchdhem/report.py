"""Estimates as text."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from torch import Tensor

from torchdhem.data.names import Names
from torchdhem.models.base import LatentModel
from torchdhem.models.naming import axes_of, entry_names
from torchdhem.numerics import array
from torchdhem.ownership import ours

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
    if errors is None:
        return [
            line
            for name, value in estimates.items()
            for line in _named_lines(model, name, value, names) or _array_lines(name, value)
        ]
    shapes = {name: tuple(value.shape) for name, value in estimates.items()}
    if not isinstance(errors, Mapping) or shapes != {n: tuple(e.shape) for n, e in errors.items()}:
        raise ValueError(f"expected what standard_errors(model, data) gives, of shapes {shapes}")
    rows, slots = [("", "estimate", "std. error", "95% from", "to")], ours(model).slots()
    for name, value in estimates.items():
        domain, axes = slots[name].domain, axes_of(model, name, value.shape, names)
        ends = domain.interval(value, _Z * errors[name].to(value.device))
        shown = domain.distinct(value).nonzero().tolist()
        for index in map(tuple, itertools.islice(shown, _MOST_SHOWN)):
            cells = (f"{column[index].item():.5g}" for column in (value, errors[name], *ends))
            entry = ", ".join(entry_names(axes, index, names))
            rows.append((f"{name}[{entry}]" if index else name, *cells))  # type: ignore[arg-type]
        if len(shown) > _MOST_SHOWN:
            rows.append((f"... {len(shown) - _MOST_SHOWN} more", "", "", "", ""))
    return ["  " + line for line in table(rows)]


def _named_lines(model: LatentModel, name: str, value: Tensor, names: Names) -> list[str]:
    """A row for each named entry and a column for each component, if that is short enough."""
    axes = axes_of(model, name, value.shape, names)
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
