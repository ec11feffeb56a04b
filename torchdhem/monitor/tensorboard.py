"""Logging a run to TensorBoard, which stores float32: hence gains and logarithms."""

import math
import os
import re
import textwrap
from typing import Any, Self

import numpy as np

from torchdhem.engine.dhem import DHEM
from torchdhem.engine.space import least
from torchdhem.engine.step import Step
from torchdhem.homotopy import RULE_1, RULE_2
from torchdhem.models.base import LatentModel

_FEW = 16  # entries of a parameter that get a curve each; more make a histogram
_MOST_WALLS = 8  # constraints that get a chart each; more share one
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


class Logger:
    """A callback that logs every step, numbered by its place in the history."""

    def __init__(self, log_dir: Any, em: DHEM, first_step: int, resumed: bool) -> None:
        self._em, self._step, self._owned = em, first_step, not _is_writer(log_dir)
        self._writer = log_dir
        if self._owned:
            from torch.utils.tensorboard import SummaryWriter

            # Steps that a killed run logged after its last checkpoint are made again.
            purge = first_step if resumed else None
            self._writer = SummaryWriter(os.fspath(log_dir), purge_step=purge, max_queue=1000)
        self._before, self._parameters_due = em.expectation.log_likelihood, first_step
        self._logged: int | None = None
        self._walls = [re.sub(r"[^\w.]+", "_", str(c)).strip("_") for c in em.space.inequalities]
        self._writer.add_custom_scalars(self._layout())

    def _layout(self) -> dict[str, Any]:
        pairs = zip(self._em.space.inequalities, self._walls, strict=True)
        slacks = {str(constraint): [f"log10_slack/{name}"] for constraint, name in pairs}
        if len(slacks) > _MOST_WALLS:
            slacks = {"All constraints": ["log10_slack/.*"]}
        return {
            group: {name: _chart(tags) for name, tags in charts.items()}
            for group, charts in {"Dual-homotopy EM": _CHARTS, _SLACKS: slacks}.items()
            if charts
        }

    def __call__(self, model: LatentModel, step: Step) -> None:
        self._write(self._scalars(step), self._step)
        if self._step >= self._parameters_due:  # ever more rarely, since they cost the most
            self._log_parameters(self._step)
            self._parameters_due = self._step + 1 + min(self._step // 4, 50)
        self._step, self._before = self._step + 1, step.log_likelihood

    def _scalars(self, step: Step) -> dict[str, float]:
        em = self._em
        scalars = {
            "likelihood/per_row": step.log_likelihood / em.expectation.n,
            "likelihood/gain": step.log_likelihood - self._before,
            "homotopy/r": step.r,
            "homotopy/log10_xi": _log10(step.xi),
            "rules/accepted": float(step.accepted),
            "constraints/min_slack": step.min_slack,
            "rejected/rule_1": float(step.reason == RULE_1),
            "rejected/rule_2": float(step.reason == RULE_2),
            "rejected/other": float(step.reason not in (None, RULE_1, RULE_2)),
        }
        rules = {
            _KL: step.delta_kl,
            _BOUND: getattr(em.scheduler, "eta", 0.1) * max(step.kl, 0),
            _BARRIER: step.xi * abs(step.delta_barrier),
        }
        if all(map(math.isfinite, rules.values())):  # a shaded chart needs all at the same steps
            scalars |= rules
        if self._walls:
            slacks = np.split(em.expectation.position.slack, np.cumsum(em.space.slack_counts))
            for name, slack in zip(self._walls, slacks, strict=False):
                tag = f"log10_slack/{name}"
                scalars[tag] = min(_log10(least(slack)), scalars.get(tag, math.inf))
        return scalars

    def _write(self, scalars: dict[str, float], index: int) -> None:
        finite = {tag: value for tag, value in scalars.items() if math.isfinite(value)}
        if self._owned:  # one event for all costs a fraction of one for each
            from tensorboard.compat.proto.summary_pb2 import Summary

            values = [{"tag": tag, "simple_value": value} for tag, value in finite.items()]
            self._writer.file_writer.add_summary(Summary(value=values), index)
            return
        for tag, value in finite.items():
            self._writer.add_scalar(tag, value, index)

    def _log_parameters(self, index: int) -> None:
        self._logged, scalars = index, {}
        for name, value in self._em.model.estimates().items():
            values = value.double().numpy(force=True)
            if values.size > _FEW:
                self._writer.add_histogram(f"parameters/{name}/all", values, index, bins=30)
                continue
            for position in np.ndindex(values.shape):
                entry = "_".join(map(str, position)) or "value"
                scalars[f"parameters/{name}/{entry}"] = float(values[position])
        self._write(scalars, index)

    def finish(self, summary: str) -> None:
        last = max(self._step - 1, 0)
        if self._logged != last:
            self._log_parameters(last)
        self._writer.add_text("summary", textwrap.indent(summary, "    "), last)

    def flush(self) -> None:
        self._writer.flush()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        (self._writer.close if self._owned else self._writer.flush)()


def _log10(value: float) -> float:
    return math.log10(value) if value > 0 else -math.inf
