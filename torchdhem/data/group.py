"""The ranks that share a fit. Without a process group, every operation is the identity.

Before each exchange, the ranks tell one another what it is to be. So one that has failed, or has
gone another way, is noticed at once by all, and none waits for an exchange that will never come.
"""

import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")
_GATHER, _FAILED, _GIVEN_UP, _DONE = -1, -2, -3, -4  # and a sum is told by its length
_APART = (
    "the ranks have gone different ways; they must make the same calls in the same order, "
    "with the same model and options"
)


@dataclass
class _Call:
    """A call of the package that all ranks of a process group are in."""

    exchanging: bool = False  # an error that leaves this set is the connection's own
    ended_by: BaseException | None = None


_calls: dict[Any, _Call] = {}


class _Abandoned(BaseException):
    """Another rank has left the call. It passes every handler on its way out."""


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

    @contextmanager
    def together(self) -> Iterator[None]:
        """All ranks leave this block normally, or all with the error that one of them met."""
        if not self.distributed or self._group in _calls:
            yield
            return
        call = _calls[self._group] = _Call()
        try:
            try:
                yield
            except BaseException as error:
                if call.ended_by is None and not call.exchanging:
                    with suppress(_Abandoned, RuntimeError):  # the latter if a rank has died
                        self._announce(_GIVEN_UP, error)
                raise
            self._announce(_DONE)
        except _Abandoned as abandoned:
            raise abandoned.args[0] from None
        finally:
            del _calls[self._group]

    def gather(self, work: Callable[[], T]) -> list[T]:
        """Run `work` on every rank and return all results, or raise on all if one fails."""
        if not self.distributed:
            return [work()]
        try:
            message = pickle.dumps(work())
        except Exception as error:
            self._announce(_FAILED, error)
            raise
        self._announce(_GATHER)
        return [pickle.loads(reply) for reply in self._exchange(message)]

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

    def any(self, flag: bool) -> bool:
        return any(self.gather(lambda: flag))

    def require_same(self, **values: Any) -> None:
        """Raise on all ranks if they differ in one of these plain values."""
        first, *others = self.gather(lambda: values)
        for rank, other in enumerate(others, 1):
            for name in (name for name in first if first[name] != other.get(name)):
                raise ValueError(
                    f"the ranks differ in {name}: rank 0 has {first[name]}, "
                    f"and rank {rank} has {other.get(name)}"
                )

    def sum(self, parts: Sequence[Tensor], failure: Exception | None = None) -> list[Tensor]:
        """Add float64 tensors over the ranks, in one all-reduce of one buffer."""
        if not self.distributed:
            return list(parts)
        if failure is not None:
            self._announce(_FAILED, failure)
            raise failure
        buffer = torch.cat([part.flatten() for part in parts])
        carried = buffer.to(self._carrier(buffer.device))
        self._announce(len(buffer))
        with self._exchanging():
            dist.all_reduce(carried, group=self._group)
        pieces = carried.to(buffer.device).split([part.numel() for part in parts])
        return [piece.view(part.shape) for piece, part in zip(pieces, parts, strict=True)]

    def _carrier(self, device: torch.device) -> torch.device:
        """That device, if the group can send from it. NCCL has no CPU, and gloo no MPS."""
        kinds = [pair.split(":")[0] for pair in dist.get_backend_config(self._group).split(",")]
        if device.type in kinds:
            return device
        return torch.device("cpu" if "cpu" in kinds else kinds[0])

    def _announce(self, intent: int, failure: BaseException | None = None) -> None:
        """Return if all ranks mean the same, or if this one's `failure` is for it to raise."""
        call = _calls.get(self._group)
        if call is not None and call.ended_by is not None:
            raise _Abandoned(call.ended_by)
        own = torch.tensor([intent], device=self._carrier(torch.device("cpu")))
        replies = [torch.empty_like(own) for _ in range(self.size)]
        with self._exchanging():
            dist.all_gather(replies, own, group=self._group)
        intents = set(torch.cat(replies).tolist())
        if len(intents) == 1 and failure is None:
            return
        reports = enumerate(self._exchange(failure and (_kind(failure), str(failure))))
        errors = (report[0](f"on rank {rank}: {report[1]}") for rank, report in reports if report)
        error = failure or next(errors, None) or RuntimeError(_APART)
        # Work that fails within an exchange fails on all ranks alike, and they may go on from it.
        in_step = _FAILED in intents and not intents & {_GIVEN_UP, _DONE}
        if call is not None and not in_step:
            call.ended_by = error
            raise _Abandoned(error)
        if failure is None:
            raise error

    def _exchange(self, message: Any) -> list[Any]:
        replies: list[Any] = [None] * self.size
        with self._exchanging():
            dist.all_gather_object(replies, message, group=self._group)
        return replies

    @contextmanager
    def _exchanging(self) -> Iterator[None]:
        call = _calls.get(self._group) or _Call()
        call.exchanging = True
        yield
        call.exchanging = False


def _kind(error: BaseException) -> type[BaseException]:
    """Its class, or the nearest above it that another rank can make from a message."""

    def travels(kind: type) -> bool:
        try:
            return isinstance(pickle.loads(pickle.dumps(kind))("why"), BaseException)
        except Exception:
            return False

    return next(filter(travels, type(error).__mro__))
