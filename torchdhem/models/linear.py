"""Families whose log-joint is linear in features of a row.

With log p(x, z = k) = coefficients[k] · features(x), a pass is two matrix products, and all the
statistics are the (K, F) table Σᵢ zᵢₖ features(xᵢ). The work is in float64 where the device has
it: in float32 a Poisson log-probability at rate 1e7 is off by more than 2.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchdhem.data.fields import Batch
from torchdhem.data.source import Source
from torchdhem.data.survey import Survey
from torchdhem.models.blocks import Block, step_inside
from torchdhem.models.closed_form import ClosedFormModel
from torchdhem.models.parts import Kernel, Parts, Statistics, Within
from torchdhem.numerics import full_precision, placed, wide
from torchdhem.ownership import ours
from torchdhem.parameters.theta import Theta, Values


class LinearModel(ClosedFormModel):
    """A subclass writes `features`, `coefficients`, and `blocks` or the methods that use them."""

    def features(self, batch: Batch) -> Tensor:
        """(F, N), in the widest dtype."""
        raise NotImplementedError

    def coefficients(self, theta: Values) -> Tensor:
        """(..., K, F), in the widest dtype."""
        raise NotImplementedError

    def blocks(self, table: Tensor) -> dict[str, Block]:
        """Q as a term for each parameter, from the (..., K, F) table."""
        raise NotImplementedError

    def log_joint(self, batch: Batch) -> Tensor:
        features = self.features(self.read_batch(batch))
        with full_precision(features.device):
            return (self.coefficients(ours(self).natural()) @ features).mT

    def statistics(self, batch: Batch, z: Tensor) -> Statistics:
        return {"table": wide(z.mT) @ self.features(batch).T}

    def expected(self, statistics: Statistics) -> Tensor:
        coefficients = self.derived("coefficients", lambda: self.coefficients(ours(self).natural()))
        return (coefficients * statistics["table"]).sum((-2, -1))

    def maximize(self, statistics: Statistics) -> Values:
        return {name: block.maximum() for name, block in self.blocks(statistics["table"]).items()}

    def exact_step(self, theta: Theta, statistics: Statistics, within: Within) -> Values:
        blocks = self.blocks(statistics["table"]).items()
        return {name: within(name, block.maximum(), block.term()) for name, block in blocks}

    def score(self, theta: Theta, statistics: Statistics) -> Values:
        return {name: b.score(theta[name]) for name, b in self.blocks(statistics["table"]).items()}

    def solve(self, theta: Theta, statistics: Statistics, vectors: Values, free: Values) -> Values:
        return {
            name: block.solve(theta[name], vectors[name], free.get(name))
            for name, block in self.blocks(statistics["table"]).items()
        }

    def move(self, theta: Theta, step: Values) -> Values:
        return {name: step_inside(theta[name], change) for name, change in step.items()}

    def cancellation(self, theta: Theta, survey: Survey) -> float:
        """The size of the terms that cancel in a row's log-joint, where that is large."""
        return 0.0

    def parts(self, survey: Survey) -> Parts:
        def kernel(theta: Theta, source: Source) -> Kernel:
            return _LinearKernel(self, theta, ours(self).cancellation(theta, survey), source.device)

        return replace(
            super().parts(survey),
            fast_pass=kernel,
            information=self,
            exact_step=ours(self).exact_step,
        )


class _LinearKernel(Kernel):
    key = "features"

    def __init__(
        self, model: LinearModel, theta: Theta, conditioning: float, device: torch.device
    ) -> None:
        self.model, self.conditioning = model, conditioning
        exact = theta.derived("coefficients", lambda: model.coefficients(theta))
        self.coefficients = placed(exact, device)
        self.dtype, self.magnitude = self.coefficients.dtype, conditioning
        self.width = self.coefficients.shape[:-1].numel() + self.coefficients.shape[-1]

    def encode(self, batch: Batch) -> Tensor:
        return self.model.features(batch)

    def log_joint(self, coded: Tensor) -> Tensor:
        return self.coefficients @ coded

    def collect(self, coded: Tensor, z: Tensor) -> list[Tensor]:
        return [z @ coded.T]

    def finish(self, sums: list[Tensor]) -> Statistics:
        return {"table": sums[0]}
