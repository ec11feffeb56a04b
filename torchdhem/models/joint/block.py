"""One block of a joint mixture, and the way from the whole's rows, θ and survey to its own.

A block keeps its family's meaning: its log-joint and its Q include the log of the weights. So a sum
over B blocks counts that B times, and the whole takes B − 1 of them away again.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchdhem.data.fields import Batch
from torchdhem.data.labelled import split_label, with_label
from torchdhem.data.sampling import Sample
from torchdhem.data.survey import Survey
from torchdhem.models.base import LatentModel, fillable
from torchdhem.models.columns import chosen, listed
from torchdhem.numerics import wide
from torchdhem.ownership import ours
from torchdhem.parameters.domains import Simplex
from torchdhem.parameters.theta import Theta

T = TypeVar("T")
Form = Sequence[int] | Sequence[str]  # the shape of a row, or the field that each column is


class Block(NamedTuple):
    name: str
    model: LatentModel
    places: list[int]  # among the whole's columns
    form: Form

    @property
    def fields(self) -> list[str]:
        return [field for field in self.form if isinstance(field, str)]

    @property
    def takes_gaps(self) -> bool:
        """Whether it has a `marginal` and an `impute`."""
        return any(fillable(self.model))

    def cells(self, x: Tensor) -> Tensor:
        """Its columns of (..., D) rows, as a view where they lie together."""
        first, count = self.places[0], len(self.places)
        together = self.places == list(range(first, first + count))
        return x.narrow(-1, first, count) if together else chosen(x, self.places, -1)

    def rows(self, x: Tensor) -> Batch:
        """Those of (N, D) rows, in its family's standard form."""
        cells = self.cells(x)
        if self.fields:
            return self.model.read_batch(dict(zip(self.fields, cells.unbind(1), strict=True)))
        return self.model.read_batch(cells.reshape(len(x), *map(int, self.form)))

    def given(self, columns: Sequence[T]) -> Any:
        """Its columns, by these names or positions, as `JointMixture` takes them."""
        if self.fields:
            return dict(zip(self.fields, columns, strict=True))
        return list(columns) if self.form or ours(self.model).layout().rows else columns[0]

    def own(self, values: Mapping[str, T]) -> dict[str, T]:
        """Its part of the whole's parameters or statistics, under its own names."""
        prefix = f"{self.name}."
        mine = (name for name in values if name == "weights" or name.startswith(prefix))
        return {name.removeprefix(prefix): values[name] for name in mine}

    def named(self, values: Mapping[str, T]) -> dict[str, T]:
        """The way back."""
        return {full_name(self.name, name): value for name, value in values.items()}

    def theta(self, whole: Theta) -> Theta:
        def split() -> Theta:
            raw = whole.raw and {
                n: whole.raw[full_name(self.name, n)] for n in ours(self.model).slots()
            }
            return Theta(self.own(whole), raw, whole.batch)

        return whole.derived(("block", self.name), split)

    def survey(self, whole: Survey) -> Survey:
        """Its tally is estimated from the sample."""
        (x, weight, complete), reserve = whole.sample, whole.reserve
        sample = Sample.of(with_label(self.rows(x), whole.sample.label), weight, complete)
        x, label = split_label(reserve.rows.batch)
        kept = reserve.rows._replace(batch=with_label(self.rows(x), label))
        tally = ours(self.model).layout().tally
        share = float(weight @ wide(tally(sample.batch)) / weight.sum()) if tally else 0.0
        reserve = reserve._replace(rows=kept)
        return replace(whole, sample=sample, reserve=reserve, tally=share * whole.rows)


def full_name(block: str, name: str) -> str:
    return name if name == "weights" else f"{block}.{name}"


def surplus(weights: Tensor, blocks: int) -> Tensor:
    """What a sum of so many blocks' log-joints has too much, (..., K). It is finite."""
    return (blocks - 1) * weights.clamp_min(torch.finfo(weights.dtype).tiny).log()


def components_of(name: str, model: object) -> int:
    """How many a model has, if it can be a block."""
    if not isinstance(model, LatentModel):
        raise TypeError(f"block {name!r} must be a LatentModel; got {type(model).__name__}")
    if not isinstance(model._domains.get("weights"), Simplex) or model.weights.ndim != 1:
        raise ValueError(
            f"block {name!r} needs mixing `weights` to share, and {type(model).__name__} has none"
        )
    return len(model.weights)


def columns_in(given: Any) -> list[str | int]:
    return listed(given.values() if isinstance(given, Mapping) else given)


def form_of(name: str, model: LatentModel, given: Any) -> Form:
    """How a model takes the columns that it was given."""
    rows, family, columns = ours(model).layout().rows, type(model).__name__, columns_in(given)
    if rows is None:
        return [] if isinstance(given, str | Integral) else [len(columns)]
    if len(rows) == 1:
        (shape,) = rows.values()
        if math.prod(shape) != len(columns):
            raise ValueError(
                f"block {name!r} is a {family} of {math.prod(shape)} columns; got {columns}"
            )
        return list(shape)
    if any(rows.values()):
        raise ValueError(f"block {name!r} is a {family}, whose covariates a block cannot have")
    in_order = [c if c in rows else field for c, field in zip(columns, rows, strict=False)]
    fields = [str(field) for field in (given if isinstance(given, Mapping) else in_order)]
    if len(set(fields) & set(rows)) < len(columns):
        raise ValueError(f"block {name!r} takes a column for some of {list(rows)}; got {given}")
    return fields
