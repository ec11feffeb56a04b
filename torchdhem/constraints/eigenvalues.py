"""Bounds on the eigenvalues of covariance matrices.

The constrained maximum of Q keeps the eigenvectors and clips the eigenvalues, so both constraints
can `project`. That matters where several eigenvalues meet on the bound and are not smooth.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchdhem.constraints.base import Constraint, look_up, spread_name
from torchdhem.errors import number_in
from torchdhem.numerics import cholesky, eigh
from torchdhem.ownership import ours
from torchdhem.parameters.covariance import form_of
from torchdhem.parameters.module import ParameterModule
from torchdhem.parameters.theta import Values

ULPS = 64  # by which an exact step stays inside a bound, so that storing it cannot cross
_EXTREMES = 24  # how many of the largest and smallest eigenvalues the ratio's slacks compare


class _Spectral(Constraint):
    def _eigenvalues(self, model: ParameterModule) -> Tensor:
        covariances = look_up(model, spread_name(model), self)
        return model.derived("eigenvalues", lambda: form_of(model).eigenvalues(covariances))

    def _by_eigenvalue(self, eigenvalues: Tensor, rows: Tensor) -> Tensor:
        """The gradients of `rows @ slack` in the flat eigenvalues."""
        raise NotImplementedError

    def pull_back(self, model: ParameterModule, rows: Tensor) -> Values:
        values = self._eigenvalues(model)
        gradients = self._by_eigenvalue(values.flatten(), rows).unflatten(1, values.shape)
        if not form_of(model).matrices:
            return {spread_name(model): gradients}
        vectors = eigh(getattr(model, spread_name(model)))[1]
        return {spread_name(model): (vectors * gradients.unsqueeze(-2)) @ vectors.mT}

    def _projected(self, model: ParameterModule, least: float, ratio: float | None) -> Values:
        covariances, form = getattr(model, spread_name(model)), form_of(model)
        if (self.slack(model) > 0).all() or not covariances.isfinite().all():
            return {}
        weights = getattr(model, "weights", None)
        weights = covariances.new_ones(1) if form.shared or weights is None else weights

        def clip(values: Tensor) -> Tensor:
            each = weights.view(-1, *[1] * (values.ndim - 1)).expand_as(values)
            low, high = torch.full_like(values, least), torch.full_like(values, math.inf)
            return truncated(values, each, low, high, ratio, ours(model).resolution)

        if form.matrices:
            return {spread_name(model): with_eigenvalues(covariances, clip)}
        return {spread_name(model): clip(covariances.unsqueeze(-1)).squeeze(-1)}


def with_eigenvalues(matrices: Tensor, change: Callable[[Tensor], Tensor]) -> Tensor:
    """A matrix whose eigenvalues do not change comes back as it is."""
    values, vectors = eigh(matrices.nan_to_num(0, 0, 0))
    new = change(values)
    changed = (new != values).any(-1)[..., None, None]
    return torch.where(changed, (vectors * new.unsqueeze(-2)) @ vectors.mT, matrices)


def truncated(
    values: Tensor, weights: Tensor, low: Tensor, high: Tensor, ratio: float | None, eps: float
) -> Tensor:
    """The likeliest variances strictly above `low`, up to `high` and within a ratio of each other.

    Those of one matrix are on the last axis. Where they meet on a bound, a trace of their order
    remains, so that the eigenvectors stay determined.
    """
    values, floor, ceiling = values.clamp_min(0), low, high
    if ratio is not None:
        least = _least_under_ratio(ratio, *(t.flatten() for t in (values, weights, low, high)))
        most = ratio * least
        floor = low.maximum(least)
        ceiling = high.minimum(most * (1 - ULPS * eps - 1e-10 * most / values.maximum(most)))
    clipped = values.minimum(ceiling)
    rounding = ULPS * eps * clipped.amax(-1, keepdim=True).maximum(floor)  # of a stored matrix
    return clipped.maximum(floor + rounding + 1e-10 * values.minimum(floor)).minimum(high)


def _least_under_ratio(
    ratio: float, values: Tensor, weights: Tensor, low: Tensor, high: Tensor
) -> Tensor:
    """With all variances clipped to [m, ratio · m], Q has its maximum where the weighted shortfall
    below m balances the excess above. That balance is piecewise linear in m."""
    bounded = values.clamp(low, high)
    knots, order = torch.cat([bounded, bounded / ratio]).sort()
    slope = weights.sum() + torch.cat([weights, -weights])[order].cumsum(0)
    pulls = torch.cat([weights * values, -weights * values / ratio])[order]
    level = weights @ values / ratio + pulls.cumsum(0)
    piece = ((slope * knots <= level).sum() - 1).clamp(0, len(knots) - 2)
    least = (level[piece] / slope[piece]).nan_to_num(0).clamp(knots[piece], knots[piece + 1])
    return least.clamp(low.max() / ratio * (1 + 1e-9), high.min() * (1 - 1e-9))


class EigenvalueFloor(_Spectral):
    """Holds when every eigenvalue of every covariance exceeds `bound`.

    It acts on `covariances` of any form, and on a `StudentMixture`'s `scales`. Each eigenvalue λ
    has the slack λ − bound, so for matrices the barrier is

        Σₖ log det(Σₖ − bound · I)

    A `"tied"` matrix counts once, and so does each `"spherical"` variance. Unlike a model's
    `floor`, this is a part of `barrier()`, and so serves in a training loop too.

    Args:
        bound: a variance in the data's own squared units, at least 0.

    Raises:
        ValueError: for a negative bound; when first used, if the model has no covariances.

    Examples:
        The first cluster is three equal rows.

        >>> import torchdhem as dh
        >>> model = dh.GaussianMixture(2, 1, constraints=[dh.constraints.EigenvalueFloor(0.5)])
        >>> result = dh.fit(model, [1, 1, 1, 17, 20, 23], init="quick")
        >>> sorted(model.covariances.flatten().round(decimals=2).tolist())
        [0.5, 6.0]
    """

    def __init__(self, bound: float) -> None:
        self.bound = number_in("bound", bound, 0, math.inf, "[)")

    def slack(self, model: ParameterModule) -> Tensor:
        return self._eigenvalues(model).flatten() - self.bound

    def log_barrier(self, model: ParameterModule) -> Tensor:
        """By Cholesky factors, since finding eigenvalues waits for a device."""
        covariances = look_up(model, spread_name(model), self)
        if not form_of(model).matrices:
            return super().log_barrier(model)
        identity = torch.eye(covariances.shape[-1], dtype=covariances.dtype, device=model.device)
        excess = covariances - self.bound * identity
        inside = cholesky(excess.detach()).isfinite().all()
        roots = torch.linalg.cholesky_ex(torch.where(inside, excess, identity)).L
        return torch.where(inside, 2 * roots.diagonal(dim1=-2, dim2=-1).log().sum(), -math.inf)

    def _by_eigenvalue(self, eigenvalues: Tensor, rows: Tensor) -> Tensor:
        return rows

    def project(self, model: ParameterModule) -> Values:
        return self._projected(model, self.bound, None)


class EigenvalueRatio(_Spectral):
    """Holds when the largest eigenvalue of any covariance is under `bound` times the smallest.

    It acts on `covariances` of any form, and on a `StudentMixture`'s `scales`. The eigenvalues of
    all components are pooled. Each pair of a λᵢ among the 24 smallest and a λⱼ among the 24
    largest has the slack

        log(bound) − log(λⱼ / λᵢ)

    Args:
        bound: the limit of the ratio, above 1.

    Raises:
        ValueError: unless bound > 1; when first used, if the model has no covariances.

    Examples:
        Without the constraint, the variances would be 2/3 and 6.

        >>> import torchdhem as dh
        >>> model = dh.GaussianMixture(2, 1, constraints=[dh.constraints.EigenvalueRatio(3)])
        >>> result = dh.fit(model, [0, 1, 2, 17, 20, 23], init="quick")
        >>> sorted(model.covariances.flatten().round(decimals=2).tolist())
        [1.33, 4.0]
    """

    def __init__(self, bound: float) -> None:
        self.bound = number_in("bound", bound, 1, math.inf)

    def slack(self, model: ParameterModule) -> Tensor:
        values = self._eigenvalues(model).flatten()
        small, large = (values[places].log() for places in _extremes(values))
        return (math.log(self.bound) + small[:, None] - large).flatten()

    def _by_eigenvalue(self, eigenvalues: Tensor, rows: Tensor) -> Tensor:
        small, large = _extremes(eigenvalues)
        pairs = rows.unflatten(1, (len(small), -1))
        by_log = rows.new_zeros(len(rows), len(eigenvalues))
        by_log.index_add_(1, small, pairs.sum(2)).index_add_(1, large, pairs.sum(1), alpha=-1)
        return by_log / eigenvalues

    def project(self, model: ParameterModule) -> Values:
        return self._projected(model, 0.0, self.bound)


def _extremes(values: Tensor) -> tuple[Tensor, Tensor]:
    """The places of the smallest and of the largest, each in ascending order."""
    count = min(_EXTREMES, len(values))
    return values.topk(count, largest=False).indices, values.topk(count).indices.flip(0)
