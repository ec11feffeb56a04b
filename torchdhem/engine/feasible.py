"""Keeping a user's own optimizer inside the feasible set."""

from collections.abc import Callable
from typing import Any

import torch

from torchdhem.engine.context import require_model, undone_on_error, working
from torchdhem.engine.space import Space, least
from torchdhem.errors import InfeasibleError
from torchdhem.models.base import LatentModel


class FeasibilityHooks:
    """The hooks that `keep_feasible` put on an optimizer. Also a context that removes them."""

    def __init__(self, optimizer: torch.optim.Optimizer, model: LatentModel) -> None:
        self._model = model
        with working(model), undone_on_error(model):
            self._space = Space(model)
            self._space.hold()
            self._require_feasible()
        self._before = self._space.snapshot()
        self._handles = [
            optimizer.register_step_pre_hook(self._before_step),
            optimizer.register_step_post_hook(self._after_step),
        ]

    def remove(self) -> None:
        """Take the hooks off the optimizer."""
        for handle in self._handles:
            handle.remove()

    def __enter__(self) -> "FeasibilityHooks":
        return self

    def __exit__(self, *_: object) -> None:
        self.remove()

    def _require_feasible(self) -> None:
        violated = self._space.owners(~(self._space.slack() > 0))
        if violated:
            raise InfeasibleError(
                f"the model is not feasible: it violates {', '.join(map(str, violated))}; "
                "initialize(model, data) moves it inside"
            )

    def _before_step(
        self, optimizer: torch.optim.Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> tuple[tuple[Any, ...], dict[str, Any]]:
        with working(self._model):
            if not self._space.holds(self._before):  # the user has assigned, loaded or moved it
                self._space = Space(self._model)
                self._space.hold()
                self._require_feasible()
            self._before = self._space.snapshot()
            self._project_gradients()
        args = (args[0], *(self._guarded(closure) for closure in args[1:]))
        return args, {k: self._guarded(v) if k == "closure" else v for k, v in kwargs.items()}

    def _guarded(self, closure: Callable[[], Any] | None) -> Callable[[], Any] | None:
        """An optimizer such as L-BFGS evaluates trial points, and those must be feasible too."""
        if closure is None:
            return None

        def guarded() -> Any:
            self._shorten()
            loss = closure()
            self._project_gradients()
            return loss

        return guarded

    def _project_gradients(self) -> None:
        for name in self._space.pins:
            raw = self._space.slots[name].raw
            if raw.grad is not None:
                raw.grad = self._space.tangent(name, raw.grad)

    def _after_step(self, *_: Any) -> None:
        self._shorten()
        self._before = self._space.snapshot()

    def _shorten(self) -> None:
        space = self._space
        with working(self._model):
            space.hold()
            if least(space.slack()) > 0:
                return
            after, inside = space.snapshot(), 0
            for halvings in range(1, 60):
                pairs = zip(self._before, after, strict=True)
                space.restore([old.lerp(new, 0.5**halvings) for old, new in pairs])
                space.hold()
                inside = inside + 1 if least(space.slack()) > 0 else 0
                if inside == 2:  # one halving more than it takes leaves room before the wall
                    return
            space.restore(self._before)


def keep_feasible(optimizer: torch.optim.Optimizer, model: LatentModel) -> FeasibilityHooks:
    """Hook an optimizer so that its steps keep the model's constraints.

    A step that would leave the feasible set is shortened, and `Fixed` entries are held, also
    under momentum and weight decay. Parameters of other modules step as usual. Shortening alone
    sticks at a wall, so train with a barrier (ξ > 0 in `loss`) to slide along it.

    Returns:
        A handle whose `remove()` takes the hooks off.

    Raises:
        TypeError: for something other than a torch optimizer and a `LatentModel`.
        InfeasibleError: if the model does not start feasible; `initialize` moves it inside.
    """
    if not isinstance(optimizer, torch.optim.Optimizer):
        raise TypeError(f"optimizer must be a torch optimizer; got {type(optimizer).__name__}")
    require_model(model)
    return FeasibilityHooks(optimizer, model)
