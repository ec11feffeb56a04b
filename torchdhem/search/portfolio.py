"""The search on one pool: varied starts race, and the leader is improved by moves."""

import itertools
from collections.abc import Iterable, Sequence

import torch

from torchdhem.engine.space import Space
from torchdhem.parameters.module import Values
from torchdhem.search import partitions
from torchdhem.search.labels import labellings, misfit
from torchdhem.search.moves import neighbours
from torchdhem.search.pool import Pool
from torchdhem.search.stacked import StackedTrials
from torchdhem.search.trials import Candidate, Trials

_WORK = 5e8  # rows × parameters × starts for a step of all starts: large models get fewer starts
_FINISH = 300  # the most accelerated steps that a leader is given


def distinct(candidates: Iterable[Candidate]) -> list[Candidate]:
    """In order of rank, without those that are on their way to a better one's maximum."""
    kept: list[Candidate] = []
    for candidate in sorted(candidates, key=lambda c: c.rank):
        sizes = candidate.sizes
        if kept:
            gaps = (torch.stack([other.sizes for other in kept]) - sizes).abs()
            if (gaps <= 0.01 * sizes + 0.01).all(1).any():
                continue
        kept.append(candidate)
    return kept


class Search:
    """Finds the best maxima on a pool. With `walls`, they satisfy the inequalities."""

    def __init__(self, space: Space, pool: Pool, walls: bool, generator: torch.Generator) -> None:
        self.space, self.pool, self.generator = space, pool, generator
        self.trials = Trials(space, pool, walls)
        model = space.model
        stackable = space.fast and getattr(model, "stackable", False)
        self.scouts = StackedTrials(space, pool, walls=False) if stackable else self.trials
        rows = len(pool.weight) + 40 * pool.source.row_width  # factoring matrices costs as well
        work = rows * sum(raw.numel() for raw in model.parameters())
        most = min(model.search_starts, 64 if stackable else min(4 * pool.components, 16))
        self.width = 1 if pool.components == 1 else min(max(int(_WORK / work), 4), most)
        self.rounds = min(6 + min(pool.components, self.width // 2), max(int(2 * _WORK / work), 2))
        self.constrained = bool(space.pins) or (walls and bool(space.inequalities))

    def proposal(self) -> Values | None:
        values = self.space.model.propose(self.pool.source.survey, self.generator)
        return values and {
            name: value.to(self.pool.weight.device) for name, value in values.items()
        }

    def quick(self) -> Values:
        """One start, which may not yet be feasible."""
        values = self.proposal() or self.trials.from_responsibilities(
            partitions.best_k_means(self.pool, self.generator)
        )
        return self.trials.labelled(values)

    def run(self, extra: Sequence[Values] = ()) -> list[Candidate]:
        """The maxima found, best first. `extra` are further starts."""
        starts = [*extra, *self._starts()]
        found = self.improve(self._race(self.scouts, starts), self.scouts)
        if self.scouts is not self.trials and self.constrained and not self._suits(found[:1]):
            # The constraints bind, so what the scouts found is only a set of good starts.
            leads = [labellings(self.space, c.values, 1 + (c is found[0])) for c in found[:6]]
            fresh = [self.trials.labelled(values) for values in starts[: self.width // 8 + 1]]
            return self.improve(self._race(self.trials, sum(leads, fresh)), self.trials)
        return [c._replace(values=self.trials.labelled(c.values)) for c in found[:4]]

    def _suits(self, leaders: list[Candidate]) -> bool:
        return any(misfit(self.space, self.trials.labelled(c.values)) == 0 for c in leaders)

    def _starts(self) -> list[Values]:
        pool, scouts, generator = self.pool, self.scouts, self.generator
        if self.proposal() is not None:
            return [self.proposal() or {} for _ in range(self.width)]

        def start(z: torch.Tensor) -> Values:
            return scouts.labelled(scouts.from_responsibilities(z))

        annealed = self.width // 4
        cold = [
            start(partitions.clustered(pool, i, generator)) for i in range(self.width - annealed)
        ]
        warm = scouts.anneal(
            [start(partitions.scattered(pool, generator)) for _ in range(annealed)]
        )
        warm = [start(partitions.perturbed(scouts.log_joint(v), generator)) for v in warm]
        return cold + [c.values for c in scouts.run(warm, 20)]  # these are slow off the mark

    def _race(
        self, trials: Trials, starts: Sequence[Values], known: Sequence[Candidate] = ()
    ) -> list[Candidate]:
        """Run all briefly, fewer for longer, and the best to their maxima. Returns all, ranked."""

        def leading(field: list[Candidate], count: int) -> list[Values]:
            ranked = distinct([*known, *field])
            new = [c for c in ranked if not any(c is old for old in known)][:count]
            return [c.values for c in new if c.could_catch(ranked[0])]

        field = trials.run(starts, 10)
        field = trials.run(leading(field, max(len(starts) // 3, 2)), 25) or field
        field = trials.run(leading(field, max(len(starts) // 8, 2)), 50) or field
        # The engine's acceleration pays in the long run, where it follows the same maximum.
        finisher = trials if self.constrained else self.trials
        leaders = finisher.run(leading(field, 2), _FINISH)
        return distinct([*known, *leaders, *field])

    def improve(self, found: list[Candidate], trials: Trials, patience: int = 2) -> list[Candidate]:
        """Race moves away from the leader, until so many rounds in a row bring nothing."""
        if not found or self.pool.components == 1 or self.proposal() is not None:
            return found
        count = self.width // 2 if trials is self.scouts else self.width // 8
        count, failures = min(max(count, 4), 4 * self.pool.components), 0
        for _ in range(self.rounds):
            leader = found[0]
            origin = found[min(failures, len(found) - 1)] if failures % 2 else leader
            moves = neighbours(self.pool, trials.log_joint(origin.values), self.generator)
            starts = list(map(trials.from_responsibilities, itertools.islice(moves, count)))
            del moves  # with its (K, n) arrays
            found = self._race(trials, [trials.labelled(values) for values in starts], found[:8])
            better = found[0].rank < (leader.flaws, -leader.score - 0.05)
            failures = 0 if better else failures + 1
            if failures == patience:
                break
        return found
