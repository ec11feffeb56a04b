"""Where a jump can land: within the safeguards, and strictly inside the constraints."""

from collections.abc import Callable, Iterable

from torch import Tensor

from torchdhem.engine.estep import Expectation, Summarised
from torchdhem.engine.path import Path
from torchdhem.engine.space import Space
from torchdhem.parameters.theta import Theta

MStep = Callable[[Expectation], Theta]


def first_landing(
    here: Expectation, path: Path, proposals: Iterable[tuple[Tensor, list[bool]]], m_step: MStep
) -> tuple[Theta, list[bool]]:
    """For each member, the first usable of the jumps that are proposed, and whether it has one."""
    target, found = here.theta, [False] * (here.theta.batch or 1)
    for flat, worthwhile in proposals:
        theta, usable = landing(here.space, path, here.space.from_flat(flat))
        if usable == [False] and path.at_end and (inside := _led_inside(here, theta, m_step)):
            theta, usable = inside, [True]
        taken = [w and u and not f for w, u, f in zip(worthwhile, usable, found, strict=True)]
        target = theta.where(taken, target)
        found = [new or old for new, old in zip(taken, found, strict=True)]
        if found == worthwhile:
            break
    return target, found


def landing(space: Space, path: Path, theta: Theta) -> tuple[Theta, list[bool]]:
    """θ within its safeguards, and which of its members can then be jumped to."""
    constrained = path.xi > 0 and bool(space.inequalities)
    if theta.batch and not constrained:  # its pass finds an overflow, and raises nothing
        # Raw values are not unique, and only a batch that jumps whole would keep them.
        return space.settled(Theta(theta, batch=theta.batch), False), [True] * theta.batch
    members = [space.settled(member, constrained) for member in theta.members()]
    usable = [space.is_sound(m) and (not constrained or m in space.feasible) for m in members]
    return Theta.stack(members) if theta.batch else members[0], usable


def _led_inside(here: Expectation, theta: Theta, m_step: MStep) -> Theta | None:
    """A jump along a curved boundary lands outside. The M-step for its posterior does not."""
    if not (isinstance(here, Summarised) and here.space.is_sound(theta)):
        return None
    log_likelihood, (statistics,), _ = here.rows(theta, [here.r])
    return m_step(here.with_statistics(statistics, here.n)) if log_likelihood.isfinite() else None
