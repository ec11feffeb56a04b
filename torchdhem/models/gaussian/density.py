"""The differentiable Gaussian log-joint, accurate in each row."""

import math
from typing import Any

from torch import Tensor

from torchdhem.numerics import full_precision, readable
from torchdhem.parameters.covariance import Whitening, whitening_of

LOG_2PI = math.log(2 * math.pi)


def log_normaliser(model: Any, whitening: Whitening) -> Tensor:
    """The log-joint at each component's own mean, (..., K)."""

    def compute() -> Tensor:
        constant = 0.5 * LOG_2PI * model.n_features
        return model.weights.log() - (whitening.half_log_det + constant)

    return model.derived("log_normaliser", compute)


def complete_log_joint(model: Any, x: Tensor) -> Tensor:
    """(K, N) for rows with no missing cell, in their dtype."""
    with full_precision(x.device):
        means, whitening = model.means, whitening_of(model)
        if can_expand(model):
            distances = _expanded_distances(
                x.double(), means.double(), whitening.precision.double()
            )
        else:
            # A mean is subtracted in two parts, so float32 loses nothing far from the origin.
            head = means.to(x.dtype)
            offsets = x.T - head.unsqueeze(-1)
            if x.dtype != means.dtype:
                offsets = offsets - (means - head).detach().to(x.dtype).unsqueeze(-1)
            distances = model.form.apply(whitening.inverse.to(x.dtype), offsets).square().sum(-2)
        peaks = log_normaliser(model, whitening).unsqueeze(-1).to(distances.dtype)
        return peaks.add(distances, alpha=-0.5).to(x.dtype)


def can_expand(model: Any) -> bool:
    """Whether many diagonal components lie close enough together for a matrix product."""
    means = model.means
    if model.form.matrices or means.numel() < 512 or not readable(means):
        return False
    offsets = (means - means.mean(0)).square() * whitening_of(model).precision
    return bool(offsets.sum(-1).max() < 1e6)


def _expanded_distances(x: Tensor, means: Tensor, precision: Tensor) -> Tensor:
    centre = means.detach().mean(0)
    x, means = (x - centre).T, means - centre
    pulled = precision * means
    return precision @ x.square() - 2 * pulled @ x + (pulled * means).sum(-1, keepdim=True)
