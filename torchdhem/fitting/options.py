"""The options of a fit that decide its steps."""

import copy
import math
from dataclasses import dataclass
from typing import Any, Literal

from torchdhem.engine.dhem import ConvergedWhen
from torchdhem.engine.solver.mstep import MakeOptimizer
from torchdhem.homotopy import AdaptiveHomotopy, Homotopy
from torchdhem.search.race import annealing

# "given" is the scheduler as it was passed, and "brief" the annealing that the search uses.
# "direct" starts at r = 1; so does "plain", which has neither a heavy barrier nor early jumps.
PathKind = Literal["given", "brief", "direct", "plain"]


@dataclass(frozen=True)
class Options:
    scheduler: Homotopy
    auto: bool  # whether the fit may choose r_init, and take steps on a part of the rows
    m_step: str | MakeOptimizer
    init: str
    accelerate: bool
    tol: float
    max_steps: int
    seed: int
    converged_when: ConvergedWhen | None = None
    to_beat: float = -math.inf

    def path(self, kind: PathKind) -> Homotopy:
        if kind == "given":
            return copy.deepcopy(self.scheduler)
        if kind == "brief":
            return annealing()
        return AdaptiveHomotopy(1.0, xi_init="auto" if kind == "direct" else self.scheduler.xi_end)

    @property
    def user_stops(self) -> bool:
        """Whether the user decides when steps end, so that none is to be added or left out."""
        return self.tol == 0 or self.converged_when is not None

    def method(self) -> dict[str, Any]:
        """Those that a checkpoint's state belongs to."""
        return {
            "scheduler": {"adaptive": self.scheduler.adaptive, **self.scheduler.settings()},
            "m_step": self.m_step if isinstance(self.m_step, str) else "an optimizer",
            "accelerate": self.accelerate,
        }
