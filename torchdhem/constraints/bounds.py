"""Linear constraints on the entries of one parameter."""

import math
from typing import Any

import torch
from torch import Tensor

from torchdhem.constraints.base import Constraint, look_up, on_host, select, spread
from torchdhem.errors import InfeasibleError, number_in
from torchdhem.numerics import on_device, placed
from torchdhem.ownership import ours
from torchdhem.parameters.module import ParameterModule
from torchdhem.parameters.theta import Values


class Linear(Constraint):
    """Slacks of the form (upper entry − lower entry − offset), where either entry may be absent."""

    def __init__(self, name: str, index: Any) -> None:
        if not isinstance(name, str):
            raise TypeError(f"expected the name of a parameter; got {name!r}")
        self.name, self.index = name, on_device(index, "cpu")

    def terms(self, entries: Tensor) -> list[tuple[Tensor | None, Tensor | None, Any]]:
        """(upper, lower, offset) for each run of slacks, from the selected entries."""
        raise NotImplementedError

    def places(self, model: ParameterModule) -> Any:
        return ours(model)._positions(self.name, self.index)

    def slack(self, model: ParameterModule) -> Tensor:
        value = look_up(model, self.name, self)
        slacks = []
        for upper, lower, offset in self.terms(select(value, self.places(model), self)):
            gap: Any = upper if lower is None else -lower if upper is None else upper - lower
            slacks.append((gap - spread(offset, gap, self)).reshape(-1))
        slack = slacks[0] if len(slacks) == 1 else torch.cat(slacks)
        used = self._used(model, value)
        return slack if used is None else torch.where(used, slack, 1)  # log 1 adds nothing to B

    def pull_back(self, model: ParameterModule, rows: Tensor) -> Values | None:
        if self.name not in model._domains:
            return None
        value = getattr(model, self.name)
        used = self._used(model, value)
        rows = rows if used is None else rows * used
        places = torch.arange(value.numel(), device=value.device).view(value.shape)
        gradient, start = rows.new_zeros(len(rows), value.numel()), 0
        for upper, lower, _ in self.terms(select(places, self.places(model), self)):
            for side, sign in ((upper, 1), (lower, -1)):
                if side is not None:
                    end = start + side.numel()
                    gradient.index_add_(1, side.reshape(-1), rows[:, start:end], alpha=sign)
            start = end
        return {self.name: gradient.view(len(rows), *value.shape)}

    def _used(self, model: ParameterModule, value: Tensor) -> Tensor | None:
        """Which slacks involve no padding cell, or None if the parameter has no padding."""
        support = model._domains[self.name].support if self.name in model._domains else None
        if support is None:
            return None
        cells = select(placed(support, value.device).expand_as(value), self.places(model), self)
        runs = [[side for side in term[:2] if side is not None] for term in self.terms(cells)]
        return torch.cat([(sides[0] & sides[-1]).reshape(-1) for sides in runs])


def _bound(value: Any) -> Tensor | float:
    bound = on_host(value)
    if not bound.isfinite().all():
        raise ValueError(f"a bound must be finite (leave entries out with index=); got {value!r}")
    return bound.item() if bound.ndim == 0 else bound


class GreaterThan(Linear):
    """Holds when each selected entry of a parameter is above `bound`.

    Each entry v of `parameter[index]` has one slack:

        v − bound

    Args:
        name: a natural parameter, or an attribute path of a custom model, such as `"gate.weight"`.
        bound: a finite number, or finite values that broadcast to the selected entries.
        index: an ordinary tensor index, component axis included, in which a column or a level may
            go by its name. None selects all.

    Raises:
        ValueError: for a bound that is not finite; when first used, if the name, the index or the
            bound's shape does not fit the model.

    Examples:
        >>> import torchdhem as dh
        >>> model = dh.PoissonMixture(2, constraints=[dh.constraints.GreaterThan("rates", 2)])
        >>> result = dh.fit(model, [0, 1, 2, 48, 50, 52], init="quick")
        >>> sorted(model.rates.round(decimals=2).tolist())
        [2.0, 50.0]
    """

    def __init__(self, name: str, bound: Any, index: Any = None) -> None:
        super().__init__(name, index)
        self.bound = _bound(bound)

    def terms(self, entries: Tensor) -> list[tuple[Tensor | None, Tensor | None, Any]]:
        return [(entries, None, self.bound)]


class LessThan(Linear):
    """Holds when each selected entry of a parameter is below `bound`.

    Each entry v of `parameter[index]` has one slack:

        bound − v

    Args:
        name: a natural parameter, or an attribute path of a custom model, such as `"gate.weight"`.
        bound: a finite number, or finite values that broadcast to the selected entries.
        index: an ordinary tensor index, component axis included, in which a column or a level may
            go by its name. None selects all.

    Raises:
        ValueError: for a bound that is not finite; when first used, if the name, the index or the
            bound's shape does not fit the model.

    Examples:
        >>> import torchdhem as dh
        >>> model = dh.PoissonMixture(2, constraints=[dh.constraints.LessThan("rates", 40)])
        >>> result = dh.fit(model, [0, 1, 2, 48, 50, 52], init="quick")
        >>> sorted(model.rates.round(decimals=2).tolist())
        [1.0, 40.0]
    """

    def __init__(self, name: str, bound: Any, index: Any = None) -> None:
        super().__init__(name, index)
        self.bound = _bound(bound)

    def terms(self, entries: Tensor) -> list[tuple[Tensor | None, Tensor | None, Any]]:
        return [(None, entries, -self.bound)]


class Interval(Linear):
    """Holds when each selected entry of a parameter is strictly between `low` and `high`.

    Each entry v of `parameter[index]` has two slacks, and all those of `low` come first:

        v − low,  high − v

    Args:
        name: a natural parameter, or an attribute path of a custom model, such as `"gate.weight"`.
        low: a finite number, or finite values that broadcast to the selected entries.
        high: the upper end, in the same form.
        index: an ordinary tensor index, component axis included, in which a column or a level may
            go by its name. None selects all.

    Raises:
        InfeasibleError: unless low < high in every entry.
        ValueError: for an end that is not finite; when first used, if the name, the index or an
            end's shape does not fit the model.

    Examples:
        >>> import torchdhem as dh
        >>> model = dh.PoissonMixture(2, constraints=[dh.constraints.Interval("rates", 2, 40)])
        >>> result = dh.fit(model, [0, 1, 2, 48, 50, 52], init="quick")
        >>> sorted(model.rates.round(decimals=2).tolist())
        [2.0, 40.0]
    """

    def __init__(self, name: str, low: Any, high: Any, index: Any = None) -> None:
        super().__init__(name, index)
        self.low, self.high = _bound(low), _bound(high)
        if not torch.as_tensor(self.low < self.high).all():
            raise InfeasibleError(f"{self} is empty: low must be less than high")

    def terms(self, entries: Tensor) -> list[tuple[Tensor | None, Tensor | None, Any]]:
        return [(entries, None, self.low), (None, entries, -self.high)]


class Ordered(Linear):
    """Holds when the selected entries rise along their first axis by more than `gap`.

    That is the component axis, unless `index` removes it. With v = `parameter[index]`, the slacks
    are, entry by entry along any further axes,

        vₖ₊₁ − vₖ − gap

    Args:
        name: a natural parameter, or an attribute path of a custom model, such as `"gate.weight"`.
        gap: the least rise from one component to the next, at least 0.
        index: an ordinary tensor index, component axis included, in which a column or a level may
            go by its name. None selects all, and `(slice(None), 0)` column 0 of every component.

    Raises:
        ValueError: for a negative gap; when first used, if the name or the index does not fit the
            model, or selects a single number.

    Examples:
        >>> import torchdhem as dh
        >>> by_second = dh.constraints.Ordered("means", index=(slice(None), 1))
        >>> model = dh.GaussianMixture(2, 2, "spherical", constraints=[by_second])
        >>> x = [[0, 8], [1, 10], [2, 9], [7, 1], [8, 3], [9, 2]]
        >>> dh.fit(model, x, init="quick").model.means.round(decimals=2).tolist()
        [[8.0, 2.0], [1.0, 9.0]]
    """

    def __init__(self, name: str, gap: float = 0.0, index: Any = None) -> None:
        super().__init__(name, index)
        self.gap = number_in("gap", gap, 0, math.inf, "[)")

    def terms(self, entries: Tensor) -> list[tuple[Tensor | None, Tensor | None, Any]]:
        if entries.ndim == 0:
            raise ValueError(f"{self} selects one number, and needs the component axis")
        return [(entries[1:], entries[:-1], self.gap)]
