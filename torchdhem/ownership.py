"""A user's model owns its names, whichever of them this package also has.

Each member of our model classes is kept twice. Under its plain name it is for users, and gives way
to anything that they call the same. Under a reserved name it is for the package, which reaches it
as `ours(model).layout()`. A user's method takes that second place only if it is a released hook.
"""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, TypeVar, cast

from torch import Tensor, nn

M = TypeVar("M")
Fits = Callable[[Any], bool]  # whether a method's result is that of the hook

RESERVED = "_dhem_"
_TABLES = ("_modules", "_parameters", "_buffers", "_domains")
# The names that have been the package's since 0.1, and that it reads as they stand.
PLAIN = frozenset({
    "all_constraints", "assign", "at", "blend", "check_rows", "component_parameters", "derived",
    "device", "expected", "finish_construction", "forward", "inequalities", "log_joint",
    "maximize", "pure", "read_batch", "register_constrained", "statistics", "work_width",
})  # fmt: skip
# The other methods of 0.1, which a subclass or an instance may replace.
REPLACEABLE = frozenset({
    "barrier", "confine", "embed", "estimates", "log_prob", "loss", "posterior", "predict",
    "sample", "settings", "slots",
})  # fmt: skip


def ours(model: M) -> M:
    """The model as the package defined it: its members are read and set by their reserved names."""
    return cast(M, _Ours(model))


class _Ours:
    def __init__(self, model: Any) -> None:
        object.__setattr__(self, "model", model)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.model, RESERVED + name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self.model, RESERVED + name, value)


def with_reserved(state: dict[str, Any], **kinds: type) -> dict[str, Any]:
    """A pickle from 0.2 has some values of ours under plain names, which their types tell."""
    plain = {name for name, kind in kinds.items() if isinstance(state.get(name), kind)}
    return {RESERVED + name if name in plain else name: value for name, value in state.items()}


def is_built_in(cls: type) -> bool:
    return cls.__module__.startswith("torchdhem.")


class SharedNames(nn.Module):
    """A module on which a user's attributes, layers, buffers and methods come before ours."""

    _dhem_hooks: Mapping[str, Fits] = {}  # those of later releases; a new one needs no plain name

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if is_built_in(cls):
            _reserve_members(cls)
        else:
            _adopt_hooks(cls)
            _uncover_mixins(cls)

    def __setattr__(self, name: str, value: Any) -> None:
        if _is_ours(type(self), name):
            if name in REPLACEABLE and inspect.isroutine(value):
                self.__dict__[RESERVED + name] = value
            elif _taken_by_setter(self, name, value):
                self.__dict__.pop(name, None)
                return
            elif isinstance(value, nn.Module):
                give_way(self, name)
        super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for table in _TABLES:
            for name in state.get(table, ()):
                give_way(self, name)

    # torch refuses a name that the class has, unless it is in the table already.

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        self._dhem_make_room(self._parameters, name)
        super().register_parameter(name, param)

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        self._dhem_make_room(self._buffers, name)
        super().register_buffer(name, tensor, persistent)

    def add_module(self, name: str, module: nn.Module | None) -> None:
        self._dhem_make_room(self._modules, name)
        super().add_module(name, module)

    def _dhem_make_room(self, table: dict[str, Any], name: str) -> None:
        if give_way(self, name) and not holds(self, name):
            table[name] = None


def give_way(model: nn.Module, name: str) -> bool:
    """If the name is ours, let a layer, buffer or parameter of the model's be read by it.

    A method stays a plain function until then, since `torch.compile` traces `super()` to no other.
    """
    cls = type(model)
    if not _is_ours(cls, name):
        return False
    if not isinstance(member := _member(cls, name), _Yielding):
        setattr(cls, name, _Yielding(name, member))
    return True


def holds(model: nn.Module, name: str) -> bool:
    own = model.__dict__
    return name in own or any(name in own.get(table, ()) for table in _TABLES)


def is_setting(cls: type, name: str) -> bool:
    """Whether ours by this name is a property that can be set."""
    return getattr(getattr(cls, RESERVED + name, None), "fset", None) is not None


class _Yielding:
    """A member under its plain name, which Python would else prefer to what the model holds."""

    def __init__(self, name: str, member: Any) -> None:
        self.name, self.member = name, member
        self.__doc__, self.__module__ = member.__doc__, getattr(member, "__module__", __name__)
        self.__wrapped__ = member.fget if isinstance(member, property) else member

    def __get__(self, model: Any, cls: type | None = None) -> Any:
        # Only through `super()` is one reached that is not the first of its name.
        if model is not None and holds(model, self.name):  # noqa: SIM102
            if _member(type(model), self.name) is self:
                return model.__getattr__(self.name)
        if hasattr(type(self.member), "__get__"):
            return self.member.__get__(model, cls)
        return self.member if model is None else getattr(model, RESERVED + self.name)


def _taken_by_setter(model: nn.Module, name: str, value: Any) -> bool:
    """Offer a value to our property, if it is one. A user's class also keeps it as it was given."""
    if not is_setting(type(model), name) or isinstance(value, nn.Module | Tensor | Mapping):
        return False
    built_in = is_built_in(type(model))
    with suppress(TypeError) if built_in else suppress(TypeError, ValueError):
        setattr(ours(model), name, value)
        return built_in or value is None
    return False


def _is_ours(cls: type, name: str) -> bool:
    owner = _owner(cls, name) if hasattr(cls, RESERVED + name) else None
    return owner is not None and (is_built_in(owner) or isinstance(vars(owner)[name], _Yielding))


def _owner(cls: type, name: str) -> type | None:
    return next((base for base in cls.__mro__ if name in base.__dict__), None)


def _member(cls: type, name: str) -> Any:
    owner = _owner(cls, name)
    return None if owner is None else owner.__dict__[name]


def _reserve_members(cls: type) -> None:
    for name, member in list(vars(cls).items()):
        if not (name.startswith(("__", RESERVED)) or name in PLAIN or hasattr(nn.Module, name)):
            setattr(cls, RESERVED + name, member)
            if not inspect.isroutine(member):
                setattr(cls, name, _Yielding(name, member))


def _adopt_hooks(cls: type[SharedNames]) -> None:
    for name in (*REPLACEABLE, *cls._dhem_hooks):
        owner, hook = _owner(cls, name), getattr(cls, RESERVED + name, None)
        if hook is None or owner is None or owner is not cls and issubclass(owner, SharedNames):
            continue
        method = vars(owner)[name]
        if not inspect.isroutine(method):
            continue
        if name in REPLACEABLE:
            setattr(cls, RESERVED + name, method)
        elif checked := _as_hook(cls, name, method, hook):
            setattr(cls, RESERVED + name, checked)


def _as_hook(cls: Any, name: str, method: Any, hook: Any) -> Callable[..., Any] | None:
    """A user's method, for as long as it takes the hook's arguments and gives its result."""
    arguments = list(inspect.signature(hook).parameters)[1:]
    signature, fits = inspect.signature(method.__get__(cls, cls)), cls._dhem_hooks[name]
    try:
        signature.bind(*arguments)
    except TypeError:
        return None
    # An error is the hook's own, unless the method calls its arguments something else.
    misfits = () if set(arguments) <= set(signature.parameters) else (Exception,)

    def checked(self: Any, *args: Any) -> Any:
        try:
            result = method.__get__(self, type(self))(*args)
            if fits(result):
                return result
        except misfits:
            pass
        return getattr(super(cls, self), RESERVED + name)(*args)

    checked.__name__, checked.__signature__ = RESERVED + name, inspect.signature(hook)  # type: ignore[attr-defined]
    return checked


def _uncover_mixins(cls: type) -> None:
    """A mixin that is listed after our class keeps the names that all our models took later."""
    order = cls.__mro__
    common = [base for base in order if is_built_in(base)][-3:][0]  # `LatentModel`
    for mixin in order[order.index(SharedNames) + 1 :]:
        for name in vars(mixin).keys() - REPLACEABLE:
            if hasattr(common, RESERVED + name) and _is_ours(cls, name):
                setattr(cls, name, vars(mixin)[name])
