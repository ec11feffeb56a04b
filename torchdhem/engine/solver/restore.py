"""The one way back inside the feasible set: Gauss-Newton steps on the violations."""

from typing import Any, NamedTuple

import numpy as np

from torchdhem.engine.solver.feasible_set import least
from torchdhem.engine.solver.jacobian import Chart, linearise

_CLEARANCE = 0.02, 0.5  # of its violation, by which a slack is to clear 0: at first, and at most
_BOOST = 4  # the most by which a slack that has fallen short is asked for more in the next step
_CUTS = 36  # of a step that does not help, each to 0.3
_SLOW, _PATIENCE = 0.95, 3  # the share of the violation that a step leaves; so many such in a row


class Restored(NamedTuple):
    point: Any  # which is as near as it came, if it is not `inside`
    involved: np.ndarray  # a mask of the slacks that stood in the way

    @property
    def inside(self) -> bool:
        return least(self.point.slack) > 0


def restore(
    chart: Chart, point: Any, attempts: int, room: np.ndarray | float = 0.0, nudge: float = 0.0
) -> Restored:
    """A feasible point, about the nearest in the chart's metric.

    Args:
        room: the least that each violated slack is to become.
        nudge: the same as a distance from the boundary, which shrinks if it does not fit.
    """
    active, goals, slow = ~(point.slack > 0), np.zeros(len(point.slack)), 0
    boosts = np.ones(len(goals))  # where a projection takes back a part of each step
    for attempt in range(attempts):
        slack = point.slack
        if least(slack) > 0 or not (slack > -np.inf).all() or slow == _PATIENCE:
            break
        active |= slack <= 0
        jacobian, clearance = linearise(chart, point, active), _CLEARANCE[0] * 2.0**attempt
        wanted = np.maximum(room, -min(clearance, _CLEARANCE[1]) * slack)
        goals = np.where(slack > 0, np.minimum(goals, slack), wanted)
        least_goals = np.maximum(jacobian.margins(), nudge / 4**attempt * jacobian.errors)
        goals[active] = np.maximum(goals[active], least_goals)
        step = jacobian.shortest((boosts * (goals - slack))[active])[0]
        point, share, length = _along(chart, point, step, active, goals, jacobian.errors)
        short = (slack < 0) & (point.slack < 0) & (length == 1)
        boosts[short] /= ((point.slack - slack)[short] / (goals - slack)[short]).clip(1 / _BOOST)
        boosts = (boosts * length).clip(1)
        slow = slow + 1 if share > _SLOW else 0
    return Restored(point, active | ~(point.slack > 0))


def _along(
    chart: Chart, point: Any, step: Any, active: np.ndarray, goals: np.ndarray, errors: np.ndarray
) -> tuple[Any, float, float]:
    """A part of the step that lessens the violation, and does not go far past ending it.

    Also returns the share of the violation that is left, and the part that it took.
    """

    def violation(there: Any) -> float:
        return float(np.square((there.slack[active] / errors).clip(-1e100, 0)).sum())

    def ample(there: Any) -> bool:
        return least(there.slack) > 0 and bool((there.slack >= 2 * goals)[active].all())

    before = violation(point)
    for length in 0.3 ** np.arange(_CUTS):
        there = chart.moved(point, length * step)
        while ample(there) and least((nearer := chart.moved(point, 0.8 * length * step)).slack) > 0:
            there, length = nearer, 0.8 * length
        if least(there.slack) > 0:
            return there, 0.0, length
        after = violation(there) if (there.slack > -np.inf).all() else np.inf
        if after < before * (1 - 1e-6) or after == 0:
            return there, after and after / before, length
        if abs(after - before) < 1e-6 * before:  # a shorter step would change still less
            break
    return point, 1.0, 0.0
