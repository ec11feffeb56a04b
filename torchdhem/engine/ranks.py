"""What the ranks of a process group must agree on, and what each may choose for itself."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from torchdhem.data.group import Group
from torchdhem.models.base import LatentModel

P = ParamSpec("P")
T = TypeVar("T")


def collective(function: Callable[P, T]) -> Callable[P, T]:
    """For a function with the keyword `process_group`: it ends on all ranks in the same way."""

    @functools.wraps(function)
    def on_all_ranks(*args: P.args, **options: P.kwargs) -> T:
        with Group(options.get("process_group")).together():
            return function(*args, **options)

    return on_all_ranks


def require_same_options(process_group: Any, **options: Any) -> None:
    """Refuse options that would take the ranks different ways."""
    if process_group is not None:
        Group(process_group).require_same(**{n: _plain(value) for n, value in options.items()})


def require_same_model(model: LatentModel, group: Group) -> None:
    """But for its values, since all ranks take those of the first."""
    parameters = model.named_parameters()
    group.require_same(
        model=f"{type(model).__name__}({model.extra_repr().partition('constraints=')[0]})",
        constraints=[_plain(constraint) for constraint in model.all_constraints()],
        parameters=[(n, tuple(p.shape), p.dtype, p.requires_grad) for n, p in parameters],
        device=model.device.type,
    )


def _plain(value: Any) -> Any:
    """What can be compared of a value: a function by its name, and an object by its settings."""
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | tuple):
        return [*map(_plain, value)]
    if hasattr(value, "tolist"):
        return value.tolist()
    if inspect.isroutine(value) or inspect.isclass(value):
        return value.__name__
    found = {"kind": type(value).__name__}
    for method in ("settings", "state_dict"):
        held: dict[str, Any] = getattr(value, method, dict)()
        found |= {name: _plain(entry) for name, entry in held.items()}
    return found


def first_rank_path(process_group: Any, name: str, path: Any) -> Any:
    """The file that rank 0 names, which it alone reads and writes."""
    first, *others = Group(process_group).gather(lambda: path)
    if first is None and any(other is not None for other in others):
        raise ValueError(f"rank 0 writes the {name}, and only other ranks were given one")
    return first


def agreed_test(process_group: Any, test: Callable[..., bool] | None) -> Any:
    """A test that holds once it does on every rank that has one, or None if none has."""
    group = Group(process_group)
    if not group.distributed or not group.any(test is not None):
        return test
    return lambda *arguments: all(group.gather(lambda: test is None or bool(test(*arguments))))


class _NoRows:
    def __iter__(self) -> Any:
        return iter(())


def shard_of(process_group: Any, data: Any) -> Any:
    """Optional data, of which a rank that has none has an empty shard if another has some."""
    anywhere = Group(process_group).any(data is not None)
    return _NoRows() if anywhere and data is None else data
