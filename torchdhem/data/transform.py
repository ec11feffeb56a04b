"""Calling a user's encoder so that it gives the same rows on every pass."""

import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import nn
from torch.nn.modules.module import register_module_forward_pre_hook

from torchdhem.numerics import noted_autocast


class Transform:
    """A function of a batch, run without gradients, dropout or updates to batch-norm statistics.

    It keeps the autocast that the fit was called under.
    A function does not say which modules it uses, so its first call is watched to find them.
    """

    def __init__(self, fn: Callable[[Any], Any]) -> None:
        if not callable(fn):
            raise TypeError(f"transform must be a function of a batch; got {type(fn).__name__}")
        owner = getattr(fn, "__self__", fn)
        self._fn, self._watched = fn, isinstance(fn, nn.Module)
        self._modules = set(owner.modules()) if isinstance(owner, nn.Module) else set()

    @torch.no_grad()
    def __call__(self, batch: Any) -> Any:
        thread, paused = threading.get_ident(), list[nn.Module]()

        def pause(modules: set[nn.Module]) -> None:
            for module in modules:
                if module.training:
                    paused.append(module)
                    module.training = False

        def notice(module: nn.Module, _: Any) -> None:
            if not torch.compiler.is_compiling() and threading.get_ident() == thread:
                found = set() if module in self._modules else set(module.modules())
                self._modules |= found
                pause(found)

        hook = None if self._watched else register_module_forward_pre_hook(notice)
        try:
            pause(self._modules)
            with noted_autocast():
                return self._fn(batch)
        finally:
            self._watched = True
            if hook is not None:
                hook.remove()
            for module in paused:
                module.training = True
