"""The package's exceptions and its warning, and the checks of plain options."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any


class InfeasibleError(ValueError):
    """No parameters were found that satisfy the constraints, which the message names.

    `keep_feasible` also raises it, for a model that starts outside them. It is a `ValueError`.

    Examples:
        >>> import torchdhem as dh
        >>> from torchdhem.constraints import Fixed, GreaterThan
        >>> model = dh.PoissonMixture(2, [Fixed("rates", 1.0), GreaterThan("rates", 2.0)])
        >>> try:
        ...     dh.initialize(model, [0, 1, 9, 12])
        ... except dh.InfeasibleError as error:
        ...     print(str(error).partition(": ")[2])
        GreaterThan('rates', 2), Fixed('rates', value=1)
    """


class FitWarning(UserWarning):
    """A result needs a second look, for the reason that the message gives.

    A fit did not converge, rests on a safeguard or ignores the model's inequalities; no candidate
    of `select` can win; or standard errors are NaN, or not taken at a maximum. It also warns of a
    table that has none of the model's column names, and so is read by position.

    It is a `UserWarning`; `warnings.simplefilter("error", dh.FitWarning)` makes it an exception.

    Examples:
        >>> import warnings, torchdhem as dh
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always", dh.FitWarning)
        ...     result = dh.fit(dh.PoissonMixture(2), [0, 1, 3, 6], init="quick", max_steps=1)
        >>> print(caught[0].message)
        the fit did not converge: it ran out of steps; raise max_steps or steps_per_level
    """


def one_of(name: str, value: Any, allowed: Collection[Any]) -> Any:
    """Return `value` if it is one of `allowed`."""
    if not isinstance(value, str | bool) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}")
    return value


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """Return `value` if it is an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be an integer; got {value!r}")
    if not isinstance(value, Integral) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}; got {value!r}")
    return int(value)


def number_in(name: str, value: Any, low: float, high: float, ends: str = "()") -> float:
    """Return `value` if it lies between `low` and `high`; `ends` says which are included."""
    if isinstance(value, str | bool) or not hasattr(value, "__float__"):
        raise TypeError(f"{name} must be a number; got {value!r}")
    above = low <= value if ends[0] == "[" else low < value
    below = value <= high if ends[1] == "]" else value < high
    if not (above and below):
        raise ValueError(f"{name} must be in {ends[0]}{low:g}, {high:g}{ends[1]}; got {value!r}")
    return float(value)
