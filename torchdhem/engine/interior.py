"""Moving a start strictly inside the feasible set, by as little as it takes."""

import numpy as np
import torch

from torchdhem.engine.ascent import nearest_slacks
from torchdhem.engine.multipliers import multipliers
from torchdhem.engine.space import Space, least
from torchdhem.errors import InfeasibleError

_NUDGE = 1e-3  # in raw units: the least distance by which to clear a wall, where there is room


def make_startable(space: Space, walls: bool) -> None:
    """Set the fixed entries, apply the safeguards and, with `walls`, satisfy the inequalities.

    Raises:
        InfeasibleError: naming the constraints that could not be met together.
    """
    space.settle(walls=False)
    if not walls or least(space.slack()) > 0:
        return
    involved = ~(space.slack() > 0)
    space.settle(walls=True)
    start, generator = space.flat(), torch.Generator().manual_seed(0)
    for jitter in (0, 0.01, 0.3, 2.0) if len(start) else ():  # equal means give no direction
        noise = torch.randn(len(start), generator=generator, dtype=start.dtype, device="cpu")
        space.write_flat(start + jitter * noise.to(start.device))
        if _descend(space, involved):
            return
    fixed = [c for c in space.model.all_constraints() if c not in space.inequalities]
    names = ", ".join(map(str, [*space.owners(involved), *fixed]))
    raise InfeasibleError(f"found no parameters that satisfy these constraints together: {names}")


def _descend(space: Space, involved: np.ndarray) -> bool:
    """Gauss-Newton steps on the distances past the walls. Marks the slacks that get in the way."""
    nudge = _NUDGE
    for _ in range(200):
        x, slack = space.flat(), space.slack()
        if least(slack) > 0 or not np.isfinite(slack).all():
            break
        near, rows = nearest_slacks(slack, len(x), x.device)
        jacobian = space.jacobian(rows).nan_to_num(0, 0, 0)
        norms = jacobian.norm(dim=1).numpy(force=True)
        if (norms[slack[near] <= 0] == 0).any():
            break
        norms = np.where(norms > 0, norms, 1e-100)
        jacobian = jacobian / jacobian.new_tensor(norms)[:, None]
        distance = slack[near] / norms
        # A violated wall is to be cleared by a tenth of the violation, and no other is to be hit.
        goal = np.where(distance <= 0, nudge - 0.1 * distance, np.minimum(0.5 * distance, nudge))
        gram = (jacobian @ jacobian.T).numpy(force=True) + 1e-8 * np.eye(len(near))
        push = multipliers(gram, distance - goal, 1e-30)
        involved[near] |= push > 1e-6 * push.max()
        step = jacobian.new_tensor(push) @ jacobian
        if not _shorten(space, x, step, near, norms, _violation(distance)):
            if nudge < 1e-12:
                break
            space.write_flat(x)
        nudge *= 0.25
    return least(space.slack()) > 0


def _violation(distance: np.ndarray) -> float:
    return float(np.square(distance.clip(max=0)).sum())


def _shorten(
    space: Space,
    x: torch.Tensor,
    step: torch.Tensor,
    near: np.ndarray,
    norms: np.ndarray,
    violation: float,
) -> bool:
    """Take a part of the step that lessens the violation, and not much more than ends it."""

    def slack_at(length: float) -> np.ndarray:
        space.write_flat(x + length * step)
        if not space.is_sound():
            return np.full(sum(space.slack_counts), np.nan)
        space.settle(walls=True)
        return space.slack()

    for length in 0.3 ** np.arange(36):
        slack = slack_at(length)
        if least(slack) > 0:
            while length > 1e-30 and least(slack_at(0.8 * length)) > 0:
                length *= 0.8
            slack_at(length)
            return True
        if _violation(slack[near] / norms) < violation * (1 - 1e-6):
            return True
    return False
