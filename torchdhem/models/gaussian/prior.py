"""mclust's default prior (Fraley and Raftery, 2007), which is scaled by the data."""

import torch
from torch import Tensor

from torchdhem.models.blocks import Shares
from torchdhem.models.gaussian.density import Components
from torchdhem.models.parts import Information, Statistics
from torchdhem.parameters.covariance import Form
from torchdhem.parameters.theta import Theta, Values

MEAN_ROWS = 0.01  # κ: the rows that the prior of a mean is worth


class ConjugatePrior:
    """Σₖ ~ inverse-Wishart(D + 2, the rows' covariance / K^(2/D)) and μₖ ~ N(their mean, Σₖ / κ).

    Where the rows' covariance is singular, as with more columns than rows, its diagonal is taken.
    For other than full covariances it is that density, on the matrices that are allowed.

    Args:
        x: (N, D) rows, with no missing cell, and their (N,) `weight`.
        shared: whether there is only one covariance, which then has its prior once.
    """

    def __init__(self, form: Form, x: Tensor, weight: Tensor, k: int, shared: bool) -> None:
        d, n = x.shape[1], weight.sum()
        self.form, self.centre = form, weight @ x / n
        self.share = 1 / k if shared else 1.0  # of an inverse-Wishart, for each component
        self.rows = 1 + self.share * (2 * d + 3)  # that it adds to each covariance: ν + D + 2
        divisor = torch.where(n > 1, n - 1, n) * k ** (2 / d)
        scale = form.moment(weight, (x - self.centre).T) / divisor
        self.scale = _regular(scale) if form.matrices else scale

    def log_density(self, components: Components) -> Tensor:
        """Up to a constant."""
        form, means, whitening, _ = components
        gaps = means - self.centre
        distances = MEAN_ROWS * (gaps * form.times(whitening.precision, gaps)).sum(-1)
        distances = distances + self.share * form.inner(whitening.precision, self.scale)
        return -(self.rows * whitening.half_log_det + distances / 2).sum(-1)

    def update(self, statistics: Statistics) -> Statistics:
        """Statistics whose means and covariances of highest likelihood are the posterior mode."""
        form, counts, gaps = self.form, statistics["counts"], statistics["means"] - self.centre
        pull = (MEAN_ROWS / (MEAN_ROWS + counts)).unsqueeze(-1)
        scatter = form.spread(statistics["scatter"], gaps * pull.sqrt(), counts)
        rows = counts + self.rows
        seen, total = (n.sum(-1, keepdim=True) if form.shared else n for n in (counts, rows))
        scatter = form.scaled(scatter, seen) + self.scale * (1 if form.shared else self.share)
        return {
            "counts": rows,
            "means": statistics["means"] - pull * gaps,
            "scatter": form.scaled(scatter, total.reciprocal()),
        }


def _regular(scale: Tensor) -> Tensor:
    """A singular scale would leave the mode singular. Telling it takes no wait for a device."""
    variances = scale.diagonal(dim1=-2, dim2=-1)
    margin = torch.finfo(scale.dtype).eps ** (2 / 3)  # of a correlation matrix's least eigenvalue
    lowered = scale - torch.diag_embed(margin * variances - (variances == 0).to(scale.dtype))
    singular = torch.linalg.cholesky_ex(lowered).info.bool()
    return torch.where(singular[..., None, None], torch.diag_embed(variances), scale)


class PosteriorInformation:
    """A likelihood's information on the updated statistics, put right for weights and means."""

    def __init__(self, information: Information, prior: ConjugatePrior) -> None:
        self.information, self.prior, self.move = information, prior, information.move

    def _updated(self, theta: Theta, statistics: Statistics) -> tuple[Statistics, Tensor]:
        """Also returns the rows behind each mean, over those behind its covariance."""
        updated, means = self.prior.update(statistics), theta["means"]
        ratio = ((statistics["counts"] + MEAN_ROWS) / updated["counts"]).unsqueeze(-1)
        return updated | {"means": means.lerp(updated["means"], ratio.sqrt())}, ratio

    def score(self, theta: Theta, statistics: Statistics) -> Values:
        updated, ratio = self._updated(theta, statistics)
        score = self.information.score(theta, updated)
        weights = Shares(statistics["counts"]).score(theta["weights"])
        return score | {"weights": weights, "means": score["means"] * ratio.sqrt()}

    def solve(self, theta: Theta, statistics: Statistics, vectors: Values, free: Values) -> Values:
        updated, ratio = self._updated(theta, statistics)
        steps = self.information.solve(theta, updated, vectors, free)
        shares = Shares(statistics["counts"])
        weights = shares.solve(theta["weights"], vectors["weights"], free.get("weights"))
        return steps | {"weights": weights, "means": steps["means"] / ratio}
