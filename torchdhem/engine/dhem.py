"""The iteration: E-step, M-step, judgement, and a move along the path."""

import copy
import dataclasses
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, Literal

from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchdhem.constraints import Fixed
from torchdhem.engine.acceleration import Extrapolator
from torchdhem.engine.context import open_source, require_model, undone_on_error, working
from torchdhem.engine.diagnostics import gradient_ratio
from torchdhem.engine.estep import expect, refuse_impossible
from torchdhem.engine.interior import make_startable
from torchdhem.engine.judgement import COLLAPSE, try_candidate
from torchdhem.engine.mstep import MakeOptimizer, check_m_step, choose_m_step, maximise
from torchdhem.engine.space import Space, least
from torchdhem.engine.step import Step
from torchdhem.engine.stopping import DEFAULT_TOL, LEVEL_STEPS, LEVEL_TOL, Level
from torchdhem.errors import FitWarning, number_in, one_of
from torchdhem.homotopy import LIKELIHOOD, RULE_1, RULE_2, Change, Homotopy, as_scheduler
from torchdhem.models.base import LatentModel
from torchdhem.parameters.module import Values


class DHEM:
    """Dual-homotopy EM, one step at a time, from the parameters that the model holds.

    An infeasible start is first moved inside. Parameters that are edited between steps are
    noticed and taken as a new start at the present r and ξ. After an error or an interrupt the
    model holds the last accepted ones. The arguments and errors are those of `fit`, except that a
    scheduler object is moved along in place.

    Attributes:
        status: None while running, and then as in `FitResult`.

    >>> from torchdhem import PoissonMixture
    >>> model = PoissonMixture(1)
    >>> em = DHEM(model, [2, 3, 7], "em")
    >>> while not em.done:
    ...     step = em.step()
    >>> round(model.rates.item(), 6)
    4.0
    """

    def __init__(
        self,
        model: LatentModel,
        data: Any,
        scheduler: Homotopy | str = "adaptive",
        m_step: str | MakeOptimizer = "auto",
        *,
        accelerate: bool | Literal["auto"] = "auto",
        sample_weight: Any = None,
        tol: float | None = None,
        chunk_size: int | None = None,
        process_group: Any = None,
        converged_when: Callable[[LatentModel, Step], bool] | None = None,
    ) -> None:
        require_model(model)
        self.model, self.scheduler = model, as_scheduler(scheduler)
        check_options(m_step, accelerate, tol)
        self.accelerate = self.scheduler.adaptive if accelerate == "auto" else bool(accelerate)
        self.tol = DEFAULT_TOL if tol is None else float(tol)
        self.converged_when, self._m_step_choice = converged_when, m_step
        self._stride = 1
        with working(model), undone_on_error(model):
            self.source = open_source(model, data, sample_weight, chunk_size, process_group)
            self._start()
        self._large = not self.source.survey.sample.complete
        if self.source is not data:  # whoever opened the source speaks to the user
            warn_of_ignored(model, self.scheduler)

    def _start(self) -> None:
        self.space = Space(self.model)
        self._m_step = choose_m_step(self._m_step_choice, self.space, self.scheduler.adaptive)
        self._level, self._extrapolator = Level(), Extrapolator()
        self.status: str | None = None
        make_startable(self.space, self.scheduler.has_barrier)
        self._expect()
        self.origin = self.expectation.position.raw
        if not self.scheduler.calibrated:
            self.scheduler.calibrate(gradient_ratio(self.expectation))
            self.space.restore(self.expectation.position.raw)

    def _expect(self) -> None:
        expectation = expect(self.space, self.source, self.scheduler.r)
        if not math.isfinite(expectation.log_likelihood):
            refuse_impossible(expectation)
        self.expectation = expectation

    @property
    def done(self) -> bool:
        """Whether the run has ended, and the parameters have not been edited since."""
        return self.status is not None and self.space.holds(self.expectation.position.raw)

    def step(self) -> Step:
        """Make one candidate, accept or reject it, and move r and ξ as the scheduler says."""
        with working(self.model):
            if not self.space.holds(self.expectation.position.raw):
                with undone_on_error(self.model):
                    self._start()
            try:
                return self._extrapolate() or self._em_step()
            except BaseException:
                self.space.restore(self.expectation.position.raw)
                raise

    def _em_step(self) -> Step:
        scheduler, here = self.scheduler, self.expectation.at(self.scheduler.r)
        xi, last = scheduler.xi, scheduler.at_end
        tolerance = here.n * (self.tol if last else max(self.tol, LEVEL_TOL))
        if self.accelerate and not self._extrapolator.trail:
            self._extrapolator.visit(self.space.flat())
        self.expectation = here
        candidate = maximise(self._m_step, here, xi, 0.01 * tolerance)
        judge, level = scheduler.judge, self._level
        doubtful = self._large and scheduler.adaptive and level.steps == 0  # many fail at once
        step, self.expectation = try_candidate(here, candidate, xi, judge, doubtful=doubtful)

        level.steps += 1
        if step.accepted:
            faint = here.r == 1 and step.delta_bq <= here.noise
            level.record(step.delta_bq, step.log_likelihood, faint)
            if self.accelerate:
                self._extrapolator.visit(self.space.flat())
        if step.reason == COLLAPSE:
            self.status = "collapsed"
        elif step.reason == RULE_1 and scheduler.r == scheduler.r_end:
            self.status = "rule_1"
        elif step.reason == RULE_2:
            self._level, self._extrapolator.trail = Level(steps=level.steps), []
        else:
            self._move_on(step, last, tolerance)
        return step

    def _move_on(self, step: Step, last: bool, tolerance: float) -> None:
        """Go to the next level, or end the run, if this level is over."""
        level, cap = self._level, self.scheduler.steps_per_level
        resolution = self.expectation.resolution
        if not step.accepted:
            settled = not last or self.tol > 0
        elif self.converged_when is not None:
            settled = bool(self.converged_when(self.model, step))
        elif last:
            settled = self.tol > 0 and level.converged(tolerance, resolution)
        else:
            settled = step.delta_bq <= max(tolerance, resolution)
            cap = cap or LEVEL_STEPS
        if not settled and (cap is None or level.steps < cap):
            return
        if last:
            self.status = "converged" if settled else "max_steps"
            return
        # Where passes are dear, levels that achieve nothing are skipped in ever longer strides.
        if self.scheduler.adaptive and (self.accelerate or self._large):
            self._stride = self._stride * 2 if level.steps <= 2 else max(self._stride // 2, 1)
        self.scheduler.advance(min(self._stride, max(self.scheduler.levels // 4, 1)))
        self._stride = min(self._stride, self.scheduler.levels)
        self._level, self._extrapolator.trail = Level(), []

    def _extrapolate(self) -> Step | None:
        scheduler = self.scheduler
        if not (self.accelerate and scheduler.r == scheduler.r_end):
            return None
        for proposal in self._extrapolator.proposals():
            self.space.write_flat(proposal)
            step = self._jump()
            if step is not None:
                self._extrapolator.report(self.space.flat() if step.accepted else None)
                return step
        return None

    def jump_to(self, values: Values) -> Step | None:
        """Offer other natural parameters as a jump, and go on if it is kept. None if infeasible."""
        with working(self.model):
            try:
                self.space.write(values)
                step = self._jump()
            finally:
                self.space.restore(self.expectation.position.raw)
        if step is not None and step.accepted:
            self.status, self._level, self._extrapolator = None, Level(), Extrapolator()
        return step

    def _jump(self) -> Step | None:
        """Judge what the model holds as a jump, unless it is infeasible."""
        here, xi = self.expectation, self.scheduler.xi
        self.space.settle(walls=xi > 0)
        candidate = self.space.position()
        if not (self.space.is_sound() and (xi == 0 or least(candidate.slack) > 0)):
            self.space.restore(here.position.raw)
            return None

        def judge(change: Change) -> str | None:
            barrier = 0 if self.scheduler.adaptive else xi * change.delta_barrier
            return None if min(change.delta_l, change.delta_l + barrier) > 0 else LIKELIHOOD

        step, self.expectation = try_candidate(here, candidate, xi, judge, accelerated=True)
        self._level.record_jump(step.log_likelihood - here.log_likelihood)
        return step

    def state_dict(self) -> dict[str, Any]:
        """A copy of all that a run needs to go on, the model's parameters included."""
        state = {
            "model": dict(self.model.state_dict()),
            "pins": {name: pin.held for name, pin in self.space.pins.items()},
            "scheduler": self.scheduler.state_dict(),
            "m_step": self._m_step.state_dict(),
            "extrapolator": self._extrapolator.state_dict(),
            "level": dataclasses.asdict(self._level),
            "origin": self.origin,
            "stride": self._stride,
            "status": self.status,
        }
        return copy.deepcopy(state)

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from a `state_dict` of a run with the same model, data and options."""
        state = tree_map_only(Tensor, lambda t: t.to(self.model.device), copy.deepcopy(dict(state)))
        with working(self.model), undone_on_error(self.model):
            self.model.load_state_dict(state["model"])
            for name, held in state["pins"].items():
                self.space.pins[name] = self.space.pins[name]._replace(held=held)
            self.scheduler.load_state_dict(state["scheduler"])
            self._m_step.load_state_dict(state["m_step"])
            self._extrapolator.load_state_dict(state["extrapolator"])
            self._level, self._stride = Level(**state["level"]), state["stride"]
            self.status, self.origin = state["status"], state["origin"]
            self._expect()


def check_options(m_step: Any, accelerate: Any, tol: Any) -> None:
    """Refuse a bad option before any work is done."""
    check_m_step(m_step)
    one_of("accelerate", accelerate, ("auto", True, False))
    if tol is not None:
        number_in("tol", tol, 0, math.inf, "[)")


def warn_of_ignored(model: LatentModel, scheduler: Homotopy) -> None:
    ignored = [str(c) for c in model.all_constraints() if not isinstance(c, Fixed)]
    if ignored and not scheduler.has_barrier:
        warnings.warn(
            f"EM and DAEM ignore inequality constraints, so the result may violate "
            f"{', '.join(ignored)}; the schedulers 'adaptive', 'dhem' and 'barrier' keep them",
            FitWarning,
            stacklevel=3,
        )
