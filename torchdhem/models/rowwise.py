"""A result for every row of data of any size, differentiable and in bounded memory."""

import copy
from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchdhem.data.checks import deferred_checks
from torchdhem.data.fields import Batch, count_rows, each_field, fields_of, take, to_work
from torchdhem.data.layout import Shape
from torchdhem.data.reader import MOST_HALVINGS, Reader, chunk_rows, loader_item, whole_batch
from torchdhem.models.evaluation import checked_log_joint, evaluate
from torchdhem.models.width import most_width, unmeasured
from torchdhem.ownership import is_built_in, ours
from torchdhem.parameters.theta import Theta

if TYPE_CHECKING:
    from torchdhem.models.base import LatentModel

Reduce = Callable[[Tensor], Tensor]
_ONE_GRAPH = 2**22  # the most working numbers that are taken at once, and that autograd stores


def map_rows(model: "LatentModel", data: Any, reduce: Reduce) -> Tensor:
    """reduce(log_joint) for all rows, with the data's leading dimensions."""
    if torch.compiler.is_compiling():  # the compiler fuses the work, and cannot read values
        batch, leading = _flat(model, whole_batch(loader_item(data), model)[0])
        return reduce(evaluate(model, _read(model, batch))).unflatten(0, leading)
    try:
        if model.device.type == "cpu" or not ours(model).is_simple:
            return _map_batches(model, data, reduce)
        # What is derived from θ is then found once. The copy keeps other threads' calls out of it.
        model = copy.copy(model)
        with model.at(Theta(ours(model).natural())):
            return _map_batches(model, data, reduce)
    except ValueError as error:
        ours(model)._table_names.explain(error)
        raise


def _map_batches(model: "LatentModel", data: Any, reduce: Reduce) -> Tensor:
    results, seen, load = [], 0, 0
    with deferred_checks():
        reader = Reader(data, model)
        for given, _ in reader.batches():
            if reader.streamed and torch.is_grad_enabled():  # the loader may refill its buffer
                given = each_field(_copied, given)
            batch, leading = _flat(model, given)
            rows = _Rows(model, batch, reduce, seen)
            seen, load = seen + rows.count, load + rows.load
            replays = load > _ONE_GRAPH and torch.is_grad_enabled() and ours(model).is_simple
            result = rows.replayed() if replays else rows.run()
            results.append(result if len(leading) == 1 else result.unflatten(0, leading))
    if not results:
        raise ValueError("expected at least 1 batch; got none")
    if len({result.shape[1:] for result in results}) > 1:
        raise ValueError("expected sequences of one length in all batches; score each by itself")
    return results[0] if len(results) == 1 else torch.cat(results)


def _copied(field: Any) -> Any:
    return field.clone() if isinstance(field, Tensor) else copy.copy(field)


def _flat(model: "LatentModel", batch: Batch) -> tuple[Batch, Shape]:
    layout = ours(model).layout()
    batch, _ = layout.without_label(batch)
    leading = layout.leading_shape(batch)
    return layout.flattened(batch, leading), leading


def _read(model: "LatentModel", batch: Batch) -> Batch:
    """Working tensors on the model's device. Those that are all on the host stay, to be checked."""
    on_host = all(not isinstance(field, Tensor) or field.is_cpu for field in fields_of(batch))
    device = None if on_host else model.device
    return model.read_batch(each_field(lambda field: to_work(field, device), batch))


def _width(model: "LatentModel", batch: Batch) -> int:
    """A small batch is not worth measuring, and batch norm in training must see it whole."""
    if is_built_in(type(model)):
        return model.work_width(batch)
    normalises = any(m.training and hasattr(m, "track_running_stats") for m in model.modules())
    small = count_rows(batch) * most_width(model, batch) <= _ONE_GRAPH
    with unmeasured() if normalises or small else nullcontext():
        return model.work_width(batch)


class _Rows:
    """One batch as the user gave it, which is converted only a chunk at a time."""

    def __init__(self, model: "LatentModel", batch: Batch, reduce: Reduce, first_row: int) -> None:
        self.model, self.batch, self.reduce, self.first_row = model, batch, reduce, first_row
        self.count = n = count_rows(batch)
        # One row, repeated at no cost, so that a refusal states the shape that was given.
        like = each_field(lambda f: to_work(f[:1]).expand(n, *f.shape[1:]), batch)
        width = _width(model, model.read_batch(like))
        self.load = n * width
        self.size = chunk_rows(width, model.device) if self.load > _ONE_GRAPH else n

    def slices(self) -> Iterator[slice]:
        size = max(self.size, 1)
        return (slice(start, start + size) for start in range(0, max(self.count, 1), size))

    def checked(self, rows: slice) -> Tensor:
        chunk = _read(self.model, take(self.batch, rows))
        return self.reduce(checked_log_joint(self.model, chunk, self.first_row + rows.start))

    def run(self) -> Tensor:
        for _ in range(MOST_HALVINGS):
            with suppress(torch.cuda.OutOfMemoryError):
                return self._run()
            self.size = max(min(self.size, self.count) // 2, 1)
        return self._run()

    def _run(self) -> Tensor:
        parts = map(self.checked, self.slices())
        first = next(parts)
        if self.size >= self.count:
            return first
        if first.requires_grad:
            return torch.cat([first, *parts])
        result = first.new_empty(self.count, *first.shape[1:])
        result[: self.size] = first
        for room, part in zip(result.split(self.size)[1:], parts, strict=True):
            room.copy_(part)
        return result

    def replayed(self) -> Tensor:
        """The same as `run`, but with a backward pass that does the work again."""
        if torch._C._are_functorch_transforms_active():  # `torch.func` would refuse the replay
            return self.run()
        return _Replay.apply(self, *self.model.parameters(), *_tracked(self.batch))


def _tracked(batch: Batch) -> list[Tensor]:
    return [f for f in fields_of(batch) if isinstance(f, Tensor) and f.requires_grad]


class _Replay(torch.autograd.Function):
    """`torch.utils.checkpoint` would keep a graph for each chunk, and so grow with the rows."""

    @staticmethod
    def forward(ctx: Any, rows: _Rows, *inputs: Tensor) -> Tensor:
        ctx.rows = rows
        ctx.save_for_backward(*inputs)
        return rows.run()

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        rows, again = ctx.rows, torch.is_grad_enabled()
        saved = ctx.saved_tensors[: len(ctx.saved_tensors) - len(_tracked(rows.batch))]
        sums, pieces = [torch.zeros_like(raw) for raw in saved], []
        for part in rows.slices():
            with torch.enable_grad():
                raw, chunk = [x.view_as(x).requires_grad_() for x in saved], take(rows.batch, part)
                with rows.model.at(ours(rows.model).from_raw(raw)):
                    result = rows.reduce(evaluate(rows.model, _read(rows.model, chunk)))
            found = torch.autograd.grad(
                result,
                [*raw, *_tracked(chunk)],
                upstream[0][part],
                create_graph=again,
                materialize_grads=True,
            )
            sums = [total + gradient for total, gradient in zip(sums, found, strict=False)]
            pieces.append(found[len(raw) :])
        return None, *sums, *map(torch.cat, zip(*pieces, strict=True))
