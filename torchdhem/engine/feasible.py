"""Keeping a user's own optimizer inside the feasible set."""

from collections.abc import Callable
from typing import Any

import torch
from torch.optim import Optimizer

from torchdhem.engine.context import require_model, working
from torchdhem.engine.solver.projection import Region, bring_inside
from torchdhem.errors import InfeasibleError
from torchdhem.models.base import LatentModel


class FeasibilityHooks:
    """The hooks that `keep_feasible` put on an optimizer. Also a context that removes them."""

    def __init__(self, optimizer: Optimizer, model: LatentModel) -> None:
        self._optimizer, self._model = optimizer, model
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
        """Take what the model holds as the start, once it is on its equalities."""
        require_model(self._model)
        with working(self._model):
            region = Region(self._model)
            given = region.read()
            region.hold()
            if violated := region.violated():
                region.write(given)
                raise InfeasibleError(
                    f"the model is not feasible: it violates {', '.join(map(str, violated))}; "
                    "initialize(model, data) moves it inside"
                )
        self._region, self._before = region, region.read()

    def _before_step(
        self, optimizer: Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> tuple[tuple[Any, ...], dict[str, Any]]:
        if not self._region.holds(self._before):  # the user has assigned, loaded or moved it
            self._adopt()
        self._project_gradients()
        args = (args[0], *(self._guarded(closure) for closure in args[1:]))
        return args, {k: self._guarded(v) if k == "closure" else v for k, v in kwargs.items()}

    def _guarded(self, closure: Callable[[], Any] | None) -> Callable[[], Any] | None:
        """An optimizer such as L-BFGS evaluates trial points, and those must be feasible too."""
        if closure is None:
            return None

        def guarded() -> Any:
            self._correct()
            loss = closure()
            self._project_gradients()
            return loss

        return guarded

    def _project_gradients(self) -> None:
        if self._region.equalities is None:
            return
        slots = self._region.slots
        given = {name: raw.grad for name, (raw, _) in slots.items() if raw.grad is not None}
        with working(self._model):
            for name, gradient in self._region.tangent(given).items():
                slots[name].raw.grad = gradient

    def _after_step(self, *_: Any) -> None:
        self._correct()
        self._before = self._region.read()

    @torch.no_grad()
    def _correct(self) -> None:
        region = self._region
        if not region.holds(self._before):  # a step that was skipped changes nothing
            with working(self._model):
                region.hold()
                if region.violated():
                    bring_inside(region, self._before, self._optimizer)


def keep_feasible(optimizer: Optimizer, model: LatentModel) -> FeasibilityHooks:
    """Hook an optimizer so that its steps keep the model's constraints.

    A step that would leave the feasible set is projected to just inside it, so parameters slide
    along a boundary, and those that no violated constraint involves step as usual. `Fixed`, `Tied`
    and `Equality` are held, also under momentum and weight decay.

    Args:
        optimizer: a torch optimizer, or a wrapper of one from Accelerate or Lightning.
        model: the model itself, without a wrapper such as `DistributedDataParallel`.

    Returns:
        A handle whose `remove()` takes the hooks off, as does the end of a `with` block on it.

    Raises:
        TypeError: for something other than a torch optimizer and a `LatentModel`.
        ValueError: for a model that FSDP has sharded.
        InfeasibleError: if the model does not start feasible; `initialize` moves it inside.
            The optimizer's `step` raises it too, if the model has since been edited to lie outside.

    Examples:
        The counts pull the rate toward 1, and the bound stops it just above 2:

        >>> import torch, torchdhem as dh
        >>> model = dh.PoissonMixture(1, [dh.constraints.GreaterThan("rates", 2.0)])
        >>> optimizer = torch.optim.SGD(model.assign(rates=[3.0]).parameters(), lr=0.1)
        >>> with dh.keep_feasible(optimizer, model):
        ...     for _ in range(10):
        ...         optimizer.zero_grad()
        ...         model.loss([0, 1, 2]).backward()
        ...         optimizer.step()
        >>> round(model.rates.item(), 1), model.rates.item() > 2
        (2.0, True)
    """
    while isinstance(inner := getattr(optimizer, "optimizer", None), Optimizer):
        optimizer = inner
    if not isinstance(optimizer, Optimizer):
        raise TypeError(f"optimizer must be a torch optimizer; got {type(optimizer).__name__}")
    return FeasibilityHooks(optimizer, model)
