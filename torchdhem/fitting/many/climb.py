"""Steps for a stack of problems, from which each leaves when it has settled."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchdhem.data.source import Source
from torchdhem.engine.acceleration import Extrapolator
from torchdhem.engine.estep import Expectation, Summarised, each, on_host
from torchdhem.engine.solver.mstep import OwnStep
from torchdhem.engine.space import Space
from torchdhem.engine.step import jump, step
from torchdhem.engine.stopping import Level
from torchdhem.fitting.many.problems import Problems
from torchdhem.fitting.many.stack import StackPass
from torchdhem.homotopy import FixedHomotopy
from torchdhem.parameters.theta import Theta

_MISMATCH = 1e-5  # of Q's size: statistics that miss it by more were meant for starts only
_PLAIN_STEPS = 3  # before any jump: the fewest that can show a problem to have settled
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
    space: Space, source: Source, problems: Problems, theta: Theta, tol: float, max_steps: int
) -> Iterator[Ends]:
    """EM in a space without constraints. A problem that collapses has no end here.

    Unlike a `Climb`, whose members share their turns and their end, this gives every problem its
    own tolerance, and a jump on every third turn whatever the others need.
    """
    path, m_step, extrapolator = FixedHomotopy(1.0, xi_init=0.0), OwnStep(), Extrapolator()
    rows, ids = StackPass(space, source, problems), list(range(len(problems.weight)))
    here: Expectation = Summarised(space, rows, theta, 1.0)
    q = here.objective - here.entropy
    exact = abs(q - (q if rows.q is None else on_host(rows.q))) <= _MISMATCH * (abs(q) + here.n)
    levels = {i: Level() for i in np.flatnonzero(exact).tolist()}  # of those that are climbing

    def ends(chosen: list[int], converged: bool) -> Ends:
        reached = here.log_likelihood[chosen].tolist()
        return Ends([ids[i] for i in chosen], members(here.theta, chosen), reached, converged)

    extrapolator.visit(space.flat(theta))
    turns = itertools.chain(["step"] * _PLAIN_STEPS, itertools.cycle(("jump", "step", "step")))
    for turn in itertools.islice(turns, max_steps):
        if not levels:
            return
        if len(levels) <= _SHRINK * len(ids):
            left = list(levels)
            ids, levels = [ids[i] for i in left], dict(enumerate(levels.values()))
            extrapolator.reach = np.broadcast_to(extrapolator.reach, len(here.objective))[left]
            extrapolator.trail = [x[left] for x in extrapolator.trail]
            rows = StackPass(space, source, problems.select(ids))
            here = Summarised(space, rows, members(here.theta, left), 1.0)
        if turn == "jump":
            for flat, tried in itertools.islice(extrapolator.proposals(near=False), 1):
                # Without its raw values, which are not unique and which only a whole stack keeps.
                target = Theta(space.from_flat(flat), batch=len(ids))
                outcome = jump(here, path, target.where(tried, here.theta))
                here, kept = outcome.here, [verdict is None for verdict in outcome.verdicts]
                extrapolator.report(tried, kept, space.flat(here.theta))
                for i in filter(tried.__getitem__, levels):
                    levels[i].record_jump(outcome.changes[i].delta_l if kept[i] else 0.0)
            continue
        outcome = step(here, path, lambda q, xi: m_step(q, xi, 0.0), 1.0)
        here, settled = outcome.here, []
        extrapolator.visit(space.flat(here.theta))
        reached, limits = (
            each(here.objective),
            [*zip(each(tol * here.n), each(here.resolution), strict=True)],
        )
        for i, level in list(levels.items()):
            gain = outcome.delta_bq(i)
            level.record(gain, reached[i], gain <= outcome.changes[i].noise)
            if outcome.verdicts[i] is not None:
                del levels[i]
            elif tol > 0 and level.converged(*limits[i]):
                settled.append(i)
                del levels[i]
        if settled:
            yield ends(settled, True)
    if levels:
        yield ends(list(levels), False)
