"""Keeping a user's own optimizer inside the feasible set."""

from collections.abc import Callable
from typing import Any

import torch

from torchdhem.engine.context import require_model, working
from torchdhem.engine.space import Space
from torchdhem.errors import InfeasibleError
from torchdhem.models.base import LatentModel
from torchdhem.parameters.theta import Theta


class FeasibilityHooks:
    """The hooks that `keep_feasible` put on an optimizer. Also a context that removes them."""

    def __init__(self, optimizer: torch.optim.Optimizer, model: LatentModel) -> None:
        self._model = model
        with working(model):
            self._adopt()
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

    def _adopt(self) -> None:
        """Take what the model holds as the start, with its fixed entries set."""
        space = Space(self._model)
        theta = space.stored(space.read())
        violated = space.owners(~(space.slack(theta) > 0))
        if violated:
            raise InfeasibleError(
                f"the model is not feasible: it violates {', '.join(map(str, violated))}; "
                "initialize(model, data) moves it inside"
            )
        space.write(theta)
        self._space, self._before = space, theta

    def _before_step(
        self, optimizer: torch.optim.Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> tuple[tuple[Any, ...], dict[str, Any]]:
        with working(self._model):
            if not self._space.holds(self._before):  # the user has assigned, loaded or moved it
                self._adopt()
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
        for name in self._space.fixed:
            raw = self._space.slots[name].raw
            if raw.grad is not None:
                raw.grad = self._space.tangent(name, raw.grad, raw.detach())

    def _after_step(self, *_: Any) -> None:
        self._before = self._shorten()

    def _shorten(self) -> Theta:
        space = self._space
        with working(self._model):
            theta = space.stored(space.read())
            if not space.feasible(theta):
                old, new = space.flat(self._before), space.flat(theta)
                shorter = (space.from_flat(old.lerp(new, 0.5**i)) for i in range(1, 60))
                inside = filter(space.feasible, shorter)
                next(inside, None)  # one halving more than it takes leaves room before the boundary
                theta = next(inside, self._before)
            space.write(theta)
        return theta


def keep_feasible(optimizer: torch.optim.Optimizer, model: LatentModel) -> FeasibilityHooks:
    """Hook an optimizer so that its steps keep the model's constraints.

    A step that would leave the feasible set is shortened, and `Fixed` entries are held, also
    under momentum and weight decay. Parameters of other modules step as usual. Shortening alone
    sticks at a boundary, so train with a barrier (ξ > 0 in `loss`) to slide along it.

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
