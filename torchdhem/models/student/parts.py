"""The Student mixture's pass, floor and Newton steps: the Gaussian's, on reweighted rows.

Its statistics are the "counts" and "tails", and the "mass" Σ z w with the "means" and "scatter" of
the rows under those weights.
"""

import math
from dataclasses import replace
from functools import partial
from typing import cast

import torch
from torch import Tensor

from torchdhem.data.source import Source
from torchdhem.data.survey import Survey
from torchdhem.models.exact import Pooled
from torchdhem.models.gaussian.density import components_at
from torchdhem.models.gaussian.evidence import GaussianRanking
from torchdhem.models.gaussian.exact import location_and_spread
from torchdhem.models.gaussian.frame import Floor, measure
from torchdhem.models.gaussian.information import GaussianInformation
from torchdhem.models.gaussian.kernels import summarise
from torchdhem.models.gaussian.merging import merges
from torchdhem.models.parts import ClosedForm, Kernel, Merges, Partitions, Parts, Statistics, Within
from torchdhem.models.points import Offsets, pass_dtype
from torchdhem.models.student import tails
from torchdhem.numerics import placed, readable
from torchdhem.parameters.covariance import Form
from torchdhem.parameters.theta import Theta, Values, choose

_SINGLE = 1e5  # the conditioning up to which rows are whitened in float32
_HEAVY = 2.0  # degrees of freedom; from light tails, a whole component goes to the outliers
_TRIMMED = 0.2  # or k-means would spend its centres on the tails
_START_STEPS = 4  # in which a start's scales come down from those that its outliers gave it


def student_parts(
    parts: Parts, survey: Survey, form: Form, level: float, on: torch.device
) -> Parts:
    frame = measure(survey).to(on)
    floor = Floor(level, frame, form)
    ranking = GaussianRanking(form, floor, frame.spread)
    closed_form = cast(ClosedForm, parts.closed_form)

    def exact_step(theta: Theta, statistics: Statistics, within: Within) -> Values:
        maximize, mass = partial(closed_form.maximize, theta), statistics["mass"]
        best = partial(tails.best_dof, theta["means"].shape[-1])
        dof = Pooled(best, statistics["counts"], statistics["tails"])
        return location_and_spread(
            form, "scales", theta, statistics, within, maximize, mass, mass, floor.leaves, dof=dof
        )

    return replace(
        parts,
        exact_step=exact_step,
        fast_pass=lambda theta, source: _Kernel(form, theta, source),
        information=_Information(form, floor),
        safeguard=_ScaleFloor(floor),
        search_safeguard=_ScaleFloor(floor.for_search(frame)),
        starts=Partitions(
            softness=0.0,
            location="means",
            cautious={"dof": _HEAVY},
            trimmed=_TRIMMED,
            m_steps=_START_STEPS,
        ),
        merges=partial(_merges, form),
        ranking=lambda theta, sizes: ranking(_as_gaussian(theta), sizes),
    )


def scatter_about(form: Form, statistics: Statistics, means: Tensor) -> Tensor:
    """Σ z w (x − means)(x − means)ᵀ / Σ z, merged as the form asks."""
    mass, counts = statistics["mass"], statistics["counts"]
    spread = form.spread(statistics["scatter"], statistics["means"] - means, mass)
    if form.shared:
        mass, counts = mass.sum(-1, keepdim=True), counts.sum(-1, keepdim=True)
    return form.scaled(spread, mass / counts)


def _renamed(values: Values, old: str = "scales", new: str = "covariances") -> Values:
    return {new if name == old else name: v for name, v in values.items() if name != "dof"}


def _as_gaussian(theta: Theta) -> Theta:
    return theta.derived("gaussian", lambda: Theta(_renamed(theta), batch=theta.batch))


def _merges(form: Form, theta: Theta) -> Merges:
    """Those of the cores, with the tails of the heavier component. Or else that one stays as it
    is, and its tails take the other's rows, which for a broad, light one loses far less."""
    pairs, losses, values = merges(form, _as_gaussian(theta))
    heavy, light = pairs.gather(0, theta["weights"][pairs].argsort(0, descending=True))
    own, means, dof = (
        components_at(form, _as_gaussian(theta)).whitening,
        theta["means"],
        theta["dof"],
    )
    values, d = _renamed(values, "covariances", "scales") | {"dof": dof[heavy]}, means.shape[-1]
    if form.shared:
        return Merges(pairs, losses, values)
    second = form.add_outer(form.expand(theta["scales"], d)[light], means[light] - means[heavy])
    further = (dof[heavy] + form.inner(own.precision[heavy], second)) / (dof[heavy] + d)
    lost = (dof[heavy] + d) / 2 * further.log() + own.half_log_det[heavy] - own.half_log_det[light]
    lost = theta["weights"][light] * lost
    for name in ("means", "scales"):
        values[name] = choose(lost < losses, theta[name][heavy], values[name])
    return Merges(pairs, lost.minimum(losses), values)


class _Kernel(Kernel):
    def __init__(self, form: Form, theta: Theta, source: Source) -> None:
        self.form, self.means, self.whitening, log_peaks = components_at(form, _as_gaussian(theta))
        self.d, self.width = self.means.shape[-1], 2 * self.means.numel()
        variances = form.variances(form.expand(theta["scales"], self.d))
        size = (variances * form.variances(self.whitening.precision)).nansum(-1).max()
        self.conditioning = size.item() if readable(size) else 0.0
        self.magnitude = math.sqrt(self.conditioning * self.d)
        self.dtype = pass_dtype(source, self.conditioning < _SINGLE)
        self.offsets = Offsets(self.means, self.dtype, source.device)
        constant = log_peaks + tails.log_peak_ratio(theta["dof"], self.d)
        self.inverse, self.constant, self.dof = (
            placed(value, source.device, self.dtype)
            for value in (self.whitening.inverse, constant[..., None], theta["dof"][..., None])
        )

    def encode(self, batch: Tensor) -> tuple[Tensor, Tensor]:
        white = self.form.apply(self.inverse, self.offsets(batch))
        return white, white.square().sum(-2)

    def log_joint(self, coded: tuple[Tensor, Tensor]) -> Tensor:
        return self.constant.addcmul(self.dof + self.d, (coded[1] / self.dof).log1p_(), value=-0.5)

    def collect(self, coded: tuple[Tensor, Tensor], z: Tensor) -> list[Tensor]:
        white, distances = coded
        w = (self.dof + self.d) / (self.dof + distances)
        mass, own = z * w, z * (w.log() - (w - 1))
        first = (white @ mass.unsqueeze(-1)).squeeze(-1)
        return [z.sum(-1), own.sum(-1), mass.sum(-1), first, self.form.moment(mass, white)]

    def finish(self, sums: list[Tensor]) -> Statistics:
        form, root = self.form, self.whitening.root
        mass, means, scatter = summarise(form, *sums[2:])
        return {
            "counts": sums[0].clamp_min(1e-300),
            "tails": sums[1],
            "mass": mass,
            "means": self.means + form.times(root, means),
            "scatter": form.sandwich(root, scatter),
        }


class _ScaleFloor:
    def __init__(self, floor: Floor) -> None:
        self.floor = floor

    def confine(self, theta: Theta) -> Values:
        return _renamed(self.floor.confine(_as_gaussian(theta)), "covariances", "scales")

    def report(self, theta: Theta) -> list[str]:
        return [s.replace("covariances", "scales") for s in self.floor.report(_as_gaussian(theta))]


class _Information:
    def __init__(self, form: Form, floor: Floor) -> None:
        self.form, self.gaussian = form, GaussianInformation(form, floor)

    def _pull(self, theta: Theta, statistics: Statistics) -> tuple[Tensor, Tensor]:
        """The score of ν, less the part that only presses on a limit, and its information."""
        dof, d, counts = theta["dof"], theta["means"].shape[-1], statistics["counts"]
        information = (-counts / 2 * tails.deficit_slope(dof, d)).clamp_min(1e-30)
        score = (counts * tails.deficit(dof, d) + statistics["tails"]) / 2
        room = (information * (limit - dof) for limit in (tails.LEAST_DOF, tails.MOST_DOF))
        return score.clamp(*room), information

    def score(self, theta: Theta, statistics: Statistics) -> Values:
        form, means, gaussian = self.form, theta["means"], _as_gaussian(theta)
        about = statistics | {"means": means, "scatter": scatter_about(form, statistics, means)}
        score = _renamed(self.gaussian.score(gaussian, about), "covariances", "scales")
        pull = form.times(
            components_at(form, gaussian).whitening.precision, statistics["means"] - means
        )
        dof = self._pull(theta, statistics)[0]
        return score | {"means": statistics["mass"][:, None] * pull, "dof": dof}

    def solve(self, theta: Theta, statistics: Statistics, vectors: Values, free: Values) -> Values:
        found = self.gaussian.solve(
            _as_gaussian(theta), statistics, _renamed(vectors), _renamed(free)
        )
        found["means"] = found["means"] * (statistics["counts"] / statistics["mass"])[:, None]
        dof = vectors["dof"] * free.get("dof", 1) / self._pull(theta, statistics)[1]
        return _renamed(found, "covariances", "scales") | {"dof": dof}

    def move(self, theta: Theta, step: Values) -> Values:
        moved = self.gaussian.move(_as_gaussian(theta), _renamed(step))
        moved, dof = _renamed(moved, "covariances", "scales"), theta["dof"] + step["dof"]
        return moved | {"dof": dof.clamp(tails.LEAST_DOF, tails.MOST_DOF)}
