"""The stream behind the estimator's `partial_fit`, which takes up where a fit left off."""

import copy
import math
from dataclasses import replace
from typing import cast

import numpy as np

from torchdhem.homotopy import FixedHomotopy
from torchdhem.models.gaussian import GaussianMixture
from torchdhem.online import OnlineDHEM
from torchdhem.ownership import ours
from torchdhem.result import FitResult
from torchdhem.sklearn.arguments import Arrays


def stream_from(result: FitResult, values: Arrays, seen: float) -> OnlineDHEM:
    """One whose statistics are those of `seen` rows that these parameters fit exactly."""
    model = cast(GaussianMixture, copy.deepcopy(result.model)).assign(**values)
    theta = {name: value.cpu().double() for name, value in ours(model).estimates().items()}
    scatter = model.form.expand(theta["covariances"], model.n_features).contiguous()
    statistics = {"counts": seen * theta["weights"], "means": theta["means"], "scatter": scatter}
    stream = OnlineDHEM(model, seen, FixedHomotopy(1.0, xi_init=1e-8))  # annealing would forget
    stream.load_state_dict(stream.state_dict() | {"statistics": statistics, "seen": seen})
    return stream


def holds(stream: OnlineDHEM, values: Arrays) -> bool:
    """Whether the estimator's attributes are still those that the stream gave it."""
    own = ours(stream.model).estimates()
    return all(np.array_equal(own[name].cpu(), value) for name, value in values.items())


def after_step(
    stream: OnlineDHEM, before: FitResult, x: np.ndarray, weight: np.ndarray | None
) -> FitResult:
    """Learn from a batch, whose rows are the ones that the result describes."""
    rows, seen = len(x) if weight is None else float(weight.sum()), stream.n_total
    stream.n_total = seen + rows  # so that its memory grows with the stream
    try:
        step = stream.step(x if weight is None else {"x": x, "sample_weight": weight})
    except BaseException:
        stream.n_total = seen
        raise
    return replace(
        before,
        model=stream.model,
        log_likelihood=step.log_likelihood,
        status="max_steps",
        history=[step],
        passes=1.0,
        active_constraints=[],
        kkt_residual=math.nan,
        safeguards=[],
        n_rows=rows,
        _rows=0,
        icl=math.nan,
        _estimates=ours(stream.model).estimates(),
    )
