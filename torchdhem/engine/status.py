"""Measurements of a point, and the one place that decides the status of a run."""

import enum
import math
from typing import NamedTuple

import numpy as np

from torchdhem.engine.ascent import Subproblem
from torchdhem.engine.coordinates import Coordinates, NaturalCoordinates, RawCoordinates
from torchdhem.engine.curvature import Curvature
from torchdhem.engine.estep import Expectation, Recomputed, Summarised
from torchdhem.engine.stopping import LEVEL_TOL
from torchdhem.engine.units import stiffness
from torchdhem.homotopy import Homotopy
from torchdhem.numerics import EPS

STATUSES = {
    "converged": "nothing is left to gain at the end of the path",
    "max_steps": "it ran out of steps; raise max_steps or steps_per_level",
    "max_seconds": "it ran out of time; raise max_seconds",
    "rule_1": "rule 1 failed at r_end, so the likelihood can rise no further at that temperature",
    "collapsed": "the next step had no finite likelihood; a component has collapsed",
    "plateau": "it stalled where components coincide or one is empty, and a higher likelihood "
    "exists; use accelerate=True or init='search'",
    "stalled": "it found no way up although the gradient is not 0; the likelihood may be unbounded "
    "or not smooth there, as where a component shrinks onto repeated rows, or a closed form's "
    "statistics, expected or maximize may not match log_joint",
    "failed": "it raised an error inside select",
}
# The KKT residual above which a run that has settled is at no maximum. An exact M-step leaves
# next to none; a numerical one, or float32 parameters, can leave much more in stiff directions.
_EXACT_RESIDUAL, _ACTIVE_RESIDUAL, _ROUGH_RESIDUAL = 1e-3, 0.02, 0.2
_HEAVY_XI = 1e-4  # a barrier of this weight holds θ visibly off the likelihood's own maximum
_SHORT = 1e-3  # the length of a step that meets only the kinks which are here


class Ending(enum.Enum):
    """Why the steps stopped. The values are those that checkpoints store."""

    SETTLED = "converged"
    OUT_OF_STEPS = "max_steps"
    OUT_OF_TIME = "max_seconds"
    RULE_1 = "rule_1"
    COLLAPSE = "collapsed"
    PLATEAU = "plateau"


class Stationarity(NamedTuple):
    active: np.ndarray  # a mask of the slacks
    residual: float


def status_of(
    ending: Ending, here: Expectation, path: Homotopy, kkt: Stationarity, tol: float | None
) -> str:
    """Steps that gain nothing prove no maximum, so "converged" takes a small KKT residual too.

    Args:
        tol: per row; None where the user's own test said that the run had settled.
    """
    space = here.space
    if ending is not Ending.SETTLED or tol is None or path.r < 1 or path.xi > _HEAVY_XI:
        return ending.value
    exact, limit = space.parts.closed_form is not None, _ROUGH_RESIDUAL
    if space.safeguards(here.theta):
        # The gradient presses on it. Only a family's own score leaves that part out.
        if not (exact and space.parts.information and tol < LEVEL_TOL):
            return ending.value
    elif space.resolution == EPS or exact and not space.parts.information:
        limit = _ACTIVE_RESIDUAL if kkt.active.any() else _EXACT_RESIDUAL if exact else limit
    left = tol + here.noise / here.n
    return "converged" if kkt.residual < limit + 10 * math.sqrt(left) else "stalled"


def stationarity(here: Expectation, xi: float) -> Stationarity:
    """How far θ₀ is from a KKT point of the likelihood.

    The residual is the larger of ‖∇l + Jᵀλ‖ and Σ λ · slack, both per row. The norm is that of the
    inverse information where the family has one, so that it has no units.
    """
    space, theta = here.space, here.theta
    active = np.zeros(len(space.slack(theta)), dtype=bool)
    if not space.moving:
        return Stationarity(active, 0.0)
    constrained, plain = xi > 0 and space.feasible(theta), here.tempered(1.0)  # there ∇Q is ∇l
    coordinates: Coordinates
    if space.parts.information is not None:
        coordinates = NaturalCoordinates(plain, constrained, space.parts.information)
    else:
        if isinstance(plain, Summarised):  # a user's closed form is checked against log_joint
            plain = Recomputed(space, here.source, theta, 1.0)
        curvature = Curvature(stiffness(space, here.source, theta))
        coordinates = RawCoordinates(plain, constrained, curvature)
    problem = Subproblem(coordinates, coordinates.origin(), 1e-16 * here.n)
    residual = _residual(problem)
    if len(problem.near):
        errors = np.sqrt(problem.gram.diagonal()[1:].clip(min=0))  # the slacks' standard errors
        reach = np.maximum(max(1e-3, 2 * xi**0.5) * errors, 4 * problem.margin)
        active[problem.near] = (problem.slack <= reach) & (errors > 0)
    if active.any() and isinstance(plain, Summarised):
        residual = min(residual, _projected_step(plain))
    if active.any() and residual > _EXACT_RESIDUAL and problem.cut(_SHORT):
        residual = min(residual, _residual(problem))
    return Stationarity(active, residual)


def _residual(problem: Subproblem) -> float:
    move, n = problem.solve(), problem.coordinates.expectation.n
    norm = math.sqrt(abs((problem.force(move) @ problem.direction(move)).item()) / n)
    return max(norm, float(move.combination[1:] @ problem.slack) / n)


def _projected_step(here: Summarised) -> float:
    """The length of the exact M-step in the same norm, where one projection gives that step.

    Eigenvalues that meet on a bound have no gradient of their own, but this is 0 at a maximum.
    """
    space = here.space
    best = here.theta.replace(space.closed_form.maximize(here.theta, here.statistics))
    theta, repairs = space.confined(best, project=True)
    if space.fixed or repairs != 1 or not space.feasible(theta):
        return math.inf
    return math.sqrt(2 * abs(here.value(theta)[0] - here.q) / here.n)


def gradient_ratio(here: Expectation) -> float:
    """‖∇Q_r‖ / Σⱼ‖∇ log slackⱼ‖ in the raw parameters; 1 where either is 0, and 0 without slacks.

    The paper's ‖∇B‖ would vanish at uniform weights or in the middle of an interval.
    """
    if not len(here.space.slack(here.theta)) or not here.space.moving:
        return 0.0
    coordinates = RawCoordinates(here, True, Curvature())
    origin = coordinates.origin()
    problem = Subproblem(coordinates, origin, 0.0)
    push = (problem.gradients[1:].norm(dim=1).numpy(force=True) / problem.slack).sum()
    slope = origin.local.norm().item()
    return float(slope / push) if push > 0 and slope > 1e-12 * here.n else 1.0
