"""Moving a start strictly inside the feasible set, by as little as it takes."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchdhem.engine.ascent import nearest_slacks
from torchdhem.engine.multipliers import multipliers
from torchdhem.engine.space import Space, least
from torchdhem.errors import InfeasibleError

_NUDGE = 1e-3  # in raw units: the least distance by which to clear a wall, where there is room
_LOST = 1e100  # past this distance a wall's gradient is little but underflow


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
    for start in _starts(space) if space.parameters else ():
        space.write_flat(start)
        if _descend(space, involved):
            return
    fixed = [c for c in space.model.all_constraints() if c not in space.inequalities]
    names = ", ".join(map(str, [*space.owners(involved), *fixed]))
    raise InfeasibleError(f"found no parameters that satisfy these constraints together: {names}")


def _starts(space: Space) -> Iterator[Tensor]:
    """The model's own values, and then ever less of them.

    Jitter parts equal means, which give no direction. Values that span many orders of magnitude
    give a poor one, so they are drawn together, and at last put in the middle of their domain.
    """
    own, bounded, generator = space.flat(), _bounded(space), torch.Generator().manual_seed(0)
    parts = [(part, part.median()) for part in space.unflatten(own) if part.numel()]
    drawn = torch.cat([part.clamp(middle - 2, middle + 2).flatten() for part, middle in parts])
    together, central = torch.where(bounded, drawn, own), own.masked_fill(bounded, 0)
    for start, jitter in (own, 0), (own, 0.01), (together, 0.01), (central, 0.3), (own, 2.0):
        noise = torch.randn(len(own), generator=generator, dtype=own.dtype, device="cpu")
        yield start + jitter * noise.to(own.device)


def _bounded(space: Space) -> Tensor:
    """A mask like `space.flat()` of the entries that are logarithms or logits."""
    slots = [space.slots[name] for name in space.moving]
    masks = [torch.full_like(raw, domain.bounded, dtype=torch.bool) for raw, domain in slots]
    return torch.cat([mask.flatten() for mask in masks])


def _strides(space: Space) -> Tensor:
    slots = [space.slots[name] for name in space.moving]
    return torch.cat([domain.stride(raw.detach().double()).flatten() for raw, domain in slots])


def _descend(space: Space, involved: np.ndarray) -> bool:
    """Gauss-Newton steps on the distances past the walls. Marks the slacks that get in the way."""
    nudge = _NUDGE
    for _ in range(200):
        x, slack = space.flat(), space.slack()
        if least(slack) > 0 or not np.isfinite(slack).all():
            break
        near, rows = nearest_slacks(slack, len(x), x.device)
        strides = _strides(space)
        jacobian = space.jacobian(rows).nan_to_num(0, 0, 0) * strides
        norms = jacobian.norm(dim=1).numpy(force=True)
        if (slack[near] <= -_LOST * norms).any():
            break
        norms = np.where(norms > 0, norms, 1e-100)
        jacobian = jacobian / jacobian.new_tensor(norms)[:, None]
        distance = np.minimum(slack[near] / norms, _LOST)
        # A violated wall is to be cleared by a tenth of the violation, and no other is to be hit.
        goal = np.where(distance <= 0, nudge - 0.1 * distance, np.minimum(0.5 * distance, nudge))
        gram = (jacobian @ jacobian.T).numpy(force=True) + 1e-8 * np.eye(len(near))
        push = multipliers(gram, distance - goal, 1e-30)
        involved[near] |= push > 1e-6 * push.max()
        step = jacobian.new_tensor(push) @ jacobian * strides
        if not _shorten(space, x, step, near, norms, _violation(distance)):
            if nudge < 1e-12:
                break
            space.write_flat(x)
        nudge *= 0.25
    return least(space.slack()) > 0


def _violation(distance: np.ndarray) -> float:
    return float(np.square(distance.clip(-_LOST, 0)).sum())


def _shorten(
    space: Space,
    x: Tensor,
    step: Tensor,
    near: np.ndarray,
    norms: np.ndarray,
    violation: float,
) -> bool:
    """Take a part of the step that lessens the violation, and not much more than ends it."""
    bounded = _bounded(space)

    def slack_at(length: float) -> np.ndarray:
        # A step of s in a logarithm stands for a factor of 1 + s, which exp(s) would overshoot.
        change = length * step
        space.write_flat(x + torch.where(bounded, change.abs().log1p().copysign(change), change))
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
