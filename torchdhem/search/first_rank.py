"""Work on a sample is done by the first rank alone, so that no rounding can make ranks disagree."""

from collections.abc import Callable
from typing import Any, TypeVar

from torchdhem.data.source import Source
from torchdhem.parameters.theta import Theta
from torchdhem.search.race import Steps

T = TypeVar("T")


def shared_theta(source: Source, make: Callable[[], Theta]) -> Theta:
    if not source.group.distributed:
        return make()
    return Theta(**source.from_first(lambda: make().state_dict()))


def shared_steps(source: Source, steps: Steps[T]) -> Steps[T]:
    """Every rank gets what the steps yield and return, which must be plain data and tensors."""
    if not source.group.distributed:
        return (yield from steps)

    def advance() -> tuple[bool, Any]:
        try:
            return False, next(steps)
        except StopIteration as end:
            return True, end.value

    while not (reply := source.from_first(advance))[0]:
        yield reply[1]
    return reply[1]


def shared_search(source: Source, steps: Steps[Theta | None]) -> Steps[Theta | None]:
    """The same, for steps that may find a θ."""

    def portable() -> Steps[dict[str, Any] | None]:
        found = yield from steps
        return found.state_dict() if found else None

    found = yield from shared_steps(source, portable())
    return Theta(**found) if found else None
