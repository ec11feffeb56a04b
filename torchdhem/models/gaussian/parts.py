"""What the Gaussian mixture offers a run, beside its closed form."""

from dataclasses import replace
from typing import TYPE_CHECKING, cast

from torch import Tensor

from torchdhem.constraints import EigenvalueFloor, EigenvalueRatio
from torchdhem.data.source import Source
from torchdhem.data.survey import Survey
from torchdhem.models.blocks import Shares
from torchdhem.models.gaussian.choice import Kernels
from torchdhem.models.gaussian.density import components_at
from torchdhem.models.gaussian.evidence import GaussianRanking
from torchdhem.models.gaussian.frame import Floor, measure
from torchdhem.models.gaussian.information import GaussianInformation
from torchdhem.models.gaussian.missing import MissingKernel
from torchdhem.models.gaussian.prior import ConjugatePrior, PosteriorInformation
from torchdhem.models.gaussian.structured import StructuredFloor, StructuredInformation
from torchdhem.models.parts import ClosedForm, Information, Kernel, Partitions, Parts, Statistics
from torchdhem.ownership import ours
from torchdhem.parameters.theta import Theta, Values

if TYPE_CHECKING:
    from torchdhem.models.gaussian.model import GaussianMixture

_MANY_COMPONENTS = 32  # diagonal ones, from which a sparse pass can beat the matrix product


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

    # A tied pass already costs less than its M-step, and a diagonal one little more than reading.
    light = form.shared or not form.matrices and model.n_components < _MANY_COMPONENTS
    pairs_pay = not (light or model.missing)

    def with_gaps(theta: Theta, _: Source) -> Kernel:
        return MissingKernel(components_at(form, theta))

    return replace(
        parts,
        closed_form=_Informed(closed_form, known, prior) if known or prior else closed_form,
        fast_pass=with_gaps if model.missing else kernels,
        sparse_pass=kernels.of_pairs if pairs_pay else None,
        information=information,
        prior=(lambda theta: prior.log_density(components_at(form, theta))) if prior else None,
        safeguard=floor,
        search_safeguard=floor.for_search(frame),
        starts=Partitions(softness=0.0, location="means"),
        ranking=None if prior else GaussianRanking(form, floor, frame.spread),
    )


class _Informed:
    """The model's closed form, whose maximum is told the run's floor and prior."""

    def __init__(self, own: ClosedForm, known: Statistics, prior: ConjugatePrior | None) -> None:
        self.own, self.known, self.prior = own, known, prior
        self.statistics, self.expected, self.blend = own.statistics, own.expected, own.blend

    def maximize(self, theta: Theta, statistics: Statistics) -> Values:
        if self.prior is None:
            return self.own.maximize(theta, statistics | self.known)
        mode = self.own.maximize(theta, self.prior.update(statistics) | self.known)
        return mode | {"weights": Shares(statistics["counts"]).maximum()}
