"""Bounds on the eigenvalues of covariance matrices.

The constrained maximum of Q keeps the eigenvectors and clips the eigenvalues, so both constraints
can `project`. That matters where several eigenvalues meet on the bound and are not smooth.
"""

import math

import torch
from torch import Tensor

from torchdhem.constraints.base import Constraint, look_up, spread_name
from torchdhem.errors import number_in
from torchdhem.numerics import cholesky
from torchdhem.ownership import ours
from torchdhem.parameters.covariance import form_of
from torchdhem.parameters.module import ParameterModule
from torchdhem.parameters.theta import Values

_EXTREMES = 24  # how many of the largest and smallest eigenvalues the ratio's slacks compare


class _Spectral(Constraint):
    def _eigenvalues(self, model: ParameterModule) -> Tensor:
        covariances = look_up(model, spread_name(model), self)
        return model.derived("eigenvalues", lambda: form_of(model).eigenvalues(covariances))

    def _clip(self, eigenvalues: Tensor, weights: Tensor, eps: float) -> Tensor:
        raise NotImplementedError

    def _by_eigenvalue(self, eigenvalues: Tensor, rows: Tensor) -> Tensor:
        """The gradients of `rows @ slack` in the flat eigenvalues."""
        raise NotImplementedError

    def pull_back(self, model: ParameterModule, rows: Tensor) -> Values:
        values = self._eigenvalues(model)
        gradients = self._by_eigenvalue(values.flatten(), rows).unflatten(1, values.shape)
        if not form_of(model).matrices:
            return {spread_name(model): gradients}
        vectors = torch.linalg.eigh(getattr(model, spread_name(model))).eigenvectors
        return {spread_name(model): (vectors * gradients.unsqueeze(-2)) @ vectors.mT}

    def project(self, model: ParameterModule) -> Values:
        covariances, form = getattr(model, spread_name(model)), form_of(model)
        if (self.slack(model) > 0).all() or not covariances.isfinite().all():
            return {}
        values, vectors = covariances.unsqueeze(-1), None  # a variance is a 1 × 1 matrix
        if form.matrices:
            values, vectors = torch.linalg.eigh(covariances)
        weights = getattr(model, "weights", None)
        if form.shared or weights is None:
            weights = values.new_ones(1)
        weights = weights.view(-1, *[1] * (values.ndim - 1)).expand_as(values)
        values = self._clip(values, weights, ours(model).resolution)
        if vectors is None:
            return {spread_name(model): values.squeeze(-1)}
        return {spread_name(model): (vectors * values.unsqueeze(-2)) @ vectors.mT}


def _raise_to(values: Tensor, low: Tensor, eps: float) -> Tensor:
    """Clip from below. A trace of the old order remains, so the eigenvectors stay determined."""
    rounding = 64 * eps * values.amax(-1, keepdim=True).maximum(low)  # that of a stored matrix
    return values.maximum(low + rounding + 1e-10 * values.clamp_min(0).minimum(low))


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

    def _clip(self, eigenvalues: Tensor, weights: Tensor, eps: float) -> Tensor:
        return _raise_to(eigenvalues, eigenvalues.new_tensor(self.bound), eps)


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
        logs = self._eigenvalues(model).flatten().log().sort().values
        return (math.log(self.bound) + logs[:_EXTREMES, None] - logs[-_EXTREMES:]).flatten()

    def _by_eigenvalue(self, eigenvalues: Tensor, rows: Tensor) -> Tensor:
        order = eigenvalues.argsort()
        small, large = order[:_EXTREMES], order[-_EXTREMES:]
        pairs, by_log = rows.unflatten(1, (len(small), -1)), rows.new_zeros(len(rows), len(order))
        by_log.index_add_(1, small, pairs.sum(2)).index_add_(1, large, pairs.sum(1), alpha=-1)
        return by_log / eigenvalues

    def _clip(self, eigenvalues: Tensor, weights: Tensor, eps: float) -> Tensor:
        # With all eigenvalues clipped to [m, bound · m], Q has its maximum where the weighted
        # shortfall below m balances the excess above. That balance is piecewise linear in m.
        values, weights = eigenvalues.flatten().clamp_min(0), weights.flatten()
        knots, order = torch.cat([values, values / self.bound]).sort()
        slopes = torch.cat([weights, -weights])[order]
        slope = weights.sum() + slopes.cumsum(0)
        level = weights @ values / self.bound + (slopes * knots).cumsum(0)
        piece = ((slope * knots <= level).sum() - 1).clamp_min(0)
        low = level[piece] / slope[piece]
        high = self.bound * low
        ceiling = high * (1 - 64 * eps - 1e-10 * high / eigenvalues.maximum(high))
        return _raise_to(eigenvalues.minimum(ceiling), low, eps)
