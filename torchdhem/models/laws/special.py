"""Special functions, written so that a large argument cancels nothing."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

_ASYMPTOTIC = 50.0  # from here, the first terms of Stirling's series are exact to rounding
_MOST_TERMS = 2**15  # of a continued fraction, which needs about the root of its lesser parameter
_TERMS_A_LOOK = 16  # between looks at its convergence, each of which waits for a device


def _stirling_rest(x: Tensor) -> Tensor:
    """log Γ(x) − (x − ½) log x + x − ½ log 2π, for a large x."""
    square = x.reciprocal().square()
    return (1 / 12 - (1 / 360 - square / 1260) * square) / x


def log_rising(r: Tensor, y: Tensor) -> Tensor:
    """log Γ(r + y) − log Γ(r) − y log r, which goes to 0 as r grows."""
    small, large = r.clamp_max(_ASYMPTOTIC), r.clamp_min(_ASYMPTOTIC)
    direct = torch.lgamma(small + y) - torch.lgamma(small) - y * small.log()
    rest = _stirling_rest(large + y) - _stirling_rest(large)
    return torch.where(r < _ASYMPTOTIC, direct, (large + y - 0.5) * (y / large).log1p() - y + rest)


def digamma_rise(r: Tensor, y: Tensor) -> Tensor:
    """ψ(r + y) − ψ(r) − log(1 + y / r)."""

    def rest(x: Tensor) -> Tensor:
        square = x.reciprocal().square()
        return (1 / 12 - (1 / 120 - square / 252) * square) * square

    direct = torch.digamma(r + y) - torch.digamma(r) - (y / r).log1p()
    return torch.where(r < _ASYMPTOTIC, direct, y / (2 * r * (r + y)) + rest(r) - rest(r + y))


def incomplete_beta(a: Tensor, b: Tensor, logit: Tensor) -> Tensor:
    """The regularised Iₓ(a, b) at the x with this finite logit, by DLMF 8.17.22, differentiably."""
    a, b, logit = torch.broadcast_tensors(a, b, logit)
    mirrored = logit > ((a + 1) / (b + 1)).log()  # where the fraction is slow, its mirror is quick
    a, b, logit = b.where(mirrored, a), a.where(mirrored, b), (-logit).where(mirrored, logit)
    large, small = a.where(a > b, b), b.where(a > b, a)
    log_beta = torch.lgamma(small) - log_rising(large, small) - small * large.log()
    front = (a * logsigmoid(logit) + b * logsigmoid(-logit) - log_beta).exp() / a
    tail = front * _beta_fraction(a, b, logit.sigmoid())
    return torch.where(mirrored, 1 - tail, tail)


def _beta_fraction(a: Tensor, b: Tensor, x: Tensor) -> Tensor:
    """1 / (1 + d₁ / (1 + d₂ / ...)), by Lentz's method."""
    limits = torch.finfo(x.dtype)
    above, below, value = torch.ones_like(x), torch.zeros_like(x), torch.ones_like(x)
    for j in range(1, _MOST_TERMS):
        m = j // 2
        d = (-(a + m) * (a + b + m) if j % 2 else m * (b - m)) * x / ((a + j - 1) * (a + j))
        above, below = 1 + d / above + limits.tiny, (1 + d * below + limits.tiny).reciprocal()
        value = value * (change := above * below)
        if j % _TERMS_A_LOOK == 1 < j and not ((change - 1).abs() > 4 * limits.eps).any():
            break
    return value.reciprocal()
