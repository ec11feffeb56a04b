"""The part of the constraints that holds for a component whatever its name, and however many.

Starts and moves make components that have no name yet. Judged freely, the search would keep
narrow ones that a floor then widens, or split where bounded means cannot follow.
"""

import copy
from dataclasses import replace

from torch import Tensor

from torchdhem.constraints import Ordered
from torchdhem.engine.space import Space
from torchdhem.models.exact import Term, Weights
from torchdhem.models.parts import Statistics
from torchdhem.parameters.theta import Theta, Values


def for_any_components(space: Space) -> Space:
    """One without constraints, whose closed form yet keeps to the bounds that all components
    have, as far as the family has an exact step."""
    free = space.without_constraints()
    limiting = [c for c in space.inequalities if not isinstance(c, Ordered)]
    if not limiting or space.parts.exact_step is None:
        return free
    free = copy.copy(free)
    free.parts = replace(free.parts, closed_form=_Limited(free.without_inequalities(*limiting)))
    return free


class _Limited:
    def __init__(self, space: Space) -> None:
        self.space, own = space, space.closed_form
        self.statistics, self.expected, self.blend = own.statistics, own.expected, own.blend

    def maximize(self, theta: Theta, statistics: Statistics) -> Values:
        if theta.batch or (exact_step := self.space.parts.exact_step) is None:
            return self.space.closed_form.maximize(theta, statistics)
        return exact_step(theta, statistics, self._within)

    def _within(self, name: str, target: Tensor, term: Term) -> Tensor:
        shared_out = isinstance(term, Weights) and target.ndim == 1  # among so many components
        limits = None if shared_out else self.space.feasible.limits(name, term)
        if limits is None:
            return target
        if name in self.space.model.component_parameters:
            low, high = limits.low.amin(0), limits.high.amax(0)
            limits = replace(limits, low=low.expand_as(target), high=high.expand_as(target))
        return term.nearest(target, limits)
