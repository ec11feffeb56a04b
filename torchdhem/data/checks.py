"""Checks of a batch's form and values, whose errors say where the fault is."""

from collections.abc import Collection

from torch import Tensor

from torchdhem.data.fields import Batch


def refuse(bad: Tensor, values: Tensor, first_row: int, rule: str, field: str = "") -> None:
    """Raise a ValueError for the first cell of `values` that `bad` marks, if there is one."""
    if not bad.any():
        return
    row, *rest = position = bad.nonzero()[0].tolist()
    where = f"row {first_row + row}" + (f", column {', '.join(map(str, rest))}" if rest else "")
    value = values[tuple(position)].item()
    shown = "NaN" if value != value else f"{value:.15g}"
    raise ValueError(f"{rule}; got {shown} at {where}" + (f" of {field!r}" if field else ""))


def require_finite(values: Tensor, first_row: int, field: str = "", hint: str = "") -> None:
    if not values.sum().isfinite():  # one cheap reduction clears ordinary data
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
