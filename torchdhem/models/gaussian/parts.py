"""What the Gaussian mixture offers a run, beside its closed form."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, cast

from torch import Tensor

from torchdhem.constraints import EigenvalueFloor, EigenvalueRatio
from torchdhem.data.source import Source
from torchdhem.data.survey import Survey
from torchdhem.models.blocks import Shares
from torchdhem.models.gaussian.choice import Kernels
from torchdhem.models.gaussian.density import components_at
from torchdhem.models.gaussian.evidence import GaussianRanking
from torchdhem.models.gaussian.exact import location_and_spread
from torchdhem.models.gaussian.frame import Floor, measure
from torchdhem.models.gaussian.information import GaussianInformation
from torchdhem.models.gaussian.merging import merges
from torchdhem.models.gaussian.missing import MissingKernel
from torchdhem.models.gaussian.prior import MEAN_ROWS, ConjugatePrior, PosteriorInformation
from torchdhem.models.gaussian.structured import StructuredFloor, StructuredInformation
from torchdhem.models.parts import (
    ClosedForm,
    Information,
    Kernel,
    Partitions,
    Parts,
    Statistics,
    Within,
)
from torchdhem.ownership import ours
from torchdhem.parameters.covariance import Form
from torchdhem.parameters.theta import Theta, Values

if TYPE_CHECKING:
    from torchdhem.models.gaussian.model import GaussianMixture


def gaussian_parts(parts: Parts, survey: Survey, model: "GaussianMixture") -> Parts:
    form, frame = model.form, measure(survey).to(model.device)
    kernels, floor = Kernels(form, frame), Floor(model.floor, frame, form)
    information: Information = GaussianInformation(form, floor)
    closed_form, prior, known = cast(ClosedForm, parts.closed_form), None, {}
    if (structure := ours(model).structure) is not None:
        floor = StructuredFloor(model.floor, frame, structure)
        bounded = any(isinstance(c, EigenvalueFloor | EigenvalueRatio) for c in model.constraints)
        information, known = StructuredInformation(floor, bounded), {"least": floor.by_column}
    if ours(model).prior is not None:
        x, weight, _ = survey.reserve.sample(survey.reserve.size)
        prior = ours(model)._prior_for(cast(Tensor, x), weight, weight.dtype)
        information = PosteriorInformation(information, prior)

    def with_gaps(theta: Theta, _: Source) -> Kernel:
        return MissingKernel(components_at(form, theta))

    informed = _Informed(form, closed_form, known, prior, None if structure else floor.leaves)
    return replace(
        parts,
        closed_form=informed,
        exact_step=informed.exact_step,
        fast_pass=with_gaps if model.missing else kernels,
        information=information,
        prior=(lambda theta: prior.log_density(components_at(form, theta))) if prior else None,
        safeguard=floor,
        search_safeguard=floor.for_search(frame),
        starts=Partitions(softness=0.0, location="means"),
        merges=partial(merges, form),
        ranking=None if prior else GaussianRanking(form, floor, frame.spread),
    )


class _Informed:
    """The model's closed form, whose maximum is told the run's floor and prior."""

    def __init__(
        self,
        form: Form,
        own: ClosedForm,
        known: Statistics,
        prior: ConjugatePrior | None,
        is_free: Callable[[Tensor], bool] | None,
    ) -> None:
        self._is_free = is_free
        self.form, self.own, self.known, self.prior = form, own, known, prior
        self.statistics, self.expected, self.blend = own.statistics, own.expected, own.blend

    def maximize(self, theta: Theta, statistics: Statistics) -> Values:
        return self._maximum(theta, statistics, self._posterior(statistics))

    def exact_step(self, theta: Theta, statistics: Statistics, within: Within) -> Values:
        posterior, maximize = self._posterior(statistics), partial(self._maximum, theta, statistics)
        rows = statistics["counts"] + (MEAN_ROWS if self.prior else 0), posterior["counts"]
        return location_and_spread(
            self.form, "covariances", theta, posterior, within, maximize, *rows, self._is_free
        )

    def _posterior(self, statistics: Statistics) -> Statistics:
        return statistics if self.prior is None else self.prior.update(statistics)

    def _maximum(self, theta: Theta, statistics: Statistics, posterior: Statistics) -> Values:
        mode = self.own.maximize(theta, posterior | self.known)
        return mode | {"weights": Shares(statistics["counts"]).maximum()} if self.prior else mode
