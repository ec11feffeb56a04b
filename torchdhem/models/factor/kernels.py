"""The passes of a factor mixture, and the statistics of a start. All are O(N · K · D · rank)."""

import math

import torch
from torch import Tensor

from torchdhem.data.source import Source
from torchdhem.models.factor.algebra import axes_of, in_units, split, summarise
from torchdhem.models.gaussian.density import LOG_2PI
from torchdhem.models.gaussian.frame import Frame
from torchdhem.models.parts import Kernel, Statistics
from torchdhem.models.points import Offsets, pass_dtype
from torchdhem.numerics import EPS, eigh, placed, readable, widest
from torchdhem.parameters.theta import Theta

# The size of the terms that may cancel in expanded distances: in float32, times √D; and in float64.
_SINGLE, _DOUBLE = 2e3, 1e7
_FEW = 1 / 8  # the share of the components that may be too narrow for a pass in float32
_CHUNK_SHARE = 4  # chunks are this many times the usual size, since each adds up K · D · rank sums
_POWER_STEPS, _SPARE_AXES = 2, 4  # for a start's principal axes; the spare ones speed that up
_LEAST_SHARE = 1e-9  # of its heaviest row's, below which a row is left out of a component's start
_BLOCK_CELLS = 2**21  # up to which all components of all starts are taken at once


def kernel_at(theta: Theta, source: Source, frame: Frame) -> Kernel:
    """The family's `FastPass`: matrix products for all components in which they do not cancel."""
    noise, device = theta["noise"], source.device
    own = (1 + theta["loadings"].square().sum(-1) / noise).nansum(-1)
    sizes = own + ((theta["means"] - frame.centre).square() / noise).nansum(-1)
    if not readable(sizes):
        return _Direct(theta, device, pass_dtype(source, False))
    hard = sizes > _SINGLE * math.sqrt(noise.shape[-1])
    dtype = pass_dtype(source, hard.sum().item() <= _FEW * hard.numel())
    hard = sizes > _DOUBLE if dtype == torch.float64 else hard
    kernel: Kernel
    if not hard.any():
        kernel = _Expanded(theta, device, dtype, frame)
    elif hard.all():
        kernel = _Direct(theta, device, dtype)
    else:
        kernel = _Divided(theta, hard, device, dtype, frame)
    # The errors of a sum are those of the average row.
    exact = own * (EPS / torch.finfo(dtype).eps)
    kernel.magnitude, kernel.conditioning = (
        (theta["weights"] * each).nansum(-1).max().item()
        for each in (sizes.where(~hard, exact), own)
    )
    return kernel


class _Factored(Kernel):
    def __init__(self, theta: Theta, device: torch.device, dtype: torch.dtype) -> None:
        self.device, self.dtype = device, dtype
        self.means, self.root = theta["means"], theta["noise"].sqrt()
        self.axes = axes_of(theta["loadings"], theta["noise"])
        self.totals = 1 + self.axes.lengths.square()  # the variances of y
        log_det = theta["noise"].log().sum(-1) + self.totals.log().sum(-1)
        self.log_peaks = theta["weights"].log() - (log_det + LOG_2PI * self.means.shape[-1]) / 2

    def placed(self, value: Tensor) -> Tensor:
        return placed(value.contiguous(), self.device, self.dtype)


class _Direct(_Factored):
    """Takes each row to each component's own coordinates."""

    def __init__(self, theta: Theta, device: torch.device, dtype: torch.dtype) -> None:
        super().__init__(theta, device, dtype)
        self.offsets, self.width = Offsets(self.means, dtype, device), 3 * self.means.numel()
        self.directions = self.placed(self.axes.directions)
        self.scale, self.shrink, self.constant = (
            self.placed(v.unsqueeze(-1)) for v in (1 / self.root, 1 / self.totals, self.log_peaks)
        )

    def encode(self, batch: Tensor) -> tuple[Tensor, Tensor]:
        white = self.offsets(batch).mul_(self.scale)
        return white, self.directions.mT @ white

    def log_joint(self, coded: tuple[Tensor, Tensor]) -> Tensor:
        white, y = coded
        distances = (white - self.directions @ y).square_().sum(-2) + (y * y * self.shrink).sum(-2)
        return self.constant.add(distances, alpha=-0.5)

    def collect(self, coded: tuple[Tensor, Tensor], z: Tensor) -> list[Tensor]:
        return _sums(*coded, z)

    def finish(self, sums: list[Tensor]) -> Statistics:
        return in_units(summarise(*sums), self.means, self.root, self.axes.rotation)


class _Expanded(_Factored):
    """The distance is that of the noise alone, less a weighted sum of y²."""

    def __init__(
        self, theta: Theta, device: torch.device, dtype: torch.dtype, frame: Frame
    ) -> None:
        super().__init__(theta, device, dtype)
        self.frame, self.shape = frame, self.totals.shape
        self.width = (2 * self.totals.numel() + 2 * len(frame.unit)) // _CHUNK_SHARE + 1
        scale, means = 1 / (self.root * frame.unit), (self.means - frame.centre) / self.root
        project = self.axes.directions.mT
        self.centre, self.unit = self.placed(frame.centre), self.placed(frame.unit)
        self.project = self.placed((project * scale.unsqueeze(-2)).flatten(0, -2))
        self.shift = self.placed(-(project @ means.unsqueeze(-1)).flatten(0, -2))
        self.diagonal = self.placed(
            torch.cat([means * scale, -scale.square() / 2], -1).flatten(0, -2)
        )
        self.constant = self.placed((self.log_peaks - means.square().sum(-1) / 2).reshape(-1, 1))
        self.spared = self.placed((self.axes.lengths.square() / self.totals / 2).unsqueeze(-2))

    def encode(self, batch: Tensor) -> tuple[Tensor, Tensor]:
        x = (batch.to(self.dtype) - self.centre).mul_(self.unit)
        y = torch.addmm(self.shift, self.project, x.T).unflatten(0, self.shape)
        return torch.cat([x, x * x], dim=1), y

    def log_joint(self, coded: tuple[Tensor, Tensor]) -> Tensor:
        powers, y = coded
        diagonal = torch.addmm(self.constant, self.diagonal, powers.T).unflatten(0, self.shape[:-1])
        return diagonal.add_((self.spared @ (y * y)).squeeze(-2))

    def collect(self, coded: tuple[Tensor, Tensor], z: Tensor) -> list[Tensor]:
        powers, y = coded
        weighted, x = y * z.unsqueeze(-2), powers[:, : len(self.unit)]
        return [z.sum(-1), z @ powers, weighted.sum(-1), weighted @ x, weighted @ y.mT]

    def finish(self, sums: list[Tensor]) -> Statistics:
        counts, powers, y, cross, own = sums
        x, squares = powers.chunk(2, dim=-1)
        found = summarise(counts, torch.cat([x, y], -1), squares, torch.cat([cross.mT, own], -2))
        return in_units(found, self.frame.centre, 1 / self.frame.unit, self.axes.rotation)


class _Divided(Kernel):
    """A few narrow components are taken directly, in the widest dtype, and the rest expanded."""

    def __init__(
        self, theta: Theta, hard: Tensor, device: torch.device, dtype: torch.dtype, frame: Frame
    ) -> None:
        easy, narrow = (Theta({n: v[mask] for n, v in theta.items()}) for mask in (~hard, hard))
        self.kernels = (
            _Expanded(easy, device, dtype, frame),
            _Direct(narrow, device, widest(device)),
        )
        self.dtype, self.width = dtype, sum(kernel.width for kernel in self.kernels)
        self.shape, self.sizes = hard.shape, [len(easy["weights"]), len(narrow["weights"])]
        order = hard.flatten().argsort(stable=True)
        self.back = order.argsort()
        self.order, self.back_there = placed(order, device), placed(self.back, device)

    def encode(self, batch: Tensor) -> list[tuple[Tensor, Tensor]]:
        return [kernel.encode(batch) for kernel in self.kernels]

    def log_joint(self, coded: list[tuple[Tensor, Tensor]]) -> Tensor:
        parts = [k.log_joint(c).to(self.dtype) for k, c in zip(self.kernels, coded, strict=True)]
        return torch.cat(parts).index_select(0, self.back_there).unflatten(0, self.shape)

    def collect(self, coded: list[tuple[Tensor, Tensor]], z: Tensor) -> list[Tensor]:
        (easy, narrow), shares = self.kernels, z.flatten(0, -2).index_select(0, self.order)
        first, second = shares.split(self.sizes)
        return narrow.collect(coded[1], second.to(narrow.dtype)) + easy.collect(coded[0], first)

    def finish(self, sums: list[Tensor]) -> Statistics:
        easy, narrow = self.kernels[0].finish(sums[4:]), self.kernels[1].finish(sums[:4])
        return {
            n: torch.cat([easy[n], narrow[n]])[self.back].unflatten(0, self.shape) for n in easy
        }


def _sums(x: Tensor, y: Tensor, z: Tensor) -> list[Tensor]:
    """Those that `summarise` takes, of (..., D, n) and (..., rank, n) rows and (..., n) weights."""
    both, weight = torch.cat([x, y], dim=-2), z.unsqueeze(-1)
    first, squares = (both @ weight).squeeze(-1), (x.square() @ weight).squeeze(-1)
    return [z.sum(-1), first, squares, both @ (y.mT * weight)]


def first_statistics(x: Tensor, z: Tensor, rank: int) -> Statistics:
    """For (..., N, K) responsibilities, with y along each component's principal axes."""
    z = z.mT
    if z.numel() * x.shape[1] <= _BLOCK_CELLS:
        return _along_principal_axes(x, z, rank)
    found = []
    for weight in z.flatten(0, -2):
        rows = (weight >= _LEAST_SHARE * weight.max()).nonzero()[:, 0]
        found.append(_along_principal_axes(x[rows], weight[rows], rank))
    return {n: torch.stack([f[n] for f in found]).unflatten(0, z.shape[:-1]) for n in found[0]}


def _along_principal_axes(x: Tensor, z: Tensor, rank: int) -> Statistics:
    """The axes are those of the correlations, so that they do not depend on the columns' units."""
    origin, d = x[0].double(), x.shape[1]
    share, shifted = z / z.sum(-1, keepdim=True).clamp_min(1e-300), x - origin
    means = share @ shifted
    offsets = shifted.T - means.unsqueeze(-1)
    unit = (offsets.square() @ share.unsqueeze(-1)).sqrt_()
    white = offsets.mul_(torch.where(unit > 0, 1 / unit, 0))
    generator = torch.Generator().manual_seed(0)
    axes = torch.randn(d, min(rank + _SPARE_AXES, d), generator=generator, device="cpu").to(white)
    for _ in range(_POWER_STEPS):
        axes = torch.linalg.qr(white @ (white.mT @ axes * share.unsqueeze(-1))).Q
    y = axes.mT @ white
    y = eigh((y * share.unsqueeze(-2)) @ y.mT)[1][..., -rank:].mT @ y
    identity = torch.eye(rank, dtype=y.dtype, device=y.device)
    found = in_units(summarise(*_sums(white, y, z)), origin + means, unit.squeeze(-1), identity)
    # The axes were fitted to these rows, and leave more of new ones. Were that ignored, the search
    # would take components of a few rows for a gain.
    rows = (1 / share.square().sum(-1, keepdim=True)).clamp_max(len(x))
    unseen = split(found)[1] * ((rows / (rows - rank - 1)).square() - 1)
    variances = found["variances"]
    return found | {"variances": variances + unseen.where(rows > rank + 2, variances)}
