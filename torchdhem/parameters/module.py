"""A module whose parameters have natural names and domains."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions.constraints import Constraint

from torchdhem.numerics import placed, readable, wide, widest
from torchdhem.ownership import SharedNames, give_way, holds, ours
from torchdhem.parameters.domains import Domain, domain_of
from torchdhem.parameters.theta import At, Theta, Values

T = TypeVar("T")
Point = Theta  # its name in pickles from version 0.1


class Slot(NamedTuple):
    """Where a natural parameter is stored."""

    raw: nn.Parameter
    domain: Domain


def as_tensor(value: Any) -> Tensor:
    """A detached tensor; anything but a floating tensor takes the widest dtype."""
    if isinstance(value, Tensor):
        return value.detach() if value.is_floating_point() else wide(value)
    if isinstance(value, list | tuple) and value and isinstance(value[0], Tensor):
        return torch.stack([as_tensor(item) for item in value])
    return torch.as_tensor(np.array(value, dtype=np.float64))


class ParameterModule(SharedNames):
    """The half of `LatentModel` that stores parameters."""

    def __init__(self) -> None:
        super().__init__()
        self._domains: dict[str, Domain] = {}

    def register_constrained(self, name: str, value: Any, constraint: Constraint | Domain) -> None:
        """Declare a parameter that stays in the domain of a `torch.distributions` constraint.

        It is stored as the unconstrained `nn.Parameter` `raw_<name>`, and `self.<name>` is its
        natural value. A floating tensor keeps its dtype; anything else becomes float64.

        Args:
            name: the parameter's natural name.
            value: its first value, of any shape.
            constraint: its domain, such as `constraints.positive` or `constraints.simplex`.

        Raises:
            ValueError: if the name is taken, or the value is outside the domain.
        """
        if holds(self, name) or not give_way(self, name) and hasattr(self, name):
            raise ValueError(f"{type(self).__name__} already has an attribute {name!r}")
        domain, value = domain_of(constraint), as_tensor(value)
        _require_inside(name, value, domain)
        with torch.inference_mode(False):
            raw = domain.raw(value.clone()).contiguous()  # torch's L-BFGS takes no other layout
            self.register_parameter(f"raw_{name}", nn.Parameter(raw))
        self._domains[name] = domain

    def __getattr__(self, name: str) -> Any:
        if name != "_domains" and "_domains" in self.__dict__:
            if name in self._domains:
                return self._domains[name].natural(getattr(self, "raw_" + name))
            if name[:4] == "raw_" and name[4:] in self.__dict__ and self._dhem_theta.raw is None:
                return self._domains[name[4:]].raw(self.__dict__[name[4:]])
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__.get("_domains", ()):
            self.assign(**{name: value})
        else:
            super().__setattr__(name, value)

    @property
    def device(self) -> torch.device:
        """Where the parameters are, and so where the work runs."""
        for parameter in self._parameters.values() or self.parameters():
            if parameter is not None:
                return parameter.device
        return torch.device("cpu")

    @property
    def resolution(self) -> float:
        """The relative rounding error of the least precise stored parameter."""
        return max(torch.finfo(parameter.dtype).eps for parameter in self.parameters())

    def slots(self) -> dict[str, Slot]:
        """Every parameter, those of submodules included, by its natural name."""
        slots = {}
        for path, raw in self.named_parameters():
            prefix, dot, leaf = path.rpartition(".")
            domains = getattr(self.get_submodule(prefix), "_domains", {})
            name = leaf.removeprefix("raw_")
            if name in domains:
                slots[prefix + dot + name] = Slot(raw, domains[name])
            else:
                slots[path] = Slot(raw, Domain())
        return slots

    def _positions(self, name: str, index: Any) -> Any:
        """An index into a parameter, with positions in the place of any names of columns."""
        return index

    def estimates(self) -> Values:
        """Detached copies of the parameters, by their natural names."""
        slots = ours(self).slots().items()
        return {name: domain.natural(raw.detach()).clone() for name, (raw, domain) in slots}

    def assign(self, **values: Any) -> Self:
        """Set parameters by their natural names: all of them, or on an error none.

        Args:
            **values: tensors, arrays or lists, shaped as in `estimates()`.

        Returns:
            The model itself.

        Raises:
            ValueError: for an unknown name, a wrong shape, or a value outside its domain.
        """
        updates, slots = ours(self).checked_raw(values), ours(self).slots()
        with torch.no_grad():
            for name, value in updates.items():
                slots[name].raw.copy_(value)
        return self

    def checked_raw(self, values: Mapping[str, Any]) -> Values:
        """The unconstrained tensors for natural values. The errors are those of `assign`."""
        slots, updates = ours(self).slots(), {}
        for name, given in values.items():
            if name not in slots:
                raise ValueError(f"unknown parameter {name!r}; the parameters are {list(slots)}")
            raw, domain = slots[name]
            exact = raw.device if widest(raw.device) == torch.float64 else torch.device("cpu")
            value = placed(as_tensor(given), exact, torch.float64)
            shape = domain.natural(raw).shape
            if value.shape != shape:
                raise ValueError(f"{name} must have shape {tuple(shape)}; got {tuple(value.shape)}")
            _require_inside(name, value, domain)
            updates[name] = placed(domain.raw(value).clone(), raw.device)
        return updates

    def at(self, theta: Theta) -> At:
        """A context in which the parameters read as θ, while the stored ones stay as they are."""
        return At(self, self._domains, theta)

    def from_raw(self, raw: Iterable[Tensor]) -> Theta:
        """θ for unconstrained tensors that stand for `parameters()`, differentiably."""
        slots = ours(self).slots()
        raws = dict(zip(slots, raw, strict=True))
        return Theta({name: slots[name].domain.natural(raws[name]) for name in slots}, raws)

    def natural(self) -> Values:
        """The parameters that this module declared, as they read now, differentiably."""
        return {name: getattr(self, name) for name in self._domains}

    def derived(self, key: str, compute: Callable[[], T]) -> T:
        """compute(), which θ remembers while the module is `at` it."""
        shown = None if torch.compiler.is_compiling() else self.__dict__.get("_dhem_theta")
        return compute() if shown is None else shown.derived(key, compute)

    def measured(self, key: str, compute: Callable[[], Tensor]) -> float | None:
        """A number that is `derived`, or None if reading it would wait for a device every time."""

        def read() -> float | None:
            value = compute()  # not under no_grad, since θ keeps whatever this derives
            return value.item() if readable(value) else None

        if torch.compiler.is_compiling():
            return None
        return (
            self.derived(key, read) if self.device.type == "cpu" or ours(self).is_at_theta else None
        )

    @property
    def is_at_theta(self) -> bool:
        return "_dhem_theta" in self.__dict__


def _require_inside(name: str, value: Tensor, domain: Domain) -> None:
    if readable(value) and not domain.contains(value):
        shown = value.tolist() if value.numel() <= 12 else "values that are not"
        raise ValueError(
            f"{name} must be finite and in the domain {domain.constraint}; got {shown}"
        )
