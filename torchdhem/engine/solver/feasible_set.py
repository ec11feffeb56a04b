"""All of a model's constraints, merged."""

import functools
import math
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchdhem.constraints import Constraint
from torchdhem.constraints.limits import Limits, leave_no_room, narrowed
from torchdhem.engine.gradients import pull_back
from torchdhem.engine.solver.equalities import Equalities
from torchdhem.errors import InfeasibleError
from torchdhem.models.base import LatentModel
from torchdhem.models.exact import Term
from torchdhem.ownership import ours
from torchdhem.parameters.theta import Theta, Values

NO_SLACKS = np.empty(0)


def least(slack: np.ndarray) -> float:
    """The smallest slack: inf if there is none, and NaN, which is not > 0, if any is NaN."""
    return float(slack.min()) if len(slack) else math.inf


def log_barrier(slack: np.ndarray) -> float:
    if len(slack) == 0:
        return 0.0
    return float(np.log(slack).sum()) if least(slack) > 0 else -math.inf


def infeasible(constraints: Iterable[object]) -> InfeasibleError:
    names = ", ".join(map(str, constraints))
    return InfeasibleError(f"found no parameters that satisfy these constraints together: {names}")


class FeasibleSet:
    """The inequalities as one vector of slacks, at a single θ, and the equalities."""

    def __init__(
        self, model: LatentModel, inequalities: Sequence[Constraint], holds: Equalities
    ) -> None:
        self.model, self.inequalities, self.holds = model, list(inequalities), holds
        self.merged: dict[str, Limits | None] = {}  # what `limits` has found so far
        self._taken: dict[int, str] = {}  # the inequalities that those stand for, by place
        self._beyond: dict[frozenset[str], FeasibleSet] = {}
        self._counts: list[int] = []

    def __bool__(self) -> bool:
        """Whether there is any constraint."""
        return bool(self.inequalities or self.holds)

    def __contains__(self, theta: Theta) -> bool:
        return least(self.slack(theta)) > 0

    @functools.cached_property
    def equalities(self) -> "FeasibleSet":
        """The set that is left where the inequalities are ignored."""
        return FeasibleSet(self.model, [], self.holds) if self.inequalities else self

    # The part that has an exact step.

    def limits(self, name: str, term: Term) -> Limits | None:
        """All that acts on one parameter, as far as its term of Q has an exact maximum there."""
        if name not in self.merged:
            self.merged[name] = self._merge(name, term)
        return self.merged[name]

    def _merge(self, name: str, term: Term) -> Limits | None:
        raw, domain = ours(self.model).slots()[name]
        fixed, ties = self.holds.fixed.get(name), self.holds.ties.get(name)
        value = domain.natural(raw.detach() if fixed is None else fixed.held)
        limits = Limits.none(value, ours(self.model).resolution, ties)
        found = fixed is not None or ties is not None
        if domain.support is not None:
            limits = limits.fixing(~domain.support.expand_as(value), 0 * value.double())
        if fixed is not None:
            limits = limits.fixing(fixed.mask, value.double())
        if not term.takes(limits):
            return None
        acting: list[Constraint] = []
        for place, constraint in enumerate(self.inequalities):
            narrower = narrowed(limits, name, constraint, self.model)
            if narrower is None:
                continue
            acting.append(constraint)
            if leave_no_room(narrower, name, self.model) or term.rules_out(narrower):
                raise infeasible([*acting, *self.holds.given])
            if term.takes(narrower):
                limits, found = narrower, True
                self._taken[place] = name
        return limits if found else None

    def beyond(self, names: Iterable[str]) -> "FeasibleSet":
        """The inequalities for which the `limits` of these parameters do not stand."""
        names = frozenset(names)
        if names not in self._beyond:
            left = [c for i, c in enumerate(self.inequalities) if self._taken.get(i) not in names]
            self._beyond[names] = FeasibleSet(self.model, left, self.holds)
        return self._beyond[names]

    @functools.cached_property
    def residuals(self) -> "FeasibleSet":
        """The equalities of the surface, whose residuals stand in the place of slacks."""
        surface = self.holds.surface
        return FeasibleSet(self.model, surface.residuals if surface else [], self.holds)

    def involved(self, theta: Theta) -> set[str]:
        """The parameters on which any slack depends."""
        if not self.inequalities:
            return set()
        weights = torch.linspace(1, 2, len(self.slack(theta)), dtype=torch.float64)  # none cancel
        gradients = self.gradients(theta, weights.square()[None].to(theta.device))
        return {name for name, gradient in gradients.items() if gradient.any()}

    # The slacks.

    def slacks(self, theta: Theta) -> list[Tensor]:
        with self.model.at(theta):
            return [constraint.slack(self.model).double() for constraint in self.inequalities]

    def slack(self, theta: Theta) -> np.ndarray:
        """All slacks, on the host."""

        def compute() -> np.ndarray:
            slacks = self.slacks(theta)
            self._counts = [len(slack) for slack in slacks]
            return torch.cat(slacks).numpy(force=True)

        return theta.derived((self, "slack"), compute) if self.inequalities else NO_SLACKS

    def barrier(self, theta: Theta) -> float:
        return theta.derived((self, "barrier"), lambda: log_barrier(self.slack(theta)))

    def by_constraint(self, entries: np.ndarray) -> list[tuple[Constraint, np.ndarray]]:
        """An array laid out as `slack`, in one part for each constraint."""
        parts = np.split(entries, np.cumsum(self._counts)) if self.inequalities else []
        return list(zip(self.inequalities, parts, strict=False))

    def owners(self, marked: np.ndarray) -> list[Constraint]:
        """The constraints to which the slacks that a mask marks belong."""
        return [constraint for constraint, part in self.by_constraint(marked) if part.any()]

    def gradients(self, theta: Theta, rows: Tensor) -> Values:
        """Those of (B, slacks) combinations of the slacks, in the natural parameters."""
        found: Values = {}
        for constraint, block in zip(self.inequalities, rows.split(self._counts, 1), strict=True):
            with self.model.at(theta):
                gradients = constraint.pull_back(self.model, block) if block.any() else {}
            if gradients is None or not gradients.keys() <= theta.keys():
                leaves = Theta({n: v.detach().requires_grad_() for n, v in theta.items()})
                with torch.enable_grad(), self.model.at(leaves):
                    slack = constraint.slack(self.model).double()
                    gradients = dict(
                        zip(leaves, pull_back(slack, [*leaves.values()], block), strict=True)
                    )
            for name, gradient in gradients.items():
                found[name] = found[name] + gradient if name in found else gradient
        return {
            name: found[name] if name in found else rows.new_zeros(len(rows), *value.shape)
            for name, value in theta.items()
        }
