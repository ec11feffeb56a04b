"""The law of a row's gap g = 1 − cosine to its direction, in d columns, at concentration κ.

With g = 2 · sigmoid(v) and a = (d − 1) / 2, the density of v is proportional to
exp(−κ g) · (g (2 − g))^a. That has one smooth hump, so the trapezoid rule about its mode gives the
normaliser to rounding for any d and κ, where Bessel functions overflow. Autograd gets derivatives
of every order from the same sum.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchdhem.models.blocks import draw_by_rejection, draw_gamma

_NODES, _REACH = 161, 5.0  # they lie up to sinh(5) = 74 of the hump's widths away
_NEWTON_STEPS = 4  # from a start within a tenth of the root
LEAST_CONCENTRATION = 1e-10  # as good as uniform


def _quadrature(concentration: Tensor, d: int) -> tuple[Tensor, Tensor]:
    """The gaps at the nodes and the logarithms of their terms, each (..., nodes)."""
    a, kappa = (d - 1) / 2, concentration.unsqueeze(-1)
    root = (kappa.detach().square() + a * a).sqrt()
    mode = a / (kappa.detach() + a + root)
    width = (2 * mode * (1 - mode) * root).rsqrt()
    t = torch.linspace(-_REACH, _REACH, _NODES, dtype=kappa.dtype, device=kappa.device)
    v = mode.logit() + width * t.sinh()
    gaps, lengths = 2 * v.sigmoid(), width * t.cosh() * (2 * _REACH / (_NODES - 1))
    return gaps, a * (2 * logsigmoid(v) - v + math.log(4)) + lengths.log() - kappa * gaps


def log_peak(concentration: Tensor, d: int) -> Tensor:
    """The log-density at the direction itself, with respect to surface measure."""
    a = (d - 1) / 2
    return math.lgamma(a) - a * math.log(math.pi) - _quadrature(concentration, d)[1].logsumexp(-1)


def gap_moments(concentration: Tensor, d: int) -> tuple[Tensor, Tensor]:
    """The mean and the variance of the gap: the slope of `log_peak`, and minus its curvature."""
    gaps, terms = _quadrature(concentration, d)
    chances = terms.softmax(-1)
    mean = (chances * gaps).sum(-1)
    return mean, (chances * (gaps - mean.unsqueeze(-1)).square()).sum(-1)


def concentration_of(cosine: Tensor, d: int) -> Tensor:
    """That with this mean cosine, by Newton's method from the guess of Banerjee and others."""
    cosine = cosine.clamp(LEAST_CONCENTRATION / d, 1 - 1e-15)
    kappa = cosine * (d - cosine.square()) / (1 - cosine.square())
    for _ in range(_NEWTON_STEPS):
        mean, variance = gap_moments(kappa, d)
        kappa = (kappa + (mean - (1 - cosine)) / variance).clamp_min(LEAST_CONCENTRATION)
    return kappa


def draw_gaps(concentration: Tensor, d: int, generator: torch.Generator | None) -> Tensor:
    """One for each of (n,) concentrations, by the rejection method of Wood (1994)."""

    def attempt(kappa: Tensor) -> tuple[Tensor, Tensor]:
        b = (d - 1) / (2 * kappa + (4 * kappa.square() + (d - 1) ** 2).sqrt())
        near, far = (draw_gamma(torch.full_like(b, (d - 1) / 2), generator) for _ in range(2))
        gap, typical = 2 * b * near / (far + b * near), 2 * b / (1 + b)
        ratio = (typical + gap - typical * gap) / (typical * (2 - typical))
        return gap, kappa * (typical - gap) + (d - 1) * ratio.log()

    return draw_by_rejection(attempt, concentration, generator)
