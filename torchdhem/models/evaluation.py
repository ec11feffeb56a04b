"""Running a model's `log_joint` on one batch of a user's data, with checks."""

from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchdhem.data.checks import require_weights, vector
from torchdhem.data.fields import (
    Batch,
    count_rows,
    each_field,
    fields_of,
    to_work,
    work_dtype,
)
from torchdhem.data.reader import loader_item, whole_batch
from torchdhem.numerics import readable

if TYPE_CHECKING:
    from torchdhem.models.base import LatentModel


def log_joint_of(model: "LatentModel", batch: Batch) -> Tensor:
    """What the model's `log_joint` gives, if that is (N, K)."""
    try:
        log_joint = model.log_joint(batch)
    except RuntimeError as error:
        if not all(word in str(error).lower() for word in ("float", "double")):
            raise
        raise TypeError(
            f"{type(model).__name__}.log_joint mixes float32 and float64, with data in "
            f"{work_dtype(batch)}; cast the data, or call model.double() or model.float(): {error}"
        ) from error
    rows, is_tensor = count_rows(batch), isinstance(log_joint, Tensor)
    if not is_tensor or log_joint.ndim != 2 or log_joint.shape[0] != rows:
        got = f"shape {tuple(log_joint.shape)}" if is_tensor else type(log_joint).__name__
        raise ValueError(
            f"{type(model).__name__}.log_joint must return shape (N, K) = ({rows}, K); got {got}"
        )
    return log_joint


def refuse_nan(model: "LatentModel", bad: Tensor, first_row: int = 0) -> None:
    """Raise for the first row that the (N,) mask marks as having a NaN log-joint."""
    if readable(bad) and bad.any():
        row = first_row + int(bad.nonzero()[0])
        raise ValueError(f"{type(model).__name__}.log_joint returned NaN at row {row}")


def evaluate(model: "LatentModel", batch: Batch) -> Tensor:
    """The (N, K) log-joint on the model's device, in the batch's dtype."""
    device = model.device
    batch = each_field(lambda field: field.to(device), batch)
    return log_joint_of(model, batch).to(work_dtype(batch))


def one_batch(model: "LatentModel", data: Any) -> tuple[Batch, Tensor | None]:
    """A checked batch of working tensors, and its weights or None."""
    batch, weight = whole_batch(loader_item(data), model)
    batch = model.read_batch(each_field(to_work, batch))
    if count_rows(batch) == 0:
        raise ValueError("expected at least 1 row; got 0 rows")
    check_readable(model, batch, 0)
    if weight is not None:
        weight = vector(to_work(weight), "sample_weight")
        if readable(weight):
            require_weights(weight, 0)
            if not weight.any():
                raise ValueError("sample_weight must have a positive entry; got only zeros")
    return batch, weight


def check_readable(model: "LatentModel", batch: Batch, first_row: int) -> None:
    if readable(fields_of(batch)[0]):
        model.check_rows(each_field(Tensor.detach, batch), first_row)
