"""Keeping the means of Gaussian components apart."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchdhem.constraints.base import Constraint, look_up, spread_name
from torchdhem.errors import number_in, one_of
from torchdhem.ownership import ours
from torchdhem.parameters.covariance import form_of
from torchdhem.parameters.module import ParameterModule
from torchdhem.parameters.theta import Values

_BLOCK = 2**18  # the most numbers in an array over pairs, unless one component needs more
_EXPANDED, _ACCURACY = 2**15, 1e-12  # numbers in all pairs; the share of δ that may cancel


class MeanSeparation(Constraint):
    """Keeps the components' means apart, in squared Mahalanobis distance.

    It acts on `means` (K, D) with `covariances` of any form, or with a `StudentMixture`'s
    `scales`. The distance from component k to component l is in the metric of k:

        dₖₗ = (μₖ − μₗ)ᵀ Σₖ⁻¹ (μₖ − μₗ)

    With one component there is no slack, and it always holds.

    Args:
        delta: δ, the least squared distance, at least 0.
        mode: `"pairwise"` has the K(K − 1) slacks dₖₗ − δ, for k ≠ l. `"sum"` is the paper's
            bound, with the K slacks Σₗ dₖₗ − δ, which lets two of three means meet.

    Raises:
        ValueError: for a negative `delta` or an unknown mode; when first used, if the model has
            no means or no covariances.

    Examples:
        The means are 6 standard deviations apart for one component, and 3 for the other.

        >>> import torchdhem as dh
        >>> model = dh.GaussianMixture(2, 1, "spherical")
        >>> model = model.assign(means=[[0], [6]], covariances=[1, 4])
        >>> dh.constraints.MeanSeparation(4).slack(model).round(decimals=2).tolist()
        [32.0, 5.0]
    """

    def __init__(self, delta: float, mode: str = "pairwise") -> None:
        self.delta = number_in("delta", delta, 0, math.inf, "[)")
        self.mode = one_of("mode", mode, ("pairwise", "sum"))

    def _parameters(self, model: ParameterModule) -> tuple[Tensor, Tensor]:
        """The means, and the precisions."""
        means, spread = look_up(model, "means", self), look_up(model, spread_name(model), self)
        form, d = form_of(model), means.shape[-1]
        whitening = model.derived("whitening", lambda: form.whiten(form.expand(spread, d)))
        return means, whitening.precision

    def _centred(self, model: ParameterModule) -> tuple[Tensor, Tensor]:
        means, precision = self._parameters(model)
        return means - means.detach().mean(0), precision

    def _expands(self, model: ParameterModule) -> bool:
        """Whether the distances are many, and matrix products give them without cancelling."""
        means = look_up(model, "means", self)
        if len(means) * means.numel() <= _EXPANDED or form_of(model).matrices:
            return False
        means, precision = self._centred(model)
        size = ours(model).measured("apart", lambda: (means.square() * precision).sum(1).max())
        return size is not None and size * torch.finfo(means.dtype).eps < _ACCURACY * self.delta

    def _blocks(self, model: ParameterModule, rows: int) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """For a few k at a time: μₖ − μₗ and Σₖ⁻¹ (μₖ − μₗ), as (few, D, K) with l last."""
        (means, precision), form = self._parameters(model), form_of(model)
        columns = means.T.contiguous()
        size = max(_BLOCK // (rows * means.numel()), 1)
        for block in (slice(first, first + size) for first in range(0, len(means), size)):
            difference = means[block].unsqueeze(-1) - columns
            own = precision if form.shared else precision[block]
            yield block, difference, form.apply(own, difference)

    def slack(self, model: ParameterModule) -> Tensor:
        if self._expands(model):
            means, precision = self._centred(model)
            pulled = precision * means
            distance = precision @ means.square().T - 2 * pulled @ means.T
            distance = (distance + (pulled * means).sum(1, keepdim=True)).fill_diagonal_(0)
        else:
            blocks = self._blocks(model, 1)
            distance = torch.cat([(gap * pulled).sum(1) for _, gap, pulled in blocks])
        if self.mode == "sum" and len(distance) > 1:
            return distance.sum(1) - self.delta
        return _off_diagonal(distance.flatten(), len(distance)).flatten() - self.delta

    def pull_back(self, model: ParameterModule, rows: Tensor) -> Values | None:
        if self.mode == "pairwise" and rows.count_nonzero() <= len(rows) * len(model.means):
            return self._pull_pairs(model, rows)
        if self._expands(model):
            return None
        (k, d), form = model.means.shape, form_of(model)
        if self.mode == "sum":
            pairs = rows.unsqueeze(-1).expand(-1, k, k)
        else:
            pairs = rows.new_zeros(len(rows), k * k)
            _off_diagonal(pairs, k).copy_(rows.view(len(rows), k - 1, k))
            pairs = pairs.view(-1, k, k)
        means = rows.new_zeros(len(rows), k, d)
        spreads = rows.new_zeros(len(rows), 1 if form.shared else k, *[d] * (1 + form.matrices))
        for block, _, pulled in self._blocks(model, len(rows)):
            weights = pairs[:, block]
            means[:, block] += 2 * torch.einsum("bkl,kdl->bkd", weights, pulled)
            means -= 2 * torch.einsum("bkl,kdl->bld", weights, pulled)
            moment = form.moment(weights, pulled)
            if form.shared:
                spreads -= moment.sum(1, keepdim=True)
            else:
                spreads[:, block] -= moment
        return {"means": means, spread_name(model): form.gather(spreads)}

    def _pull_pairs(self, model: ParameterModule, rows: Tensor) -> Values:
        """The same, for combinations that each involve few pairs."""
        means, precision, form = (
            look_up(model, "means", self),
            self._centred(model)[1],
            form_of(model),
        )
        row, place = rows.nonzero().T
        own, other = place // (len(means) - 1), place % (len(means) - 1)
        other, weights = other + (other >= own), rows[row, place]
        pulled = form.times(precision if form.shared else precision[own], means[own] - means[other])
        by_mean, push = rows.new_zeros(len(rows), *means.shape), 2 * weights[:, None] * pulled
        by_mean.index_put_((row, own), push, True).index_put_((row, other), -push, True)
        by_spread, push = rows.new_zeros(len(rows), *precision.shape), form.outer(pulled)
        by_spread.index_put_((row, own % len(precision)), form.scaled(push, -weights), True)
        return {"means": by_mean, spread_name(model): form.gather(by_spread)}


def _off_diagonal(flat: Tensor, k: int) -> Tensor:
    """A view of the entries k ≠ l of flattened K × K matrices, in row order."""
    return flat[..., 1:].unflatten(-1, (k - 1, k + 1))[..., :-1]
