"""Choosing the cheapest Gaussian pass that is accurate.

Quadratic features cancel for a cluster that is narrow and far from the centre. The terms that
cancel have size κ = Σⱼ ((μⱼ − centreⱼ)² + Σⱼⱼ) · (Σ⁻¹)ⱼⱼ, and whitening first leaves only √κ.
So κ picks both the kernel and its precision.
"""

import math

import torch
from torch import Tensor

from torchdhem.data.source import Source
from torchdhem.data.survey import SAMPLE_ROWS
from torchdhem.models.gaussian.density import Components, components_at
from torchdhem.models.gaussian.frame import Frame
from torchdhem.models.gaussian.kernels import FeatureKernel, Features, WhitenedKernel
from torchdhem.models.gaussian.wide import DiagonalKernel, FullKernel, TiedKernel
from torchdhem.models.parts import Kernel, PairKernel
from torchdhem.numerics import readable
from torchdhem.parameters.covariance import Form
from torchdhem.parameters.theta import Theta

_WIDE = 40  # from this many columns, building quadratic features costs more than whitening
_ROW_MAJOR = 12  # from this many, a diagonal or tied pass does better to leave rows as they lie
_LITTLE_WORK = 1e8  # multiply-adds in a pass that may as well be exact
# The κ up to which features serve: in float32, times √D; and in float64, for data of each dtype.
_SINGLE, _DOUBLE_FOR_SINGLE, _DOUBLE = 4e3, 1e8, 1e5
_SINGLE_WHITENED = 1e5  # the same for whitening in float32
_NEAR_ORIGIN = 6.0  # local spreads, within which rows are not worth a subtraction to centre them
_UNSCALED = 1e-12, 1e12  # the extents of columns whose squares float32 holds without scaling


class Kernels:
    """The family's `FastPass`, and through `of_pairs` its `SparsePass`."""

    def __init__(self, form: Form, frame: Frame) -> None:
        self.form, self.frame, self.features = form, frame, Features(frame, form)
        ordinary = frame.unit.clamp(*_UNSCALED).equal(frame.unit)
        self.row_major = len(frame.unit) >= _ROW_MAJOR and ordinary
        if self.row_major and (frame.centre / frame.spread).square().mean() < _NEAR_ORIGIN**2:
            self.frame = frame._replace(centre=torch.zeros_like(frame.centre))

    def __call__(self, theta: Theta, source: Source) -> Kernel:
        form, survey, components = self.form, source.survey, components_at(self.form, theta)
        k, d = components.means.shape[-2:]
        work = survey.rows * k * d * (d if form.matrices else 1)
        little = survey.sample.complete and survey.rows <= SAMPLE_ROWS and work < _LITTLE_WORK
        single = bool(theta.batch) or (survey.dtype == torch.float32 and not little)
        frame = self.frame
        kappa, conditioning = self._sizes(theta, components, frame)
        if self.row_major and not form.matrices and kappa >= _SINGLE * math.sqrt(d):
            frame = _recentred(frame, components)
            kappa = self._sizes(theta, components, frame)[0]
        if form.shared and self.row_major:
            tied = self._tied(theta, components, source, single, conditioning)
            if tied is not None:
                return tied
        whitens = form.matrices and self.row_major  # where that is cheaper than float64 features
        features_serve = kappa < _SINGLE * math.sqrt(d) and not (form.matrices and d >= _WIDE)
        if single and (features_serve or whitens and kappa < _SINGLE_WHITENED * math.sqrt(d)):
            dtype = torch.float32
        else:
            dtype, limit = torch.float64, _DOUBLE_FOR_SINGLE * d if single else _DOUBLE
            features_serve = kappa < limit and not (form.matrices and d >= _WIDE)
        kernel: Kernel
        if not features_serve:
            kernel = (FullKernel if whitens else WhitenedKernel)(components, self.frame, dtype)
            kernel.magnitude, kernel.conditioning = math.sqrt(kappa * d), conditioning
            return kernel
        if self.row_major and not form.matrices:
            kernel = DiagonalKernel(components, frame, dtype)
        else:
            kernel = FeatureKernel(components, self.features, dtype)
        kernel.magnitude = kappa
        return kernel

    def of_pairs(self, theta: Theta, source: Source) -> PairKernel:
        components, dtype = components_at(self.form, theta), source.survey.dtype
        kernel = None if self.form.matrices else self(theta, source)
        if isinstance(kernel, DiagonalKernel):
            return kernel
        whitened = WhitenedKernel(components, self.frame, dtype)
        whitened.conditioning = self._sizes(theta, components, self.frame)[1]
        return whitened

    def _sizes(self, theta: Theta, components: Components, frame: Frame) -> tuple[float, float]:
        """κ, and its part that the covariances' own shapes make."""
        form, offsets = self.form, components.means - frame.centre
        precision = form.variances(components.whitening.precision)
        own = (
            form.variances(form.expand(theta["covariances"], offsets.shape[-1])) * precision
        ).nansum(-1)
        return _largest(own + (offsets.square() * precision).nansum(-1)), _largest(own)

    def _tied(
        self,
        theta: Theta,
        components: Components,
        source: Source,
        single: bool,
        conditioning: float,
    ) -> Kernel | None:
        """Its products with a row are linear, so only those cancel in the dtype of the work."""
        form, offsets = self.form, components.means - self.frame.centre
        spreads = form.variances(theta["covariances"]).sqrt().unsqueeze(-2)
        pulls = form.times(components.whitening.precision, offsets)
        size = _largest((pulls.abs() * (offsets.abs() + spreads)).nansum(-1))
        if size >= (_DOUBLE_FOR_SINGLE if single else _DOUBLE):
            return None
        narrow = single and size < _SINGLE * math.sqrt(offsets.shape[-1])
        kernel = TiedKernel(
            components, self.frame, torch.float32 if narrow else torch.float64, source
        )
        kernel.magnitude, kernel.conditioning = size, conditioning
        return kernel


def _recentred(frame: Frame, components: Components) -> Frame:
    """With its centre on the narrowest diagonal component, in each column where that cancels."""
    means, precision = (
        components.means.flatten(0, -2),
        components.whitening.precision.flatten(0, -2),
    )
    worst, narrowest = ((means - frame.centre).square() * precision).max(0, keepdim=True)
    # On a grid of the component's own spread, the centre stays put while θ moves a little.
    grid = precision.gather(0, narrowest).rsqrt().log2().ceil().exp2()
    moved = ((means.gather(0, narrowest) / grid).round() * grid).float()
    return frame._replace(centre=torch.where(worst > _SINGLE, moved, frame.centre)[0])


def _largest(sizes: Tensor) -> float:
    return sizes.max().item() if readable(sizes) else 0.0
