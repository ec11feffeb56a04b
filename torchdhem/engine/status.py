"""The one place that decides the status of a run."""

import enum
import math

from torchdhem.engine.estep import Expectation
from torchdhem.engine.path import Path
from torchdhem.engine.solver.optimality import SMALL_RESIDUAL, Stationarity
from torchdhem.engine.space import Space
from torchdhem.engine.stopping import LEVEL_TOL
from torchdhem.numerics import EPS
from torchdhem.ownership import is_built_in

STATUSES = {
    "converged": "nothing is left to gain at the end of the path",
    "max_steps": "it ran out of steps; raise max_steps or steps_per_level",
    "max_seconds": "it ran out of time; raise max_seconds",
    "rule_1": "rule 1 failed at r_end, so the likelihood can rise no further at that temperature",
    "collapsed": "the next step had no finite likelihood; a component has collapsed",
    "plateau": "it stalled where components coincide or one is empty, and a higher likelihood "
    "exists; use accelerate=True or init='search'",
    "stalled": "it found no way up although the gradient is not 0",
    "failed": "it raised an error inside select",
}
# The KKT residual above which a run that has settled is at no maximum. An exact M-step leaves
# next to none; a numerical one, or float32 parameters, can leave much more in stiff directions.
_ACTIVE_RESIDUAL, _ROUGH_RESIDUAL = 0.02, 0.2
_BARRIER_REACH = 40  # the logarithm of the most by which a slack shrinks as it meets its bound
_HEAVY_XI = 1e-4  # a barrier of this weight holds θ visibly off the likelihood's own maximum


class Ending(enum.Enum):
    """Why the steps stopped. The values are those that checkpoints store."""

    SETTLED = "converged"
    OUT_OF_STEPS = "max_steps"
    OUT_OF_TIME = "max_seconds"
    RULE_1 = "rule_1"
    COLLAPSE = "collapsed"
    PLATEAU = "plateau"


def status_of(
    ending: Ending, here: Expectation, path: Path, kkt: Stationarity, tol: float | None
) -> str:
    """Steps that gain nothing prove no maximum, so "converged" takes a small KKT residual too.

    Args:
        tol: per row; None where the user's own test said that the run had settled.
    """
    space = here.space
    if ending is not Ending.SETTLED or tol is None or path.r < 1 or path.xi > _HEAVY_XI:
        return ending.value
    if here.balance is not None and not here.balance.met:
        return "stalled"
    left = tol + here.noise / here.n
    if kkt.exact:  # which may stay off a bound by as much as the barrier is worth
        left += _BARRIER_REACH * path.xi * kkt.active.sum() / here.n
        return "converged" if kkt.residual**2 / 2 <= left else "stalled"
    exact, limit = space.parts.closed_form is not None, _ROUGH_RESIDUAL
    if space.safeguards(here.theta):
        # The gradient presses on it. Only a family's own score leaves that part out, and not
        # what an equality passes on to other entries.
        passed_on = space.equalities.ties or space.equalities.entangled
        if passed_on or not (exact and space.parts.information and tol < LEVEL_TOL):
            return ending.value
    elif space.resolution == EPS or exact and not space.parts.information:
        limit = _ACTIVE_RESIDUAL if kkt.active.any() else SMALL_RESIDUAL if exact else limit
    # In a metric that is only guessed, a residual says less about the gain.
    reach = math.sqrt(2) if kkt.active.any() and space.parts.information else 10
    return "converged" if kkt.residual < limit + reach * math.sqrt(left) else "stalled"


def explained(status: str, space: Space, active: list[str]) -> str:
    """What a status means, with the likely cause of a stall."""
    if status != "stalled":
        return STATUSES[status]
    causes = [
        f"no step could follow the boundary of {', '.join(active)}, which may have a kink or a "
        "wrong gradient there"
    ] * bool(active)
    if space.parts.closed_form is not None and not is_built_in(type(space.model)):
        causes.append("the model's statistics, expected or maximize may not match its log_joint")
    causes = causes or [
        "the likelihood may be unbounded or not smooth there, as where a component shrinks onto "
        "repeated rows"
    ]
    return f"{STATUSES[status]}; {', or '.join(causes)}"
