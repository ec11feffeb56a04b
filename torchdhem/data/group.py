"""The ranks that share a fit. Without a process group, every operation is the identity."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torchdhem.errors import InfeasibleError

T = TypeVar("T")


class Group:
    """Collectives that carry failures along, so that an error on one rank hangs none."""

    def __init__(self, process_group: Any = None) -> None:
        if process_group is not None and not isinstance(process_group, dist.ProcessGroup):
            raise TypeError(
                f"process_group must be a torch.distributed group; got {process_group!r}"
            )
        self._group = process_group
        self.distributed = process_group is not None
        self.rank = dist.get_rank(process_group) if self.distributed else 0
        self.size = dist.get_world_size(process_group) if self.distributed else 1

    def gather(self, work: Callable[[], T]) -> list[T]:
        """Run `work` on every rank and return all results, or raise on all if one fails."""
        if not self.distributed:
            return [work()]
        failure, result = None, None
        try:
            result = work()
        except Exception as error:
            failure = error
        replies: list[Any] = [None] * self.size
        dist.all_gather_object(replies, (_report(failure), result), group=self._group)
        if failure is not None:
            raise failure
        for rank, (report, _) in enumerate(replies):
            if report is not None:
                kind, message = report
                raise kind(f"on rank {rank}: {message}")
        return [result for _, result in replies]

    def each(self, work: Callable[[], T]) -> T:
        """Run `work` on every rank and keep the result there, or raise on all if one fails."""
        kept: list[T] = []
        self.gather(lambda: kept.append(work()))
        return kept[0]

    def from_first(self, work: Callable[[], T]) -> T:
        """Run `work` on rank 0 and give every rank its result."""
        first: Any = self.gather(lambda: work() if self.rank == 0 else None)[0]
        return first

    def on_first(self, work: Callable[[], T]) -> T | None:
        """Run `work` on rank 0, which alone gets the result."""
        return self.each(lambda: work() if self.rank == 0 else None)

    def sum(self, parts: Sequence[Tensor], failure: Exception | None = None) -> list[Tensor]:
        """Add float64 tensors over the ranks, in one all-reduce of one buffer."""
        if not self.distributed:
            return list(parts)
        flag = parts[0].new_full((1,), float(failure is not None))
        buffer = torch.cat([*(part.flatten() for part in parts), flag])
        dist.all_reduce(buffer, group=self._group)
        if buffer[-1].item():
            self.gather(lambda: _raise(failure))
        pieces = buffer[:-1].split([part.numel() for part in parts])
        return [piece.view(part.shape) for piece, part in zip(pieces, parts, strict=True)]


def _report(failure: Exception | None) -> tuple[type[Exception], str] | None:
    if failure is None:
        return None
    kinds = (InfeasibleError, ValueError, TypeError, OSError)
    return next((kind for kind in kinds if isinstance(failure, kind)), RuntimeError), str(failure)


def _raise(failure: Exception | None) -> None:
    if failure is not None:
        raise failure
