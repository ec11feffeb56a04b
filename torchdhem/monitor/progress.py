"""The progress bar."""

import sys
import time
from typing import Any, Literal, Self

from torchdhem.engine.step import Step

_LONG = 2.0  # seconds after which a fit counts as long


class Progress:
    """A callback that counts steps. With "auto", only on a terminal or in a notebook, once long."""

    def __init__(self, show: bool | Literal["auto"]) -> None:
        watched = getattr(sys.stderr, "isatty", bool)() or "ipykernel" in sys.modules
        self._wanted = watched if show == "auto" else show
        self._due = time.monotonic() + (_LONG if show == "auto" else 0)
        self._steps = 0
        self._bar: Any = None

    def __call__(self, model: Any, step: Step) -> None:
        self._steps += 1
        if not self._wanted or time.monotonic() < self._due:
            return
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(desc="fit", unit=" steps", initial=self._steps - 1)
        text = f"log-likelihood {step.log_likelihood:.3f}, r {step.r:.3f}, xi {step.xi:.1e}"
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
