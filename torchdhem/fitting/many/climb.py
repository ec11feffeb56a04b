"""A climb of a stack of problems, from which each leaves when it has ended."""

from collections.abc import Iterator
from typing import NamedTuple

from torchdhem.data.source import Source
from torchdhem.engine.climb import Climb, Pace
from torchdhem.engine.estep import Summarised, on_host
from torchdhem.engine.solver.mstep import OwnStep
from torchdhem.engine.space import Space
from torchdhem.engine.status import Ending
from torchdhem.fitting.many.problems import Problems
from torchdhem.fitting.many.stack import StackPass
from torchdhem.homotopy import AdaptiveHomotopy
from torchdhem.parameters.theta import Theta

_MISMATCH = 1e-5  # of Q's size: statistics that miss it by more were meant for starts only
_SHRINK = 0.6  # the stack is cut down, which costs a pass, once only this share is still climbing


class Ends(NamedTuple):
    """Some problems that have come to an end."""

    problems: list[int]
    theta: Theta
    log_likelihood: list[float]
    converged: bool


def members(theta: Theta, chosen: list[int]) -> Theta:
    return Theta({name: value[chosen] for name, value in theta.items()}, batch=len(chosen))


def climb(
    space: Space, source: Source, problems: Problems, theta: Theta, pace: Pace, max_steps: int
) -> Iterator[Ends]:
    """In a space without constraints. A problem that collapses has no end here."""
    rows, ids = StackPass(space, source, problems), list(range(len(problems.weight)))
    here = Summarised(space, rows, theta, 1.0)
    exact = abs(here.q - (here.q if rows.q is None else on_host(rows.q)))
    exact = exact <= _MISMATCH * (abs(here.q) + here.n)
    path = AdaptiveHomotopy(1.0)
    path.finish()
    stack, going = Climb(here, path, OwnStep(), pace), [i for i in ids if exact[i]]

    def ends(chosen: list[int], converged: bool) -> Ends:
        theta, reached = members(stack.here.theta, chosen), stack.here.log_likelihood[chosen]
        return Ends([ids[i] for i in chosen], theta, reached.tolist(), converged)

    for _ in range(max_steps):
        if not going:
            return
        if len(going) <= _SHRINK * len(ids):
            ids = [ids[i] for i in going]
            rows = StackPass(space, source, problems.select(ids))
            stack.keep(going, Summarised(space, rows, members(stack.here.theta, going), 1.0))
            going = list(range(len(ids)))
        verdicts, endings = stack.advance().verdicts, stack.endings
        if settled := [i for i in going if endings[i] is Ending.SETTLED and not verdicts[i]]:
            yield ends(settled, True)
        going = [i for i in going if endings[i] is None]
    if going:
        yield ends(going, False)
