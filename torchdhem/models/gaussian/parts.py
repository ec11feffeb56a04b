"""What the Gaussian mixture offers a run, beside its closed form."""

from dataclasses import replace
from typing import TYPE_CHECKING

from torchdhem.data.source import Source
from torchdhem.data.survey import Survey
from torchdhem.models.gaussian.choice import Kernels
from torchdhem.models.gaussian.density import components_at
from torchdhem.models.gaussian.evidence import GaussianRanking
from torchdhem.models.gaussian.frame import Floor, measure
from torchdhem.models.gaussian.information import GaussianInformation
from torchdhem.models.gaussian.missing import MissingKernel
from torchdhem.models.parts import Kernel, Partitions, Parts
from torchdhem.parameters.theta import Theta

if TYPE_CHECKING:
    from torchdhem.models.gaussian.model import GaussianMixture

_MANY_COMPONENTS = 32


def gaussian_parts(parts: Parts, survey: Survey, model: "GaussianMixture") -> Parts:
    form, frame = model.form, measure(survey).to(model.device)
    kernels, floor = Kernels(form, frame), Floor(model.floor, frame, form)

    # A tied pass already costs less than its M-step, and a diagonal one little more than reading.
    light = form.shared or not form.matrices and model.n_components < _MANY_COMPONENTS
    pairs_pay = not (light or model.missing)

    def with_gaps(theta: Theta, _: Source) -> Kernel:
        return MissingKernel(components_at(form, theta))

    return replace(
        parts,
        fast_pass=with_gaps if model.missing else kernels,
        sparse_pass=kernels.of_pairs if pairs_pay else None,
        information=GaussianInformation(form, floor),
        safeguard=floor,
        blunt_safeguard=floor.blunted(frame),
        starts=Partitions(softness=0.0, location="means"),
        ranking=GaussianRanking(form, floor, frame.spread),
    )
