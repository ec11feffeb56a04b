"""Telling a maximum from a plateau.

Where two components coincide, or one is all but empty, EM gains less than rounding error in a
step, for millions of steps. No rule on the gains can see that, so the components are looked at.
"""

import torch
from torch import Tensor

from torchdhem.engine.dhem import DHEM
from torchdhem.parameters.module import Values
from torchdhem.search.pool import Pool
from torchdhem.search.portfolio import Search
from torchdhem.search.start import on_first_rank


def way_off_plateau(em: DHEM, seed: int) -> Values | None:
    """Clearly better parameters, if a component is idle and a move can put it to work."""
    source, space, here = em.source, em.space, em.space.snapshot()

    def look() -> Values | None:
        pool = Pool(em.model, source, source.survey.sample)
        log_joint = pool.log_joint()
        if not (space.parameters and _has_idle_component(log_joint.softmax(0), pool.weight)):
            return None
        search = Search(space, pool, em.scheduler.has_barrier, torch.Generator().manual_seed(seed))
        stuck = search.trials.standing((log_joint.logsumexp(0) @ pool.weight).item())
        search.trials.origin = em.origin  # where it is stuck, gradients may have vanished
        trials = search.trials if search.constrained else search.scouts
        best = search.improve([stuck], trials, patience=1)[0]
        gain = (best.log_likelihood - stuck.log_likelihood) * pool.scale
        return best.values if gain > 0.05 else None

    try:
        return on_first_rank(source, look)
    finally:
        space.restore(here)


def _has_idle_component(z: Tensor, weight: Tensor) -> bool:
    if not 1 < len(z) <= 1024:
        return False
    overlap = (z * weight) @ z.T
    norms = overlap.diagonal().sqrt().clamp_min(1e-150)
    twins = (overlap / norms / norms[:, None]).fill_diagonal_(0) > 0.995
    return bool(twins.any() or (z @ weight < 1e-6 * weight.sum()).any())
