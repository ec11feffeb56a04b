"""Two components as one with the same first two moments, and what that loses (Runnalls, 2007)."""

import torch
from torch import Tensor

from torchdhem.models.gaussian.density import components_at
from torchdhem.models.parts import Merges
from torchdhem.numerics import cholesky
from torchdhem.parameters.covariance import Form
from torchdhem.parameters.theta import Theta

_PARTNERS = 3  # that are tried for each component


def merges(form: Form, theta: Theta) -> Merges:
    weights, means, d = theta["weights"], theta["means"], theta["means"].shape[-1]
    own, spreads = components_at(form, theta).whitening, form.expand(theta["covariances"], d)
    first, second = pairs = _likely_pairs(form, theta)
    total = weights[first] + weights[second]
    share, gap = weights[second] / total, means[second] - means[first]
    values = {"weights": total, "means": means[first] + share[:, None] * gap}
    between = gap * (share * (1 - share)).sqrt()[:, None]
    if form.shared:
        spread = (between * form.times(own.precision, between)).sum(1) / 2
    else:
        within = form.scaled(spreads[first], 1 - share) + form.scaled(spreads[second], share)
        values["covariances"] = form.pool(form.add_outer(within, between), total)
        merged = form.expand(values["covariances"], d)
        roots = form.variances(cholesky(merged)) if form.matrices else merged.sqrt()
        spread = roots.log().sum(1) - own.half_log_det[first].lerp(own.half_log_det[second], share)
    return Merges(pairs, total * spread, values)


def _likely_pairs(form: Form, theta: Theta) -> Tensor:
    """(2, P). A merge loses at most what one of the two would lose in the other's place."""
    weights, means = theta["weights"], theta["means"] - theta["weights"] @ theta["means"]
    own, (k, d) = components_at(form, theta).whitening, means.shape
    seconds = form.add_outer(form.expand(theta["covariances"], d), means)
    pulled, precision = form.times(own.precision, means), own.precision.flatten(1)
    cross = seconds.flatten(1) @ precision.T - 2 * means @ pulled.T + (pulled * means).sum(1)
    cross += 2 * own.half_log_det
    bound = (cross - cross.diagonal()[:, None]) * weights[:, None]
    bound = bound.minimum(bound.T).fill_diagonal_(torch.inf)
    partners = bound.topk(min(_PARTNERS, k - 1), largest=False).indices
    each = torch.arange(k, device=means.device)[:, None]
    codes = (each.minimum(partners) * k + each.maximum(partners)).unique()
    return torch.stack([codes // k, codes % k])
