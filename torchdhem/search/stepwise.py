"""Stepwise EM on mini-batches, at a temperature that follows the posterior's entropy.

Log-joints differ by amounts that grow with the columns, so no one r suits all data. Here the
entropy is raised by so much at first, and by ever less.
"""

import itertools
import math
from collections.abc import Iterator

from torchdhem.engine.climb import Climb, Pace
from torchdhem.engine.estep import Summarised
from torchdhem.engine.passes.running import RunningPass
from torchdhem.engine.path import Path
from torchdhem.engine.solver.mstep import OwnStep
from torchdhem.engine.space import Space
from torchdhem.homotopy import Change, FixedHomotopy
from torchdhem.models.parts import Statistics
from torchdhem.parameters.theta import Theta
from torchdhem.search.race import XI
from torchdhem.search.subset import Subset

_ENTROPY = 0.7  # in nats a row: what annealing adds at first
_ROOM = 0.4  # and at most this share of what is left to add, or all components would merge
_LEAST_R, _DAMPING = 0.1, 0.7
_RATE = 0.75  # the share of the running statistics that a batch replaces
_TOLERANCE = 1e-4  # per row, of an M-step that iterates


class Stepwise:
    """Runs of steps, between which θ may be replaced. ξ is at the end of its path.

    Args:
        cooling: the steps in which r comes back to 1.
    """

    def __init__(self, space: Space, theta: Theta, batches: list[Subset], cooling: int = 0) -> None:
        self.space = space
        self.turns: Iterator[Subset] = itertools.cycle([*batches[-1:], *batches[:-1]])
        self.rows = RunningPass(space, batches[0].source, (subset.source for subset in self.turns))
        self.rows.rate = _RATE if len(batches) > 1 else 1.0
        self._path = _Cooling(self.rows, batches[0].components, cooling)
        self.restart(theta)

    def restart(self, theta: Theta, statistics: Statistics | None = None) -> None:
        self.theta, self.rows.statistics, self._m_step = theta, statistics, OwnStep(rough=True)

    def steps(self, count: int) -> Iterator[Summarised]:
        """The last M-step needs no E-step after it, and is not shown."""
        here = Summarised(self.space, self.rows, self.theta, self._path.plan())
        climb = Climb(here, self._path, self._m_step, Pace(100 * _TOLERANCE, accelerate=False))
        for _ in range(count - 1):
            if not math.isfinite(here.objective) or climb.advance().verdicts != [None]:
                return self.restart(self.theta)
            assert isinstance(climb.here, Summarised), "as it began"
            here, self.theta = climb.here, climb.here.theta
            here.entropy = self.rows.entropy * here.n
            yield here
        self.theta = self._m_step(here, XI, _TOLERANCE * here.n)
        return None


class _Cooling(Path):
    """The first batch measures the entropy at r = 1. Each later one corrects the last r."""

    def __init__(self, rows: RunningPass, components: int, steps: int) -> None:
        super().__init__(FixedHomotopy(1.0, xi_init=XI))
        self._rows, self._most, self._steps = rows, math.log(components), steps
        self._r, self._next, self._done, self._plain = 1.0, 1.0, 0, 0.0

    @property
    def r(self) -> float:
        return self._r

    def next_r(self) -> float:
        done, entropy, self._done = self._done, self._rows.entropy, self._done + 1
        self._plain = entropy if done == 1 else self._plain
        if 0 < done < self._steps and math.isfinite(entropy):
            room = min(_ENTROPY, max(_ROOM * (self._most - self._plain), 1e-9))
            wanted = self._plain + room * (1 - done / self._steps)
            factor = min(max(entropy / wanted, 0.25), 2) ** _DAMPING
            self._next = min(max(self._r * factor, _LEAST_R), 1.0)
        else:
            self._next = 1.0
        return self._next

    def plan(self) -> float:
        self._r = self.next_r()
        return self._r

    def update(self, change: Change, verdict: str | None, settled: bool, steps: int) -> None:
        self._r = self._next
