"""Moving a start strictly inside the feasible set, by as little as it takes."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchdhem.constraints import Fixed
from torchdhem.engine.ascent import nearest_slacks
from torchdhem.engine.multipliers import multipliers
from torchdhem.engine.space import Space
from torchdhem.errors import InfeasibleError
from torchdhem.parameters.theta import Theta

_NUDGE = 1e-3  # in raw units: the least distance by which to clear a boundary, where there is room
_LOST = 1e100  # past this distance a slack's gradient is little but underflow


def make_startable(space: Space, theta: Theta, constrained: bool) -> Theta:
    """θ with its fixed entries, within the safeguard and, if `constrained`, the inequalities.

    Raises:
        InfeasibleError: naming the constraints that could not be met together.
    """
    theta = space.settled(space.stored(theta), project=False)
    if not constrained or space.feasible(theta):
        return theta
    involved = ~(space.slack(theta) > 0)
    theta = space.settled(theta, project=True)
    for start in _starts(space, theta) if space.moving else ():
        found = _descend(space, space.from_flat(start), involved)
        if space.feasible(found):
            return found
    fixed = [c for c in space.model.all_constraints() if isinstance(c, Fixed)]
    names = ", ".join(map(str, [*space.owners(involved), *fixed]))
    raise InfeasibleError(f"found no parameters that satisfy these constraints together: {names}")


def _starts(space: Space, theta: Theta) -> Iterator[Tensor]:
    """The given values, and then ever less of them.

    Jitter parts equal means, which give no direction. Values that span many orders of magnitude
    give a poor one, so they are drawn together, and at last put in the middle of their domain.
    """
    own, bounded, generator = space.flat(theta), _bounded(space), torch.Generator().manual_seed(0)
    yield own
    parts = [(part, part.median()) for part in space.unflatten(own).values() if part.numel()]
    drawn = torch.cat([part.clamp(middle - 2, middle + 2).flatten() for part, middle in parts])
    together, central = torch.where(bounded, drawn, own), own.masked_fill(bounded, 0)
    for start, jitter in (own, 0.01), (together, 0.01), (central, 0.3), (own, 2.0):
        noise = torch.randn(len(own), generator=generator, dtype=own.dtype, device="cpu")
        yield start + jitter * noise.to(own.device)


def _bounded(space: Space) -> Tensor:
    """A mask like `space.flat(θ)` of the entries that are logarithms or logits."""
    slots = [space.slots[name] for name in space.moving]
    masks = [torch.full_like(raw, domain.bounded, dtype=torch.bool) for raw, domain in slots]
    return torch.cat([mask.flatten() for mask in masks])


def _strides(space: Space, theta: Theta) -> Tensor:
    raw = space.raw(theta)
    return torch.cat(
        [space.slots[n].domain.stride(raw[n].double()).flatten() for n in space.moving]
    )


def _descend(space: Space, theta: Theta, involved: np.ndarray) -> Theta:
    """Gauss-Newton steps on the violations. Marks the slacks that get in the way."""
    nudge = _NUDGE
    for _ in range(200):
        slack = space.slack(theta)
        if space.feasible(theta) or not np.isfinite(slack).all():
            break
        strides = _strides(space, theta)
        near, rows = nearest_slacks(slack, len(strides), strides.device)
        jacobian = space.jacobian(theta, rows).nan_to_num(0, 0, 0) * strides
        norms = jacobian.norm(dim=1).numpy(force=True)
        if (slack[near] <= -_LOST * norms).any():
            break
        norms = np.where(norms > 0, norms, 1e-100)
        jacobian = jacobian / jacobian.new_tensor(norms)[:, None]
        distance = np.minimum(slack[near] / norms, _LOST)
        # A violation is to be cleared by a tenth of itself, and no other boundary is to be hit.
        goal = np.where(distance <= 0, nudge - 0.1 * distance, np.minimum(0.5 * distance, nudge))
        gram = (jacobian @ jacobian.T).numpy(force=True) + 1e-8 * np.eye(len(near))
        push = multipliers(gram, distance - goal, 1e-30)
        involved[near] |= push > 1e-6 * push.max()
        nearer = _shorten(space, theta, jacobian.new_tensor(push) @ jacobian * strides, near, norms)
        if nearer is None and nudge < 1e-12:
            break
        theta, nudge = nearer or theta, nudge * 0.25
    return theta


def _shorten(
    space: Space, theta: Theta, step: Tensor, near: np.ndarray, norms: np.ndarray
) -> Theta | None:
    """A part of the step that lessens the violation, and not much more than ends it."""
    flat, bounded = space.flat(theta), _bounded(space)

    def violation(theta: Theta) -> float:
        return float(np.square((space.slack(theta)[near] / norms).clip(-_LOST, 0)).sum())

    def moved(length: float) -> Theta | None:
        # A step of s in a logarithm stands for a factor of 1 + s, which exp(s) would overshoot.
        change = length * step
        change = torch.where(bounded, change.abs().log1p().copysign(change), change)
        there = space.from_flat(flat + change)
        return space.settled(there, project=True) if space.is_sound(there) else None

    for length in 0.3 ** np.arange(36):
        there = moved(length)
        if there and space.feasible(there):
            while length > 1e-30 and (shorter := moved(0.8 * length)) and space.feasible(shorter):
                there, length = shorter, 0.8 * length
            return there
        if there and violation(there) < violation(theta) * (1 - 1e-6):
            return there
    return None
