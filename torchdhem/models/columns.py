"""Choosing some of a model's columns, by name or by position."""

import math
from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.distributions import MixtureSameFamily

from torchdhem.data.checks import matrix, require_finite
from torchdhem.data.fields import as_field, to_work
from torchdhem.data.layout import Layout
from torchdhem.data.names import Matcher, Names
from torchdhem.numerics import full_precision, placed
from torchdhem.ownership import ours

if TYPE_CHECKING:
    from torchdhem.models.base import LatentModel


def listed(columns: Any) -> list[str | int]:
    """One column or several, as a list of names and positions."""
    columns = columns.tolist() if hasattr(columns, "tolist") else columns
    several = isinstance(columns, Iterable) and not isinstance(columns, str)
    given = list(columns) if several else [columns]
    if not all(isinstance(c, str | Integral) and not isinstance(c, bool) for c in given):
        raise TypeError(f"columns must be names or positions; got {columns!r}")
    return [str(c) if isinstance(c, str) else int(c) for c in given]


def chosen(value: Tensor, places: list[int], *axes: int) -> Tensor:
    """The entries in these places along each of the axes, without a wait for the device."""
    index = placed(torch.tensor(places, device="cpu"), value.device)
    for axis in axes:
        value = value.index_select(axis, index)
    return value


def count_columns(model: "LatentModel") -> int:
    return math.prod(next(iter((ours(model).layout().rows or {"x": ()}).values())))


def places_of(model: "LatentModel", columns: Any) -> list[int]:
    """Their positions. A negative one counts from the end."""
    d, names, places = count_columns(model), ours(model).feature_names or [], []
    for column in listed(columns):
        if not (column in names if isinstance(column, str) else -d <= column < d):
            known = f", or names from {names}" if names else " (the model has no feature_names)"
            raise ValueError(f"columns must be positions from 0 to {d - 1}{known}; got {column!r}")
        places.append(names.index(column) if isinstance(column, str) else column % d)
    if not places or len(set(places)) < len(places):
        raise ValueError(f"expected at least 1 column, and none twice; got {columns!r}")
    return places


def names_at(names: Names, places: Sequence[int]) -> Names:
    """The names and levels of the columns in these places."""
    labels = names.columns.get("x")
    columns = {"x": [labels[j] for j in places]} if labels else {}
    levels = {i: names.levels[j] for i, j in enumerate(places) if j in names.levels}
    return Names(columns, levels, assigned=bool(columns))


def marginal_of(model: "LatentModel", places: list[int]) -> "LatentModel":
    small, values = ours(model)._marginal(places)
    small.to(model.device, next(model.parameters()).dtype).assign(**values)
    ours(small)._table_names = names_at(ours(model)._table_names, places)
    return small


def conditional_of(model: "LatentModel", values: Any, given: list[int]) -> MixtureSameFamily:
    rest = [j for j in range(count_columns(model)) if j not in given]
    if not rest:
        raise ValueError("every column is given, so none is left to have a distribution")
    matcher = Matcher(names_at(ours(model)._table_names, given))
    cells, _ = matcher.read(values, None, Layout(rows={"x": (len(given),)}))
    x: Tensor = matrix(to_work(as_field(cells, "values")), len(given), "values")
    require_finite(x.detach(), 0, hint=" (leave a column that is not known out of a marginal)")
    with full_precision(model.device):
        return ours(model)._conditional(placed(x, model.device), given, rest)
