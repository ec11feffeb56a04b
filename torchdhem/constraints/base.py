"""What a constraint is, and the one that wraps any function."""

import copy
import inspect
import math
from collections.abc import Callable
from typing import Any, Self, cast

import torch
from torch import Tensor

from torchdhem.numerics import placed
from torchdhem.ownership import ours
from torchdhem.parameters.module import ParameterModule, as_tensor
from torchdhem.parameters.theta import Values


class Constraint:
    """The base class of constraints. For an inequality, a subclass writes `slack` and no more.

    With s = `slack(model)`, it holds when every sⱼ > 0, and its term in the barrier is

        Σⱼ log sⱼ

    Give one slack for each smooth condition, rather than their minimum. Constructor arguments
    that are kept as attributes of the same names appear in the `repr`, by which results and errors
    name the constraint.

    Examples:
        >>> import torchdhem as dh
        >>> class TotalBelow(dh.constraints.Constraint):
        ...     def __init__(self, bound):
        ...         self.bound = bound
        ...     def slack(self, model):
        ...         return self.bound - model.rates.sum(0, keepdim=True)
        >>> model = dh.PoissonMixture(2, constraints=[TotalBelow(40)])
        >>> dh.fit(model, [0, 1, 2, 48, 50, 52], init="quick").active_constraints
        ['TotalBelow(40)']
        >>> round(model.rates.sum().item(), 2)
        40.0
    """

    def slack(self, model: ParameterModule) -> Tensor:
        """How far inside the constraint the model is.

        Args:
            model: the model, whose natural parameters are its attributes.

        Returns:
            A vector (S,), differentiable in the parameters, that is all positive when this holds.
        """
        raise NotImplementedError

    def log_barrier(self, model: ParameterModule) -> Tensor:
        """This constraint's term in the barrier.

        Args:
            model: the model.

        Returns:
            The scalar Σⱼ log sⱼ, or −inf with a finite gradient where this does not hold.
        """
        slack = self.slack(model)
        inside = slack > 0
        return torch.where(inside, slack, 1).log().masked_fill(~inside, -math.inf).sum()

    def pull_back(self, model: ParameterModule, rows: Tensor) -> Values | None:
        """Optional, to spare autograd: the gradients of `rows @ slack` by natural parameter.

        Args:
            model: the model.
            rows: (B, S) coefficients, for B combinations of the S slacks.

        Returns:
            A dict from a parameter's name to its gradients, which have its shape after a leading B.
                The default, None, leaves them to autograd.
        """
        return None

    def project(self, model: ParameterModule) -> Values:
        """Optional: take the unconstrained maximum of Q to the maximum under this constraint.

        Args:
            model: the model, with the parameters that are to be moved inside.

        Returns:
            New natural values by name. The default, an empty dict, changes nothing.
        """
        return {}

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments, which are kept as attributes of the same names."""
        names = inspect.signature(type(self)).parameters
        return {name: getattr(self, name) for name in names if hasattr(self, name)}

    def __repr__(self) -> str:
        parameters = inspect.signature(type(self)).parameters
        shown = []
        for name, value in self.settings().items():
            default = parameters[name].default
            if default is inspect.Parameter.empty:
                shown.append(_brief(value))
            elif isinstance(value, Tensor) or _brief(value) != _brief(default):
                shown.append(f"{name}={_brief(value)}")
        return f"{type(self).__name__}({', '.join(shown)})"


def _brief(value: Any) -> str:
    """An argument as a user would type it."""
    if isinstance(value, slice):
        ends = [value.start, value.stop, value.step]
        shown = ends if value.step is not None else ends[value.start is None : 2]
        return f"slice({', '.join(map(repr, shown))})"
    if isinstance(value, tuple):
        return f"({', '.join(map(_brief, value))}{',' * (len(value) == 1)})"
    if value is Ellipsis:
        return "..."
    if isinstance(value, Tensor):
        return _brief(value.tolist()) if value.numel() <= 8 else f"<{tuple(value.shape)} values>"
    return f"{value:.10g}" if isinstance(value, float) else repr(value)


class NoBarrier(Constraint):
    """A constraint that has no slacks, and that every method honours."""

    def within(self, path: str) -> Constraint:
        """The same constraint of a submodule, as the model that contains it sees it."""
        raise NotImplementedError


class Selection(NoBarrier):
    """An equality on `parameter[index]`."""

    name: str
    index: Any
    locate: Callable[[str, Any], Any] | None = None  # given by a model, for an index with names

    @property
    def places(self) -> Any:
        """`index`, with positions in the place of names once a model has supplied them."""
        return self.locate(self.name, self.index) if self.locate else self.index

    def within(self, path: str) -> Self:
        other = copy.copy(self)
        other.name, other.index, other.locate = f"{path}.{self.name}", self.places, None
        return other


class OfFunction(Constraint):
    """A constraint on the entries of a user's function of the model."""

    def __init__(self, fn: Callable[[Any], Tensor], name: str | None = None) -> None:
        if not callable(fn):
            raise TypeError(f"{type(self).__name__} needs a function of the model; got {fn!r}")
        self.fn = fn
        self.name = name or getattr(fn, "__name__", type(fn).__name__)

    def _values(self, model: ParameterModule, relation: str) -> Tensor:
        found = self.fn(model)
        if not isinstance(found, Tensor) or not found.is_floating_point():
            got = found.dtype if isinstance(found, Tensor) else type(found).__name__
            raise TypeError(
                f"{self} must return a floating tensor, as a - b for {relation}; got {got}"
            )
        return found.reshape(-1)


class Inequality(OfFunction):
    """Holds when every entry of `fn(model)` is positive.

    The slacks are those entries, flattened. For a > b, return a − b.

    Args:
        fn: a function from the model to a floating tensor of any shape, differentiable in the
            natural parameters.
        name: what results and errors call it. The default is the function's name.

    Raises:
        TypeError: if `fn` is not callable or, when first used, does not return a floating tensor.

    Examples:
        >>> import torchdhem as dh
        >>> low_mean = dh.constraints.Inequality(lambda m: 20 - m.weights @ m.rates, "mean < 20")
        >>> model = dh.PoissonMixture(2, constraints=[low_mean])
        >>> dh.fit(model, [0, 1, 2, 48, 50, 52], init="quick").active_constraints
        ["Inequality('mean < 20')"]
        >>> round((model.weights @ model.rates).item(), 2)
        20.0
    """

    def slack(self, model: ParameterModule) -> Tensor:
        return OfFunction._values(self, model, "a > b")

    def __repr__(self) -> str:
        return f"Inequality({self.name!r})"


class Within(Constraint):
    """A submodule's constraint, as the model that contains it sees it."""

    def __init__(self, path: str, constraint: Constraint) -> None:
        self.path, self.constraint = path, constraint

    def slack(self, model: ParameterModule) -> Tensor:
        return self.constraint.slack(cast(ParameterModule, model.get_submodule(self.path)))

    def log_barrier(self, model: ParameterModule) -> Tensor:
        return self.constraint.log_barrier(cast(ParameterModule, model.get_submodule(self.path)))

    def __repr__(self) -> str:
        return f"{self.path}.{self.constraint}"


def look_up(model: ParameterModule, name: str, asker: Constraint) -> Tensor:
    """The tensor at an attribute path of the model."""
    value: Any = model
    for part in name.split("."):
        value = getattr(value, part, None)
    if not isinstance(value, Tensor):
        raise ValueError(
            f"{asker}: {type(model).__name__} has no parameter {name!r}; "
            f"the valid names are {list(ours(model).slots())}"
        )
    return value


def spread_name(model: ParameterModule) -> str:
    """The parameter that plays the part of covariances."""
    return getattr(ours(model), "spread_parameter", "covariances")


def on_host(value: Any) -> Tensor:
    """A float64 copy of a bound or value, which serves a model on any device."""
    return as_tensor(value).cpu().double().clone()


def select(value: Tensor, index: Any, asker: Constraint) -> Tensor:
    """value[index], or all of it for None."""
    if index is None:
        return value
    parts = index if isinstance(index, tuple) else (index,)
    try:
        if value.is_cpu or all(isinstance(part, (int, slice)) for part in parts):
            return value[index]
        # Indexing by a list, a mask or a tensor of the host's would wait for the device.
        places = torch.arange(value.numel(), device="cpu").view(value.shape)[index]
        chosen = value.flatten().index_select(0, placed(places.flatten(), value.device))
        return chosen.view(places.shape)
    except (IndexError, TypeError) as error:
        raise ValueError(f"{asker} does not fit shape {tuple(value.shape)}: {error}") from None


def spread(given: Tensor | float, like: Tensor, asker: Constraint) -> Tensor | float:
    """A bound or value that broadcasts to the selected entries."""
    if not isinstance(given, Tensor):
        return given
    try:
        return torch.broadcast_to(placed(given, like.device), like.shape)
    except RuntimeError:
        raise ValueError(
            f"{asker} selects shape {tuple(like.shape)}; got values of shape {tuple(given.shape)}"
        ) from None
