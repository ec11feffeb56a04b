"""The differentiable Gaussian log-joint, accurate in each row."""

import math
from typing import NamedTuple

from torch import Tensor

from torchdhem.numerics import readable
from torchdhem.parameters.covariance import Form, Whitening
from torchdhem.parameters.theta import Theta

LOG_2PI = math.log(2 * math.pi)


class Components(NamedTuple):
    """Weighted Gaussians, factored."""

    form: Form
    means: Tensor
    whitening: Whitening
    log_peaks: Tensor  # the log-joint at each component's own mean, (..., K)


def factored(form: Form, weights: Tensor, means: Tensor, whitening: Whitening) -> Components:
    constant = whitening.half_log_det + 0.5 * LOG_2PI * means.shape[-1]
    return Components(form, means, whitening, weights.log() - constant)


def components_at(form: Form, theta: Theta) -> Components:
    """Those of θ. The model and its constraints look under the same keys while it is at θ."""

    def whiten() -> Whitening:
        return form.whiten(form.expand(theta["covariances"], theta["means"].shape[-1]))

    def factor() -> Components:
        return factored(form, theta["weights"], theta["means"], theta.derived("whitening", whiten))

    return theta.derived("components", factor)


def complete_log_joint(components: Components, x: Tensor) -> Tensor:
    """(K, N) for rows with no missing cell, in their dtype."""
    form, means, whitening, log_peaks = components
    if can_expand(components):
        distances = _expanded_distances(x.double(), means.double(), whitening.precision.double())
    else:
        # A mean is subtracted in two parts, so float32 loses nothing far from the origin.
        head = means.to(x.dtype)
        offsets = x.T - head.unsqueeze(-1)
        if x.dtype != means.dtype:
            offsets = offsets - (means - head).detach().to(x.dtype).unsqueeze(-1)
        distances = form.apply(whitening.inverse.to(x.dtype), offsets).square().sum(-2)
    return log_peaks.unsqueeze(-1).to(distances.dtype).add(distances, alpha=-0.5).to(x.dtype)


def can_expand(components: Components) -> bool:
    """Whether many diagonal components lie close enough together for a matrix product."""
    form, means, whitening, _ = components
    if form.matrices or means.numel() < 512 or not readable(means):
        return False
    offsets = (means - means.mean(0)).square() * whitening.precision
    return bool(offsets.sum(-1).max() < 1e6)


def _expanded_distances(x: Tensor, means: Tensor, precision: Tensor) -> Tensor:
    centre = means.detach().mean(0)
    x, means = (x - centre).T, means - centre
    pulled = precision * means
    return precision @ x.square() - 2 * pulled @ x + (pulled * means).sum(-1, keepdim=True)
