"""The equality constraint."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdhem.constraints.base import Constraint, on_host, select, spread
from torchdhem.errors import InfeasibleError
from torchdhem.numerics import on_device, placed, wide
from torchdhem.parameters.module import Slot


class Fixed(Constraint):
    """Holds the selected entries of a parameter at a value, under every method.

    It is an equality, with no slack and no barrier:

        parameter[index] = value

    Fixed entries do not count toward AIC and BIC. The free entries of a simplex share what the
    fixed ones leave.

    Args:
        name: a natural parameter. Any entries of an element-wise domain or a simplex can be
            fixed, and whole covariance matrices or directions.
        value: a number, or values that broadcast to the selected entries. The default is whatever
            they hold when fitting starts.
        index: an ordinary tensor index, component axis included, in which a column or a level may
            go by its name. None selects all.

    Raises:
        ValueError: when first used, if the name, the index or the value's shape does not fit the
            model; on fitting, for a part of a covariance matrix or of a direction.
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

    locate: Callable[[str, Any], Any] | None = None  # given by a model, for an index with names

    @property
    def places(self) -> Any:
        """`index`, with positions in the place of names once a model has supplied them."""
        return self.locate(self.name, self.index) if self.locate else self.index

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
    constraints: Iterable[Constraint], slots: Mapping[str, Slot]
) -> dict[str, FixedEntries]:
    """Combine the `Fixed` constraints on each parameter, taking defaults from its present value."""
    by_name: dict[str, list[tuple[Fixed, Tensor]]] = {}
    for constraint in constraints:
        if isinstance(constraint, Fixed):
            by_name.setdefault(constraint.name, []).append((constraint, constraint.entries(slots)))
    return {name: _combined(group, slots[name]) for name, group in by_name.items()}


def _combined(group: list[tuple[Fixed, Tensor]], slot: Slot) -> FixedEntries:
    raw, domain = slot.raw.detach(), slot.domain
    value = wide(domain.natural(raw)).clone()
    fixed, given = torch.zeros_like(group[0][1]), torch.zeros_like(group[0][1])
    names = " and ".join(str(constraint) for constraint, _ in group)
    for constraint, mask in group:
        fixed |= mask
        if constraint.value is not None:
            before, index = value.clone(), ... if constraint.index is None else constraint.places
            value[index] = placed(constraint.value, value.device)
            if (given & (value != before)).any():
                raise InfeasibleError(f"{names} fix an entry to different values")
            given |= mask
    if not domain.can_hold(fixed):
        raise ValueError(
            f"{names} cannot fix only a part; fix whole covariance matrices or directions"
        )
    if not given.any():
        return FixedEntries(fixed, raw.clone())
    value = domain.complete(value, fixed)
    if not domain.contains(value):
        raise InfeasibleError(f"{names} leaves no value in the domain {domain.constraint}")
    return FixedEntries(fixed, domain.raw(value).to(raw.dtype))
