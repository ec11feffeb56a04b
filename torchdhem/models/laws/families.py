"""Two component distributions: one that torch lacks, and one that it has only inexactly."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import Chi2, Distribution, MultivariateNormal, NegativeBinomial
from torch.distributions.constraints import real_vector

from torchdhem.models.laws.special import log_rising


def negative_binomial_log_prob(y: Tensor, means: Tensor, dispersions: Tensor) -> Tensor:
    """For the variance μ + α μ². It tends to the Poisson's as α goes to 0."""
    r = dispersions.reciprocal()
    poisson_part = y * means.log() - torch.lgamma(y + 1)
    return poisson_part + log_rising(r, y) - (r + y) * (dispersions * means).log1p()


class ExactNegativeBinomial(NegativeBinomial):
    """torch's own `log_prob` loses all its digits as the dispersion goes to 0."""

    def log_prob(self, value: Tensor) -> Tensor:
        return negative_binomial_log_prob(value, self.mean, self.total_count.reciprocal())


class MultivariateStudentT(Distribution):
    """The t distribution with the scale matrix `stretch` · L Lᵀ, for L = `scale_tril`.

    Members of a batch that differ only by `loc` and `stretch` share their matrix.
    """

    arg_constraints = {}
    support = real_vector
    has_rsample = True

    def __init__(self, df: Tensor, loc: Tensor, scale_tril: Tensor, stretch: Tensor) -> None:
        self.df, self.loc, self.scale_tril, self.stretch = df, loc, scale_tril, stretch
        super().__init__(loc.shape[:-1], loc.shape[-1:], validate_args=False)

    def _normal(self, like: Tensor) -> MultivariateNormal:
        zeros = torch.zeros_like(like)
        return MultivariateNormal(zeros, scale_tril=self.scale_tril, validate_args=False)

    def expand(
        self, batch_shape: Sequence[int], _instance: Distribution | None = None
    ) -> "MultivariateStudentT":
        loc = self.loc.expand(*batch_shape, -1)
        return MultivariateStudentT(self.df, loc, self.scale_tril, self.stretch)

    @property
    def mean(self) -> Tensor:
        return self.loc.where(self.df.unsqueeze(-1) > 1, math.nan)

    @property
    def variance(self) -> Tensor:
        factor = (self.stretch * self.df / (self.df - 2)).where(self.df > 2, math.inf)
        return factor.unsqueeze(-1) * self._normal(self.loc).variance

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        shape = torch.Size(sample_shape)
        squares = Chi2(self.df.expand(self.batch_shape), validate_args=False).rsample(shape)
        factor = (self.stretch * self.df / squares).sqrt().unsqueeze(-1)
        return self.loc + factor * self._normal(self.loc).rsample(shape)

    def log_prob(self, value: Tensor) -> Tensor:
        d, df, root = self.event_shape[0], self.df, self.scale_tril
        identity = torch.eye(d, dtype=root.dtype, device=root.device)
        inverse = torch.linalg.solve_triangular(root, identity, upper=False)
        white = torch.einsum("...ij,...j->...i", inverse, (value - self.loc).to(root.dtype))
        half_log_det = root.diagonal(dim1=-2, dim2=-1).log().sum(-1) + d / 2 * self.stretch.log()
        peak = torch.lgamma((df + d) / 2) - torch.lgamma(df / 2) - d / 2 * (math.pi * df).log()
        distances = white.square().sum(-1) / self.stretch
        return peak - half_log_det - (df + d) / 2 * (distances / df).log1p()
