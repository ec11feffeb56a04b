"""Running starts on the pool, one at a time through the engine, and scoring where they end."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdhem.data.source import Chunk, Source
from torchdhem.engine.dhem import DHEM
from torchdhem.engine.estep import Recomputed
from torchdhem.engine.mstep import QuasiNewton
from torchdhem.engine.space import Space
from torchdhem.errors import InfeasibleError
from torchdhem.homotopy import FixedHomotopy
from torchdhem.models.fast import ClosedFormModel, NewtonModel
from torchdhem.parameters.module import Point, Values
from torchdhem.search.labels import labellings
from torchdhem.search.pool import Pool

ANNEALING: dict[str, Any] = {"r_init": 0.6, "levels": 8}
_TOL = 1e-3  # over the square of the steps: a short run only ranks, so it can be rough
_SAMPLE_TOL = 2e-5  # the maximum on a sample is further than this from that on all rows


class Candidate(NamedTuple):
    """Parameters and their standing. Flaws rank first, so a spurious maximum cannot win."""

    values: Values
    flaws: int
    score: float  # the log-likelihood less the model's penalty
    log_likelihood: float
    sizes: Tensor  # (K,), ascending: a signature that does not depend on labels
    pace: float = math.inf  # what its last step gained, where that is known

    @property
    def rank(self) -> tuple[int, float]:
        return self.flaws, -self.score

    def could_catch(self, leader: "Candidate") -> bool:
        """Whether it is close, or would be after keeping its pace for a long run."""
        return self.score + 200 * self.pace > leader.score - 20


class Trials:
    """Short runs under the constraints. The model is scratch space, left at any of them."""

    def __init__(self, space: Space, pool: Pool, walls: bool) -> None:
        self.space, self.pool, self.walls = space, pool, walls
        self.model: Any = space.model
        self.origin = space.snapshot()
        self.refusals, self.has_run = 0, False

    def from_responsibilities(self, z: Tensor) -> Values:
        """The M-step for (K, n) responsibilities, whatever the inequalities."""
        model, pool = self.model, self.pool
        z = z.mul(1 - model.softness).add_(model.softness / len(z))
        z = z.add_(1e-3 * (z.sum(1, keepdim=True) == 0)).mul_(pool.weight).T  # none stays empty
        if self.space.fast and isinstance(model, ClosedFormModel):
            values = model.maximize(model.statistics(pool.batch, z))
            with model.at(Point(values)):
                return values | model.confine()
        self.space.restore(self.origin)
        if self.space.fast and isinstance(model, NewtonModel):
            return model.estimates() | model.guess(pool.batch, z)
        if self.space.parameters:
            QuasiNewton()(_Given(self.space, pool.source, z), 0.0, 1e-4 * pool.weight.sum().item())
        return model.estimates()

    def labelled(self, values: Values) -> Values:
        return labellings(self.space, values)[0] if self.walls or self.space.pins else values

    def log_joint(self, values: Values) -> Tensor:
        self.space.write(values)
        return self.pool.log_joint()

    def anneal(self, starts: Sequence[Values]) -> list[Values]:
        """One step at each of a few rising temperatures."""
        path = ANNEALING | {"steps_per_level": 1}
        runs = (self.climb(v, self.pool.source, path["levels"], **path) for v in starts)
        return [self.model.estimates() for reached in runs if math.isfinite(reached)]

    def run(self, starts: Sequence[Values], steps: int) -> list[Candidate]:
        """Where so many steps lead; a start that collapses or is hopeless drops out."""
        runs = (self.climb(values, self.pool.source, steps) for values in starts)
        return [self.standing(reached) for reached in runs if math.isfinite(reached)]

    def climb(self, values: Values, source: Source, steps: int, **path: Any) -> float:
        """Run the engine from `values`, and return the likelihood of where it leaves the model."""
        self.space.write(values)
        path.setdefault("r_init", 1.0)
        scheduler = FixedHomotopy(xi_init=1e-8 if self.walls else 0.0, **path)
        tol = max(_TOL / steps**2, 0 if self.pool.complete else _SAMPLE_TOL)
        try:
            em = DHEM(self.model, source, scheduler, accelerate=True, tol=tol)
            for _ in range(steps):
                if not em.done:
                    em.step()
        except ValueError as error:
            self.refusals += isinstance(error, InfeasibleError)
            if self.refusals >= 2 and not self.has_run:
                raise  # the constraints are at fault, and not one start
            return -math.inf
        self.has_run = True
        return -math.inf if em.status == "collapsed" else em.expectation.log_likelihood

    def standing(self, log_likelihood: float) -> Candidate:
        """The parameters that the model holds, as a candidate."""
        pool = self.pool
        sizes = pool.log_joint().softmax(0) @ pool.evidence(pool.weight)
        flaws, penalty = self.model.suspicion(sizes)
        score = log_likelihood * pool.scale - float(penalty)
        values = self.model.estimates()
        return Candidate(values, int(flaws), score, log_likelihood, torch.sort(sizes).values)


class _Given(Recomputed):
    """Q under given (n, K) responsibilities."""

    def __init__(self, space: Space, source: Source, z: Tensor) -> None:
        super().__init__(space, source, space.position(), 1.0)
        self.z, self.resolution = z, 1e-7 * self.n

    def posterior(self, chunk: Chunk) -> Tensor:
        possible = self._log_joint(chunk) > -math.inf
        return self.z[chunk.first_row : chunk.first_row + len(possible)] * possible
