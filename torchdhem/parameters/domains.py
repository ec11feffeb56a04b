"""Maps between an unconstrained raw tensor and a natural value that is valid by construction.

The domains of the built-in models are written out, since they run on every step and saved files
depend on them. Any other constraint goes through `torch.distributions.transform_to`.
"""

import torch
from torch import Tensor
from torch.distributions import constraints, transform_to

from torchdhem.numerics import cholesky, placed
from torchdhem.parameters.completion import completed, factor_with

_RETREATS = 30  # halvings of the way from a matrix that has its fixed entries to one that cannot
_UNIT_LENGTH = 1e-4  # how far from 1 the length of a direction that was typed in may be


def _log(value: Tensor) -> Tensor:
    """A logarithm that keeps the edge of a closed domain finite."""
    return value.clamp_min(torch.finfo(value.dtype).tiny).log()


def _single(raw: Tensor) -> Tensor:
    """A parameter may be stored in 16 bits, in which weights do not even sum to 1."""
    return raw.float() if raw.dtype.itemsize < 4 else raw


def _ties_whole(leaders: Tensor, axes: int) -> bool:
    """Whether only whole vectors or matrices, which have so many last axes, are tied."""
    rows = leaders.flatten(leaders.ndim - axes)
    size = rows.shape[-1]
    return bool((rows == rows[..., :1] // size * size + torch.arange(size, device="cpu")).all())


class Domain:
    """The set in which a parameter lives. This base class is all real numbers."""

    support: Tensor | None = None  # the cells in use, where some are only padding
    bounded = False  # whether the raw value runs to infinity at an edge that data can favour

    def __init__(self, constraint: constraints.Constraint = constraints.real) -> None:
        self.constraint = constraint

    def natural(self, raw: Tensor) -> Tensor:
        return _single(raw)

    def raw(self, value: Tensor) -> Tensor:
        return value

    def contains(self, value: Tensor) -> bool:
        return bool(value.isfinite().all() and self.constraint.check(value).all())

    def can_hold(self, fixed: Tensor) -> bool:
        """Whether these entries can be fixed while the others move."""
        return True

    def can_tie(self, leaders: Tensor) -> bool:
        """Whether equal raw entries keep these natural ones equal, each to that at its leader."""
        return True

    def keeping(self, value: Tensor, fixed: Tensor, held: Tensor) -> Tensor:
        """A natural value with the `fixed` entries of another."""
        return torch.where(fixed, held, value)

    def hold(self, raw: Tensor, fixed: Tensor, held: Tensor) -> Tensor:
        """`raw` with its `fixed` entries put back to those of the raw tensor `held`."""
        return torch.where(fixed, held, raw)

    def tangent(self, gradient: Tensor, raw: Tensor, fixed: Tensor) -> Tensor:
        """A gradient in the raw values, carried through `hold`."""
        return gradient.masked_fill(fixed, 0)

    def stride(self, raw: Tensor) -> Tensor:
        """For each raw entry, how far it goes in a step of unit length."""
        return torch.ones_like(raw)

    def coordinates(self, raw: Tensor, free: Tensor) -> Tensor:
        """A mask of raw entries that moves the `free` natural ones, with no redundancy."""
        return free

    def arbitrary(self, free: Tensor) -> Tensor:
        """A mask of the `free` entries that a symmetry of the model leaves unidentified."""
        return torch.zeros_like(free)

    def complete(self, value: Tensor, fixed: Tensor) -> Tensor:
        """A valid value with the same `fixed` entries."""
        return value

    def distinct(self, value: Tensor) -> Tensor:
        """A mask of the entries that are neither padding nor mirror images."""
        used = torch.ones_like(value, dtype=torch.bool)
        return used if self.support is None else used & placed(self.support, value.device)

    def interval(self, value: Tensor, margin: Tensor) -> tuple[Tensor, Tensor]:
        """value ± margin, taken on a scale on which the ends stay in the domain."""
        return value - margin, value + margin


def _log_interval(value: Tensor, margin: Tensor) -> tuple[Tensor, Tensor]:
    factor = (margin / value).exp()
    return value / factor, value * factor


def _logit_interval(value: Tensor, margin: Tensor) -> tuple[Tensor, Tensor]:
    shift = torch.where(margin == 0, 0, margin / (value * (1 - value)))
    return (value.logit() - shift).sigmoid(), (value.logit() + shift).sigmoid()


class Positive(Domain):
    bounded = True
    interval = staticmethod(_log_interval)

    def natural(self, raw: Tensor) -> Tensor:
        return _single(raw).exp()

    def raw(self, value: Tensor) -> Tensor:
        return _log(value)


class Probability(Domain):
    bounded = True
    interval = staticmethod(_logit_interval)

    def natural(self, raw: Tensor) -> Tensor:
        value = _single(raw).sigmoid()
        limits = torch.finfo(value.dtype)
        return value.clamp(limits.tiny, 1 - limits.eps)

    def raw(self, value: Tensor) -> Tensor:
        limits = torch.finfo(value.dtype)
        return value.clamp(limits.tiny, 1 - limits.eps).logit()


class Between(Domain):
    """The numbers from `low` to `high`, both included."""

    bounded = True

    def __init__(self, low: float, high: float) -> None:
        super().__init__(constraints.interval(low, high))
        self.low, self.length = low, high - low

    def natural(self, raw: Tensor) -> Tensor:
        return self.low + self.length * _single(raw).sigmoid()

    def raw(self, value: Tensor) -> Tensor:
        return ((value - self.low) / self.length).logit(torch.finfo(value.dtype).eps)

    def interval(self, value: Tensor, margin: Tensor) -> tuple[Tensor, Tensor]:
        low, high = _logit_interval((value - self.low) / self.length, margin / self.length)
        return self.low + self.length * low, self.low + self.length * high


class Simplex(Domain):
    """Probabilities that sum to 1 along the last axis, and are 0 outside `support`."""

    bounded = True
    interval = staticmethod(_logit_interval)

    def __init__(self, support: Tensor | None = None) -> None:
        super().__init__(constraints.simplex)
        self.support = support

    def _used(self, like: Tensor) -> Tensor:
        if self.support is None:
            return torch.ones_like(like, dtype=torch.bool)
        return placed(self.support, like.device).expand_as(like)

    def natural(self, raw: Tensor) -> Tensor:
        if self.support is not None:
            raw = raw.masked_fill(~self._used(raw), -torch.inf)
        return _single(raw).softmax(-1)

    def raw(self, value: Tensor) -> Tensor:
        return _log(value) if self.support is None else _log(value) * self._used(value)

    def contains(self, value: Tensor) -> bool:
        return super().contains(value) and not (value * ~self._used(value)).any()

    def can_tie(self, leaders: Tensor) -> bool:
        """Whole simplexes, or entries of the same one, none of which is padding."""
        size, used = leaders.shape[-1], self._used(leaders)
        places = torch.arange(leaders.numel(), device="cpu").view_as(leaders)
        apart = (leaders // size).equal(places // size)
        return (apart or _ties_whole(leaders, 1)) and used.take(leaders).equal(used)

    def _shares(self, raw: Tensor, free: Tensor) -> Tensor:
        """The log of each free entry's part in what the fixed entries leave."""
        return raw.masked_fill(~free, torch.finfo(raw.dtype).min).log_softmax(-1)

    def hold(self, raw: Tensor, fixed: Tensor, held: Tensor) -> Tensor:
        free, value = self._used(raw) & ~fixed, self.natural(held)
        left = _log((value * free).sum(-1, keepdim=True))
        renormalised = torch.where(free, self._shares(_single(raw), free) + left, self.raw(value))
        return torch.where(free.any(-1, keepdim=True), renormalised.to(held.dtype), held)

    def tangent(self, gradient: Tensor, raw: Tensor, fixed: Tensor) -> Tensor:
        free = self._used(raw) & ~fixed
        gradient = gradient * free
        return gradient - self._shares(raw, free).exp() * gradient.sum(-1, keepdim=True)

    def stride(self, raw: Tensor) -> Tensor:
        """Fisher's metric, in which raising a small share keeps the others in proportion."""
        return self.natural(raw).clamp_min(1e-300).rsqrt()

    def coordinates(self, raw: Tensor, free: Tensor) -> Tensor:
        free = free & self._used(raw)
        largest = raw.masked_fill(~free, -torch.inf).argmax(-1, keepdim=True)
        return free.scatter(-1, largest, False)

    def complete(self, value: Tensor, fixed: Tensor) -> Tensor:
        used = self._used(value)
        rest = value.clamp_min(1e-30) * (used & ~fixed)
        left = 1 - (value * (used & fixed)).sum(-1, keepdim=True)
        return torch.where(fixed, value * used, rest * (left / rest.sum(-1, keepdim=True)))


class Logits(Domain):
    """Real numbers of which only the differences along the last axis matter."""

    def can_tie(self, leaders: Tensor) -> bool:
        return _ties_whole(leaders, 1)

    def coordinates(self, raw: Tensor, free: Tensor) -> Tensor:
        largest = raw.argmax(-1, keepdim=True)
        return torch.where(free.all(-1, keepdim=True), free.scatter(-1, largest, False), free)


def _each_matrix(marked: Tensor) -> Tensor:
    return marked.all(-1, keepdim=True).all(-2, keepdim=True)


class PositiveDefinite(Domain):
    """Σ = L Lᵀ with L = diag(exp(d)) (I + strictly lower triangle), so only d carries units."""

    def factor(self, raw: Tensor) -> Tensor:
        """L."""
        raw = _single(raw)
        unit = raw.tril(-1) + torch.eye(raw.shape[-1], dtype=raw.dtype, device=raw.device)
        return unit * raw.diagonal(dim1=-2, dim2=-1).exp().unsqueeze(-1)

    def natural(self, raw: Tensor) -> Tensor:
        factor = self.factor(raw)
        return factor @ factor.mT

    def raw(self, value: Tensor) -> Tensor:
        return self._of_factor(cholesky(value))

    def _of_factor(self, factor: Tensor) -> Tensor:
        diagonal = factor.diagonal(dim1=-2, dim2=-1)
        return (factor / diagonal.unsqueeze(-1)).diagonal_scatter(diagonal.log(), 0, -2, -1)

    def contains(self, value: Tensor) -> bool:
        scale = value.diagonal(dim1=-2, dim2=-1).rsqrt()
        unit = value * scale.unsqueeze(-1) * scale.unsqueeze(-2)
        return bool(((unit - unit.mT).abs() < 1e-5).all() and cholesky(value).isfinite().all())

    def is_whole(self, marked: Tensor) -> bool:
        """Whether each matrix is marked in all its entries or in none."""
        return bool((marked == marked[..., :1, :1]).all())

    def can_tie(self, leaders: Tensor) -> bool:
        return _ties_whole(leaders, 2)

    def keeping(self, value: Tensor, fixed: Tensor, held: Tensor) -> Tensor:
        if self.is_whole(fixed):
            return super().keeping(value, fixed, held)
        return self.natural(self.hold(self.raw(value), fixed, self.raw(held)))

    def hold(self, raw: Tensor, fixed: Tensor, held: Tensor) -> Tensor:
        """In a matrix that is partly fixed, the raw entries in those places follow the others."""
        if self.is_whole(fixed):
            return super().hold(raw, fixed, held)
        value, own = self.natural(held), self.natural(raw)
        scale = own.diagonal(dim1=-2, dim2=-1).sqrt()
        rounding = 8 * torch.finfo(own.dtype).eps * scale.unsqueeze(-1) * scale.unsqueeze(-2)
        if not raw.requires_grad and not (fixed & ((own - value).abs() > rounding)).any():
            return raw
        for _ in range(_RETREATS):
            found = self._of_factor(factor_with(self.factor(raw), fixed, value)).to(raw.dtype)
            failed = ~_each_matrix(found.isfinite()) & _each_matrix(raw.isfinite())
            if not failed.any():
                break
            raw = raw.lerp(held, 0.5).where(failed, raw)
        return held.where(failed | _each_matrix(fixed), found)

    def tangent(self, gradient: Tensor, raw: Tensor, fixed: Tensor) -> Tensor:
        if self.is_whole(fixed):
            return super().tangent(gradient, raw, fixed)
        value = self.natural(raw.detach())
        with torch.enable_grad():
            leaf = raw.detach().expand_as(gradient).clone().requires_grad_()
            held = self._of_factor(factor_with(self.factor(leaf), fixed, value))
            (carried,) = torch.autograd.grad(held, leaf, gradient.to(held.dtype))
        return carried.to(gradient.dtype).masked_fill(_each_matrix(fixed), 0)

    def complete(self, value: Tensor, fixed: Tensor) -> Tensor:
        return completed(value, fixed)

    def coordinates(self, raw: Tensor, free: Tensor) -> Tensor:
        return free.tril()

    def distinct(self, value: Tensor) -> Tensor:
        return super().distinct(value).tril()

    def interval(self, value: Tensor, margin: Tensor) -> tuple[Tensor, Tensor]:
        diagonal = torch.eye(value.shape[-1], dtype=torch.bool, device=value.device)
        low, high = _log_interval(value, margin)
        return low.where(diagonal, value - margin), high.where(diagonal, value + margin)


class UnitLength(constraints.Constraint):
    event_dim = 1

    def check(self, value: Tensor) -> Tensor:
        return (value.norm(dim=-1) - 1).abs() < _UNIT_LENGTH

    def __repr__(self) -> str:
        return "UnitLength()"


class Sphere(Domain):
    """Vectors of unit length along the last axis."""

    def __init__(self) -> None:
        super().__init__(UnitLength())

    def natural(self, raw: Tensor) -> Tensor:
        raw = _single(raw)
        return raw / torch.linalg.vector_norm(raw, dim=-1, keepdim=True)

    def can_hold(self, fixed: Tensor) -> bool:
        return bool((fixed == fixed[..., :1]).all())

    def can_tie(self, leaders: Tensor) -> bool:
        return _ties_whole(leaders, 1)

    def coordinates(self, raw: Tensor, free: Tensor) -> Tensor:
        return free.scatter(-1, raw.abs().argmax(-1, keepdim=True), False)


class Loadings(Domain):
    """Real (..., D, rank) matrices Λ of which only Λ Λᵀ matters, so that any rotation would do.

    A matrix with fixed entries is taken to be held in place by them.
    """

    def can_tie(self, leaders: Tensor) -> bool:
        return _ties_whole(leaders, 2)

    def arbitrary(self, free: Tensor) -> Tensor:
        return free & free.flatten(-2).all(-1)[..., None, None] & (free.shape[-1] > 1)

    def coordinates(self, raw: Tensor, free: Tensor) -> Tensor:
        return free & ~self.arbitrary(free).triu(1)


class Transformed(Domain):
    """Any other constraint that torch can transform to."""

    def __init__(self, constraint: constraints.Constraint) -> None:
        super().__init__(constraint)
        self.bounded = transform_to(constraint).codomain.event_dim == 0

    def natural(self, raw: Tensor) -> Tensor:
        return transform_to(self.constraint)(_single(raw))

    def raw(self, value: Tensor) -> Tensor:
        return transform_to(self.constraint).inv(value).nan_to_num(torch.nan, 80, -80)

    def can_hold(self, fixed: Tensor) -> bool:
        return self.bounded or bool(fixed.all())

    def can_tie(self, leaders: Tensor) -> bool:
        """Its ends may differ from entry to entry."""
        ends = [getattr(self.constraint, end, None) for end in ("lower_bound", "upper_bound")]
        plain = self.constraint.event_dim == 0 and not any(isinstance(e, Tensor) for e in ends)
        return self.bounded and plain

    def coordinates(self, raw: Tensor, free: Tensor) -> Tensor:
        if not free.any() or self.constraint.event_dim < 2:
            return free
        triangular = isinstance(self.constraint, type(constraints.lower_cholesky))
        return free.tril() if triangular else torch.ones_like(raw, dtype=torch.bool)


def domain_of(given: constraints.Constraint | Domain) -> Domain:
    """The domain that a `torch.distributions` constraint describes."""
    if isinstance(given, Domain):
        return given
    if not isinstance(given, constraints.Constraint):
        raise TypeError(f"expected a torch.distributions constraint; got {given!r}")
    constraint: constraints.Constraint = given
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    bounds = [getattr(constraint, end, None) for end in ("lower_bound", "upper_bound")]
    plain = not any(isinstance(bound, Tensor) for bound in bounds)
    if isinstance(constraint, type(constraints.real)):
        return Domain()
    if isinstance(constraint, type(constraints.simplex)):
        return Simplex()
    if isinstance(constraint, type(constraints.positive_definite)):
        return PositiveDefinite(constraint)
    try:
        transform_to(constraint)
    except NotImplementedError:
        raise ValueError(f"no smooth transform reaches the domain {constraint}") from None
    if plain and bounds == [0, None]:
        return Positive(constraint)
    if plain and bounds == [0, 1]:
        return Probability(constraint)
    return Transformed(constraint)
