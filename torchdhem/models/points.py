"""What mixtures of real vectors share, where a component has latent variables of its own.

Their `expected` is a lower bound on Q that touches it at the θ of the pass, so raising it is EM.
"""

import math
from collections.abc import Iterable

import torch
from torch import Tensor
from torch.distributions.constraints import real, simplex

from torchdhem.constraints import Constraint
from torchdhem.data.checks import matrix, one_field, require_finite
from torchdhem.data.fields import Batch
from torchdhem.data.layout import Layout
from torchdhem.data.source import Source
from torchdhem.errors import number_in, whole_number
from torchdhem.models.closed_form import ClosedFormModel
from torchdhem.models.parts import Statistics
from torchdhem.numerics import placed, widest

_FEW_CELLS = 2**17  # of data, on which a pass may as well be exact


class PointMixture(ClosedFormModel):
    """It declares `weights` (K) and `means` (K, D), and reads (N, D) rows."""

    def __init__(
        self, n_components: int, n_features: int, floor: float, constraints: Iterable[Constraint]
    ) -> None:
        super().__init__(constraints)
        self.n_components = k = whole_number("n_components", n_components)
        self.n_features = d = whole_number("n_features", n_features)
        self.floor = number_in("floor", floor, 0, math.inf)
        line = torch.arange(k, dtype=torch.float64) - (k - 1) / 2
        self.register_constrained("weights", [1 / k] * k, simplex)
        self.register_constrained("means", line[:, None].repeat(1, d), real)

    def _fillable(self) -> list[bool]:
        return [True] * self.n_features

    def layout(self) -> Layout:
        d = self.n_features
        return Layout(self.n_components, scalar_rows=d == 1, rows={"x": (d,)})

    def read_batch(self, batch: Batch) -> Tensor:
        return matrix(one_field(batch), self.n_features)

    def check_rows(self, batch: Tensor, first_row: int) -> None:
        require_finite(batch, first_row)

    def work_width(self, batch: Tensor) -> int:
        return self.n_components * (self.n_features + 1)

    def embed(self, batch: Tensor) -> Tensor:
        return batch

    def statistics(self, batch: Tensor, z: Tensor) -> Statistics:
        """Those of a start, which need no parameters. A step has the family's own pass."""
        if widest(batch.device) == torch.float64:
            return self._first_statistics(batch, z.double())
        on_host = self._first_statistics(batch.cpu(), z.cpu().double())
        return {name: placed(value, batch.device) for name, value in on_host.items()}

    def _first_statistics(self, x: Tensor, z: Tensor) -> Statistics:
        raise NotImplementedError


def pass_dtype(source: Source, single_serves: bool) -> torch.dtype:
    """float32 for large float32 data where that is accurate, and else the widest."""
    large = source.survey.rows * source.row_width > _FEW_CELLS
    narrow = single_serves and large and source.survey.dtype == torch.float32
    return torch.float32 if narrow else widest(source.device)


class Offsets:
    """x − means as (..., K, D, N). In two parts, so float32 loses nothing far from the origin."""

    def __init__(self, means: Tensor, dtype: torch.dtype, device: torch.device) -> None:
        head = means.unsqueeze(-1).to(dtype)
        self.head, self.tail = placed(head, device), None
        if dtype != means.dtype:
            self.tail = placed(means.unsqueeze(-1) - head, device, dtype)

    def __call__(self, x: Tensor) -> Tensor:
        offsets = x.T.to(self.head.dtype).contiguous() - self.head
        return offsets if self.tail is None else offsets.sub_(self.tail)
