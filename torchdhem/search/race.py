"""Starts that climb side by side, as one batch where the family allows, and are thinned out."""

import math
from collections.abc import Callable, Sequence
from itertools import takewhile

import numpy as np

from torchdhem.engine.climb import Climb, Pace, entered
from torchdhem.engine.estep import each, expect
from torchdhem.engine.solver.mstep import OwnStep
from torchdhem.engine.space import Space
from torchdhem.engine.status import Ending
from torchdhem.errors import InfeasibleError
from torchdhem.homotopy import AdaptiveHomotopy, FixedHomotopy, Homotopy
from torchdhem.parameters.theta import Theta
from torchdhem.search.ranking import Candidate, Start, candidates, distinct
from torchdhem.search.steps import Lead, Steps
from torchdhem.search.subset import Subset

_BATCH_CELLS = 2**18  # parameters in one batch of starts
_TOL = 1e-3  # over the square of a lap's steps: it only ranks, so it can be rough
_SAMPLE_TOL = 2e-5  # the maximum on a sample is further than this from that on all rows
XI = 1e-8  # which keeps a start inside, and hardly moves its maximum
_FIRST_R, _ANNEALING_LEVELS = 0.6, 8  # from a lower r, components merge and are slow to part


def annealing(xi_init: float | None = None) -> AdaptiveHomotopy:
    """The path of an annealed start, which takes one step on each level."""
    return AdaptiveHomotopy(_FIRST_R, xi_init=xi_init or "auto", levels=_ANNEALING_LEVELS)


class Race:
    """Climbs on a subset, within whatever constraints the space has."""

    def __init__(self, space: Space, subset: Subset) -> None:
        self.space, self.subset = space, subset
        self._refusals, self._has_started = 0, False
        self._batch = max(_BATCH_CELLS // space.size, 1) if space.parts.fast_pass else 1

    def run(
        self,
        starts: Sequence[Start],
        laps: Sequence[int],
        known: Sequence[Candidate] = (),
        is_worth: Callable[[Candidate], bool] = bool,
    ) -> Steps[list[Candidate]]:
        """All take the first lap of steps, and ever fewer the others. Returns all, ranked."""
        inside = [(s, theta) for s in starts if (theta := self._inside(s.theta)) is not None]
        cold, warm = ([s for s, _ in inside if s.annealed == kind] for kind in (False, True))
        thetas, hot = ([t for s, t in inside if s.annealed == kind] for kind in (False, True))
        cooled = yield from self._lap(warm, hot, _ANNEALING_LEVELS, annealed=True)
        thetas += [c.theta for c in cooled]
        field = yield from self._lap([*cold, *(c.start for c in cooled)], thetas, laps[0])
        dropped: list[Candidate] = []
        for i, steps in enumerate(laps[1:], start=1):
            order = distinct([*known, *field])
            new = [c for c in order if any(c.theta is entry.theta for entry in field)]
            if i > 1 and order and not is_worth(order[0]):
                return distinct([*known, *field, *dropped])
            count = max(len(starts) // 3**i, 2)
            going = [c for c in new[:count] if c.could_catch(order[0])]
            dropped += [c for c in new if not any(c is entry for entry in going)]
            field = yield from self._lap([c.start for c in going], [c.theta for c in going], steps)
        # A climb can lose rank, as a component narrows. So none may win from where it was dropped.
        order = distinct([*known, *field, *dropped])
        ahead = list(takewhile(lambda c: any(c is entry for entry in dropped), order))
        field = yield from self._lap([c.start for c in ahead], [c.theta for c in ahead], laps[-1])
        return distinct([*field, *order[len(ahead) :]]) if ahead else order

    def _inside(self, start: Theta) -> Theta | None:
        if not self.space.feasible:
            return start
        try:
            theta = entered(self.space, self.subset.source, start, XI)
        except InfeasibleError:
            self._refusals += 1
            if self._refusals >= 2 and not self._has_started:
                raise  # the constraints are at fault, and not one start
            return None
        self._has_started = True
        return theta

    def _lap(
        self, starts: list[Start], thetas: list[Theta], steps: int, annealed: bool = False
    ) -> Steps[list[Candidate]]:
        found: list[Candidate] = []
        for first in range(0, len(starts), self._batch):
            group = slice(first, first + self._batch)
            theta = Theta.stack(thetas[group]) if len(thetas[group]) > 1 else thetas[first]
            try:
                found += yield from self._climb(starts[group], theta, steps, annealed)
            except ValueError:  # a start that the model refuses drops out
                if theta.batch:
                    raise
        return found

    def _climb(
        self, starts: list[Start], theta: Theta, steps: int, annealed: bool
    ) -> Steps[list[Candidate]]:
        subset = self.subset
        path: Homotopy = annealing(XI) if annealed else FixedHomotopy(1.0, xi_init=XI)
        tol = max(_TOL / steps**2, 0 if subset.complete else _SAMPLE_TOL)
        here = expect(self.space, subset.source, theta, path.r)
        climb = Climb(here, path, OwnStep(rough=True), Pace(tol, accelerate=True, level_steps=1))
        paces = [math.inf] * len(starts)
        for outcome in climb.steps(steps):
            if not outcome.jumped:
                paces = [abs(change.delta_l) for change in outcome.changes]
            heights = np.nan_to_num(each(climb.here.objective), nan=-math.inf, posinf=-math.inf)
            yield Lead(heights.max() / here.n, climb.here.theta.member(heights.argmax().item()))
        found = candidates(subset, climb.here, starts, paces)
        collapsed = [
            s for s, ending in zip(starts, climb.endings, strict=True) if ending is Ending.COLLAPSE
        ]
        return [c for c in found if not any(c.start is start for start in collapsed)]
