"""The options of a fit that decide its steps."""

import copy
import math
from dataclasses import dataclass, field
from typing import Any, Literal

from torchdhem.engine.dhem import ConvergedWhen
from torchdhem.engine.solver.mstep import MakeOptimizer
from torchdhem.engine.stopping import Creep
from torchdhem.homotopy import AdaptiveHomotopy, Homotopy, Scheduler, settings_of
from torchdhem.search.race import annealing

# "given" is the scheduler as it was passed, and "brief" the annealing that the search uses.
# "direct" starts at r = 1; so does "plain", which has neither a heavy barrier nor early jumps.
PathKind = Literal["given", "brief", "direct", "plain"]


@dataclass(frozen=True)
class Options:
    scheduler: Scheduler = field(default_factory=AdaptiveHomotopy)
    auto: bool = True  # whether the fit may choose r_init, and take steps on a part of the rows
    m_step: str | MakeOptimizer = "auto"
    init: str = "auto"
    accelerate: bool = True
    tol: float = 0.0
    max_steps: int = 0
    seed: int = 0
    converged_when: ConvergedWhen | None = None
    to_beat: float = -math.inf
    creep: Creep | None = None
    watched: bool = False  # whether someone is to see each step of the run as it is taken

    def path(self, kind: PathKind, at_end: bool = False) -> Scheduler:
        path = copy.deepcopy(self.scheduler)
        if not isinstance(path, Homotopy):  # a user's own runs its whole path
            return path
        if kind == "brief":
            path = annealing()
        elif kind != "given":
            path = AdaptiveHomotopy(1.0, xi_init="auto" if kind == "direct" else path.xi_end)
        if at_end:
            path.finish()
        return path

    @property
    def user_stops(self) -> bool:
        """Whether the user decides when steps end, so that none is to be added or left out."""
        return self.tol == 0 or self.converged_when is not None

    def method(self) -> dict[str, Any]:
        """Those that a checkpoint's state belongs to."""
        return {
            "scheduler": settings_of(self.scheduler),
            "m_step": self.m_step if isinstance(self.m_step, str) else "an optimizer",
            "accelerate": self.accelerate,
        }
