"""A climb of a stack of problems, from which each leaves when it has ended."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdhem.data.source import Source
from torchdhem.engine.climb import Climb, Pace
from torchdhem.engine.estep import Expectation, Summarised, on_host
from torchdhem.engine.solver.mstep import OwnStep
from torchdhem.engine.space import Space
from torchdhem.engine.status import Ending
from torchdhem.engine.stopping import LEVEL_TOL
from torchdhem.fitting.many.problems import Problems
from torchdhem.fitting.many.stack import StackPass
from torchdhem.homotopy import AdaptiveHomotopy
from torchdhem.ownership import is_built_in
from torchdhem.parameters.theta import Theta

_MISMATCH = 1e-5  # of Q's size: statistics that miss it by more were meant for starts only
_LENGTHS = 6  # of steps that are tried, each a tenth of the last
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
    """In a space without constraints. A problem that collapses or stalls has no end here."""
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
            sure = is_built_in(type(space.model)) or _at_the_top(stack.here, pace.tol)[settled]
            if settled := np.array(settled)[np.broadcast_to(sure, len(settled))].tolist():
                yield ends(settled, True)
        going = [i for i in going if endings[i] is None]
    if going:
        yield ends(going, False)


def _at_the_top(here: Expectation, tol: float) -> np.ndarray:
    """Whether no step along Q's gradient gains much, as one would if `maximize` were wrong."""
    assert isinstance(here, Summarised), "a stack has statistics"
    space, flat = here.space, here.space.flat(here.theta).detach()

    def q(x: Tensor) -> Tensor:
        return space.closed_form.expected(space.from_flat(x), here.statistics)

    with torch.enable_grad():
        (slope,) = torch.autograd.grad(q(flat.requires_grad_()).sum(), flat)
    slope /= slope.norm(dim=1, keepdim=True).clamp_min(1e-300)
    best = torch.stack([q(flat + slope * 0.1**i).nan_to_num(-math.inf) for i in range(_LENGTHS)])
    return on_host(best.amax(0) - q(flat)) <= max(tol, LEVEL_TOL) * here.n
