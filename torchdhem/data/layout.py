"""The part of a family that reads its data."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from torchdhem.data.fields import Batch


@dataclass(frozen=True)
class Layout:
    """The form of a family's data."""

    least_rows: int = 1  # that a fit needs
    scalar_rows: bool = False  # a row is one number, so a list of vectors is a list of batches
    columns_are_fields: bool = False  # a DataFrame is read as a dict of its columns
    discrete: bool = False  # rows repeat, so it pays to merge them into weights
    tally: Callable[[Batch], Tensor] | None = None  # an (N,) quantity whose sum `parts` needs


class Schema(Protocol):
    """What reading needs of a model; `LatentModel` documents each method."""

    def layout(self) -> Layout: ...
    def read_batch(self, batch: Batch) -> Batch: ...
    def check_rows(self, batch: Batch, first_row: int) -> None: ...
