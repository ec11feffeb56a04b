"""How many numbers a user's `log_joint` needs for a row, found by watching it on a few."""

import math
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchdhem.data.fields import Batch, count_rows, each_field, fields_of, row_width
from torchdhem.models.evaluation import evaluate

if TYPE_CHECKING:
    from torchdhem.models.base import LatentModel

_HARMLESS = 2**9  # numbers a row, of which even the largest chunk takes little memory
_measuring = ContextVar("measuring", default=True)
_measured: weakref.WeakKeyDictionary[Any, dict[Any, int]] = weakref.WeakKeyDictionary()


@contextmanager
def unmeasured() -> Iterator[None]:
    token = _measuring.set(False)
    try:
        yield
    finally:
        _measuring.reset(token)


def most_width(model: "LatentModel", batch: Batch) -> int:
    """A generous bound that takes no evaluation: every stored number meets every cell."""
    stored = sum(tensor.numel() for tensor in (*model.parameters(), *model.buffers()))
    return (8 + stored) * (row_width(batch) + 1)


def measured_width(model: "LatentModel", batch: Batch) -> int:
    """By how much a row adds to the largest temporary, and one like it. 0 where that is unknown."""
    if not _measuring.get() or count_rows(batch) == 0 or most_width(model, batch) <= _HARMLESS:
        return 0
    known = _measured.setdefault(model, {})
    key = (*(field.shape[1:] for field in fields_of(batch)), most_width(model, batch))
    if key not in known:
        try:
            few, more = (_sizes(model, batch, rows) for rows in (2, 3))
        except Exception:  # the pass itself will say what is wrong, and in which row
            return 0
        alike = len(few) == len(more)
        growth = [b - a for a, b in zip(few, more, strict=False)] if alike else [max(more) // 3]
        known[key] = 2 * max(growth, default=0)
    return known[key]


def _sizes(model: "LatentModel", batch: Batch, rows: int) -> list[int]:
    """Those of the results of each operation. The model and the generators are left as found."""
    some = each_field(lambda field: torch.cat([field[:1].detach()] * rows), batch)
    training = [module for module in model.modules() if module.training]
    try:
        for module in training:
            module.training = False
        with torch.no_grad(), torch.random.fork_rng(devices=[]), _Sizes() as seen:
            evaluate(model, some)
    finally:
        for module in training:
            module.training = True
    return seen.sizes


class _Sizes(TorchFunctionMode):
    def __init__(self) -> None:
        self.sizes = [0]

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = function(*args, **kwargs or {})
        if isinstance(result, Tensor):
            self.sizes.append(math.prod(result.shape))
        return result
