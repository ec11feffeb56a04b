"""Checks of a batch's form and values, whose errors say where the fault is."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdhem.data.fields import Batch

Describe = Callable[[list[int], float], str]  # the message for a cell's position and value


class _Check(NamedTuple):
    """What a check found, still on the device."""

    failed: Tensor
    first: Tensor  # the flat index of the first bad cell
    value: Tensor
    shape: torch.Size
    describe: Describe

    def error(self) -> ValueError:
        position = [int(i) for i in np.unravel_index(int(self.first), self.shape)]
        return ValueError(self.describe(position, self.value.item()))


_deferred: ContextVar[list[_Check] | None] = ContextVar("deferred checks", default=None)
_columns: ContextVar[tuple[Sequence[int], Sequence[str]]] = ContextVar("columns", default=((), ()))


@contextmanager
def deferred_checks() -> Iterator[None]:
    """Checks of values on a device wait for it once, at the end, and the first to fail raises."""
    checks: list[_Check] = []
    token = _deferred.set(checks)
    try:
        yield
    except Exception:  # whose cause may be a bad value that was let through
        _settle(checks)
        raise
    finally:
        _deferred.reset(token)
    _settle(checks)


@contextmanager
def in_columns(places: Sequence[int], fields: Sequence[str]) -> Iterator[None]:
    """The cells that are checked, or else the fields, are these columns of the user's data."""
    token = _columns.set((places, fields))
    try:
        yield
    finally:
        _columns.reset(token)


def _settle(checks: list[_Check]) -> None:
    if checks:
        failed = torch.stack([check.failed.to(checks[0].failed.device) for check in checks])
        for i in failed.cpu().nonzero()[:1, 0].tolist():
            raise checks[i].error()


def refuse_first(bad: Tensor, values: Tensor, describe: Describe) -> None:
    """Raise a ValueError for the first cell of `values` that `bad` marks, if there is one."""
    waiting = None if bad.is_cpu else _deferred.get()
    if bad.numel() == 0 or waiting is None and not bad.any():
        return
    failed, first = bad.flatten().byte().max(0, keepdim=True)
    check = _Check(failed[0], first, values.flatten().index_select(0, first), bad.shape, describe)
    if waiting is None:
        raise check.error()
    waiting.append(check)


def refuse(bad: Tensor, values: Tensor, first_row: int, rule: str, field: str = "") -> None:
    """The same, with a message that gives the rule, the value and its place."""
    places, fields = _columns.get()
    own = fields.index(field) if field in fields else 0
    field = "" if places else field

    def describe(position: list[int], value: float) -> str:
        row, *rest = position
        if places:
            rest = [places[int(np.ravel_multi_index(rest, bad.shape[1:])) if rest else own]]
        where = f"row {first_row + row}" + (f", column {', '.join(map(str, rest))}" if rest else "")
        shown = "NaN" if value != value else f"{value:.15g}"
        return f"{rule}; got {shown} at {where}" + (f" of {field!r}" if field else "")

    refuse_first(bad, values, describe)


def require_finite(values: Tensor, first_row: int, field: str = "", hint: str = "") -> None:
    if not (values.is_cpu and values.sum().isfinite()):  # one cheap reduction clears ordinary data
        refuse(~values.isfinite(), values, first_row, f"data must be finite{hint}", field)


def require_counts(values: Tensor, first_row: int, field: str = "") -> None:
    require_finite(values, first_row, field)
    bad = (values < 0) | (values != values.floor())
    refuse(bad, values, first_row, "counts must be non-negative integers", field)


def require_answers(values: Tensor, levels: Tensor | int, first_row: int) -> None:
    valid = (values >= 0) & (values < levels) & (values == values.floor())
    rule = "answers must be whole numbers from 0 to the item's last level, or NaN if unanswered"
    refuse(~(valid | values.isnan()), values, first_row, rule)


def require_weights(weight: Tensor, first_row: int) -> None:
    bad = ~(weight.isfinite() & (weight >= 0))
    refuse(bad, weight, first_row, "sample_weight must be finite and non-negative")


def one_field(batch: Batch) -> Tensor:
    """The batch of a model that takes a single field, which a dict may call "x"."""
    if isinstance(batch, dict):
        return named_fields(batch, required=("x",))["x"]
    if isinstance(batch, tuple):
        raise ValueError(f"expected one field of data; got {len(batch)} fields")
    return batch


def named_fields(
    batch: Batch, required: Collection[str], optional: Collection[str] = ()
) -> dict[str, Tensor]:
    """The batch of a model that takes a dict."""
    if isinstance(batch, dict) and set(required) <= set(batch) <= {*required, *optional}:
        return batch
    expected = f"{list(required)}" + (f", and optionally {list(optional)}" if optional else "")
    got = f"the fields {list(batch)}" if isinstance(batch, dict) else "data without field names"
    raise ValueError(f"expected a dict with the fields {expected}; got {got}")


def vector(values: Tensor, what: str) -> Tensor:
    """An (N,) field; a single column will do."""
    if values.ndim == 2 and values.shape[1] == 1:
        return values[:, 0]
    if values.ndim != 1:
        raise ValueError(f"expected {what} of shape (N,); got shape {tuple(values.shape)}")
    return values


def matrix(values: Tensor, columns: int, what: str = "data") -> Tensor:
    """An (N, columns) field; (N,) will do for one column."""
    if values.ndim == 1 and (columns == 1 or values.shape[0] == 0):
        return values.reshape(values.shape[0], columns)
    if values.ndim != 2 or values.shape[1] != columns:
        raise ValueError(
            f"expected {what} with {columns} columns, of shape (N, {columns}); "
            f"got shape {tuple(values.shape)}"
        )
    return values
