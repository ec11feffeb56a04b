"""The few pairs of a component and a row that matter to a pass on the host.

Among many components, or in many columns, most responsibilities are too small to change a sum.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchdhem.numerics import LEAST_LOGIT

_NEGLIGIBLE = 0.01  # of a rounding error: a share of a component's largest that changes no sum
_TRACE = 16  # rows
_COST = 8  # a pair costs about as much as so many entries of a dense array


class Pairs(NamedTuple):
    """Entries of a (K, rows) array, by component."""

    component: Tensor
    row: Tensor
    value: Tensor
    shape: torch.Size

    @classmethod
    def of(cls, z: Tensor) -> "Pairs":
        """Of responsibilities."""
        z, share = z.contiguous(), torch.finfo(z.dtype).eps * _NEGLIGIBLE
        return cls._without(z, z.numpy() <= (z.amax(1, keepdim=True) * share).numpy())

    @classmethod
    def of_logits(cls, logits: Tensor, reach: float | None = None) -> "Pairs":
        """Those within `reach` of their component's largest, by default all that matter.

        Each row's largest is 0, so it is always among them. A component that no row is near keeps
        a trace of rows from everywhere, or it would shrink onto the nearest.
        """
        logits, reach = (
            logits.contiguous(),
            reach or -math.log(torch.finfo(logits.dtype).eps * _NEGLIGIBLE),
        )
        largest = logits.amax(1, keepdim=True).numpy()
        small, lost = logits.numpy() <= largest - reach, largest[:, 0] <= LEAST_LOGIT[logits.dtype]
        small[lost, :: max(logits.shape[1] // _TRACE, 1)] = False
        return cls._without(logits, small)

    @classmethod
    def _without(cls, values: Tensor, small: np.ndarray) -> "Pairs":
        """NaN is not small. NumPy skips those that are several times as fast as torch does."""
        places = torch.from_numpy(np.flatnonzero(np.logical_not(small, out=small)))
        component = places.div(values.shape[1], rounding_mode="trunc")
        row = places.sub(component, alpha=values.shape[1])
        return cls(component, row, values.view(-1).index_select(0, places), values.shape)

    @property
    def are_few(self) -> bool:
        return _COST * len(self.row) <= self.shape.numel()

    @property
    def starts(self) -> Tensor:
        """(K,): where each component's pairs begin."""
        return torch.searchsorted(self.component, torch.arange(self.shape[0], device="cpu"))

    def by_row(self) -> Tensor:
        """(rows,) sums of the values."""
        return self.value.new_zeros(self.shape[1]).index_add_(0, self.row, self.value)

    def times(self, table: Tensor) -> Tensor:
        """The (K, F) product with a (rows, F) table."""
        starts, weights = self.starts, self.value
        return embedding_bag(self.row, table, starts, mode="sum", per_sample_weights=weights)

    def parted(self, components: Tensor) -> tuple[Tensor, "Pairs"]:
        """Those of some components as a dense array, and all pairs with 0 in their place."""
        count = len(components)
        place = components.new_full(self.shape[:1], count)
        place[components] = torch.arange(count, device="cpu")
        place = place.index_select(0, self.component)
        dense = self.value.new_zeros(count + 1, self.shape[1])
        dense.view(-1).index_copy_(0, self.row.add(place, alpha=self.shape[1]), self.value)
        return dense[:count], self._replace(value=self.value * (place == count))
