"""Running a model's `log_joint` on one batch of a user's data, with checks."""

import copy
from traceback import walk_tb
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchdhem.data.checks import refuse, refuse_first, require_finite
from torchdhem.data.fields import Batch, count_rows, each_field, fields_of, take, work_dtype
from torchdhem.data.reader import chunk_rows
from torchdhem.numerics import placed, readable
from torchdhem.ownership import ours

if TYPE_CHECKING:
    from torchdhem.models.base import LatentModel


class OutOfDomain(ValueError):
    """`torch.distributions` has refused a parameter or a value."""


def refused_by_torch(error: BaseException) -> bool:
    """Whether an error comes from the checks of `torch.distributions`, on this rank or another."""
    modules = [frame.f_globals.get("__name__", "") for frame, _ in walk_tb(error.__traceback__)]
    return isinstance(error, OutOfDomain) or modules[-1].startswith("torch.distributions")


def log_joint_of(model: "LatentModel", batch: Batch) -> Tensor:
    """What the model's `log_joint` gives, if that is (N, K)."""
    try:
        log_joint = model.log_joint(batch)
    except ValueError as error:
        if not refused_by_torch(error):
            raise
        raise OutOfDomain(str(error)) from error
    except RuntimeError as error:
        if isinstance(error, torch.cuda.OutOfMemoryError) or not _works_in_one_dtype(model, batch):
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


def _works_in_one_dtype(model: "LatentModel", batch: Batch) -> bool:
    """Whether a few rows that fail as they are pass once they and the model are cast alike."""

    shown = vars(model).get("_dhem_theta")  # which may have a graph, and so cannot be copied
    held = [*model.parameters(), *(shown or {}).values()]

    def works(dtype: torch.dtype | None) -> bool:
        try:
            detached: dict[int, Any] = {
                id(tensor): tensor.detach().to(dtype, copy=True) for tensor in held
            }
            twin = copy.deepcopy(model, {id(shown): shown} | detached)
            twin.to(dtype).log_joint(each_field(lambda field: field[:2].to(dtype), batch))
        except Exception:
            return False
        return True

    with torch.no_grad():
        return not works(None) and (works(torch.float64) or works(torch.float32))


def chunks_of(model: "LatentModel", batch: Batch) -> list[slice]:
    """The parts in which `log_joint` can take a batch of any size."""
    size = chunk_rows(model.work_width(batch), model.device)
    return [slice(first, first + size) for first in range(0, count_rows(batch), size)]


def refuse_nan(model: "LatentModel", bad: Tensor, first_row: int = 0) -> None:
    """Raise for the first row that the (N,) mask marks as having a NaN log-joint."""
    if readable(bad):
        name = type(model).__name__
        refuse_first(
            bad, bad, lambda at, _: f"{name}.log_joint returned NaN at row {first_row + at[0]}"
        )


def evaluate(model: "LatentModel", batch: Batch) -> Tensor:
    """The (N, K) log-joint on the model's device, in the batch's dtype."""
    device = model.device
    batch = each_field(lambda field: placed(field, device), batch)
    layer = None if ours(model).is_simple else _first_layer(model)
    if layer is not None and layer.dtype.itemsize == 2:  # it would refuse the batch's 32 bits
        with torch.autocast(device.type, layer.dtype):
            return log_joint_of(model, batch).to(work_dtype(batch))
    return log_joint_of(model, batch).to(work_dtype(batch))


def _first_layer(model: "LatentModel") -> Tensor | None:
    """The first parameter that was not declared with `register_constrained`."""
    for module in model.modules():
        declared = [f"raw_{name}" for name in getattr(module, "_domains", ())]
        for name, parameter in module.named_parameters(recurse=False):
            if name not in declared:
                return parameter
    return None


def check_used_cells(self: "LatentModel", batch: Batch, first_row: int) -> None:
    """Refuse values that the model cannot take: by default, NaN or inf that it does not use."""
    on_device = not fields_of(batch)[0].is_cpu and self.device.type != "cpu"
    if on_device and type(self).check_rows is check_used_cells:  # a look at the cells would wait
        with torch.no_grad():
            for part in chunks_of(self, batch):
                checked_log_joint(self, take(batch, part), first_row + part.start)
        return
    if all(field.sum().isfinite() for field in fields_of(batch)):
        return
    with torch.no_grad():
        try:
            parts = (evaluate(self, take(batch, part)) for part in chunks_of(self, batch))
            if all(log_joint.logsumexp(-1).isfinite().all() for log_joint in parts):
                return
        except ValueError:  # torch.distributions has refused them already, less helpfully
            pass
    for field in fields_of(batch):
        require_finite(field, first_row)


def checked_log_joint(model: "LatentModel", batch: Batch, first_row: int) -> Tensor:
    """`evaluate`, with every check of values, of which none needs a wait of its own."""
    values = each_field(Tensor.detach, batch)
    if not readable(fields_of(batch)[0]):
        return evaluate(model, batch)
    if model.device.type == "cpu" or type(model).check_rows is not check_used_cells:
        model.check_rows(values, first_row)
        log_joint = evaluate(model, batch)
    else:  # the default check is made afterwards, which spares it an evaluation and a wait
        try:
            log_joint = evaluate(model, batch)
        except ValueError:
            model.check_rows(values, first_row)
            raise
        harmed = ~log_joint.detach().amax(-1).isfinite().all()
        for field in fields_of(values) if readable(harmed) else ():
            field = placed(field, harmed.device)
            refuse(~field.isfinite() & harmed, field, first_row, "data must be finite")
    refuse_nan(model, log_joint.detach().amax(-1).isnan(), first_row)
    return log_joint
