"""mclust's 14 covariance structures (Celeux and Govaert, 1995), as the domain of K matrices.

In Σₖ = λₖ Dₖ Aₖ Dₖᵀ, three letters say whether the volume λ, the shape A and the orientation D are
Equal across components, Variable, or the Identity.
"""

import math

import torch
from torch import Tensor
from torch.distributions import constraints

from torchdhem.numerics import cholesky, eigh
from torchdhem.parameters.domains import PositiveDefinite

STRUCTURES = tuple(
    volume + rest for rest in ("II", "EI", "VI", "EE", "VE", "EV", "VV") for volume in "EV"
)
_ROUNDING = 1e-4  # of a correlation: how far a given value may be off the structure


class _Named(constraints.Constraint):
    event_dim = 3

    def __init__(self, name: str) -> None:
        self.name = name

    def __repr__(self) -> str:
        return f"of positive definite matrices with the structure {self.name}"


class Structure(PositiveDefinite):
    """The raw value is one vector: log volumes, log shapes, and strictly lower triangles.

    Each part is there K times, once or not at all. Where shape and orientation have the same
    letter, a triangle is that of a Cholesky factor; else it holds Householder reflections.
    """

    def __init__(self, name: str, k: int, d: int) -> None:
        super().__init__(_Named(name))
        self.volume, self.shape, self.orientation = name[0], name[1], name[2]
        self.k, self.d = k, d
        self.rotates = self.orientation not in ("I", self.shape)
        self.shares = "E" in name and k > 1
        # Whether covariances keep the structure when their eigenvalues are clipped, and are then
        # the best that have it.
        self.clips = self.shape in ("I", self.volume) and name != "VVE"
        copies = [{"I": 0, "E": 1, "V": k}[letter] for letter in name]
        self._parts = list(zip(copies, (1, d, d * d), strict=True))

    def _split(self, raw: Tensor) -> list[Tensor]:
        parts = raw.split([copies * size for copies, size in self._parts], -1)
        return [part.unflatten(-1, shape) for part, shape in zip(parts, self._parts, strict=True)]

    def factor(self, raw: Tensor) -> Tensor:
        """(..., K, D, D) roots R with R Rᵀ = Σ, which are triangular unless this `rotates`."""
        logs, shapes, triangles = self._split(raw.float() if raw.dtype.itemsize < 4 else raw)
        if self.shape != "I":
            logs = logs + shapes - shapes.mean(-1, keepdim=True)
        scales = logs.exp().expand(*raw.shape[:-1], self.k, self.d)
        if self.orientation == "I":
            return scales.diag_embed()
        identity = torch.eye(self.d, dtype=scales.dtype, device=raw.device)
        unit = triangles.unflatten(-1, (self.d, self.d)).tril(-1) + identity
        if not self.rotates:
            return unit * scales.unsqueeze(-1)
        gram = unit.mT @ unit  # the product of all reflections at once (Puglisi, 1992)
        half = torch.linalg.solve_triangular(gram.triu() * (1 - identity / 2), unit.mT, upper=True)
        return (identity - unit @ half) * scales.unsqueeze(-2)

    def raw(self, value: Tensor) -> Tensor:
        """A value that is slightly off the structure is taken to a near one that has it."""
        if self.orientation == "I":
            scales, triangles = value.diagonal(dim1=-2, dim2=-1).sqrt(), value
        elif self.rotates:
            axes, variances = self.eigen(value.detach().cpu())
            scales, triangles = (t.to(value.device) for t in (variances.sqrt(), axes.geqrf()[0]))
        else:
            root = cholesky(value)
            scales = root.diagonal(dim1=-2, dim2=-1)
            triangles = root / scales.unsqueeze(-1)
        logs = scales.log()
        volumes = logs.mean(-1, keepdim=True)
        parts = zip(
            (volumes, logs - volumes, triangles.tril(-1).flatten(-2)), self._parts, strict=True
        )
        pooled = (part.mean(-2) if n == 1 else part.flatten(-2) for part, (n, _) in parts if n)
        return torch.cat(list(pooled), -1)

    def eigen(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """The axes, once if they are shared, and each component's variances along them."""
        finite = value.nan_to_num(0, 0, 0)
        if self.orientation == "V":
            variances, axes = eigh(finite)
            return axes, variances
        # Matrices with the same axes give them to any sum, and in this one no eigenvalues meet.
        traces = finite.diagonal(dim1=-2, dim2=-1).sum(-1)
        divisors = traces * (math.pi + torch.arange(self.k, device=value.device))
        mixed = (finite / divisors[..., None, None]).sum(-3, keepdim=True)
        axes = eigh(mixed.nan_to_num(0, 0, 0))[1]
        return axes, along(axes, value)

    def contains(self, value: Tensor) -> bool:
        if not super().contains(value):
            return False
        scale = value.diagonal(dim1=-2, dim2=-1).rsqrt()
        gap = (self.natural(self.raw(value)) - value) * scale.unsqueeze(-1) * scale.unsqueeze(-2)
        return bool(gap.abs().max() < _ROUNDING)

    def can_hold(self, fixed: Tensor) -> bool:
        if fixed.ndim == 1:  # a mask of raw entries, any of which can be held
            return True
        if self.shares and fixed.any() and not fixed.all():
            raise ValueError(
                f"in the domain {self.constraint} the components share parameters, "
                "so fix all covariances or none"
            )
        return self.is_whole(fixed)

    def _of_components(self, marked: Tensor) -> Tensor:
        """A mask of whole natural matrices, as one of the raw entries behind them."""
        return torch.cat([marked[:n, 0, :1].expand(n, size).flatten() for n, size in self._parts])

    def hold(self, raw: Tensor, fixed: Tensor, held: Tensor) -> Tensor:
        return torch.where(self._of_components(fixed), held, raw)

    def tangent(self, gradient: Tensor, raw: Tensor, fixed: Tensor) -> Tensor:
        return gradient.masked_fill(self._of_components(fixed), 0)

    def coordinates(self, raw: Tensor, free: Tensor) -> Tensor:
        mask = free.clone() if free.shape == raw.shape else self._of_components(free)
        _, shapes, triangles = self._split(mask)
        shapes[:, -1] = False
        triangles &= torch.ones(self.d, self.d, device=raw.device).tril(-1).bool().flatten()
        return mask

    def distinct(self, value: Tensor) -> Tensor:
        lower = super().distinct(value)
        return lower.triu() if self.orientation == "I" else lower


def along(axes: Tensor, matrices: Tensor) -> Tensor:
    """The diagonal of axesᵀ · matrices · axes."""
    return (axes * (matrices @ axes)).sum(-2)
