"""Extrapolating the EM sequence in the raw parameters: SQUAREM (Varadhan and Roland, 2008)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

_FIRST_REACH = 4.0
_SHORTEST = 1.2  # a jump that stands for fewer EM steps than this is not worth its pass


class Extrapolator:
    """After two steps in a row, proposes a jump along the parabola through their three points.

    The points are (P,) or (B, P), and each member of a batch has a length of its own.
    """

    def __init__(self) -> None:
        self.trail: list[Tensor] = []
        self.reach = np.array(_FIRST_REACH)  # the most EM steps that a jump may stand for
        self._length = np.array(1.0)

    def visit(self, x: Tensor) -> None:
        self.trail = [*self.trail[-2:], x]

    def proposals(self) -> Iterator[tuple[Tensor, list[bool]]]:
        """Ever shorter jumps from the last point, each with the members for which it is one."""
        if len(self.trail) < 3:
            return
        x0, x1, x2 = self.trail
        self.trail = [x2]
        first, bend = x1 - x0, x2 - 2 * x1 + x0
        ratio = (first.norm(dim=-1) / bend.norm(dim=-1)).nan_to_num(0).numpy(force=True)
        self._length = np.minimum(ratio, self.reach)
        for length in (self._length / 3**i for i in range(3)):
            worthwhile = np.atleast_1d(length > _SHORTEST).tolist()
            if any(worthwhile):
                a = torch.as_tensor(length, device=x0.device).unsqueeze(-1)
                yield x0 + 2 * a * first + a * a * bend, worthwhile

    def report(self, tried: list[bool], kept: list[bool], landing: Tensor) -> None:
        """Learn from a jump, after which the members stand at `landing`."""
        shape = np.shape(self._length)
        longer, shorter = np.maximum(self.reach, 4 * self._length), np.maximum(self._length / 3, 2)
        learnt = np.where(np.reshape(kept, shape), longer, shorter)
        self.trail, self.reach = [landing], np.where(np.reshape(tried, shape), learnt, self.reach)

    def state_dict(self) -> dict[str, Any]:
        return {"trail": list(self.trail), "reach": self.reach.tolist()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.trail, self.reach = list(state["trail"]), np.array(state["reach"])
