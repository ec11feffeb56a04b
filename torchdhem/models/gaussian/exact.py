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
    **others: Term,
) -> Values:
    """The means move first, and the spreads, called `name`, are then taken about them.

    Args:
        mass: the rows behind each mean.
        scattered: those over which the "scatter" is an average.
        others: the terms of any further parameters.
    """
    centres = Centres(form, theta[name], mass, theta["means"])
    means = within("means", statistics["means"], centres)
    if means is not statistics["means"]:
        gaps = (statistics["means"] - means) * (mass / scattered).sqrt().unsqueeze(-1)
        scatter = form.spread(statistics["scatter"], gaps, scattered)
        statistics = statistics | {"means": means, "scatter": scatter}
    terms = {"weights": Weights(), name: Spreads(form, statistics["counts"])} | others
    values = maximize(statistics).items()
    return {
        n: means if n == "means" else within(n, value, terms.get(n, Entries()))
        for n, value in values
    }
