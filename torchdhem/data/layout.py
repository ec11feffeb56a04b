"""The part of a family that reads its data."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

from torch import Tensor

from torchdhem.data.fields import Batch, count_rows, each_field

if TYPE_CHECKING:
    from torchdhem.data.names import Names

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Layout:
    """The form of a family's data."""

    least_rows: int = 1  # that a fit needs
    scalar_rows: bool = False  # a row is one number, so a list of vectors is a list of batches
    discrete: bool = False  # rows repeat, so it pays to merge them into weights
    tally: Callable[[Batch], Tensor] | None = None  # an (N,) quantity whose sum `parts` needs
    # One row's shape in each field, the main one first; a lone field goes by that name. A family
    # that gives these takes leading dimensions, and the field "label".
    rows: Mapping[str, Shape] | None = None
    gaps: bool = False  # NaN is a missing cell
    gap_columns: Sequence[int] = ()  # those in which it is, where it is not in all
    unbounded: str | None = None  # the field in which +inf has a meaning
    levels: Sequence[int] | None = None  # of each column, and 0 for one of numbers among answers
    columns: Sequence[str] | None = None  # those that a table must have, also in a new fit

    @property
    def has_fields(self) -> bool:
        """Whether a table's columns are fields, and not the cells of one."""
        return len(self.rows or ()) > 1

    def without_label(self, batch: Batch) -> tuple[Batch, Any]:
        """The fields that are the family's own, and its known components or None."""
        if self.rows is None or not isinstance(batch, dict) or "label" not in batch:
            return batch, None
        own = {name: field for name, field in batch.items() if name != "label"}
        return own["x"] if list(own) == ["x"] else own or batch, batch["label"]

    def leading_shape(self, batch: Batch) -> Shape:
        """The axes that count rows: (N,), or (B, T) for a batch of sequences."""
        name, row = next(iter((self.rows or {"": ()}).items()))
        main = batch.get(name) if isinstance(batch, dict) else batch
        if self.rows is None or main is None or isinstance(main, tuple):
            return (count_rows(batch),)
        axes = len(row) or int(main.shape[-1] == 1)  # a single column will do for a number
        return tuple(main.shape[: max(main.ndim - axes, 1)])

    def flattened(self, batch: Batch, leading: Shape) -> Batch:
        """The batch with its leading axes as one."""
        if len(leading) == 1:
            return batch
        rows = self.rows or {}
        if isinstance(batch, dict):
            return {n: flat(f, leading, rows.get(n), repr(n)) for n, f in batch.items()}
        return each_field(lambda f: flat(f, leading, next(iter(rows.values()), None)), batch)


def flat(field: Any, leading: Shape, row: Shape | None, what: str = "data") -> Any:
    """A field of shape (*leading, *row) as (N, *row). Any row will do if none is given."""
    start, rest = tuple(field.shape[: len(leading)]), tuple(field.shape[len(leading) :])
    row = rest if row is None else row
    if start != leading or rest != row and not (row in ((), (1,)) and rest in ((), (1,))):
        raise ValueError(
            f"expected {what} of shape {(*leading, *row)}; got shape {tuple(field.shape)}"
        )
    return field.reshape(math.prod(leading), *row)


class Schema(Protocol):
    """What reading needs of a model; `LatentModel` documents each method."""

    _table_names: "Names"

    def layout(self) -> Layout: ...
    def read_batch(self, batch: Batch) -> Batch: ...
    def check_rows(self, batch: Batch, first_row: int) -> None: ...
