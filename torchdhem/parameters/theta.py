"""θ as a value, and the one way to evaluate a module at it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torchdhem.numerics import placed

T = TypeVar("T")
Values = dict[str, Tensor]
_ABSENT = object()


class Balance(NamedTuple):
    """What an E-step has found under `ClusterSizes`, on the host. Leading axes are a batch."""

    offsets: Tensor  # (..., K), on the log-joint
    kept: Tensor  # those for the model to keep, which differ in a stream
    penalty: Tensor  # the offsets times the counts at which they bind
    error: Tensor  # of the objective
    met: bool
    divergence: Tensor | None = None  # of the posterior from the plain one, if r is 1


class Theta(dict[str, Tensor]):
    """The natural value of each parameter, by name. It is never changed once it is made.

    Attributes:
        raw: the unconstrained tensors behind the values, in the order of the model's
            `parameters()`, where they are known.
        batch: B if every value has a leading axis of B starts or problems, and else None.
    """

    held_by: object = None  # the equalities that the raw tensors are known to satisfy
    # Under `ClusterSizes`, E-steps leave their offsets here, for the model and for the next one.
    balance: Balance | None = None  # at r = 1, and on all rows if there has been such an E-step
    latest: Balance | None = None  # that of the last pass
    guesses: Mapping[bool, Tensor] = {}  # by whether r is 1
    held_offsets: tuple[Tensor, Tensor] | None = None  # in a stream: `offsets` and `kept`

    def __init__(
        self,
        values: Mapping[str, Tensor] | Iterable[tuple[str, Tensor]] = (),
        raw: Values | None = None,
        batch: int | None = None,
    ) -> None:
        super().__init__(values)
        self.raw, self.batch = raw, batch
        self._derived: dict[Any, Any] = {}

    def derived(self, key: Any, compute: Callable[[], T]) -> T:
        """compute(), which depends on these values alone, the first time that `key` is asked."""
        if key not in self._derived:
            self._derived[key] = compute()
        return self._derived[key]

    def replace(self, values: Values) -> "Theta":
        return Theta(self | values, batch=self.batch) if values else self

    def state_dict(self) -> dict[str, Any]:
        """Plain values, of a single θ."""
        return {"values": dict(self), "raw": self.raw}

    @classmethod
    def of(cls, state: Mapping[str, Any]) -> "Theta":
        return cls(**state)

    @property
    def device(self) -> torch.device:
        return next(iter(self.values())).device

    def to(self, device: torch.device) -> "Theta":
        """Differentiably, and in float32 if the device has no float64."""

        def move() -> Theta:
            return _map(lambda value: placed(value, device), [self], self.batch)

        return self if device == self.device else self.derived(device, move)

    def member(self, i: int) -> "Theta":
        return self if self.batch is None else _map(itemgetter(i), [self], None)

    def members(self) -> list["Theta"]:
        """Those of a batch. A single θ is its own only member."""

        def unbind() -> list[Theta]:
            return [self.member(i) for i in range(self.batch or 0)]

        return [self] if self.batch is None else self.derived("members", unbind)

    def where(self, kept: Sequence[bool], other: "Theta") -> "Theta":
        """This θ in the members that are `kept`, and `other` in the rest."""
        if all(kept) or not any(kept):
            return self if kept[0] else other
        mask = torch.tensor(kept, device=self.device)
        chosen = _map(lambda a, b: choose(mask, a, b), [self, other], self.batch)
        chosen.guesses = self.guesses
        if "members" in self._derived:  # with what they have derived, such as their slacks
            triples = zip(kept, self.members(), other.members(), strict=True)
            chosen._derived["members"] = [new if keep else old for keep, new, old in triples]
        return chosen

    @staticmethod
    def stack(members: Sequence["Theta"]) -> "Theta":
        stacked = _map(lambda *values: torch.stack(values), members, len(members))
        stacked._derived["members"] = list(members)
        return stacked


def choose(mask: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """a where a mask of the leading axis is set, and b elsewhere."""
    return torch.where(mask.view(-1, *[1] * (a.ndim - 1)), a, b)


def _map(fn: Callable[..., Tensor], thetas: Sequence[Theta], batch: int | None) -> Theta:
    def mapped(parts: Sequence[Values]) -> Values:
        return {name: fn(*(part[name] for part in parts)) for name in parts[0]}

    raws = [theta.raw for theta in thetas if theta.raw is not None]
    return Theta(mapped(thetas), mapped(raws) if len(raws) == len(thetas) else None, batch)


class At:
    """A context in which a module's parameters read as θ. No stored tensor is touched.

    It does what `torch.func.functional_call` does, for natural values too, and at a tenth of the
    cost, which a step on small data would feel.
    """

    def __init__(self, module: nn.Module, names: Iterable[str], theta: Theta) -> None:
        # Python reads an instance's own dict before it asks `__getattr__`.
        own = vars(module)
        self._swaps: list[tuple[Any, str, Any]] = [(own, n, theta[n]) for n in names]
        self._swaps.append((own, "_dhem_theta", theta))
        if theta.raw is not None:
            new = dict(zip(map(id, module.parameters()), theta.raw.values(), strict=True))
            for table in (inner._parameters for inner in module.modules()):
                self._swaps += [(table, n, new[id(p)]) for n, p in table.items() if p is not None]

    def including(self, others: Iterable["At"]) -> "At":
        """This context, which now enters those of some submodules too."""
        self._swaps += [swap for other in others for swap in other._swaps]
        return self

    def __enter__(self) -> None:
        self._old = [table[name] if name in table else _ABSENT for table, name, _ in self._swaps]  # noqa: SIM401
        for table, name, value in self._swaps:
            table[name] = value

    def __exit__(self, *_: object) -> None:
        for (table, name, _value), old in zip(self._swaps, self._old, strict=True):
            if old is _ABSENT:
                del table[name]
            else:
                table[name] = old
