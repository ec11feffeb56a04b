"""One start from the data, which keeps whatever parameters the user has assigned."""

from collections.abc import Collection

import torch

from torchdhem.data.source import Source
from torchdhem.engine.estep import expect
from torchdhem.engine.space import Space
from torchdhem.models.parts import Partitions
from torchdhem.ownership import ours
from torchdhem.parameters.theta import Theta
from torchdhem.search import partitions
from torchdhem.search.portfolio import proposal
from torchdhem.search.relabel import relabelled
from torchdhem.search.steps import shared_theta
from torchdhem.search.subset import Subset

_EXACT = "donot_use_mm_for_euclid_dist"
INITS = ("auto", "current", "quick", "search")


def assigned_parameters(space: Space) -> list[str]:
    """The free parameters that no longer have the values which a built-in constructor gave them."""
    placeholders = space.model._placeholders
    if placeholders is None or placeholders.keys() != space.slots.keys():
        return list(space.moving)

    def changed(name: str) -> bool:
        raw, domain = space.slots[name]
        first, now = domain.raw(placeholders[name].to(raw.device)).to(raw.dtype), raw.detach()
        if name in space.fixed:
            first, now = (domain.hold(value, *space.fixed[name]) for value in (first, now))
        return not torch.allclose(domain.natural(now), domain.natural(first), rtol=1e-6, atol=1e-30)

    return [name for name in space.moving if changed(name)]


def is_started(space: Space, kept: Collection[str]) -> bool:
    """Whether the `kept` parameters are a whole start. Equal weights will do for any data."""
    return not {*space.moving} - {*kept, *["weights"] * bool(kept)}


def quick_start(
    space: Space, source: Source, seed: int, constrained: bool, kept: Collection[str] = ()
) -> Theta:
    """A start that may not yet be feasible, in which the `kept` parameters are the model's own."""

    def make() -> Theta:
        subset, origin = Subset(space, source, source.survey.sample), space.stored(space.read())
        how, generator = space.parts.starts, torch.Generator().manual_seed(seed)
        given = {name: origin[name] for name in kept}

        def fitted(z: torch.Tensor) -> Theta:
            return space.with_values(subset.fitted(space, z, origin)[0], given)

        if not isinstance(how, Partitions):
            return space.with_values(proposal(space, subset, origin, generator), given)
        if how.location not in kept:
            return fitted(partitions.best_k_means(subset, generator))
        # A row goes to the nearest location, or to the likeliest under the spread of all rows.
        k, embed = subset.components, ours(space.model).embed
        alike = fitted(subset.weight.new_full((1, k, len(subset.weight)), 1 / k))
        firsts = [subset.log_joint(alike).argmax(0)]
        location = given[str(how.location)]
        if isinstance(subset.batch, torch.Tensor) and location.shape[1:] == subset.batch.shape[1:]:
            centres = embed(location).double()  # as it has the shape of rows
            rows = embed(subset.batch).double()
            firsts.append(torch.cdist(centres, rows, compute_mode=_EXACT).argmin(0))
        thetas = [fitted(partitions.one_hot(labels[None], k)) for labels in firsts]
        return max(thetas, key=lambda theta: expect(space, subset.source, theta).objective)

    renames = not kept and (constrained or space.equalities or space.sizes)
    return shared_theta(source, lambda: relabelled(space, make()) if renames else make())
