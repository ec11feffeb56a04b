"""Keeping the means of Gaussian components apart."""

import math
from typing import Any

from torch import Tensor, einsum

from torchdhem.constraints.base import Constraint, look_up
from torchdhem.errors import number_in, one_of
from torchdhem.parameters.covariance import form_of, whitening_of
from torchdhem.parameters.module import Values


class MeanSeparation(Constraint):
    """Holds when dₖₗ = (μₖ − μₗ)ᵀ Σₖ⁻¹ (μₖ − μₗ) exceeds `delta`.

    Args:
        delta: the least squared Mahalanobis distance.
        mode: "pairwise" bounds dₖₗ for each k ≠ l, which gives K(K − 1) slacks. "sum" is the
            paper's bound on Σₗ dₖₗ for each k, which lets two of three means meet.

    Raises:
        ValueError: for a negative `delta` or an unknown mode; when first used, if the model has
            no `means` (K, D) and `covariances`.
    """

    def __init__(self, delta: float, mode: str = "pairwise") -> None:
        self.delta = number_in("delta", delta, 0, math.inf, "[)")
        self.mode = one_of("mode", mode, ("pairwise", "sum"))

    def _differences(self, model: Any) -> tuple[Tensor, Tensor]:
        """μₖ − μₗ and Σₖ⁻¹ (μₖ − μₗ), as (K, D, K) with l last."""

        def compute() -> tuple[Tensor, Tensor]:
            means = look_up(model, "means", self)
            look_up(model, "covariances", self)
            difference = means.unsqueeze(-1) - means.T
            return difference, form_of(model).apply(whitening_of(model).precision, difference)

        return model.derived("separation", compute)

    def slack(self, model: Any) -> Tensor:
        difference, pulled = self._differences(model)
        distance = (difference * pulled).sum(1)
        if self.mode == "sum" and len(distance) > 1:
            return distance.sum(1) - self.delta
        return _off_diagonal(distance.flatten(), len(distance)).flatten() - self.delta

    def pull_back(self, model: Any, rows: Tensor) -> Values:
        _, pulled = self._differences(model)
        k, form = len(pulled), form_of(model)
        if self.mode == "sum":
            pairs = rows.unsqueeze(-1).expand(-1, k, k)
        else:
            pairs = rows.new_zeros(len(rows), k * k)
            _off_diagonal(pairs, k).copy_(rows.view(len(rows), k - 1, k))
            pairs = pairs.view(-1, k, k)
        own = einsum("bkl,kdl->bkd", pairs, pulled)
        others = einsum("bkl,kdl->bld", pairs, pulled)
        return {
            "means": 2 * (own - others),
            "covariances": -form.gather(form.moment(pairs, pulled)),
        }


def _off_diagonal(flat: Tensor, k: int) -> Tensor:
    """A view of the entries k ≠ l of flattened K × K matrices, in row order."""
    return flat[..., 1:].unflatten(-1, (k - 1, k + 1))[..., :-1]
