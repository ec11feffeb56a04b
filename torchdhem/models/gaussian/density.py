"""The differentiable Gaussian log-joint, accurate in each row."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdhem.numerics import widest
from torchdhem.parameters.covariance import Form, Whitening
from torchdhem.parameters.theta import Theta

LOG_2PI = math.log(2 * math.pi)
WORTH_EXPANDING = 512  # entries of the means, from which a matrix product beats subtracting each
# The size of the terms that may cancel in that product: in float64, and in float32 for each column.
_DOUBLE, _SINGLE = 1e6, 32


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


def offsets_from(means: Tensor, x: Tensor) -> Tensor:
    """(..., K, D, N). A mean is subtracted in two parts, so float32 loses nothing far from 0."""
    head = means.to(x.dtype)
    offsets = x.T.contiguous() - head.unsqueeze(-1)
    if x.dtype.itemsize < means.dtype.itemsize:
        offsets -= (means - head).detach().to(x.dtype).unsqueeze(-1)
    return offsets


class Expansion(NamedTuple):
    """How diagonal distances are expanded into matrix products."""

    dtype: torch.dtype
    apart: int  # so many components, in which most would cancel, are left out of that


def complete_log_joint(components: Components, x: Tensor, expansion: Expansion | None) -> Tensor:
    """(K, N) for rows with no missing cell, in their dtype."""
    form, means, whitening, log_peaks = components

    def whitened(chosen: Tensor | slice) -> Tensor:
        white = form.apply(whitening.inverse[chosen].to(x.dtype), offsets_from(means[chosen], x))
        return (white * white).sum(-2)

    if expansion is None:
        distances = whitened(slice(None))
    else:
        distances = _expanded_distances(x.to(expansion.dtype), means, whitening.precision)
        if expansion.apart:
            narrow = cancellation(components).topk(expansion.apart).indices
            distances = distances.index_copy(0, narrow, whitened(narrow).to(distances.dtype))
    return log_peaks.unsqueeze(-1).to(distances.dtype).add(distances, alpha=-0.5).to(x.dtype)


def cancellation(components: Components) -> Tensor:
    """(K,): the size of the terms that cancel if diagonal distances are expanded into products."""
    means, precision = components.means.detach(), components.whitening.precision.detach()
    return ((means - means.mean(0)).square() * precision).sum(-1)


def expansion_limit(x: Tensor, device: torch.device) -> tuple[torch.dtype, float]:
    """The dtype in which to expand, and the `cancellation` up to which that is accurate."""
    if device.type == "cpu" or x.dtype == widest(device) == torch.float64:
        return torch.float64, _DOUBLE
    return torch.float32, _SINGLE * x.shape[1]


def _expanded_distances(x: Tensor, means: Tensor, precision: Tensor) -> Tensor:
    centre = means.detach().mean(0).to(x.dtype)
    x, means, precision = (x - centre).T, (means - centre).to(x.dtype), precision.to(x.dtype)
    pulled = precision * means
    return precision @ x.square() - 2 * pulled @ x + (pulled * means).sum(-1, keepdim=True)
