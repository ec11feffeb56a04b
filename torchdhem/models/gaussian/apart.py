"""A pass in which a few narrow components have a kernel of their own, and slow no others."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchdhem.models.pairs import Pairs
from torchdhem.models.parts import Kernel, Statistics
from torchdhem.numerics import placed
from torchdhem.parameters.theta import Theta


class ApartKernel(Kernel):
    """The main kernel keeps all K places. A broad component stands in for each narrow one there.

    Args:
        narrow: a (K,) mask.
        make: the kernel for a θ.
    """

    def __init__(
        self, theta: Theta, narrow: Tensor, make: Callable[[Theta], Kernel], device: torch.device
    ) -> None:
        self.axis, self.places = int(theta.batch is not None), narrow.nonzero()[:, 0]
        broad = torch.arange(len(narrow), device=narrow.device)
        broad[self.places] = (~narrow).nonzero()[0, 0]
        self.main, self.apart = both = [
            make(
                Theta(
                    {n: v.index_select(self.axis, i) for n, v in theta.items()}, batch=theta.batch
                )
            )
            for i in (broad, self.places)
        ]
        self._places, self.dtype = placed(self.places, device), self.main.dtype
        self.width, self.folds = sum(k.width for k in both), all(k.folds for k in both)
        self.sparse = self.main.sparse
        self.key = None if any(k.key is None for k in both) else tuple(k.key for k in both)
        ulps = torch.finfo(self.apart.dtype).eps / torch.finfo(self.dtype).eps
        self.magnitude = max(self.main.magnitude, self.apart.magnitude * ulps)
        self.conditioning = max(k.conditioning for k in both)

    def encode(self, batch: Tensor) -> tuple[Any, Any]:
        return self.main.encode(batch), self.apart.encode(batch)

    def log_joint(self, coded: tuple[Any, Any]) -> Tensor:
        logits = self.main.log_joint(coded[0])
        return logits.index_copy_(-2, self._places, self.apart.log_joint(coded[1]).to(logits.dtype))

    def collect(self, coded: tuple[Any, Any], z: Tensor) -> list[Tensor]:
        own = self._own_sums(coded[1], z.index_select(-2, self._places))
        return [*own, *self.main.collect(coded[0], z.index_fill_(-2, self._places, 0))]

    def collect_pairs(self, coded: tuple[Any, Any], z: Pairs) -> list[Tensor]:
        own, rest = z.parted(self._places)
        return [*self._own_sums(coded[1], own), *self.main.collect_pairs(coded[0], rest)]

    def _own_sums(self, coded: Any, z: Tensor) -> list[Tensor]:
        sums = self.apart.collect(coded, z.to(self.apart.dtype))
        self._count = len(sums)
        return sums

    def finish(self, sums: list[Tensor]) -> Statistics:
        own, rest = self.apart.finish(sums[: self._count]), self.main.finish(sums[self._count :])
        return {name: rest[name].index_copy(self.axis, self.places, own[name]) for name in rest}

    def correction(self, sums: list[Tensor]) -> Tensor | float:
        own, rest = sums[: self._count], sums[self._count :]
        return self.apart.correction(own) + self.main.correction(rest)
