"""The engine, one step at a time, for a loop of the user's own."""

import copy
import functools
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, Literal

from torchdhem.board.writer import check_log_dir
from torchdhem.constraints.base import NoBarrier
from torchdhem.engine import legacy  # noqa: F401
from torchdhem.engine.climb import Climb, Pace
from torchdhem.engine.context import open_source, open_space, require_model, share_model, working
from torchdhem.engine.log import StepLog
from torchdhem.engine.path import path_of
from torchdhem.engine.ranks import agreed_test, collective, require_same_options
from torchdhem.engine.renaming import Renaming
from torchdhem.engine.solver.mstep import MakeOptimizer, check_m_step
from torchdhem.engine.space import Space
from torchdhem.engine.step import Step
from torchdhem.engine.stopping import Creep, default_tol
from torchdhem.errors import FitWarning, number_in, one_of
from torchdhem.homotopy import Scheduler, as_scheduler
from torchdhem.models.base import LatentModel
from torchdhem.numerics import on_device
from torchdhem.parameters.theta import Theta

ConvergedWhen = Callable[[LatentModel, Step], bool]


class DHEM:
    """Dual-homotopy EM, one step at a time, from the parameters that the model holds.

    From θ₀, a step takes the tempered posterior Z, and looks for a candidate that raises BQ:

        Zᵢₖ = softmaxₖ(r · log p(xᵢ, k | θ₀))
        BQ(θ) = Σᵢ wᵢ Σₖ Zᵢₖ · log p(xᵢ, k | θ) + ξ · Σ log slack(θ)

    The scheduler accepts or rejects the candidate, and moves r and ξ. Every step is on all rows.

    An infeasible start is first moved inside the constraints that the scheduler keeps. Parameters
    that are edited between steps are noticed and taken as a new start at the present r and ξ. After
    an error or an interrupt the model holds the last accepted ones.

    Args:
        model: any `LatentModel`, which is changed in place. `initialize` gives it a start.
        data: N rows, in any form that `fit` takes, without labels.
        scheduler: "adaptive", "em", "daem", "barrier" or "dhem"; or any `Scheduler`,
            which is moved along in place.
        m_step: "auto" (the model's own, else L-BFGS), "lbfgs", or a function from parameters to
            a torch optimizer.
        accelerate: whether to try jumps at the last r. "auto" is on under the adaptive rules.
        sample_weight: (N,) frequency weights w.
        tol: the run is done when less than this is left to gain in log-likelihood per row; at 0 it
            never converges. The default is that of `fit`.
        chunk_size: rows worked on at once; by default what suits the device.
        process_group: a `torch.distributed` group, each of whose ranks passes its own shard.
        converged_when: a test of `(model, step)` that ends each level in place of `tol`.
        log_dir: a directory for TensorBoard, or a `SummaryWriter`. A copy or a pickle does not log.

    Attributes:
        model: the model that was passed.
        scheduler: the scheduler in use, with the present `r` and `xi`.

    Raises:
        ValueError: for bad data or options.
        TypeError: for a wrong kind of object.
        InfeasibleError: if nothing satisfies the constraints.

    Warns:
        FitWarning: if the scheduler ignores the model's inequalities.

    Examples:
        >>> import torchdhem as dh
        >>> model = dh.PoissonMixture(2).assign(rates=[5.0, 30.0])
        >>> em = dh.DHEM(model, [0, 1, 2, 1, 48, 50, 52, 50], dh.AdaptiveHomotopy(r_init=0.5))
        >>> while not em.done:
        ...     step = em.step()
        >>> em.status, step.r, [round(rate, 3) for rate in model.rates.tolist()]
        ('converged', 1.0, [1.0, 50.0])
    """

    @collective
    def __init__(
        self,
        model: LatentModel,
        data: Any,
        scheduler: Scheduler | str = "adaptive",
        m_step: str | MakeOptimizer = "auto",
        *,
        accelerate: bool | Literal["auto"] = "auto",
        sample_weight: Any = None,
        tol: float | None = None,
        chunk_size: int | None = None,
        process_group: Any = None,
        converged_when: ConvergedWhen | None = None,
        log_dir: Any = None,
    ) -> None:
        require_model(model)
        self.model, self.scheduler = model, as_scheduler(scheduler)
        check_options(m_step, accelerate, tol)
        check_log_dir(log_dir)
        self.accelerate = (
            path_of(self.scheduler).adaptive if accelerate == "auto" else bool(accelerate)
        )
        method = {"scheduler": self.scheduler, "m_step": m_step, "accelerate": self.accelerate}
        require_same_options(process_group, **method, tol=tol)
        self.converged_when, self._m_step = agreed_test(process_group, converged_when), m_step
        with working(model), Renaming(model, anew=False):
            self.source = open_source(model, data, sample_weight, chunk_size, process_group)
            space = self._new_space()
            self.tol = default_tol(space, self.source) if tol is None else float(tol)
            self._creep = Creep.of(space, self.source) if tol is None else None
            self._start(space)
        self._steps = 0
        self._log: StepLog | None = StepLog(log_dir, model, self.source.group)
        warn_of_ignored(model, self.scheduler)

    def _new_space(self) -> Space:
        return open_space(self.model, self.source)

    def _pace(self, space: Space) -> Pace:
        return Pace(
            self.tol,
            self.accelerate,
            settled=user_test(self.converged_when, space),
            creep=self._creep,
        )

    def _start(self, space: Space) -> None:
        pace = self._pace(space)
        self._climb = Climb.start(
            space, self.source, space.read(), self.scheduler, self._m_step, pace
        )
        space.write(self._climb.here.theta)

    @property
    def _edited(self) -> bool:
        return not self._climb.here.space.holds(self._climb.here.theta)

    @property
    def done(self) -> bool:
        """Whether the run has ended, and its parameters and constraints are as they were then."""
        return self._climb.ended and not self._edited

    @property
    def status(self) -> str | None:
        """None while running, and then as in `FitResult`. Unlike `fit`, it looks for no plateau."""
        here, (ending,) = self._climb.here, self._climb.endings
        if ending is None or self._edited:
            return None
        with working(self.model):
            return here.theta.derived(ending, lambda: self._climb.conclusion(ending))[0]

    def step(self) -> Step:
        """Make one candidate, accept or reject it, and move r and ξ as the scheduler says.

        Returns:
            What happened to the candidate. The model holds it only if it was accepted.
        """
        group = self.source.group
        with group.together(), working(self.model):
            if group.any(self._edited):
                share_model(self.model, group)
                self._start(self._new_space())
            climb = self._climb
            before, running = climb.here.log_likelihood, not climb.ended
            try:
                step = climb.advance().record()
            finally:
                climb.here.space.write(climb.here.theta)
            index, self._steps = self._steps, self._steps + 1
            if self._log is not None:
                self._log.write(
                    index, step, climb.here, self.scheduler, step.log_likelihood - before
                )
                if running and climb.ended:
                    self._log.write_details(index, climb.here, draw=True)
                self._log.flush()
        return step

    def state_dict(self) -> dict[str, Any]:
        """A copy of all that a run needs to go on, the model's parameters included."""
        state = self._climb.state_dict() | {"model": dict(self.model.state_dict())}
        state["steps"] = self._steps
        return copy.deepcopy(state | {"theta": None} if self._edited else state)

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from an earlier point, with the parameters that the model had there.

        Args:
            state: the `state_dict` of a run with the same model, data and options.
        """
        with self.source.group.together(), working(self.model):
            self.model.load_state_dict(state["model"])
            space = self._new_space()
            state = on_device(copy.deepcopy(dict(state)), self.source.home)
            options = self.scheduler, self._m_step, self._pace(space)
            self._climb = Climb.resume(space, self.source, state, *options)
        self._steps = state.get("steps", 0)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_climb": self.state_dict(), "_log": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state if "_climb" in state else _from_version_0_1(state), _log=None)
        vars(self).setdefault("_creep", None)
        self.load_state_dict(vars(self)["_climb"])


def _from_version_0_1(old: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a `DHEM` from those that its pickle had then."""
    vars(old["source"]).update(share=1.0, _sums={})
    kept = {
        name: old[name]
        for name in ("model", "scheduler", "accelerate", "tol", "converged_when", "source")
    }
    climb = {
        "model": old["model"].state_dict(),
        "pins": {name: entries.held for name, entries in old["space"].pins.items()},
        "scheduler": old["scheduler"].state_dict(),
        "m_step": old["_m_step"].state_dict(),
        "extrapolator": vars(old["_extrapolator"]),
        "level": vars(old["_level"]),
        "stride": old["_stride"],
        "status": old["status"],
    }
    return kept | {"_m_step": old["_m_step_choice"], "_climb": climb}


def user_test(test: ConvergedWhen | None, space: Space) -> Callable[[Theta, Step], bool] | None:
    """`converged_when` as a test of θ. It is asked of accepted steps only."""
    return test and functools.partial(_ask, test, space)


def _ask(test: ConvergedWhen, space: Space, theta: Theta, step: Step) -> bool:
    space.write(theta)
    return bool(test(space.owner, step))


def check_options(m_step: Any, accelerate: Any, tol: Any) -> None:
    """Refuse a bad option before any work is done."""
    check_m_step(m_step)
    one_of("accelerate", accelerate, ("auto", True, False))
    if tol is not None:
        number_in("tol", tol, 0, math.inf, "[)")


def warn_of_ignored(model: LatentModel, scheduler: Scheduler) -> None:
    ignored = [str(c) for c in model.all_constraints() if not isinstance(c, NoBarrier)]
    if ignored and not path_of(scheduler).has_barrier:
        warnings.warn(
            f"EM and DAEM ignore inequality constraints, so the result may violate "
            f"{', '.join(ignored)}; the schedulers 'adaptive', 'dhem' and 'barrier' keep them",
            FitWarning,
            stacklevel=4,
        )
