"""The search on one subset: varied starts race, and the leader is improved by moves."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchdhem.engine.space import Space
from torchdhem.models.parts import Proposals
from torchdhem.parameters.theta import Theta
from torchdhem.search import partitions
from torchdhem.search.budget import Budget
from torchdhem.search.moves import neighbours, sheltered
from torchdhem.search.race import Race
from torchdhem.search.ranking import Candidate, Start
from torchdhem.search.relabel import best_orders, misfit, only_orders, permuted, relabelled
from torchdhem.search.steps import Steps
from torchdhem.search.subset import Subset

_PATIENCE = 2  # rounds of moves in a row that may bring nothing
_KEPT = 8  # candidates that go on from round to round
_CONSTRAINED_SHARE = 8  # a constrained M-step costs so much more that this many times fewer start
_BOUND_LAPS = (3, 6, 12)  # and for these steps


@dataclass
class Standing:
    """Where the search stands between two rounds. From here it can go on exactly."""

    random_state: Tensor
    leaders: list[Candidate] = field(default_factory=list)
    tried: int = 0  # starts and moves
    rounds: int = 0
    failures: int = 0  # rounds in a row that brought nothing
    constrained: bool = False  # whether the leaders have climbed under the constraints

    @classmethod
    def first(cls, seed: int) -> "Standing":
        return cls(torch.Generator().manual_seed(seed).get_state())

    def state_dict(self) -> dict[str, Any]:
        return vars(self) | {"leaders": [candidate.state_dict() for candidate in self.leaders]}

    @classmethod
    def of(cls, state: dict[str, Any]) -> "Standing":
        leaders = [Candidate.of(candidate) for candidate in state["leaders"]]
        saved = cls(**state)
        return replace(saved, leaders=leaders, random_state=saved.random_state.cpu())


class Portfolio:
    """Finds the best maxima on a subset, within the constraints of a space.

    Where starts run as a batch, they first do so free of the constraints, which often do not bind.
    So they do under orders alone, which may only name the components.
    """

    def __init__(self, subset: Subset, budget: Budget, origin: Theta, standing: Standing) -> None:
        """It moves the `standing` on after each round."""
        self.subset, self.budget, self.origin = subset, budget, origin
        self.space = space = subset.space
        self.free = (
            space.without_constraints() if space.parts.fast_pass or only_orders(space) else space
        )
        self.standing, self._generator = standing, torch.Generator()
        self._generator.set_state(standing.random_state)
        self._draws = isinstance(space.parts.starts, Proposals)
        self._races = {False: Race(self.free, subset), True: Race(space, subset)}

    def run(self, given: Theta | None) -> Steps[list[Candidate]]:
        """The maxima found, best first, among which may be that from a `given` start."""
        if not self.standing.tried:
            extra = [given, *self._sheltering(given)] if given else []
            starts = [*map(Start, extra), *self._starts(self.budget.starts)]
            yield from self._round(starts, constrained=self.free is self.space)
        if not self._draws:
            yield from self.improve()
        if not self.standing.constrained and self.standing.leaders:
            leaders = [self._relabelled(candidate) for candidate in self.standing.leaders]
            if misfit(self.space, leaders[0].theta) == 0:
                return [c for c in leaders if misfit(self.space, c.theta) == 0]
            # The constraints bind, so the free maxima are no more than good starts.
            second = best_orders(self.space, leaders[0].theta)[1:2]
            thetas = [c.theta for c in leaders[:6]]
            thetas += [permuted(self.space, leaders[0].theta, order) for order in second]
            fresh = [
                start.theta for start in self._starts(self.budget.starts // _CONSTRAINED_SHARE)
            ]
            yield from self._round(
                [Start(theta) for theta in thetas + fresh], constrained=True, anew=True
            )
            if not self._draws:
                yield from self.improve()
        return self.standing.leaders

    def improve(self, patience: int = _PATIENCE) -> Steps[None]:
        """Race moves away from the leaders, until so many rounds in a row bring nothing."""
        if self.subset.components == 1:
            return
        while (now := self.standing).leaders and self.budget.is_worth(now.leaders[0]):
            if now.failures >= patience or now.rounds >= self.budget.rounds:
                break
            if self._draws:  # its components are no clusters to split, so it starts afresh
                yield from self._round(self._starts(self.budget.starts), now.constrained)
                continue
            origin = now.leaders[min(now.failures % 2, len(now.leaders) - 1)]
            count = self.budget.moves(self.subset.components)
            if now.constrained and self.free is not self.space:
                count = max(count // _CONSTRAINED_SHARE, 4)
            z = neighbours(self.subset, self.subset.log_joint(origin.theta), count, self._generator)
            starts = [Start(theta) for theta in self.subset.fitted(self.free, z, self.origin)]
            del z
            yield from self._round(starts, now.constrained)

    def _round(self, starts: list[Start], constrained: bool, anew: bool = False) -> Steps[None]:
        now = self.standing
        known = [] if anew else now.leaders
        if constrained:
            starts = [start._replace(theta=relabelled(self.space, start.theta)) for start in starts]
        laps = _BOUND_LAPS if constrained and self.free is not self.space else self.budget.laps
        found = yield from self._races[constrained].run(starts, laps, known, self.budget.is_worth)
        now.random_state, now.constrained = self._generator.get_state(), constrained
        now.leaders, now.tried = found[:_KEPT], now.tried + len(starts)
        now.rounds = now.rounds + 1 if known else 0
        now.failures = now.failures + 1 if known and not found[0].beats(known[0]) else 0

    def _sheltering(self, theta: Theta) -> list[Theta]:
        if self._draws or self.subset.components == 1:
            return []
        z = sheltered(self.subset, self.subset.log_joint(theta))
        return self.subset.fitted(self.free, z, self.origin) if z is not None else []

    def _starts(self, count: int) -> list[Start]:
        subset, generator, how = self.subset, self._generator, self.space.parts.starts
        if isinstance(how, Proposals):
            return [
                Start(proposal(self.free, subset, self.origin, generator)) for _ in range(count)
            ]
        annealed = count // 4
        z = [partitions.clustered(subset, count - annealed, generator)] if count else []
        z += [partitions.scattered(subset, annealed, generator)] if annealed else []
        thetas = subset.fitted(self.free, torch.cat(z), self.origin) if z else []
        return [Start(theta, annealed=i >= count - annealed) for i, theta in enumerate(thetas)]

    def _relabelled(self, candidate: Candidate) -> Candidate:
        order = best_orders(self.space, candidate.theta)[0]
        theta, start = (
            permuted(self.space, t, order) for t in (candidate.theta, candidate.start.theta)
        )
        return candidate._replace(theta=theta, start=candidate.start._replace(theta=start))


def proposal(space: Space, subset: Subset, origin: Theta, generator: torch.Generator) -> Theta:
    assert isinstance(space.parts.starts, Proposals), "other families start from partitions"
    values = space.parts.starts.draw(subset.source.survey.sample, generator)
    return space.with_values(
        origin, {name: value.to(origin.device) for name, value in values.items()}
    )
