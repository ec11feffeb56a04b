"""Extrapolating the EM sequence in the raw parameters.

SQUAREM (Varadhan and Roland, 2008) follows one slow direction, and also leads off a plateau. Near a
maximum there are many slow directions, and Anderson's method (1965) follows them all at once.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

_FIRST_REACH = 4.0  # the EM steps that a first jump may stand for; each success raises it
_MEMORY, _LEAST_MEMORY = 8, 4  # the steps that are mixed
_MOST_MIXED = 2**16  # parameters; more would make that memory large
_RIDGE = 1e-8  # steps near a maximum are all but parallel
_LONGEST_REST = 4  # turns that are left to SQUAREM after a mix has failed
_SHORTEST = 1.2  # a jump that stands for fewer EM steps than this is not worth its pass


class Anderson:
    """Proposes the mix of recent EM steps' ends that a step would move least."""

    def __init__(self) -> None:
        self.steps: list[Tensor] = []  # (2, P) each: where a step began and ended
        self.rest = self.failures = 0  # turns to sit out, and the rejections in a row

    def learn(self, start: Tensor, end: Tensor) -> None:
        if end.ndim == 1 and len(end) <= _MOST_MIXED:
            self.steps = [*self.steps, torch.stack([start, end])][-_MEMORY:]

    def proposal(self) -> Tensor | None:
        self.rest -= 1
        if self.rest >= 0 or len(self.steps) < _LEAST_MEMORY:
            return None
        starts, ends = torch.stack(self.steps).unbind(1)
        moves = ends - starts
        changes = moves[:-1] - moves[-1]
        scales = changes.norm(dim=1, keepdim=True).clamp_min(1e-300)
        changes = changes / scales
        gram = changes @ changes.T
        gram.diagonal().add_(_RIDGE)
        mix = torch.linalg.solve_ex(gram, changes @ moves[-1]).result / scales[:, 0]
        leap = mix @ (ends[-1] - ends[:-1])
        return ends[-1] + leap if leap @ moves[-1] > 0 else None  # else it has found a saddle

    def report(self, kept: bool) -> None:
        self.failures = 0 if kept else self.failures + 1
        self.rest = min(2**self.failures - 1, _LONGEST_REST)


class Extrapolator:
    """After two steps in a row, proposes a jump along the parabola through their three points.

    The points are (P,) or (B, P), and each member of a batch has a length of its own.
    """

    def __init__(self) -> None:
        self.trail: list[Tensor] = []
        self.reach = np.array(_FIRST_REACH)  # the most EM steps that a jump may stand for
        self._length = np.array(1.0)
        self._anderson, self._mixing = Anderson(), False

    def visit(self, x: Tensor) -> None:
        if self.trail:
            self._anderson.learn(self.trail[-1], x)
        self.trail = [*self.trail[-2:], x]

    def forget(self) -> None:
        """The steps so far, since r or ξ has changed."""
        self.trail, self._anderson = [], Anderson()

    def keep(self, members: list[int], count: int) -> None:
        self.reach = np.broadcast_to(self.reach, count)[members]
        self.trail = [x[members] for x in self.trail]

    def proposals(self, near: bool) -> Iterator[tuple[Tensor, list[bool]]]:
        """Ever shorter jumps from the last point, each with the members for which it is one.

        Args:
            near: whether the steps have chosen their maximum, so that a mix can lead nowhere else.
        """
        if len(self.trail) < 3:
            return
        if near and (mix := self._anderson.proposal()) is not None:
            self._mixing = True
            yield mix, [True]
        x0, x1, x2 = self.trail
        self.trail, self._mixing = [x2], False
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
        if self._mixing:  # if it has failed, the trail is left for a jump along the parabola
            self._anderson.report(kept[0])
            self.trail, self._mixing = [landing] if kept[0] else self.trail, False
            return
        shape = np.shape(self._length)
        longer, shorter = np.maximum(self.reach, 4 * self._length), np.maximum(self._length / 3, 2)
        learnt = np.where(np.reshape(kept, shape), longer, shorter)
        self.trail, self.reach = [landing], np.where(np.reshape(tried, shape), learnt, self.reach)

    def state_dict(self) -> dict[str, Any]:
        anderson = dict(vars(self._anderson))
        return {"trail": list(self.trail), "reach": self.reach.tolist(), "anderson": anderson}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.trail, self.reach = list(state["trail"]), np.array(state["reach"])
        vars(self._anderson).update(state.get("anderson", {}))  # version 0.1 had none
