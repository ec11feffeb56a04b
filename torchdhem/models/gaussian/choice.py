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
from torchdhem.models.gaussian.apart import ApartKernel
from torchdhem.models.gaussian.density import Components, components_at
from torchdhem.models.gaussian.frame import Frame
from torchdhem.models.gaussian.kernels import FeatureKernel, Features, WhitenedKernel, Work
from torchdhem.models.gaussian.wide import DiagonalKernel, FullKernel, TiedKernel
from torchdhem.models.parts import Kernel
from torchdhem.numerics import readable, widest
from torchdhem.parameters.covariance import Form
from torchdhem.parameters.theta import Theta

# From so many columns, whitening costs less than quadratic features: in float32, and in float64.
_WIDE, _WIDE_FOR_DOUBLE = 40, 20
_ROW_MAJOR = 12  # from this many, a diagonal or tied pass does better to leave rows as they lie
_LITTLE_WORK = 1e8  # multiply-adds in a pass that may as well be exact
_WORTH_PARTING = 1e6  # and in one that is worth a second kernel for its narrow components
_FEWEST_PARTED = 24  # diagonal components; among fewer, a second kernel costs more than float64
# The κ up to which features serve: in float32, times √D; and in float64, for data of each dtype.
_SINGLE, _DOUBLE_FOR_SINGLE, _DOUBLE = 4e3, 1e8, 1e5
_SINGLE_WHITENED = 2e6  # the same for whitening in float32
_ROUGH = 16  # times those limits in float32, on a mini-batch
_NEAR_ORIGIN = 6.0  # local spreads, within which rows are not worth a subtraction to centre them
_UNSCALED = 1e-12, 1e12  # the extents of columns whose squares float32 holds without scaling


class Kernels:
    """The family's `FastPass`."""

    def __init__(self, form: Form, frame: Frame) -> None:
        self.form, self.frame, self.features = form, frame, Features(frame, form)
        self.row_major = len(frame.unit) >= _ROW_MAJOR and frame.unit.clamp(*_UNSCALED).equal(
            frame.unit
        )
        if self.row_major and (frame.centre / frame.spread).square().mean() < _NEAR_ORIGIN**2:
            self.frame = frame._replace(centre=torch.zeros_like(frame.centre))

    def __call__(self, theta: Theta, source: Source) -> Kernel:
        form, survey, components = self.form, source.survey, components_at(self.form, theta)
        k, d = components.means.shape[-2:]
        cost = survey.rows * k * d * (d if form.matrices else 1)
        little = survey.sample.complete and survey.rows <= SAMPLE_ROWS and cost < _LITTLE_WORK
        little &= source.device.type == "cpu"
        single = bool(theta.batch) or (source.work_dtype == torch.float32 and not little)
        frame, narrow, root = self.frame, Work(torch.float32, source.device), math.sqrt(d)
        root *= _ROUGH if source.rough else 1
        exact = Work(widest(source.device), source.device)
        sizes, conditioning = self._sizes(theta, components, frame)
        if self.row_major and not form.matrices and _largest(sizes) >= _SINGLE * root:
            frame = _recentred(frame, components)
            sizes = self._sizes(theta, components, frame)[0]
        kappa = _largest(sizes)
        # On the host float64 features are the next best thing. A GPU's float64 is slow, or absent.
        double = _DOUBLE if not single else _DOUBLE_FOR_SINGLE * d * (source.device.type == "cpu")
        kernel: Kernel
        if form.shared and self.row_major:
            size = self._tied_size(theta, components)
            if single and size < _SINGLE * root or size < double:
                work = narrow if single and size < _SINGLE * root else exact
                kernel = TiedKernel(components, frame, work, source)
                kernel.magnitude, kernel.conditioning = size, conditioning
                if not kernel.coefficients.is_cpu and work == narrow:  # so is its sum of squares
                    kernel.magnitude = max(size, kappa)
                return kernel
        stacks, cancels = form.matrices and self.row_major, single and kappa >= _SINGLE * root
        featured = not (stacks and cancels and d >= min(2 * k, _WIDE_FOR_DOUBLE))
        featured &= not (form.matrices and d >= _WIDE)
        fastest = (_SINGLE if featured else _SINGLE_WHITENED) * root
        few = k // 4 * (form.matrices or k >= _FEWEST_PARTED)
        for limit, most in ((fastest * single, few), (double, k // 2)):
            if kappa >= limit > 0 and cost >= _WORTH_PARTING and not form.shared:
                apart = (sizes >= limit).view(-1, k).any(0)
                if apart.sum() <= most:
                    return ApartKernel(theta, apart, lambda part: self(part, source), source.device)
        if single and featured and kappa < _SINGLE * root:
            return self._featured(components, frame, narrow, kappa)
        if featured and kappa < double:
            return self._featured(components, frame, exact, kappa)
        if single and stacks and kappa < _SINGLE_WHITENED * root:
            kernel = FullKernel(components, frame, narrow)
        elif stacks and double > 0:
            kernel = FullKernel(components, frame, exact)
        else:
            serves = double == 0 and conditioning < _SINGLE_WHITENED * root
            kernel, kappa = WhitenedKernel(components, narrow if serves else exact), conditioning
        kernel.magnitude, kernel.conditioning = math.sqrt(kappa * d), conditioning
        return kernel

    def _featured(self, components: Components, frame: Frame, work: Work, kappa: float) -> Kernel:
        kernel: Kernel
        if self.row_major and not self.form.matrices:
            kernel = DiagonalKernel(components, frame, work)
        else:
            kernel = FeatureKernel(components, self.features, work)
        kernel.magnitude = kappa
        return kernel

    def _sizes(self, theta: Theta, components: Components, frame: Frame) -> tuple[Tensor, float]:
        """Each component's κ, and the largest part that the covariances' own shapes make."""
        form, offsets = self.form, components.means - frame.centre
        precision = form.variances(components.whitening.precision)
        own = (
            form.variances(form.expand(theta["covariances"], offsets.shape[-1])) * precision
        ).nansum(-1)
        return own + (offsets.square() * precision).nansum(-1), _largest(own)

    def _tied_size(self, theta: Theta, components: Components) -> float:
        """Its products with a row are linear, so only those cancel in the dtype of the work."""
        form, offsets = self.form, components.means - self.frame.centre
        spreads = form.variances(theta["covariances"]).sqrt().unsqueeze(-2)
        pulls = form.times(components.whitening.precision, offsets)
        return _largest((pulls.abs() * (offsets.abs() + spreads)).nansum(-1))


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
