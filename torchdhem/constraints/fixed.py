"""Entries that are held at a value."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdhem.constraints.base import Constraint, Selection, on_host, select, spread
from torchdhem.constraints.eigenvalues import ULPS
from torchdhem.constraints.ties import Ties
from torchdhem.errors import InfeasibleError
from torchdhem.numerics import on_device, placed, wide
from torchdhem.parameters.domains import PositiveDefinite
from torchdhem.parameters.module import Slot


class Fixed(Selection):
    """Holds the selected entries of a parameter at a value, under every method.

    It is an equality, with no slack and no barrier:

        parameter[index] = value

    Fixed entries do not count toward AIC and BIC. The free entries of a simplex share what the
    fixed ones leave.

    Args:
        name: a natural parameter. Any entries can be fixed, but directions and covariances with a
            structure only whole. An entry of a covariance stands for its mirror image too.
        value: a number, or values that broadcast to the selected entries. The default is whatever
            they hold when fitting starts.
        index: an ordinary tensor index, component axis included, in which a column or a level may
            go by its name. None selects all.

    Raises:
        ValueError: when first used, if the name, the index or the value's shape does not fit the
            model; on fitting, for a part of a direction or of a structured covariance.
        InfeasibleError: on fitting, if the values are outside the parameter's domain, or two
            constraints fix one entry to different values.

    Examples:
        >>> import torchdhem as dh
        >>> model = dh.PoissonMixture(2, constraints=[dh.constraints.Fixed("rates", 2, index=0)])
        >>> result = dh.fit(model, [0, 1, 2, 48, 50, 52], init="quick")
        >>> model.rates.round(decimals=2).tolist(), result.n_parameters
        ([2.0, 50.0], 2)
    """

    def __init__(self, name: str, value: Any = None, index: Any = None) -> None:
        self.name, self.index = name, on_device(index, "cpu")
        self.value = None if value is None else on_host(value)

    def entries(self, slots: Mapping[str, Slot]) -> Tensor:
        """Which entries this fixes.

        Args:
            slots: the model's `slots()`.

        Returns:
            A boolean mask with the shape of the natural parameter.
        """
        if self.name not in slots:
            raise ValueError(f"{self} needs a parameter; the valid names are {list(slots)}")
        raw, domain = slots[self.name]
        mask = torch.zeros(domain.natural(raw).shape, dtype=torch.bool, device=raw.device)
        chosen = select(mask, self.places, self)
        if self.value is not None:
            spread(self.value, chosen, self)
        mask[... if self.index is None else self.places] = True
        return mask


class FixedEntries(NamedTuple):
    """The fixed entries of one parameter, and a raw value that has them right."""

    mask: Tensor
    held: Tensor


Pin = FixedEntries  # its name in pickles from version 0.1


def fixed_entries(
    constraints: Iterable[Constraint], slots: Mapping[str, Slot], ties: Mapping[str, Ties]
) -> dict[str, FixedEntries]:
    """Combine the `Fixed` constraints on each parameter, taking defaults from its present value.

    An entry that is tied to a fixed one is fixed too.
    """
    by_name: dict[str, list[Selection]] = {}
    for constraint in constraints:
        if isinstance(constraint, Selection):
            by_name.setdefault(constraint.name, []).append(constraint)
    return {
        name: _combined(group, slots, ties.get(name))
        for name, group in by_name.items()
        if any(isinstance(constraint, Fixed) for constraint in group)
    }


def _combined(group: list[Selection], slots: Mapping[str, Slot], ties: Ties | None) -> FixedEntries:
    masks = [(c, c.entries(slots)) for c in group if isinstance(c, Fixed)]
    raw, domain = slots[group[0].name].raw.detach(), slots[group[0].name].domain
    value = wide(domain.natural(raw)).clone()
    fixed, given = torch.zeros_like(masks[0][1]), torch.zeros_like(masks[0][1])
    names = " and ".join(map(str, group))
    for constraint, mask in masks:
        fixed |= mask
        if constraint.value is not None:
            before, index = value.clone(), ... if constraint.index is None else constraint.places
            value[index] = placed(constraint.value, value.device)
            if (given & (value != before)).any():
                raise InfeasibleError(f"{names} fix an entry to different values")
            given |= mask
    if isinstance(domain, PositiveDefinite):  # an entry stands for its mirror image too
        value, fixed = value.mT.where(given.mT & ~given, value), fixed | fixed.mT
    if ties is not None:
        require_agreement(value, fixed, ties, names)
        shared = ties.most(value.masked_fill(~fixed, -torch.inf))
        fixed = shared > -torch.inf
        value = shared.where(fixed, ties.first(value))
    if not domain.can_hold(fixed):
        raise ValueError(
            f"{names} cannot fix only a part; fix whole directions, or whole covariance matrices "
            "where they have a structure"
        )
    if not given.any() and ties is None:
        return FixedEntries(fixed, raw.clone())
    value = domain.complete(value, fixed)
    if not domain.contains(value):
        raise InfeasibleError(f"{names} leaves no value in the domain {domain.constraint}")
    return FixedEntries(fixed, domain.raw(value).to(raw.dtype))


def require_agreement(value: Tensor, fixed: Tensor, ties: Ties, names: str) -> None:
    most = ties.most(value.masked_fill(~fixed, -torch.inf))
    if (fixed & ~value.isclose(most, rtol=ULPS * torch.finfo(value.dtype).eps, atol=0)).any():
        raise InfeasibleError(f"{names} tie entries that are fixed to different values")
