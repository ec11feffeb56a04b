"""How large a family's settings make it, known before anything is allocated."""

import functools
import inspect
from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any, NamedTuple

MOST_NUMBERS = 2**31  # 16 GiB in float64, of which a fit holds several copies
MOST_COMPONENTS = 2**24


class Size(NamedTuple):
    components: int
    held: int  # about the numbers in the largest natural parameter
    stored: int  # about those in the raw ones, where a structure needs fewer


def size_of(settings: Mapping[str, Any]) -> Size:
    """From the names that all families give their settings. A bad value is left for them."""

    def count(*names: str) -> int:
        return max([1, *(int(v) for v in map(settings.get, names) if isinstance(v, Integral))])

    k, d = count("n_components", "n_classes"), count("n_features")
    if isinstance(levels := settings.get("n_levels"), list | tuple):
        d = len(levels) * max([1, *(int(n) for n in levels if isinstance(n, Integral))])
    inputs, form = count("in_features"), str(settings.get("covariance"))
    gates = max((k - 1) * count("n_gate_features"), count("n_zero_features"))
    plain = max(k * d * min(count("rank"), d) * inputs, gates)
    # How many D × D matrices there are. The last letter of a structure is that of its orientation.
    held = k if form == "full" or form.isupper() else int(form == "tied")
    stored = {"V": k, "E": 1, "I": 0}.get(form[-1:], held)
    return Size(
        k, max(plain, held * d * d * inputs), max(plain, stored * d * (d - 1) // 2 * inputs)
    )


def require_size(what: str, components: int, numbers: int) -> None:
    if components > MOST_COMPONENTS or numbers > MOST_NUMBERS:
        raise ValueError(
            f"{what} is too large: it would hold {numbers:,} numbers "
            f"({numbers // 2**27:,} GiB) in {components:,} components, and the limits are "
            f"{MOST_NUMBERS:,} and {MOST_COMPONENTS:,}"
        )


def size_checked(init: Callable[..., None]) -> Callable[..., None]:
    """A constructor that first refuses settings which would make the model too large."""
    parameters = list(inspect.signature(init).parameters.values())[1:]
    defaults = {parameter.name: parameter.default for parameter in parameters}

    @functools.wraps(init)
    def checked(self: Any, /, *args: Any, **options: Any) -> None:
        settings = defaults | dict(zip(defaults, args, strict=False)) | options
        shown = ", ".join(f"{k}={v}" for k, v in settings.items() if type(v) in (int, str))
        require_size(f"{type(self).__name__}({shown})", *size_of(settings)[:2])
        init(self, *args, **options)

    return checked
