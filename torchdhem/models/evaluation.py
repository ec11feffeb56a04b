"""Running a model's `log_joint` on a user's data: checked, and in bounded memory."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchdhem.data.checks import require_weights, vector
from torchdhem.data.fields import (
    Batch,
    count_rows,
    each_field,
    fields_of,
    take,
    to_work,
    work_dtype,
)
from torchdhem.data.reader import Reader, chunk_rows, loader_item, whole_batch
from torchdhem.numerics import readable

_ONE_GRAPH = 2**22  # past this many working numbers, autograd recomputes chunks in place of storing


def require_shape(model: Any, log_joint: Any, batch: Batch) -> Tensor:
    """Return what `log_joint` gave, if it is (N, K)."""
    rows, is_tensor = count_rows(batch), isinstance(log_joint, Tensor)
    if not is_tensor or log_joint.ndim != 2 or log_joint.shape[0] != rows:
        got = f"shape {tuple(log_joint.shape)}" if is_tensor else type(log_joint).__name__
        raise ValueError(
            f"{type(model).__name__}.log_joint must return shape (N, K) = ({rows}, K); got {got}"
        )
    return log_joint


def refuse_nan(model: Any, bad: Tensor, first_row: int = 0) -> None:
    """Raise for the first row that the (N,) mask marks as having a NaN log-joint."""
    if readable(bad) and bad.any():
        row = first_row + int(bad.nonzero()[0])
        raise ValueError(f"{type(model).__name__}.log_joint returned NaN at row {row}")


def evaluate(model: Any, batch: Batch) -> Tensor:
    """The (N, K) log-joint on the model's device, in the batch's dtype."""
    device = model.device
    batch = each_field(lambda field: field.to(device), batch)
    return require_shape(model, model.log_joint(batch), batch).to(work_dtype(batch))


def one_batch(model: Any, data: Any) -> tuple[Batch, Tensor | None]:
    """A checked batch of working tensors, and its weights or None."""
    batch, weight = whole_batch(loader_item(data), model)
    batch = model.read_batch(each_field(to_work, batch))
    if count_rows(batch) == 0:
        raise ValueError("expected at least 1 row; got 0 rows")
    _check(model, batch, 0)
    if weight is not None:
        weight = vector(to_work(weight), "sample_weight")
        if readable(weight):
            require_weights(weight, 0)
            if not weight.any():
                raise ValueError("sample_weight must have a positive entry; got only zeros")
    return batch, weight


def map_rows(model: Any, data: Any, reduce: Callable[[Tensor], Tensor]) -> Tensor:
    """reduce(log_joint) for all rows, a chunk at a time."""

    def work(batch: Batch) -> tuple[Tensor, Tensor]:
        log_joint = evaluate(model, batch)
        return reduce(log_joint), log_joint.detach().amax(-1).isnan()

    if torch.compiler.is_compiling():  # the compiler fuses the work, and cannot read values
        return work(one_batch(model, data)[0])[0]
    results, flags, seen, load = [], [], 0, 0
    for piece, _ in Reader(data, model).pieces(2**16):
        _check(model, piece, seen)
        rows, width = count_rows(piece), model.work_width(piece)
        seen, load = seen + rows, load + rows * width
        recompute = load > _ONE_GRAPH and torch.is_grad_enabled()
        size = chunk_rows(width, model.device) if load > _ONE_GRAPH else max(rows, 1)
        for start in range(0, max(rows, 1), size):
            chunk = take(piece, slice(start, start + size))
            result, nan = checkpoint(work, chunk, use_reentrant=False) if recompute else work(chunk)
            results.append(result)
            flags.append(nan)
    if not results:
        raise ValueError("expected at least 1 batch; got none")
    refuse_nan(model, torch.cat(flags))
    return torch.cat(results)


def _check(model: Any, batch: Batch, first_row: int) -> None:
    if readable(fields_of(batch)[0]):
        model.check_rows(each_field(Tensor.detach, batch), first_row)
