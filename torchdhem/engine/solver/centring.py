"""Flat raw vectors, in coordinates in which a slope turns its line about the covariates' centre.

Turning it about 0 would tie every slope to its intercept, more closely than L-BFGS can learn.
"""

import torch
from torch import Tensor

from torchdhem.engine.space import Space
from torchdhem.numerics import placed


class Centring:
    def __init__(self, space: Space) -> None:
        self.space, self.levers = space, {}
        for name in space.parts.bases.keys() & space.moving:
            lever = placed(space.parts.bases[name].centre, space.slots[name].raw.device)
            free = space.free.get(name)
            self.levers[name] = lever if free is None else lever * (free[..., :1] & free[..., 1:])

    def gradient(self, flat: Tensor) -> Tensor:
        """In these coordinates, from (..., P) in the raw ones."""
        flat = flat.clone(memory_format=torch.contiguous_format) if self.levers else flat
        for part, lever in self._views(flat):
            part[..., 1:] -= part[..., :1] * lever
        return flat

    def step(self, flat: Tensor) -> Tensor:
        """In the raw coordinates, from (..., P) in these."""
        flat = flat.clone(memory_format=torch.contiguous_format) if self.levers else flat
        for part, lever in self._views(flat):
            part[..., 0] -= (part[..., 1:] * lever).sum(-1)
        return flat

    def _views(self, flat: Tensor) -> list[tuple[Tensor, Tensor]]:
        parts = self.space.unflatten(flat) if self.levers else {}
        return [(parts[name], lever) for name, lever in self.levers.items()]
