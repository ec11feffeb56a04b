"""A result for every row of data of any size, differentiable and in bounded memory."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchdhem.data.fields import Batch, count_rows, each_field, fields_of, take, to_work
from torchdhem.data.reader import Reader, chunk_rows
from torchdhem.models.evaluation import check_readable, evaluate, one_batch, refuse_nan

if TYPE_CHECKING:
    from torchdhem.models.base import LatentModel

Reduce = Callable[[Tensor], Tensor]
_ONE_GRAPH = 2**22  # the most working numbers that are taken at once, and that autograd stores


def map_rows(model: "LatentModel", data: Any, reduce: Reduce) -> Tensor:
    """reduce(log_joint) for all rows."""
    if torch.compiler.is_compiling():  # the compiler fuses the work, and cannot read values
        return reduce(evaluate(model, one_batch(model, data)[0]))
    results, seen, load = [], 0, 0
    for batch, _ in Reader(data, model).batches():
        rows = _Rows(model, batch, reduce, seen)
        seen, load = seen + rows.count, load + rows.load
        results.append(rows.replayed() if load > _ONE_GRAPH and _can_replay(model) else rows.run())
    if not results:
        raise ValueError("expected at least 1 batch; got none")
    return results[0] if len(results) == 1 else torch.cat(results)


def _can_replay(model: "LatentModel") -> bool:
    tracing = torch._C._are_functorch_transforms_active()
    return torch.is_grad_enabled() and model.pure and not any(model.children()) and not tracing


class _Rows:
    """One batch as the user gave it, which is converted only a chunk at a time."""

    def __init__(self, model: "LatentModel", batch: Batch, reduce: Reduce, first_row: int) -> None:
        self.model, self.batch, self.reduce, self.first_row = model, batch, reduce, first_row
        self.count, width = count_rows(batch), model.work_width(self._read(take(batch, slice(1))))
        self.load = self.count * width
        self.size = chunk_rows(width, model.device) if self.load > _ONE_GRAPH else self.count

    def _read(self, chunk: Batch) -> Batch:
        return self.model.read_batch(each_field(to_work, chunk))

    def slices(self) -> Iterator[slice]:
        size = max(self.size, 1)
        return (slice(start, start + size) for start in range(0, max(self.count, 1), size))

    def work(self, chunk: Batch, rows: slice) -> Tensor:
        chunk = self._read(chunk)
        check_readable(self.model, chunk, self.first_row + rows.start)
        log_joint = evaluate(self.model, chunk)
        refuse_nan(self.model, log_joint.detach().amax(-1).isnan(), self.first_row + rows.start)
        return self.reduce(log_joint)

    def run(self) -> Tensor:
        parts = (self.work(take(self.batch, rows), rows) for rows in self.slices())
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
                with rows.model.at(rows.model.from_raw(raw)):
                    result = rows.work(chunk, part)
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
