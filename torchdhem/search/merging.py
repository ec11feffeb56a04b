"""Merging the components of a start that has more than the model."""

import math

import torch

from torchdhem.models.parts import Merges
from torchdhem.parameters.theta import Theta
from torchdhem.search.batches import doubt
from torchdhem.search.subset import Subset


def merged(subset: Subset, theta: Theta, count: int) -> Theta:
    """θ with `count` fewer components.

    Merges in one round share no component. A round makes half of those that are left, so that it
    never runs out of cheap ones.
    """
    while count > 0:
        pairs, losses, values = _merges(subset, theta)
        order, used, taken = losses.argsort(stable=True), set[int](), list[int]()
        for place, pair in zip(order.tolist(), pairs.T[order].tolist(), strict=True):
            if 2 * len(taken) < count and used.isdisjoint(pair):
                used.update(pair)
                taken.append(place)
        rest = [k for k in range(len(theta["weights"])) if k not in used]
        theta = theta.replace({n: torch.cat([theta[n][rest], v[taken]]) for n, v in values.items()})
        count -= len(taken)
    return theta


def _merges(subset: Subset, theta: Theta) -> Merges:
    """With losses that allow for how few rows of the batch each component has."""
    assert subset.space.parts.merges is not None, "no other family has a surplus"
    found, survey = subset.space.parts.merges(theta), subset.source.survey
    seen = min(len(subset.weight) * survey.unit, survey.weight)
    sizes = theta["weights"][found.pairs] * seen
    spared = doubt(subset, sizes).sum(0) - doubt(subset, sizes.sum(0))
    return found._replace(losses=(found.losses - spared / seen).nan_to_num(-math.inf))
