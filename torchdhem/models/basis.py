"""Coordinates for an intercept and slopes, in which the covariates' offsets and units are gone.

Products of covariates as they come lose twice the digits that the covariates hold in common: all of
them for Unix times, or for a year and its cube. So sums are taken over centred and uncorrelated
columns, and only vectors are carried between those and the coefficients.
"""

import functools
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdhem.data.survey import Survey
from torchdhem.numerics import inverse_on, placed, wide
from torchdhem.parameters.theta import Values

_ROWS = 4096  # any basis is exact, so it need only be roughly orthogonal
_DEPENDENT = 1e-7  # the share of a column's spread that must be its own, as in R's `lm`
_DAMPING = 1e-6  # of the steps in one that has less, which would else fit its rounding


def design(x: Tensor) -> Tensor:
    """(1 + features, N) in the widest dtype: the intercept, and then the covariates."""
    x = wide(x)
    return torch.cat([x.new_ones(1, x.shape[0]), x.T])


def whitened(x: Tensor, weight: Tensor) -> Tensor:
    """(1 + rank, N): the intercept and uncorrelated covariates of variance 1, with x's span."""
    centred, share = wide(x) - x[:1], weight / weight.sum()
    centred = centred - share @ centred
    whitening = _whitening(x, centred, share)
    return design(centred @ placed(whitening[:, whitening.diagonal() > 0], x.device))


def _whitening(x: Tensor, centred: Tensor, share: Tensor) -> Tensor:
    """Gram and Schmidt's triangle, with 0 for a column that only rounding sets apart."""
    eps = torch.finfo(x.dtype).eps
    x, centred, share = (t.cpu().double() for t in (x, centred, share))
    rounding = eps * (share @ x.square()).sqrt()
    columns = torch.linalg.qr(centred * share.sqrt()[:, None], mode="r").R
    whitening, found = x.new_zeros(x.shape[1], x.shape[1]), torch.zeros_like(columns)
    for j, mix in enumerate(torch.eye(len(whitening), dtype=x.dtype, device="cpu")):
        for _ in range(2):  # the second round takes off the rounding of the first
            mix = mix - whitening @ ((columns @ mix) @ found)
        own = columns @ mix
        if own.norm() > max(_DEPENDENT * columns[:, j].norm(), mix.abs() @ rounding):
            whitening[:, j], found[:, j] = mix / own.norm(), own / own.norm()
    return whitening


class Basis:
    """For coefficients (..., 1 + F) on covariates like the (N, F) `x`, which is on the host.

    A column that depends on the others stays so, and a constant one stays like the intercept.
    """

    def __init__(self, x: Tensor) -> None:
        self._x, middle = x, x.median(0).values.double()  # which an outlier does not move
        spread = (x - middle).square().mean(0).sqrt()
        varies = spread > torch.finfo(x.dtype).eps * middle.abs()
        self.centre, self._spread = middle * varies, spread.where(varies, torch.inf)
        self._held: dict[tuple[bool, ...], Tensor] = {}

    @functools.cached_property
    def _independent(self) -> Tensor:
        centred = (self._x - self.centre) * self._spread.isfinite()
        share = centred.new_full((len(centred),), 1 / len(centred))
        return _whitening(self._x, centred - share @ centred, share)

    @functools.cached_property
    def _triangle(self) -> Tensor:
        alone = (1 / self._spread).where(self._spread.isfinite(), 1)
        return self._independent + torch.diag(alone * (self._independent.diagonal() == 0))

    @functools.cached_property
    def _root(self) -> Tensor:
        """R, for which (1, x) · β is `columns` · Rβ."""
        root = pad(_inverse(self._triangle), (1, 0, 1, 0))
        root[0, 0], root[0, 1:] = 1, self.centre
        return root

    def columns(self, x: Tensor) -> Tensor:
        """(1 + F, N), in the place of `design`."""
        return design((wide(x) - placed(self.centre, x.device)) @ placed(self._triangle, x.device))

    def normal_equations(self, x: Tensor, residual: Tensor, curvature: Tensor) -> Tensor:
        """The gradient on top of the information, in this basis, from (..., N) terms."""
        columns = self.columns(x)
        stacked = torch.cat([residual.unsqueeze(-2), columns * curvature.unsqueeze(-2)], -2)
        return stacked @ columns.T

    def score(self, gradient: Tensor) -> Tensor:
        """In the coefficients, from (..., 1 + F) in this basis."""
        return gradient @ placed(self._root, gradient.device)

    def directions(self, free: Tensor) -> Tensor:
        """(..., 1 + F, 1 + F): for each free coefficient a column, which moves only free ones.

        In this basis they are orthonormal.
        """
        rows = [self._keeping(tuple(row)) for row in free.reshape(-1, free.shape[-1]).tolist()]
        found = torch.stack(rows) if rows else self._root[:0]
        return placed(found.reshape(*free.shape, free.shape[-1]), free.device)

    def _keeping(self, free: tuple[bool, ...]) -> Tensor:
        if free not in self._held:
            mask = torch.tensor(free, device="cpu")
            inverse = _inverse(torch.linalg.qr(self._root[:, mask], mode="r").R)
            self._held[free] = torch.zeros_like(self._root).masked_scatter(
                mask & mask[:, None], inverse
            )
        return self._held[free]

    def solve(self, information: Tensor, vectors: Tensor, free: Tensor | None) -> Tensor:
        """The inverse information, on the `free` coefficients, times (B, ..., 1 + F) vectors.

        `information` is in this basis, and is either one matrix for each row of coefficients or
        one over all of them.
        """
        if free is None:
            free = torch.ones(vectors.shape[1:], dtype=torch.bool, device=vectors.device)
        outer = self.directions(free)
        inner, shape = placed(self._root, outer.device) @ outer, vectors.shape
        damping = placed(pad(self._independent.diagonal() == 0, (1, 0)) * _DAMPING, outer.device)
        if information.ndim < outer.ndim:
            outer, inner = (torch.block_diag(outer.new_zeros(0, 0), *m) for m in (outer, inner))
            vectors, damping = vectors.flatten(1), damping.repeat(len(free))
        information = information + information * damping.diag()
        inverse = inverse_on(inner.mT @ information @ inner)
        found = vectors.movedim(0, -1)
        for matrix in (outer.mT, inverse, outer):  # whose product would lose the digits again
            found = matrix @ found
        return found.movedim(-1, 0).reshape(shape)


def _inverse(triangle: Tensor) -> Tensor:
    identity = torch.eye(len(triangle), dtype=triangle.dtype, device="cpu")
    return torch.linalg.solve_triangular(triangle, identity, upper=True)


def bases_for(survey: Survey, covariates: Callable[[Values], Values]) -> dict[str, Basis]:
    """By parameter. They come from the reserve, so are the same for every sample of the data."""
    fields = covariates(survey.reserve.sample(_ROWS).batch)
    return {name: Basis(x) for name, x in fields.items()}
