"""How far a point is from a maximum under the constraints."""

import math
from typing import NamedTuple

import numpy as np

from torchdhem.engine.estep import Expectation, Recomputed, Summarised
from torchdhem.engine.solver.ascent import Subproblem
from torchdhem.engine.solver.coordinates import (
    Coordinates,
    NaturalCoordinates,
    RawChart,
    RawCoordinates,
)
from torchdhem.engine.solver.curvature import Curvature
from torchdhem.engine.solver.exact import ClosedFormStep
from torchdhem.engine.solver.feasible_set import FeasibleSet
from torchdhem.engine.solver.jacobian import linearise
from torchdhem.engine.solver.mstep import OwnStep, QuasiNewton, has_few_slacks
from torchdhem.engine.solver.units import stiffness

SMALL_RESIDUAL = 1e-3
_SHORT = 1e-3  # the length of a step that meets only the kinks which are here
_NEAR = 1e-3  # standard errors, within which a slack is active


class Stationarity(NamedTuple):
    """`residual` is √(2g / n), for the gain g of a whole M-step on n rows."""

    active: np.ndarray  # a mask of the slacks
    residual: float
    exact: bool = False  # whether g is that of an exact step, and not an estimate


def stationarity(
    here: Expectation, xi: float, tolerance: float = 0.0, m_step: QuasiNewton | None = None
) -> Stationarity:
    """With few slacks the estimate is the larger of ‖∇l + Jᵀλ‖ and Σ λ · slack, both per row.

    The norm is that of the inverse information where the family has one, so that it has no units.
    With many it is from an M-step, which starts from the multipliers of `m_step`.
    """
    space, theta = here.space, here.theta
    active = np.zeros(len(space.feasible.slack(theta)), dtype=bool)
    if not space.moving:
        return Stationarity(active, 0.0)
    plain, constrained = here.tempered(1.0), xi > 0 and theta in space.feasible  # there ∇Q is ∇l
    region = space.feasible if constrained else space.feasible.equalities
    if not has_few_slacks(space, region, theta):
        return _of_many(plain, xi, tolerance, m_step)
    coordinates = _coordinates(plain, region)
    problem = Subproblem(coordinates, coordinates.trial(theta), 1e-16 * here.n)
    residual = _residual(problem)
    if len(problem.slack):
        errors = np.sqrt(problem.gram.diagonal()[1:].clip(min=0))  # the slacks' standard errors
        reach = np.maximum(max(_NEAR, 2 * xi**0.5) * errors, 4 * problem.margin)
        active = (problem.slack <= reach) & (errors > 0)
    if active.any() and isinstance(plain, Summarised):
        # Eigenvalues that meet on a bound have no gradient of their own, but an exact step is 0.
        exact = _exact_residual(plain, ClosedFormStep(plain, region))
        if exact < math.inf and (space.parts.exact_step or exact < residual):
            return Stationarity(active, exact, exact=True)
    if active.any() and residual > SMALL_RESIDUAL and problem.cut(_SHORT):
        residual = min(residual, _residual(problem))
    return Stationarity(active, residual)


def _coordinates(here: Expectation, region: FeasibleSet) -> Coordinates:
    space, theta = here.space, here.theta
    if space.parts.information is not None:
        return NaturalCoordinates(here, region, space.parts.information)
    if isinstance(here, Summarised):  # a user's closed form is checked against log_joint
        here = Recomputed(space, here.source, theta, 1.0)
        here.sweep()
    return RawCoordinates(here, region, Curvature(stiffness(space, here.source, theta)))


def _residual(problem: Subproblem) -> float:
    move, n = problem.solve(), problem.coordinates.expectation.n
    norm = math.sqrt(abs((problem.force(move) @ problem.direction(move)).item()) / n)
    return max(norm, float(move.combination[1:] @ problem.slack) / n)


def _exact_residual(here: Summarised, step: ClosedFormStep) -> float:
    if not (step.exact and step.theta in here.space.feasible):
        return math.inf
    gain = here.value(step.theta)[0] - here.q
    # A family's own exact step can lose only by its margin from a bound. Any other is then wrong.
    return math.sqrt(2 * (max(gain, 0) if here.space.parts.exact_step else abs(gain)) / here.n)


def _of_many(
    here: Expectation, xi: float, tolerance: float, m_step: QuasiNewton | None
) -> Stationarity:
    space, theta, information = here.space, here.theta, here.space.parts.information
    slack, coordinates = space.feasible.slack(theta), _coordinates(here, space.feasible)
    start, near = coordinates.trial(theta), max(_NEAR, 2 * xi**0.5)
    jacobian = linearise(coordinates, start, np.ones(len(slack), dtype=bool))
    active = slack <= np.maximum(near * jacobian.errors, 4 * jacobian.margins())
    if isinstance(here, Summarised) and information is not None:
        residual = _exact_residual(here, ClosedFormStep(here, space.feasible))
        if residual < math.inf:
            return Stationarity(active, residual, exact=True)
    step, q = OwnStep(), coordinates.expectation
    step.load_state_dict((m_step or step).state_dict())
    best = coordinates.trial(step(q, xi, tolerance / 10))
    gain = best.bq(xi) - start.bq(xi) + step.left
    return Stationarity(active, math.sqrt(2 * max(gain, 0) / here.n))


def gradient_ratio(here: Expectation) -> float:
    """‖∇Q_r‖ / Σⱼ‖∇ log slackⱼ‖ in the raw parameters; 1 where either is 0, and 0 without slacks.

    The paper's ‖∇B‖ would vanish at uniform weights or in the middle of an interval.
    """
    chart = RawChart(here.space, plain=True)
    point = chart.at(here.theta)
    if not len(point.slack) or not here.space.moving:
        return 0.0
    norms = linearise(chart, point, np.ones(len(point.slack), dtype=bool)).errors
    origin = RawCoordinates(here, here.space.feasible, Curvature()).origin()
    slope, push = origin.local.norm().item(), (norms / point.slack).sum()
    return float(slope / push) if push > 1e-100 and slope > 1e-12 * here.n else 1.0
