"""The exact constrained M-step of a family with means and covariances, or scales."""

from collections.abc import Callable

from torch import Tensor

from torchdhem.models.exact import Centres, Entries, Spreads, Term, Weights
from torchdhem.models.parts import Statistics, Within
from torchdhem.parameters.covariance import Form
from torchdhem.parameters.theta import Theta, Values


def location_and_spread(
    form: Form,
    name: str,
    theta: Theta,
    statistics: Statistics,
    within: Within,
    maximize: Callable[[Statistics], Values],
    mass: Tensor,
    scattered: Tensor,
    is_free: Callable[[Tensor], bool] | None = None,
    **others: Term,
) -> Values:
    """The means move first, and the spreads, called `name`, are then taken about them.

    A free matrix takes up whatever gap its mean leaves, so the best mean is the nearest in the
    metric of the scatter. Turns in the metric of the last matrix would only creep up to it.

    Args:
        mass: the rows behind each mean.
        scattered: those over which the "scatter" is an average.
        is_free: whether the family would take these matrices as they are.
        others: the terms of any further parameters.
    """
    terms = {"weights": Weights(), name: Spreads(form, statistics["counts"])} | others
    target, scatter = statistics["means"], statistics["scatter"]
    means = within("means", target, Centres(form, theta[name], mass, theta["means"]))
    if means is not target:
        if is_free and is_free(scatter) and within(name, scatter, terms[name]) is scatter:
            means = within("means", target, Centres(form, scatter, mass, means))
        gaps = (target - means) * (mass / scattered).sqrt().unsqueeze(-1)
        statistics = statistics | {"means": means, "scatter": form.spread(scatter, gaps, scattered)}
    values = maximize(statistics).items()
    return {
        n: means if n == "means" else within(n, value, terms.get(n, Entries()))
        for n, value in values
    }
