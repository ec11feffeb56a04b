"""Entries of one parameter that are held equal, in groups."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class Ties(NamedTuple):
    """Each method gives every entry the result for its group. Values may have leading axes."""

    leaders: Tensor  # shaped like the parameter: the flat place of the first entry of each's group

    @classmethod
    def of(cls, selections: Sequence[Tensor], shape: torch.Size) -> "Ties":
        """From (members, groups) flat places on the host. Groups that share an entry are one."""
        leaders, before = torch.arange(shape.numel(), device="cpu"), None
        while before is None or not leaders.equal(before):
            before = leaders
            for places in selections:
                first = leaders[places].amin(0).expand_as(places)
                leaders = leaders.scatter_reduce(0, places.flatten(), first.flatten(), "amin")
        return cls(leaders.view(shape))

    @property
    def follows(self) -> Tensor:
        """A mask of the entries that are not the first of their group."""
        places = torch.arange(self.leaders.numel(), device=self.leaders.device)
        return self.leaders != places.view_as(self.leaders)

    @property
    def tied(self) -> Tensor:
        """A mask of the entries that are not alone."""
        return self.total(self.follows.float()) > 0

    def _flat(self, value: Tensor) -> Tensor:
        return value.flatten(value.ndim - self.leaders.ndim)

    def first(self, value: Tensor) -> Tensor:
        return self._flat(value).index_select(-1, self.leaders.flatten()).view(value.shape)

    def total(self, value: Tensor) -> Tensor:
        flat = self._flat(value)
        sums = torch.zeros_like(flat).index_add(-1, self.leaders.flatten(), flat)
        return self.first(sums.view(value.shape))

    def most(self, value: Tensor) -> Tensor:
        flat, lowest = self._flat(value), torch.full_like(self._flat(value), -math.inf)
        found = lowest.scatter_reduce(-1, self.leaders.flatten().expand_as(flat), flat, "amax")
        return self.first(found.view(value.shape))

    def least(self, value: Tensor) -> Tensor:
        return -self.most(-value)

    def shares(self, weight: Tensor) -> Tensor:
        """Each entry's part in the weight of its group."""
        weight = weight.expand(self.leaders.shape)
        return weight / self.total(weight)

    def mean(self, value: Tensor, weight: Tensor | None = None) -> Tensor:
        """Values that are equal already come back to the last bit."""
        first, shares = (
            self.first(value),
            self.shares(value.new_ones(()) if weight is None else weight),
        )
        return first + self.total((value - first) * shares)

    def furthest(self, changed: Tensor, before: Tensor) -> Tensor:
        """Of the values that a group has been moved to, the one that is furthest from `before`."""
        most, least = self.most(changed), self.least(changed)
        return most.where(most - before >= before - least, least)
