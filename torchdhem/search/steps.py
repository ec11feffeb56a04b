"""A search is a generator of steps, so that it can be shown, timed and cut short."""

import math
from collections.abc import Callable, Generator
from typing import Any, NamedTuple, TypeVar

from torchdhem.data.source import Source
from torchdhem.engine.estep import Expectation
from torchdhem.parameters.theta import Theta


class Lead(NamedTuple):
    """What a step has to show. Only the first rank may know more than the likelihood."""

    per_row: float = -math.inf  # the log-likelihood
    theta: Theta | None = None  # for a fit that is cut short; it may not yet be feasible
    here: Expectation | None = None  # for a log, where a single start is climbing

    @classmethod
    def at(cls, here: Expectation) -> "Lead":
        return cls(here.objective / here.n, here.theta, here)


T = TypeVar("T")
Steps = Generator[Lead, None, T]


def on_first_rank(source: Source, steps: Steps[T], kind: Any = Theta) -> Steps[T]:
    """One rank alone works on a sample, so that no rounding can make the ranks disagree.

    Args:
        kind: the class of what the steps return, if not None, with `state_dict` and `of`.
    """
    if not source.group.distributed:
        return (yield from steps)
    lead = Lead()

    def advance() -> tuple[float | None, Any]:
        nonlocal lead
        try:
            lead = next(steps)
        except StopIteration as end:
            return None, end.value and end.value.state_dict()
        return lead.per_row, None

    while (reply := source.from_first(advance))[0] is not None:
        yield lead._replace(per_row=reply[0])
    return reply[1] and kind.of(reply[1])


def shared_theta(source: Source, make: Callable[[], Theta]) -> Theta:
    if not source.group.distributed:
        return make()
    return Theta.of(source.from_first(lambda: make().state_dict()))
