"""A scheduler as a climb sees it: a user's own, or one with levels."""

import math

from torchdhem.homotopy import RULE_1, RULE_2, Change, Homotopy, Scheduler, is_at

_LEAST_XI = 1e-10  # for a user's path that began with a barrier, and is to keep the constraints


class Path:
    """Follows any `Scheduler`.

    Attributes:
        adaptive: whether its verdicts keep the likelihood from falling.
        has_barrier: whether it keeps inequality constraints.
        cap: the most steps at its end.
    """

    adaptive, stride = False, 1
    cap: int | None = None

    def __init__(self, scheduler: Scheduler) -> None:
        self.scheduler, self.judge = scheduler, scheduler.judge
        self.has_barrier = scheduler.xi > 0

    @property
    def r(self) -> float:
        r = 1.0 if is_at(r := float(self.scheduler.r), 1.0) else r
        if not 0 < r <= 1:
            raise ValueError(f"{type(self.scheduler).__name__}.r must be in (0, 1]; got {r}")
        return r

    @property
    def xi(self) -> float:
        if not 0 <= (xi := float(self.scheduler.xi)) < math.inf:
            raise ValueError(f"{type(self.scheduler).__name__}.xi must be at least 0; got {xi}")
        return xi or _LEAST_XI * self.has_barrier

    @property
    def at_end(self) -> bool:
        return bool(self.scheduler.at_end)

    @property
    def at_last_r(self) -> bool:
        return self.r == 1 or self.at_end

    @property
    def wants_calibration(self) -> bool:
        return hasattr(self.scheduler, "calibrate") and not getattr(
            self.scheduler, "calibrated", False
        )

    def next_r(self) -> float:
        """That of the E-step which judges this step's candidate, and begins the next."""
        return self.r

    def is_stuck(self, verdict: str | None) -> bool:
        """Whether a candidate was rejected for a temperature that can rise no further."""
        return False

    def update(self, change: Change, verdict: str | None, settled: bool, steps: int) -> int | None:
        """Move on after so many steps on a level. Returns those that count on the next, if any."""
        before, last = (self.r, self.xi), self.at_end
        self.scheduler.update(change, verdict, settled)
        return 0 if before != (self.r, self.xi) and (verdict is not None or not last) else None

    def note_jump(self, change: Change, verdict: str | None) -> None:
        self.scheduler.update(change, verdict, False)


class Levels(Path):
    """Follows a `Homotopy` through `advance` and `relax`, which subclasses may override.

    Args:
        level_steps: the most on a level before the last, unless the scheduler has a cap.
        strides: whether levels that achieve nothing are skipped, ever more at a time.
    """

    scheduler: Homotopy

    def __init__(self, scheduler: Homotopy, level_steps: float, strides: bool) -> None:
        self.scheduler, self.judge = scheduler, scheduler.judge
        self.adaptive, self.has_barrier = scheduler.adaptive, scheduler.has_barrier
        self.cap, self._strides = scheduler.steps_per_level, strides and scheduler.adaptive
        self._level_steps = self.cap or level_steps

    @property
    def at_last_r(self) -> bool:
        return is_at(self.r, self.scheduler.r_end)

    def is_stuck(self, verdict: str | None) -> bool:
        return verdict == RULE_1 and self.at_last_r

    def update(self, change: Change, verdict: str | None, settled: bool, steps: int) -> int | None:
        levels = self.scheduler.levels
        if verdict == RULE_2:
            self.scheduler.relax(change)
            return steps
        if self.at_end or not (settled or steps >= self._level_steps):
            return None
        if self._strides:
            self.stride = min(self.stride * 2 if steps <= 2 else max(self.stride // 2, 1), levels)
        self.scheduler.advance(min(self.stride, max(levels // 4, 1)))
        return 0

    def note_jump(self, change: Change, verdict: str | None) -> None:
        """A jump is exempt from the rules, and moves no level."""


def path_of(
    scheduler: Scheduler | Path, level_steps: float = math.inf, strides: bool = False
) -> Path:
    if isinstance(scheduler, Path):
        return scheduler
    if isinstance(scheduler, Homotopy):
        return Levels(scheduler, level_steps, strides)
    return Path(scheduler)
