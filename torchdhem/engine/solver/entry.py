"""Moving a start strictly inside the feasible set, by as little as it takes."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchdhem.engine.solver.coordinates import RawChart
from torchdhem.engine.solver.feasible_set import infeasible
from torchdhem.engine.solver.restore import restore
from torchdhem.engine.space import Space
from torchdhem.parameters.theta import Theta

_NUDGE = 1e-3  # in raw units: the least distance by which to clear a boundary, where there is room
_ATTEMPTS, _BRIEF_ATTEMPTS = 100, 12


def make_startable(space: Space, theta: Theta, constrained: bool, once: bool = False) -> Theta:
    """θ on its equalities, within the safeguard and, if `constrained`, the inequalities.

    It knows no rows. Where there are some, an M-step loses far less likelihood on the way in.

    Args:
        once: whether to try briefly from θ alone, and not from other values as well.

    Raises:
        InfeasibleError: naming the constraints that could not be met together.
    """
    theta = space.settled(space.stored(theta), project=False)
    if not constrained or theta in space.feasible:
        return theta
    chart, involved = RawChart(space), ~(space.feasible.slack(theta) > 0)
    for start in _starts(chart, space.settled(theta, project=True)) if space.moving else ():
        attempts = _BRIEF_ATTEMPTS if once else _ATTEMPTS
        found = restore(chart, chart.at(space.from_flat(start)), attempts, nudge=_NUDGE)
        if found.inside:
            return found.point.theta
        involved |= found.involved | _projected(space, found.point.theta)
        if once:
            break
    raise infeasible([*space.feasible.owners(involved), *space.equalities.given])


def _projected(space: Space, theta: Theta) -> np.ndarray:
    """A mask of the slacks on whose boundary a projection has left θ, so that none is violated."""
    slack = space.feasible.slack(theta)
    return slack < -1e-6 * slack.min()


def _starts(chart: RawChart, theta: Theta) -> Iterator[Tensor]:
    """The given values, and then ever less of them.

    Jitter parts equal means, which give no direction. Values that span many orders of magnitude
    give a poor one, so they are drawn together, and at last put in the middle of their domain.
    """
    space, bounded, generator = chart.space, chart.bounded, torch.Generator().manual_seed(0)
    yield (own := space.flat(theta))
    parts = [(part, part.median()) for part in space.unflatten(own).values() if part.numel()]
    drawn = torch.cat([part.clamp(middle - 2, middle + 2).flatten() for part, middle in parts])
    together, central = torch.where(bounded, drawn, own), own.masked_fill(bounded, 0)
    for start, jitter in (own, 0.01), (together, 0.01), (central, 0.3), (own, 2.0):
        noise = torch.randn(len(own), generator=generator, dtype=own.dtype, device="cpu")
        yield start + jitter * noise.to(own.device)
