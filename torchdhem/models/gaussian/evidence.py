"""Ranking Gaussian maxima. The highest likelihood is often spurious, and a least size for a
component would throw out real groups that are small or wide."""

import math

import torch
from torch import Tensor

from torchdhem.models.gaussian.frame import Floor
from torchdhem.models.parts import Assessment
from torchdhem.numerics import cholesky
from torchdhem.parameters.covariance import Form
from torchdhem.parameters.theta import Theta

_MEAN_ROWS = 0.01  # κ: the rows that the prior of a mean is worth
_SPIKE_COST = 3.0  # for each column of a component of one row, which then has no mean to pay for
_TIE_COST = 20.0  # for a component that has shrunk onto repeated values
_WEIGHT_ROWS = 4.0  # those that the prior of a weight is worth
_STRENGTHS = [4.0**i for i in range(7)]  # e: those that the prior of a covariance may be worth
_UNLIKE, _MOST_UNLIKE = 10.0, 20.0  # the penalty on a small component unlike the rest, and its cap
_STRAY = 100.0  # a component this many times as broad as the typical one holds outliers


class GaussianRanking:
    """The evidence under a normal-inverse-Wishart prior about the pooled covariance W."""

    def __init__(self, form: Form, floor: Floor, spread: Tensor) -> None:
        self.form, self.floor, self.spread = form, floor, spread

    def __call__(self, theta: Theta, sizes: Tensor) -> Assessment:
        form, d = self.form, theta["means"].shape[-1]
        covariances = form.expand(theta["covariances"].double(), d)
        rows = sizes.sum(-1, keepdim=True) if form.shared else sizes
        pooled = self._pooled(covariances, rows)
        # Directions on the floor are ties, unless all rows lack them or the component is too small.
        resting = self.floor.resting(covariances)
        own_resting = resting - self.floor.resting(pooled)
        unseen = (d + 1 - rows.round()).clamp_min(0) if form.matrices else d * (rows < 1.5)
        ties = (own_resting - unseen).clamp_min(0)
        # A tie is no evidence of narrowness, so those directions are filled in.
        scatter = form.scaled(covariances + form.scaled(pooled, ties / d), rows)
        evidence = self._of_covariances(scatter, rows, pooled) + self._of_the_rest(sizes, d)
        spikes = _SPIKE_COST * d * (sizes < 1.5).sum(-1) + _TIE_COST * (ties > 0).any(-1)
        own, typical = form.whiten(covariances), form.whiten(pooled)
        fitted = torch.xlogy(sizes, sizes / sizes.sum(-1, keepdim=True)).sum(-1)
        fitted = fitted - (rows * (own.half_log_det + (d * (1 + math.log(2)) - resting) / 2)).sum(
            -1
        )
        log_ratio = 2 * (typical.half_log_det - own.half_log_det)
        unlike = form.inner(own.precision, pooled) - log_ratio - d
        penalty = (_UNLIKE * unlike / rows).clamp_max(_MOST_UNLIKE).sum(-1)
        return Assessment((own_resting > 0).any(-1), penalty, fitted - evidence + spikes)

    def _pooled(self, covariances: Tensor, rows: Tensor) -> Tensor:
        """W, with a component axis of length 1. Outliers do not inflate it."""
        form = self.form
        breadth = (form.variances(covariances) / self.spread.square()).sum(-1)
        ascending, order = breadth.sort(-1)
        below_half = rows.gather(-1, order).cumsum(-1) < rows.sum(-1, keepdim=True) / 2
        median = ascending.gather(-1, below_half.sum(-1, keepdim=True))
        share = rows * (_STRAY * median / breadth).clamp_max(1)
        pooled = form.scaled(covariances, share / share.sum(-1, keepdim=True))
        return pooled.sum(-3 if form.matrices else -2, keepdim=True)

    def _of_the_rest(self, sizes: Tensor, d: int) -> Tensor:
        """The part of the weights and the means."""
        means = d / 2 * (_MEAN_ROWS / (_MEAN_ROWS + sizes)).log()
        weights = torch.lgamma(_WEIGHT_ROWS + sizes).sum(-1)
        return means.sum(-1) + weights - torch.lgamma((_WEIGHT_ROWS + sizes).sum(-1))

    def _of_covariances(self, scatter: Tensor, rows: Tensor, pooled: Tensor) -> Tensor:
        """The best over the prior's strength e, and over its scale: e·diag W, or e·W at a cost."""
        form, d = self.form, scatter.shape[-1]
        variances = form.variances(pooled)
        log_det = variances.log().sum(-1)
        if not form.matrices:
            ratios = scatter / variances
            if form.by_column:
                return _inverse_wishart(ratios, rows, log_det, 1)
            return _inverse_wishart(ratios.sum(-1, keepdim=True), rows * d, log_det / d, 1)
        ratios = form.eigenvalues(scatter / form.outer(variances.sqrt()))
        diagonal, n = _inverse_wishart(ratios, rows, log_det, d), rows.sum(-1)
        if d == 1 or not (n > 4 * d).any():
            return diagonal
        root = cholesky(pooled)
        half = torch.linalg.solve_triangular(root, scatter, upper=False)
        ratios = form.eigenvalues(torch.linalg.solve_triangular(root, half.mT, upper=False))
        whole = _inverse_wishart(ratios, rows, 2 * form.variances(root).log().sum(-1), d)
        return diagonal.fmax(whole - d * (d - 1) / 4 * n.log())


def _inverse_wishart(ratios: Tensor, rows: Tensor, log_det: Tensor, size: int) -> Tensor:
    """The log-evidence, at the best strength e, of covariances in independent blocks of `size`.

    Args:
        ratios: (..., K, D), the eigenvalues of each component's scatter over the scale W₀.
        rows: (..., K), the rows behind each scatter.
        log_det: (..., 1), that of W₀.
    """
    d, e = ratios.shape[-1], ratios.new_tensor(_STRENGTHS).view(-1, *[1] * rows.ndim)
    nu, halves = size + 1 + e, torch.arange(size, device=ratios.device) / 2
    gammas = [torch.lgamma(n.unsqueeze(-1) / 2 - halves).sum(-1) for n in (nu + rows, nu)]
    widened = (e.unsqueeze(-1) + ratios.clamp_min(0)).log().sum(-1)
    determinants = nu * d * e.log() - (nu + rows) * widened - rows * log_det
    return (d // size * (gammas[0] - gammas[1]) + determinants / 2).sum(-1).amax(0)
