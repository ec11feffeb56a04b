"""Stepwise EM (Cappé and Moulines, 2009) with annealing and the barrier, for streams."""

import copy
import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, cast

import torch
from torch import Tensor

from torchdhem.board.writer import check_log_dir
from torchdhem.constraints.sizes import SizeBounds
from torchdhem.data.group import Group
from torchdhem.data.names import Names
from torchdhem.data.reader import loader_item
from torchdhem.data.source import Source
from torchdhem.engine.context import open_space, require_model, share_model, survey_source, working
from torchdhem.engine.dhem import warn_of_ignored
from torchdhem.engine.estep import Summarised, expect_finite, log_joints_at
from torchdhem.engine.log import RULES, SEARCH, VALIDATION, StepLog
from torchdhem.engine.passes.sizes import carry
from torchdhem.engine.path import path_of
from torchdhem.engine.ranks import collective, require_same_options
from torchdhem.engine.renaming import Renaming
from torchdhem.engine.solver.entry import make_startable
from torchdhem.engine.solver.mstep import OwnStep
from torchdhem.engine.solver.optimality import gradient_ratio
from torchdhem.engine.space import Space
from torchdhem.engine.step import Step, step
from torchdhem.errors import number_in, whole_number
from torchdhem.homotopy import FixedHomotopy, Homotopy, as_scheduler
from torchdhem.models.base import LatentModel, has_statistics
from torchdhem.models.closed_form import ClosedFormModel
from torchdhem.models.offsets import kept_offsets
from torchdhem.models.parts import Statistics
from torchdhem.numerics import on_device
from torchdhem.ownership import ours
from torchdhem.parameters.theta import Theta
from torchdhem.search.start import assigned_parameters, quick_start

_LEAST_MEASURED = 16  # rows, from which a batch can give the columns' units
_ROWS_A_PARAMETER = 10  # the least memory, which keeps an M-step from fitting noise
_EARLY_POWER, _LAST_MEMORY = 0.2, 1 / 8  # its growth at first; its share of the rows after an epoch
_REMEASURE = 32  # batches after which the model measures the data afresh, since they may drift


class OnlineDHEM:
    """EM on running statistics, one batch at a time. It has no monotonicity guarantee.

    The sufficient statistics of each batch of n rows are blended into statistics s that stand for
    `n_total` rows, and the M-step maximises Q_r + ξB on those:

        s ← (1 − γ) · s + γ · (n_total / n) · s_batch

    A model that still has its constructor's values takes a quick start from the first batch. No
    M-step is made until the rows seen reach twice the number of free parameters, or `n_total`.
    The model may be edited, or moved to another device, between steps.

    Args:
        model: one with sufficient statistics: any `ClosedFormModel`. It is changed in place.
        n_total: the rows that the statistics stand for. It weighs the data against the barrier,
            and is the longest memory, so that an endless stream is still followed.
        scheduler: a `FixedHomotopy` or the name of one ("em", "daem", "barrier" or "dhem"). It is
            moved in place, a level with each batch or with each `steps_per_level` batches. The
            default goes from r = 0.9 to 1 in 20 levels.
        rate: a constant γ in (0, 1], for data that drift. By default γ falls slowly at first, and
            reaches the batch's share of `n_total` once twice that many rows have been seen.
            Either way, γ is at least the batch's share of the rows seen so far.
        seed: decides the quick start.
        log_dir: a directory for TensorBoard, or a `SummaryWriter`. A copy or a pickle does not log.
        process_group: a `torch.distributed` group. Its ranks call `step` together, each with its
            own part of the batch, and keep one model: at first that of rank 0.

    Attributes:
        model: the model that was passed.
        scheduler: the scheduler in use, with the present `r` and `xi`.

    Raises:
        TypeError: for a model without sufficient statistics; use `loss` and `keep_feasible`.
        ValueError: for an option out of range, or an adaptive scheduler, whose rules need all rows.

    Warns:
        FitWarning: if the scheduler ignores the model's inequalities.

    Examples:
        >>> import torch, torchdhem as dh
        >>> truth = dh.PoissonMixture(2).assign(rates=[2.0, 12.0])
        >>> counts = truth.sample(2000, torch.Generator().manual_seed(0))
        >>> online = dh.OnlineDHEM(dh.PoissonMixture(2), n_total=2000)
        >>> for batch in counts.split(100):
        ...     step = online.step(batch)
        >>> step.r, sorted(online.model.rates.round().tolist())
        (1.0, [2.0, 12.0])
    """

    @collective
    def __init__(
        self,
        model: LatentModel,
        n_total: float,
        scheduler: Homotopy | str | None = None,
        *,
        rate: float | None = None,
        seed: int = 0,
        log_dir: Any = None,
        process_group: Any = None,
    ) -> None:
        require_model(model)
        if not (isinstance(model, ClosedFormModel) and has_statistics(model)):
            raise TypeError(
                f"OnlineDHEM needs sufficient statistics, and {type(model).__name__} has none; "
                "train it on a stream with model.loss and keep_feasible"
            )
        self.model, self.n_total = model, number_in("n_total", n_total, 0, math.inf)
        default = FixedHomotopy(r_init=0.9, levels=20, tau=0.01)
        chosen = default if scheduler is None else as_scheduler(scheduler)
        if not isinstance(chosen, Homotopy):
            raise TypeError(f"OnlineDHEM needs a FixedHomotopy, or a subclass; got {chosen!r}")
        self.scheduler = chosen
        if self.scheduler.adaptive:
            raise ValueError("the adaptive rules need all rows; give OnlineDHEM a FixedHomotopy")
        self.rate = None if rate is None else number_in("rate", rate, 0, 1, "(]")
        self._seed = whole_number("seed", seed, least=0)
        require_same_options(process_group, n_total=n_total, scheduler=self.scheduler, rate=rate)
        self._statistics: Statistics | None = None
        self._batches, self._seen = 0, 0.0
        self._last: tuple[Space, Theta] | None = None
        self._m_step, self._process_group = OwnStep(), process_group
        check_log_dir(log_dir)
        unused = {SEARCH, VALIDATION, *RULES}
        self._log: StepLog | None = StepLog(log_dir, model, Group(process_group), unused)
        warn_of_ignored(model, self.scheduler)

    def step(self, batch: Any) -> Step:
        """Learn from one batch.

        Args:
            batch: n rows in memory, as a tensor, array or table, or a tuple or dict of fields.
                A field "sample_weight" is (n,) frequency weights.

        Returns:
            The step, whose likelihood and divergences are those of this batch's rows.

        Raises:
            ValueError: for bad data, or a first batch with too few rows for a quick start. The
                model and the statistics are then unchanged.
            InfeasibleError: if nothing satisfies the constraints.
        """
        model, path, index = self.model, self.scheduler, self._batches
        training = model.training
        with Group(self._process_group).together(), working(model), Renaming(model, anew=False):
            source = survey_source(model, loader_item(batch), 1, process_group=self._process_group)
            space, theta = self._ready(source)
            if space.sizes is not None:
                theta.held_offsets = self._offsets(space, source, theta, training)
            here = cast(Summarised, expect_finite(space, source, theta, path.r))
            running = here.with_statistics(self._blend(here), self.n_total)
            if not path.calibrated:
                path.calibrate(gradient_ratio(running))
            if self._seen + here.n >= min(2 * self._free, self.n_total):
                theta = self._m_step(running, path.xi, 1e-9 * self.n_total)
            outcome = step(here, path_of(path), lambda *_: theta, next_r=1.0)
            space.write(outcome.here.theta)
            self._statistics, self._last = running.statistics, (space, outcome.here.theta)
            self._batches, self._seen, record = index + 1, self._seen + here.n, outcome.record()
            if self._batches % (path.steps_per_level or 1) == 0:
                path.advance()
            if self._log is not None:
                gain = record.log_likelihood - here.log_likelihood
                self._log.write(index, record, outcome.here, path, gain)
                self._log.flush()
        return record

    def _ready(self, source: Source) -> tuple[Space, Theta]:
        """The model's θ, as a feasible start if this is the first step or it was edited."""
        due = self._batches % _REMEASURE == 0 and source.survey.rows >= _LEAST_MEASURED
        last = self._last
        if not all(source.group.gather(lambda: last is not None and last[0].holds(last[1]))):
            share_model(self.model, source.group)
            self._m_step = OwnStep()  # what it remembers is of other values, or another device
        elif last is not None and not due:
            last[0].attach(source)
            return last
        space = open_space(self.model, source)
        theta, constrained = space.read(), self.scheduler.has_barrier
        if self._batches == 0 and not assigned_parameters(space):
            least_rows = ours(self.model).layout().least_rows
            if source.survey.rows < least_rows:
                raise ValueError(
                    f"a start needs at least {least_rows} rows, and the first batch has "
                    f"{source.survey.rows}; call initialize(model, data) first"
                )
            theta = quick_start(space, source, self._seed, constrained)
        self._free = space.degrees_of_freedom
        return space, make_startable(space, theta, constrained)

    def _offsets(
        self, space: Space, source: Source, theta: Theta, training: bool
    ) -> tuple[Tensor, Tensor]:
        """Those of `ClusterSizes` for this batch, and for the model to keep."""
        bounds, held = cast(SizeBounds, space.sizes), kept_offsets(self.model)
        offsets = (
            torch.zeros_like(bounds.low) if held is None else held.to("cpu", copy=True).double()
        )
        if not training:
            return offsets, offsets
        return carry(bounds, log_joints_at(space, source, theta), offsets, self.scheduler.r)

    def _blend(self, here: Summarised) -> Statistics:
        seen = self._seen + here.n
        gamma = min(max(self.rate or here.n / self._memory(seen, here.n), here.n / seen), 1)
        new = here.statistics
        old = on_device(self._statistics or new, here.theta.device)  # the model may have moved
        return here.space.closed_form.blend(old, new, 1 - gamma, gamma * self.n_total / here.n)

    def _memory(self, seen: float, rows: float) -> float:
        """In rows. It is short while EM must still travel, and then long, to average out noise."""
        unit = max(rows, _ROWS_A_PARAMETER * self._free)
        early, late = (
            unit * (seen / unit) ** _EARLY_POWER,
            _LAST_MEMORY * seen * (seen / self.n_total) ** 2,
        )
        return min(max(early, late), self.n_total)

    def state_dict(self) -> dict[str, Any]:
        """A copy of all that a stream needs to go on, the model's parameters included."""
        state = {"model": dict(self.model.state_dict()), "scheduler": self.scheduler.state_dict()}
        running = {"statistics": self._statistics, "batches": self._batches, "seen": self._seen}
        return copy.deepcopy(state | running | {"names": asdict(ours(self.model)._table_names)})

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from an earlier point, with the parameters that the model had there.

        Args:
            state: the `state_dict` of a stream with the same model and options.
        """
        state = copy.deepcopy(dict(state))
        self.model.load_state_dict(state["model"])
        if "names" in state:  # without which answers in words would get other codes
            ours(self.model)._table_names = Names(**state["names"])
        self.scheduler.load_state_dict(state["scheduler"])
        self._statistics, self._last = state["statistics"], None
        self._batches, self._seen = state["batches"], state["seen"]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": None, "_log": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        kept = {name: value for name, value in state.items() if name not in ("_space", "_held")}
        absent = {"_last": None, "_log": None, "_process_group": None}  # from a pickle of 0.1
        vars(self).update(absent | kept, _m_step=OwnStep())
