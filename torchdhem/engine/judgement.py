"""Measuring a candidate, and keeping it or not."""

import math
from collections.abc import Callable

from torchdhem.engine.estep import Expectation, refuse_impossible
from torchdhem.engine.space import Position, least
from torchdhem.engine.step import Step
from torchdhem.homotopy import Change

COLLAPSE = "collapse"
Judge = Callable[[Change], str | None]


def try_candidate(
    here: Expectation,
    candidate: Position,
    xi: float,
    judge: Judge,
    accelerated: bool = False,
    doubtful: bool = False,
) -> tuple[Step, Expectation]:
    """One pass at the candidate, which the model holds, and keeps only if `judge` agrees.

    Returns the record, and the E-step at whichever parameters the model then holds.
    """
    there, delta_q, delta_q1 = here.advance(candidate, doubtful)
    delta_l = there.log_likelihood - here.log_likelihood
    delta_b = candidate.barrier - here.position.barrier if xi > 0 else 0.0
    change = Change(delta_l, delta_l - delta_q, delta_l - delta_q1, delta_b, here.noise)
    if math.isnan(delta_l) and not (accelerated or here.space.fast):
        refuse_impossible(there)
    reason = judge(change) if math.isfinite(delta_l) else COLLAPSE
    if reason is not None:
        here.space.restore(here.position.raw)
    held = there if reason is None else here
    step = Step(
        r=here.r,
        xi=xi,
        accepted=reason is None,
        log_likelihood=held.log_likelihood,
        delta_kl=change.delta_kl,
        kl=change.kl,
        delta_barrier=delta_b,
        min_slack=least(held.position.slack),
        delta_bq=delta_q + xi * delta_b,
        accelerated=accelerated,
        reason=reason,
    )
    return step, held
