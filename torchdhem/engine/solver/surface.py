"""Equalities that no choice of raw entries keeps, and the return to them by Newton's method."""

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torchdhem.constraints import Constraint
from torchdhem.engine.gradients import pull_back
from torchdhem.errors import InfeasibleError
from torchdhem.numerics import placed
from torchdhem.ownership import ours
from torchdhem.parameters.domains import Domain
from torchdhem.parameters.theta import Theta, Values

if TYPE_CHECKING:
    from torchdhem.engine.solver.equalities import Equalities

_MOST_CELLS = 2**26  # of the Jacobian
_SOUGHT, _KEPT, _ALLOWED = 0.5, 4, 1000  # ulps of a residual: aimed at, left alone, and at worst
_NOISE = 64  # ulps of a gradient, up to which it is 0
_ITERATIONS, _CUTS = 100, 12
_DAMPING = 1e-3  # of Levenberg and Marquardt, far from the surface
_FAST = 0.03  # while a step leaves no more than this of the residual, its Jacobian is kept
_JITTERS = (0.01, 0.01, 0.3, 2.0, 2.0)  # of the starts from which a first point is sought


class _Linear(NamedTuple):
    """The residuals at a point, and their gradients along the other equalities, on the host."""

    residual: Tensor
    rounding: Tensor  # one ulp of each
    lengths: Tensor  # of the gradients; inf for those that are 0
    left: Tensor  # the singular vectors and values of the gradients at unit length, up to the rank
    values: Tensor
    right: Tensor


class Surface:
    """The raw parameters at which all residuals are 0, among those that `equalities` holds."""

    def __init__(self, equalities: "Equalities", residuals: Sequence[Constraint]) -> None:
        self.equalities, self.residuals = equalities, list(residuals)
        self.model, self.slots, self.moving = equalities.model, equalities.slots, equalities.moving
        self._eps = ours(self.model).resolution
        slots = [self.slots[name] for name in self.moving]
        self._bounded = _flat([torch.full_like(raw, domain.bounded) for raw, domain in slots]) > 0
        self._signs = {
            name: placed(
                torch.arange(1, raw.numel() + 1, device="cpu").square().sin(), raw.device, raw.dtype
            ).view(raw.shape)
            for name, (raw, _) in zip(self.moving, slots, strict=True)
        }
        self._counts = [len(residual.slack(self.model)) for residual in residuals]
        if sum(self._counts) * len(self._bounded) > _MOST_CELLS:
            raise ValueError(
                f"{', '.join(map(str, residuals))}: {sum(self._counts)} equalities in "
                f"{len(self._bounded)} parameters are too many to have a gradient each; Fixed, and "
                "Tied on single entries or on whole matrices, need none"
            )

    def _residual(self, theta: Theta) -> Tensor:
        with self.model.at(theta):
            return torch.cat([residual.slack(self.model) for residual in self.residuals])

    def _theta(self, raw: Values) -> Theta:
        return Theta({n: domain.natural(raw[n]) for n, (_, domain) in self.slots.items()}, raw)

    def _linear(self, raw: Values) -> _Linear:
        leaves = {n: v.detach().requires_grad_(n in self.moving) for n, v in raw.items()}
        mapped = [name for name in self.moving if type(self.slots[name].domain) is not Domain]
        with torch.enable_grad():
            theta = self._theta(leaves)
            residual = self._residual(theta)
            inputs = [leaves[name] for name in self.moving] + [theta[name] for name in mapped]
            rows = torch.eye(len(residual), dtype=residual.dtype, device=residual.device)
            found = [g.nan_to_num(0, 0, 0) for g in pull_back(residual, inputs, rows)]
        own, natural = found[: len(self.moving)], found[len(self.moving) :]
        pairs = list(zip(self.moving, own, strict=True))
        count, residual = len(residual), _flat([residual])
        gradients = _flat([self.equalities.tangent(n, g, raw[n]) for n, g in pairs], count)
        sizes = _flat([raw[name].abs() + raw[name].abs().mean() for name in self.moving])
        terms = _flat(natural, count).abs() @ _flat([theta[name] for name in mapped]).abs()
        whole, lengths = _flat(own, count), gradients.norm(dim=1)
        noise = _NOISE * self._eps * (terms + whole.norm(dim=1))
        lengths = lengths.where(lengths > noise, math.inf)
        left, values, right = torch.linalg.svd(gradients / lengths[:, None], full_matrices=False)
        kept, rounding = values > self._eps**0.5, self._eps * (terms + whole.abs() @ sizes)
        return _Linear(residual, rounding, lengths, left[:, kept], values[kept], right[kept])

    def _moved(self, raw: Values, step: Tensor) -> Values:
        parts = step.split([raw[name].numel() for name in self.moving])
        moved = {
            name: raw[name] + placed(part, raw[name].device, raw[name].dtype).view(raw[name].shape)
            for name, part in zip(self.moving, parts, strict=True)
        }
        return self.equalities.with_entries(raw | moved)

    def _measured(self, raw: Values) -> Tensor:
        try:
            return _flat([self._residual(self._theta(raw))])
        except (ValueError, torch.linalg.LinAlgError):  # torch refuses a parameter that overflowed
            return torch.full((sum(self._counts),), math.nan, dtype=torch.float64, device="cpu")

    def _is_rounding(self, raw: Values, residual: Tensor) -> bool:
        """Whether a few ulps in the entries would explain it, as a probe with no gradient shows."""
        share = self._eps**0.5
        probe = {name: raw[name] + share * raw[name] * signs for name, signs in self._signs.items()}
        change = (self._measured(raw | probe) - residual).abs()
        return bool((residual.abs() <= _KEPT * share * change).all())

    def _newton(self, raw: Values) -> tuple[Values, Tensor]:
        """Where the iteration ends, and a mask of the residuals that are not 0 there."""
        residual = self._measured(raw)
        if not (residual.isfinite().all() and residual.any()):
            return raw, residual != 0
        if self._is_rounding(raw, residual):
            return raw, torch.zeros_like(residual, dtype=torch.bool)
        linear, fresh = self._linear(raw), True
        for turn in range(_ITERATIONS):
            if (residual.abs() <= (_SOUGHT if turn else _KEPT) * linear.rounding).all():
                break
            moved, after, share = self._step(raw, residual, linear)
            if share < 1:
                raw, residual = moved, after
            near = (residual.abs() <= _KEPT * linear.rounding).all()
            if share > _FAST and near or share > 0.999 and fresh:
                break
            if fresh := share > _FAST:
                linear = self._linear(raw)
        return raw, residual.abs() > _ALLOWED * linear.rounding

    def _step(self, raw: Values, residual: Tensor, linear: _Linear) -> tuple[Values, Tensor, float]:
        """A point, its residuals, and their length as a share of that before."""
        distances, values = residual / linear.lengths, linear.values
        before = distances.norm().item()
        gains = values / (values.square() + _DAMPING * min(before, 1) ** 2)
        step = -(distances @ linear.left * gains) @ linear.right
        # A step of s in a logarithm stands for a factor of 1 + s, which exp(s) would overshoot.
        step = torch.where(self._bounded, step.abs().log1p().copysign(step), step)
        for cut in range(_CUTS if step.any() else 0):
            moved = self._moved(raw, 0.3**cut * step)
            after = self._measured(moved)
            if (length := (after / linear.lengths).norm().item()) < before:
                return moved, after, length / before
            if (residual.abs() <= _ALLOWED * linear.rounding).all():
                break
        return raw, residual, 1.0

    def nearest(self, raw: Values) -> Values | None:
        """A point on the surface, or None if Newton's method finds none from here."""
        found, wrong = self._newton(raw)
        return None if wrong.any() else found

    @functools.cached_property
    def anchor(self) -> Values:
        """A point on the surface. Jitter keeps it from one at which gradients vanish or agree.

        Raises:
            InfeasibleError: if none is found.
        """
        own = {name: slot.raw.detach() for name, slot in self.slots.items()}
        generator = torch.Generator().manual_seed(0)
        involved = torch.zeros(sum(self._counts), dtype=torch.bool, device="cpu")
        for jitter in _JITTERS:
            noise = torch.randn(len(self._bounded), generator=generator, device="cpu").double()
            found, wrong = self._newton(self._moved(own, jitter * noise))
            if not wrong.any():
                return found
            involved |= wrong
        pairs = zip(self.residuals, involved.split(self._counts), strict=True)
        named = [str(c) for c, part in pairs if part.any()] + [*map(str, self.equalities.by_entry)]
        raise InfeasibleError(
            "found no parameters that satisfy these constraints together: "
            + ", ".join(dict.fromkeys(named))
        )

    @functools.cached_property
    def _at_anchor(self) -> _Linear:
        return self._linear(self.anchor)

    @property
    def rank(self) -> int:
        """The number of independent equalities."""
        return len(self._at_anchor.values)

    @property
    def binding(self) -> Tensor:
        """A mask of the residuals that the domains, ties and fixed entries do not keep at 0."""
        return self._at_anchor.lengths.isfinite()

    @property
    def involved(self) -> set[str]:
        """The parameters that a return to the surface moves."""
        parts = self._at_anchor.right.split([self.slots[n].raw.numel() for n in self.moving], 1)
        return {
            n
            for n, part in zip(self.moving, parts, strict=True)
            if (part.abs() > self._eps**0.75).any()
        }

    def normals(self, raw: Values) -> Tensor:
        """An orthonormal basis (rank, P) of the directions that leave the surface, on the host."""
        return self._linear(raw).right


def _flat(tensors: Sequence[Tensor], rows: int | None = None) -> Tensor:
    """One float64 vector on the host, or so many."""
    shape = () if rows is None else (rows,)
    parts = [t.detach().cpu().double().reshape(*shape, t.numel() // (rows or 1)) for t in tensors]
    return torch.cat([*parts, torch.empty(*shape, 0, dtype=torch.float64, device="cpu")], -1)
