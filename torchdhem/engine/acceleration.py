"""Extrapolating the EM sequence in the raw parameters: SQUAREM (Varadhan and Roland, 2008)."""

from typing import Any

from torch import Tensor


class Extrapolator:
    """After two steps in a row, proposes a jump along the parabola through their three points."""

    def __init__(self) -> None:
        self.trail: list[Tensor] = []
        self.reach = 4.0  # the most EM steps that a jump may stand for
        self._length = 1.0

    def visit(self, x: Tensor) -> None:
        self.trail = [*self.trail[-2:], x]

    def proposals(self) -> list[Tensor]:
        """Jumps from the last point, longest first, for the caller to take the first feasible."""
        if len(self.trail) < 3:
            return []
        x0, x1, x2 = self.trail
        self.trail = [x2]
        first, bend = x1 - x0, x2 - 2 * x1 + x0
        self._length = min((first.norm() / bend.norm()).nan_to_num(0).item(), self.reach)
        lengths = [self._length / 3**i for i in range(3)]
        return [x0 + 2 * a * first + a * a * bend for a in lengths if a > 1.2]

    def report(self, kept: Tensor | None) -> None:
        """Learn from a jump: where it landed, or None if it was rejected."""
        if kept is None:
            self.reach = max(self._length / 3, 2.0)
        else:
            self.trail, self.reach = [kept], max(self.reach, 4 * self._length)

    def state_dict(self) -> dict[str, Any]:
        return {"trail": list(self.trail), "reach": self.reach}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.trail, self.reach = list(state["trail"]), state["reach"]
