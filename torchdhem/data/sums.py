"""Running sums of a list of tensors, over the chunks of a pass."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdhem.numerics import wide, widest


class Sums:
    """On the host, in float64."""

    def __init__(self) -> None:
        self.parts: list[Tensor] = []

    def add(self, terms: Sequence[Tensor]) -> None:
        if not self.parts:
            self.parts = [term.to(torch.float64, copy=True) for term in terms]
            return
        for part, term in zip(self.parts, terms, strict=True):
            part += term

    def read(self, parts: list[Tensor], device: torch.device) -> list[Tensor]:
        """The sums, from the `parts` of all ranks together."""
        return parts


class DeviceSums(Sums):
    """In one buffer, which takes one launch to add to and one wait to read."""

    _lost: Tensor | None

    def add(self, terms: Sequence[Tensor]) -> None:
        dtype = widest(terms[0].device)
        flat = torch.cat([term.reshape(-1) for term in terms]).to(dtype)
        if not self.parts:
            self.parts, self._shapes, self._lost = [flat], [term.shape for term in terms], None
        elif dtype == torch.float64:
            self.parts[0] += flat
        else:  # Kahan's summation, since a loader may give thousands of terms
            flat = flat if self._lost is None else flat + self._lost
            before, self.parts[0] = self.parts[0], self.parts[0] + flat
            self._lost = (flat - (self.parts[0] - before)).nan_to_num(0, 0, 0)

    def read(self, parts: list[Tensor], device: torch.device) -> list[Tensor]:
        pieces = wide(parts[0].to(device)).split([shape.numel() for shape in self._shapes])
        return [piece.view(shape) for piece, shape in zip(pieces, self._shapes, strict=True)]
