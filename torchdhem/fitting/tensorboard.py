"""Logging a run to TensorBoard, which stores float32: hence gains and logarithms."""

import math
import os
import re
import textwrap
import time
from typing import Any

import numpy as np

from torchdhem.engine.space import least
from torchdhem.engine.step import Step
from torchdhem.fitting.job import Job
from torchdhem.fitting.loop import Monitor
from torchdhem.fitting.run import Run
from torchdhem.fitting.validation import Validation
from torchdhem.homotopy import RULE_1, RULE_2
from torchdhem.parameters.theta import Theta
from torchdhem.result import FitResult
from torchdhem.search.search import Lead

_FLUSH_SECONDS = 1.0
_FEW = 16  # entries of a parameter that get a curve each; more make a histogram
_MOST_CONSTRAINTS = 8  # constraints that get a chart each; more share one
_SLACKS = "log10 of each slack: a constraint binds if this falls by several units as ξ falls"
# Curves on one chart share a colour and get their markers in no fixed order. So a rule has only its
# term as a curve, with shading from there to the bound: three tags are (curve, lower, upper).
_KL, _BARRIER, _BOUND = "rules/delta_kl", "rules/barrier_term", "rules/kl_bound"
_CHARTS = {
    "Log-likelihood per row": ["likelihood/per_row"],
    "Inverse temperature r": ["homotopy/r"],
    "Barrier weight, log10 ξ": ["homotopy/log10_xi"],
    "1 = rejected: a jump, or a fall in likelihood": ["rejected/other"],
    "1 = rejected by rule 1, which raises r": ["rejected/rule_1"],
    "1 = rejected by rule 2, which lowers ξ": ["rejected/rule_2"],
    "Rule 1 holds if ΔD_KL is above the shade": [_KL, _BOUND, _KL],
    "Rule 2 holds if ξ|ΔB| is below the shade": [_BARRIER, _BARRIER, _BOUND],
}


def check_log_dir(log_dir: Any) -> None:
    if not (log_dir is None or isinstance(log_dir, str | os.PathLike) or _is_writer(log_dir)):
        raise TypeError(f"log_dir must be a path or a SummaryWriter; got {log_dir!r}")


def _chart(tags: list[str]) -> list[Any]:
    return ["Margin", tags] if len(tags) == 3 else ["Multiline", [f"^{tag}$" for tag in tags]]


def _is_writer(log_dir: Any) -> bool:
    return hasattr(log_dir, "add_scalar")


class Logger(Monitor):
    """Logs each step of the history under its place there, and those of the search under theirs.

    Every rank has one, since all score the held-out rows, but only the first has a writer.
    """

    def __init__(self, log_dir: Any, job: Job, held_out: Validation | None, resumed: bool) -> None:
        self._job, self._held_out, self._owned = job, held_out, not _is_writer(log_dir)
        self._step = self._parameters_due = len(job.run.history) if job.run else 0
        self._before = job.run.climb.here.log_likelihood if job.run else math.nan
        self._leads, self._logged, self._rows = (
            0,
            -1,
            job.run and job.run.climb.here.source.survey.rows,
        )
        self._began, self._flush_due = time.monotonic(), 0.0
        self._names = [re.sub(r"[^\w.]+", "_", str(c)).strip("_") for c in job.space.inequalities]
        self._writer: Any = job.source.group.on_first(lambda: self._open(log_dir, resumed))

    def _open(self, log_dir: Any, resumed: bool) -> Any:
        writer = log_dir
        if self._owned:
            from torch.utils.tensorboard import SummaryWriter

            # Steps that a killed run logged after its last checkpoint are made again.
            purge = self._step if resumed else None
            writer = SummaryWriter(os.fspath(log_dir), purge_step=purge, max_queue=1000)
        writer.add_custom_scalars(self._layout())
        return writer

    def _layout(self) -> dict[str, Any]:
        pairs = zip(self._job.space.inequalities, self._names, strict=True)
        slacks = {str(constraint): [f"log10_slack/{name}"] for constraint, name in pairs}
        if len(slacks) > _MOST_CONSTRAINTS:
            slacks = {"All constraints": ["log10_slack/.*"]}
        whole = {"Rows in a step": ["data/rows"], "Seconds so far": ["time/seconds"]}
        if self._job.search is not None:
            whole["Search: the leader's log-likelihood per row"] = ["search/best_per_row"]
        if self._held_out is not None:
            whole["Held-out log-likelihood per row"] = ["likelihood/validation_per_row"]
        groups = {"Dual-homotopy EM": _CHARTS, _SLACKS: slacks, "The whole fit": whole}
        return {
            group: {name: _chart(tags) for name, tags in charts.items()}
            for group, charts in groups.items()
            if charts
        }

    def see(self, event: Lead | Step) -> None:
        run = self._job.run
        if isinstance(event, Step) and run is not None:
            self._write(self._scalars(run, event), self._step)
            if self._step >= self._parameters_due:  # ever more rarely, since they cost the most
                self._log_parameters(run.theta, self._step)
                self._parameters_due = self._step + 1 + min(self._step // 4, 50)
            self._step, self._before, self._rows = self._step + 1, event.log_likelihood, event.rows
        elif isinstance(event, Lead) and run is None:
            scalars = {"search/best_per_row": event.per_row, "search/candidates": event.candidates}
            self._write(scalars, self._leads)
            self._leads += 1
        if time.monotonic() >= self._flush_due:
            self.flush()

    def _scalars(self, run: Run, step: Step) -> dict[str, float]:
        here = run.climb.here
        before = self._before if step.rows == self._rows else run.first_log_likelihood
        scalars = {
            "likelihood/per_row": step.log_likelihood / here.n,
            "likelihood/gain": step.log_likelihood - before,
            "homotopy/r": step.r,
            "homotopy/log10_xi": _log10(step.xi),
            "rules/accepted": float(step.accepted),
            "constraints/min_slack": step.min_slack,
            "rejected/rule_1": float(step.reason == RULE_1),
            "rejected/rule_2": float(step.reason == RULE_2),
            "rejected/other": float(step.reason not in (None, RULE_1, RULE_2)),
            "data/rows": here.source.survey.rows,
            "time/seconds": time.monotonic() - self._began,
        }
        rules = {
            _KL: step.delta_kl,
            _BOUND: getattr(run.climb.path, "eta", 0.1) * max(step.kl, 0),
            _BARRIER: step.xi * abs(step.delta_barrier),
        }
        if all(map(math.isfinite, rules.values())):  # a shaded chart needs all at the same steps
            scalars |= rules
        slacks = run.space.by_constraint(run.space.slack(here.theta))
        for name, (_, slack) in zip(self._names, slacks, strict=False):
            tag = f"log10_slack/{name}"
            scalars[tag] = min(_log10(least(slack)), scalars.get(tag, math.inf))
        return scalars

    def _write(self, scalars: dict[str, float], index: int) -> None:
        finite = {tag: value for tag, value in scalars.items() if math.isfinite(value)}
        if self._writer is None:
            return
        if self._owned:  # one event for all costs a fraction of one for each
            from tensorboard.compat.proto.summary_pb2 import Summary

            values = [{"tag": tag, "simple_value": value} for tag, value in finite.items()]
            self._writer.file_writer.add_summary(Summary(value=values), index)
            return
        for tag, value in finite.items():
            self._writer.add_scalar(tag, value, index)

    def _log_parameters(self, theta: Theta, index: int, validation: float | None = None) -> None:
        self._logged, scalars = index, {}
        if self._held_out is not None:
            total = self._held_out.log_likelihood(theta) if validation is None else validation
            scalars["likelihood/validation_per_row"] = total / self._held_out.weight
        for name, value in theta.items() if self._writer else ():
            values = value.numpy(force=True).astype(np.float64)
            if values.size > _FEW:
                self._writer.add_histogram(f"parameters/{name}/all", values, index, bins=30)
                continue
            for position in np.ndindex(values.shape):
                entry = "_".join(map(str, position)) or "value"
                scalars[f"parameters/{name}/{entry}"] = float(values[position])
        self._write(scalars, index)

    def finish(self, result: FitResult) -> None:
        last = max(self._step - 1, 0)
        if self._logged != last:
            self._log_parameters(Theta(result._estimates), last, result.validation_log_likelihood)
        if self._writer is not None:
            self._writer.add_text("summary", textwrap.indent(result.summary(), "    "), last)

    def flush(self) -> None:
        self._flush_due = time.monotonic() + _FLUSH_SECONDS
        if self._writer is not None:
            self._writer.flush()

    def close(self) -> None:
        if self._writer is not None:
            (self._writer.close if self._owned else self._writer.flush)()


def _log10(value: float) -> float:
    return math.log10(value) if value > 0 else -math.inf
