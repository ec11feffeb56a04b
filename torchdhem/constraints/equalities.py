"""The equalities between parameters."""

import copy
from typing import Any, cast

import torch
from torch import Tensor

from torchdhem.constraints.base import Constraint, NoBarrier, OfFunction, Selection, look_up, select
from torchdhem.numerics import on_device
from torchdhem.ownership import ours
from torchdhem.parameters.module import ParameterModule


class Tied(Selection):
    """Holds the selected entries of a parameter equal along their first axis, under every method.

    That is the component axis, unless `index` removes it. With v = `parameter[index]`, entry by
    entry along any further axes,

        v₀ = v₁ = v₂ = …

    Entries that are tied count once toward AIC and BIC, and have one standard error.

    Args:
        name: a natural parameter that has an axis of components.
        index: an ordinary tensor index, component axis included, in which a column or a level may
            go by its name. None selects all, `[0, 1]` two components, and `(slice(None), 1)`
            column 1 of every component.

    Raises:
        ValueError: when first used, if the name or the index does not fit the model, if that
            selects a single number, or if the parameter has no axis of components.
        InfeasibleError: on fitting, if another constraint keeps the entries apart.

    Examples:
        Without the tie, the variances would be 2/3 and 6.

        >>> import torchdhem as dh
        >>> model = dh.GaussianMixture(2, 1, constraints=[dh.constraints.Tied("covariances")])
        >>> result = dh.fit(model, [0, 1, 2, 17, 20, 23], init="quick")
        >>> model.covariances.flatten().round(decimals=2).tolist(), result.n_parameters
        ([3.33, 3.33], 4)
    """

    def __init__(self, name: str, index: Any = None) -> None:
        if not isinstance(name, str):
            raise TypeError(f"expected the name of a parameter; got {name!r}")
        self.name, self.index = name, on_device(index, "cpu")

    def groups(self, model: Any) -> Tensor:
        """The flat places of the entries, on the host, with a column for each group."""
        slots = ours(model).slots()
        if self.name not in slots:
            raise ValueError(f"{self} needs a parameter; the valid names are {list(slots)}")
        raw, domain = slots[self.name]
        shape = domain.natural(raw.detach()).shape
        if not shape or not _may_have_components(model, self.name, shape[0]):
            raise ValueError(f"{self}: {self.name} has no axis of components to tie along")
        places = select(torch.arange(shape.numel(), device="cpu").view(shape), self.places, self)
        if places.ndim == 0 or places.numel() == 0:
            raise ValueError(f"{self} selects {places.numel()} number, and needs an axis of them")
        return places.reshape(len(places), -1)

    def residual(self, model: ParameterModule) -> Tensor:
        entries = select(look_up(model, self.name, self), self.places, self)
        return (entries[1:] - entries[:1]).reshape(-1)


def _may_have_components(model: Any, name: str, length: int) -> bool:
    """A built-in family says which parameters have. Of a user's own, nothing is known."""
    if model._placeholders is None or name not in model._placeholders:
        return True
    if model.component_parameters:
        return name in model.component_parameters
    return length == getattr(model, "n_components", None)


class Equality(OfFunction, NoBarrier):
    """Holds every entry of `fn(model)` at 0, to rounding, under every method.

    For a = b, return a − b. Each independent entry takes 1 from the count of parameters, and
    standard errors are those of the restricted model. `Tied` and `Fixed` are faster where they
    can say the same.

    Args:
        fn: a function from the model to a floating tensor of any shape, differentiable in the
            natural parameters. It may be nonlinear.
        name: what results and errors call it. The default is the function's name.

    Raises:
        TypeError: if `fn` is not callable or, when first used, does not return a floating tensor.
        InfeasibleError: on fitting, if no parameters are found that satisfy it with the others.

    Examples:
        >>> import torchdhem as dh
        >>> tenfold = dh.constraints.Equality(lambda m: m.rates[1] - 10 * m.rates[0], "tenfold")
        >>> model = dh.PoissonMixture(2, constraints=[tenfold])
        >>> result = dh.fit(model, [1, 2, 3, 52, 53, 54], init="quick")
        >>> model.rates.round(decimals=2).tolist(), result.n_parameters
        ([5.0, 50.0], 2)
    """

    path = ""  # of the submodule that `fn` is to see

    def within(self, path: str) -> "Equality":
        other = copy.copy(self)
        other.path = f"{path}.{self.path}".rstrip(".")
        return other

    def residual(self, model: ParameterModule) -> Tensor:
        return self._values(cast(ParameterModule, model.get_submodule(self.path)), "a = b")

    def __repr__(self) -> str:
        return f"{self.path}.Equality({self.name!r})".lstrip(".")


class Residual(Constraint):
    """An equality's residuals in the place of slacks, so that they are differentiated alike."""

    def __init__(self, equality: Tied | Equality) -> None:
        self.equality = equality

    def slack(self, model: ParameterModule) -> Tensor:
        return self.equality.residual(model)

    def __repr__(self) -> str:
        return repr(self.equality)
