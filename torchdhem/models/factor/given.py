"""Factor analysers given some of a row's cells, by way of the factors: nothing is D × D."""

import torch
from torch import Tensor
from torch.distributions import LowRankMultivariateNormal, MixtureSameFamily

from torchdhem.models.blocks import mixture_from_logits
from torchdhem.models.columns import chosen
from torchdhem.models.gaussian.density import LOG_2PI
from torchdhem.models.imputation import Completion, averaged
from torchdhem.numerics import cholesky, wide
from torchdhem.parameters.theta import Values

_BY_COLUMN = ("means", "loadings", "noise")


def values_at(theta: Values, places: list[int]) -> Values:
    """The parameters of some columns."""
    return theta | {name: chosen(theta[name], places, 1) for name in _BY_COLUMN}


def _factors(theta: Values, x: Tensor, seen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The (K, N) log-joint, the factors' (K, N, rank) means, and a root of their covariance.

    `seen` is 1 for an observed cell, and has a row for each row of x, or one for them all.
    """
    means, loadings, noise = (wide(theta[name]) for name in _BY_COLUMN)
    white = loadings * noise.rsqrt().unsqueeze(-1)
    scaled = (x.nan_to_num(0) - means[:, None]) * noise.rsqrt()[:, None] * seen
    identity = torch.eye(white.shape[-1], dtype=white.dtype, device=white.device)
    root = cholesky(identity + (white.mT.unsqueeze(1) * seen[:, None]) @ white.unsqueeze(1))
    inverse = torch.linalg.solve_triangular(root, identity, upper=False)
    factors = (inverse.mT @ inverse @ (scaled @ white).unsqueeze(-1)).squeeze(-1)
    distances = (scaled - factors @ white.mT * seen).square().sum(-1) + factors.square().sum(-1)
    log_det = (noise.log() + LOG_2PI) @ seen.T + 2 * root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    return wide(theta["weights"]).log()[:, None] - (log_det + distances) / 2, factors, inverse.mT


def completed(theta: Values, x: Tensor) -> Completion:
    log_joint, factors, _ = _factors(theta, x, wide(~x.isnan()))
    return averaged(log_joint, theta["means"].unsqueeze(-1) + wide(theta["loadings"]) @ factors.mT)


def conditional(theta: Values, x: Tensor, given: list[int], rest: list[int]) -> MixtureSameFamily:
    x, other = wide(x), values_at(theta, rest)
    found = _factors(values_at(theta, given), x, x.new_ones(1, len(given)))
    log_joint, factors, root = (value.to(theta["weights"].dtype) for value in found)
    centres = other["means"] + (factors @ other["loadings"].mT).transpose(0, 1)
    loadings = other["loadings"] @ root[:, 0]
    law = LowRankMultivariateNormal(centres, loadings, other["noise"], validate_args=False)
    return mixture_from_logits(log_joint.T, law)
