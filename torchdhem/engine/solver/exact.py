"""The M-step in closed form, within all the constraints that leave it one."""

from collections.abc import Collection

from torch import Tensor

from torchdhem.engine.estep import Summarised
from torchdhem.engine.solver.feasible_set import FeasibleSet
from torchdhem.models.exact import Term
from torchdhem.parameters.theta import Theta


class ClosedFormStep:
    """The candidate that a family's own maximum gives, whether or not it is feasible.

    Args:
        bounded: whether it is to keep to the inequalities that it can.

    Attributes:
        theta: that candidate, as the model would store it.
        exact: whether it is the maximum of Q under every constraint, if it is feasible.
        terms: those of the parameters that it has kept within limits.
    """

    def __init__(self, q: Summarised, region: FeasibleSet, bounded: bool = True) -> None:
        space, step = q.space, q.space.parts.exact_step
        self.q, self.region, self.terms = q, region, dict[str, Term]()
        self._kept, self.asked = region if bounded else region.equalities, set[str]()
        if step is not None and self._kept:
            values = step(q.theta, q.statistics, self._within)
        else:
            values = {} if space.equalities else space.closed_form.maximize(q.theta, q.statistics)
        theta, self.exact = q.theta.replace(values), not (self.unheld or space.equalities.surface)
        if self.terms:
            theta = self.nearest(theta, ())
        else:  # a single projection of a constraint's own is exact too
            theta, repairs = space.confined(theta, bool(self._kept.inequalities))
            self.exact &= repairs <= bounded
        self.theta = space.stored(theta)

    @property
    def unheld(self) -> set[str]:
        """The parameters whose fixed or tied entries it has not kept."""
        holds = self.region.holds
        return (holds.fixed.keys() | holds.ties.keys()) - self.terms.keys()

    @property
    def clipped(self) -> set[str]:
        """The parameters that it keeps within their limits by clipping alone."""
        limits = {name: self._kept.limits(name, term) for name, term in self.terms.items()}
        return {name for name, own in limits.items() if own and self.terms[name].clips(own)}

    def _within(self, name: str, target: Tensor, term: Term) -> Tensor:
        self.asked.add(name)
        limits = self._kept.limits(name, term)
        if limits is None:
            return target
        self.terms[name] = term
        return term.nearest(target, limits)

    def nearest(self, theta: Theta, names: Collection[str]) -> Theta:
        """θ with some parameters within their limits, and within the safeguard as those allow."""
        theta = theta.replace({n: self._within(n, theta[n], self.terms[n]) for n in names})
        guarded = self.q.space.confined(theta, False)[0]
        moved = [name for name in self.terms if guarded[name] is not theta[name]]
        return guarded.replace({n: self._within(n, guarded[n], self.terms[n]) for n in moved})

    def given(self, theta: Theta, held: Collection[str]) -> Theta:
        """The exact step from θ in all but the `held` parameters."""
        step = self.q.space.parts.exact_step
        assert step is not None, "only such a family has been asked for any parameter"

        def within(name: str, target: Tensor, term: Term) -> Tensor:
            return theta[name] if name in held else self._within(name, target, term)

        values = step(theta, self.q.statistics, within).items()
        return self.nearest(theta.replace({n: v for n, v in values if n not in held}), ())
