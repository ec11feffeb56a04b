"""A family's Newton steps, kept to the ties and to the surface of the other equalities."""

from collections.abc import Callable, Collection

import torch
from torch import Tensor

from torchdhem.constraints.ties import Ties
from torchdhem.engine.solver.feasible_set import FeasibleSet
from torchdhem.engine.solver.jacobian import are_few
from torchdhem.parameters.theta import Theta, Values

_DEPENDENT = 1e-11  # an eigenvalue of the equalities' correlations, under which one repeats others
_ROUNDING = 1e-14


class Tangent:
    """H⁻¹ − H⁻¹Aᵀ(A H⁻¹ Aᵀ)⁺A H⁻¹, for the gradients A: a multiplier of either sign for each.

    Ties that are too many for a row each are pooled by their information instead. That is exact
    where the members' information is in proportion, and else still a metric along the ties.

    Args:
        free: H⁻¹ times vectors with a leading axis.
        still: the parameters that it does not move.
    """

    def __init__(
        self,
        region: FeasibleSet,
        theta: Theta,
        free: Callable[[Values], Values],
        still: Collection[str],
    ) -> None:
        self.theta, self._free = theta, free
        self._pooled: dict[str, tuple[Ties, Tensor]] = {}
        size, rows = sum(value.numel() for value in theta.values()), list[Values]()
        for name, ties in region.holds.ties.items():
            if name in still:
                continue
            fixed = region.holds.fixed.get(name)
            follows = ties.follows if fixed is None else ties.follows & ~fixed.mask
            if are_few(int(follows.sum()), size):
                rows.append(self._differences(name, ties, follows))
            else:
                self._pooled[name] = ties, self._shares(name, ties)
        if (surface := region.holds.surface) is not None:
            picks = torch.eye(len(region.residuals.slack(theta)), dtype=torch.float64, device="cpu")
            rows.append(region.residuals.gradients(theta, picks[surface.binding].to(theta.device)))
        rows = [*rows, self._zeros(0)]
        self._normals = {name: torch.cat([part[name] for part in rows]) for name in theta}
        self._pushes: Values = {}
        if len(next(iter(self._normals.values()))):
            self._pushes = self._along_ties(self._normals)
            gram = _products(self._normals, self._pushes).nan_to_num(0, 0, 0)
            scale = gram.diagonal().rsqrt().nan_to_num(0, 0)
            outer = scale * scale[:, None]
            self._inverse = torch.linalg.pinv(gram * outer, rtol=_DEPENDENT, hermitian=True) * outer

    def _zeros(self, count: int) -> Values:
        return {name: value.new_zeros(count, *value.shape) for name, value in self.theta.items()}

    def _differences(self, name: str, ties: Ties, follows: Tensor) -> Values:
        places = follows.flatten().nonzero()
        rows = self._zeros(len(places))
        rows[name].flatten(1).scatter_(1, places, 1).scatter_(1, ties.leaders.take(places), -1)
        return rows

    def _shares(self, name: str, ties: Ties) -> Tensor:
        """Each member's part in its group's information, as a probe that they share shows it."""
        probe = self._zeros(1)
        probe[name] += 2 + ties.leaders.double().sin()
        return ties.shares(self._free(probe)[name][0].abs().clamp(1e-150, 1e150).reciprocal())

    def _along_ties(self, vectors: Values) -> Values:
        pooled = self._pooled.items()
        steps = self._free(vectors | {n: share * t.total(vectors[n]) for n, (t, share) in pooled})
        return steps | {name: ties.total(share * steps[name]) for name, (ties, share) in pooled}

    def solve(self, vectors: Values) -> Values:
        steps = self._along_ties(vectors)
        if not self._pushes:
            return steps
        forces = _products(steps, self._normals) @ self._inverse
        found = {n: v - torch.tensordot(forces, self._pushes[n], 1) for n, v in steps.items()}
        # Of a vector that lies across the equalities, only rounding is left.
        left, whole = (_products(vectors, each).diagonal() for each in (found, steps))
        kept = left > _ROUNDING * whole
        return {n: v * kept.view(-1, *[1] * (v.ndim - 1)) for n, v in found.items()}


def _products(a: Values, b: Values) -> Tensor:
    each = (a[name].reshape(len(a[name]), -1) @ b[name].reshape(len(b[name]), -1).T for name in a)
    return torch.stack(list(each)).sum(0)
