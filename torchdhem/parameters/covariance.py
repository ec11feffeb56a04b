"""The four covariance types, as two kinds of algebra: matrices and per-column variances.

`expand` takes a natural value to one covariance for each component, which broadcasts against
(..., K, D, D) or (..., K, D). Everything else works on expanded values, with any leading axes.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import constraints

from torchdhem.numerics import cholesky, eigvalsh
from torchdhem.parameters.module import ParameterModule


class Whitening(NamedTuple):
    """Σ factored: `root` rootᵀ = Σ, `inverse` = root⁻¹, and `precision` = Σ⁻¹."""

    root: Tensor
    inverse: Tensor
    precision: Tensor
    half_log_det: Tensor


class Diagonal:
    """A variance for each component and column."""

    matrices = False
    by_column = True  # whether the columns can have different variances
    shared = False  # whether all components have the same covariance
    domain: constraints.Constraint = constraints.positive

    def identity(self, k: int, d: int) -> Tensor:
        return torch.ones(k, d, dtype=torch.float64)

    def expand(self, value: Tensor, d: int) -> Tensor:
        return value

    def pool(self, scatter: Tensor, counts: Tensor) -> Tensor:
        """The natural value that best fits components with these scatters and (..., K) sizes."""
        return scatter

    def gather(self, gradient: Tensor) -> Tensor:
        """A gradient in the expanded value as one in the natural value."""
        return gradient

    def merged(self, scatter: Tensor, counts: Tensor) -> Tensor:
        """As much of the components' scatters as Q depends on: for one covariance, their pool."""
        return scatter

    def spread(self, scatter: Tensor, gaps: Tensor, counts: Tensor, factor: float = 1) -> Tensor:
        """`merged` scatters, plus `factor` times the outer products of (..., K, D) gaps."""
        return self.add_outer(scatter, gaps, factor)

    def outer(self, a: Tensor) -> Tensor:
        """a aᵀ for (..., D) vectors."""
        return a * a

    def add_outer(self, matrix: Tensor, a: Tensor, factor: float = 1) -> Tensor:
        """matrix + factor · a aᵀ."""
        return matrix.addcmul(a, a, value=factor)

    def times(self, matrix: Tensor, a: Tensor) -> Tensor:
        """The product with one (..., D) vector for each component."""
        return matrix * a

    def moment(self, z: Tensor, a: Tensor) -> Tensor:
        """Σᵢ zᵢ aᵢ aᵢᵀ for (..., n) weights and (..., D, n) vectors."""
        return torch.einsum("...dn,...n->...d", a * a, z)

    def apply(self, matrix: Tensor, a: Tensor) -> Tensor:
        """The product with (..., D, n) vectors."""
        return matrix.unsqueeze(-1) * a

    def sandwich(self, outer: Tensor, inner: Tensor) -> Tensor:
        """outer inner outerᵀ."""
        return outer * outer * inner

    def inner(self, a: Tensor, b: Tensor) -> Tensor:
        """tr(a b)."""
        return (a * b).sum(-1)

    def scaled(self, matrix: Tensor, factor: Tensor) -> Tensor:
        """Each component's matrix times its (..., K) factor."""
        return matrix * factor.unsqueeze(-1)

    def variances(self, matrix: Tensor) -> Tensor:
        return matrix

    def whiten(self, matrix: Tensor) -> Whitening:
        root = matrix.sqrt()
        return Whitening(root, root.reciprocal(), matrix.reciprocal(), root.log().sum(-1))

    def eigenvalues(self, value: Tensor) -> Tensor:
        """Those of a natural value, with components first and no repeats for shared ones."""
        return value


class Spherical(Diagonal):
    """One variance for each component."""

    by_column = False

    def identity(self, k: int, d: int) -> Tensor:
        return torch.ones(k, dtype=torch.float64)

    def expand(self, value: Tensor, d: int) -> Tensor:
        return value.unsqueeze(-1).expand(*value.shape, d)

    def pool(self, scatter: Tensor, counts: Tensor) -> Tensor:
        return scatter.mean(-1)

    def gather(self, gradient: Tensor) -> Tensor:
        return gradient.sum(-1)


class Full(Diagonal):
    """A matrix for each component."""

    matrices = True
    domain = constraints.positive_definite

    def identity(self, k: int, d: int) -> Tensor:
        return torch.eye(d, dtype=torch.float64).repeat(k, 1, 1)

    def outer(self, a: Tensor) -> Tensor:
        return a.unsqueeze(-1) * a.unsqueeze(-2)

    def add_outer(self, matrix: Tensor, a: Tensor, factor: float = 1) -> Tensor:
        return matrix.addcmul(a.unsqueeze(-1), a.unsqueeze(-2), value=factor)

    def times(self, matrix: Tensor, a: Tensor) -> Tensor:
        return (matrix * a.unsqueeze(-2)).sum(-1)

    def moment(self, z: Tensor, a: Tensor) -> Tensor:
        return (a * z.unsqueeze(-2)) @ a.mT

    def apply(self, matrix: Tensor, a: Tensor) -> Tensor:
        return matrix @ a

    def sandwich(self, outer: Tensor, inner: Tensor) -> Tensor:
        return outer @ inner @ outer.mT

    def inner(self, a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum((-2, -1))

    def scaled(self, matrix: Tensor, factor: Tensor) -> Tensor:
        return matrix * factor[..., None, None]

    def variances(self, matrix: Tensor) -> Tensor:
        return matrix.diagonal(dim1=-2, dim2=-1)

    def whiten(self, matrix: Tensor) -> Whitening:
        return self.from_root(cholesky(matrix))

    def from_root(self, root: Tensor) -> Whitening:
        identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
        inverse = torch.linalg.solve_triangular(root, identity, upper=False)
        return Whitening(root, inverse, inverse.mT @ inverse, self.variances(root).log().sum(-1))

    def eigenvalues(self, value: Tensor) -> Tensor:
        valid = value.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
        return eigvalsh(torch.where(valid, value, 0))


class Tied(Full):
    """One matrix for all components."""

    shared = True

    def identity(self, k: int, d: int) -> Tensor:
        return torch.eye(d, dtype=torch.float64)

    def expand(self, value: Tensor, d: int) -> Tensor:
        return value.unsqueeze(-3)

    def pool(self, scatter: Tensor, counts: Tensor) -> Tensor:
        return self.merged(scatter, counts).squeeze(-3)

    def merged(self, scatter: Tensor, counts: Tensor) -> Tensor:
        if scatter.shape[-3] == 1:
            return scatter
        return self.scaled(scatter, counts / counts.sum(-1, keepdim=True)).sum(-3, keepdim=True)

    def spread(self, scatter: Tensor, gaps: Tensor, counts: Tensor, factor: float = 1) -> Tensor:
        between = self.moment(counts / counts.sum(-1, keepdim=True), gaps.mT)
        return scatter.add(between.unsqueeze(-3), alpha=factor)

    def times(self, matrix: Tensor, a: Tensor) -> Tensor:
        return a @ matrix.squeeze(-3).mT

    def gather(self, gradient: Tensor) -> Tensor:
        return gradient.sum(-3)


Form = Diagonal
FORMS: dict[str, Form] = {
    "full": Full(),
    "tied": Tied(),
    "diag": Diagonal(),
    "spherical": Spherical(),
}


def form_of(model: ParameterModule) -> Form:
    """The form of a model's `covariances`: the one that it names, or else the one its shape has."""
    named = getattr(model, "covariance", None)
    if isinstance(named, str) and named in FORMS:
        return FORMS[named]
    return FORMS[{1: "spherical", 2: "diag"}.get(model.covariances.ndim, "full")]


def whitening_of(model: ParameterModule) -> Whitening:
    """The factors of a model's `covariances`, computed once for each point."""

    def factor() -> Whitening:
        form = form_of(model)
        return form.whiten(form.expand(model.covariances, model.means.shape[-1]))

    return model.derived("whitening", factor)
