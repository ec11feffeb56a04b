"""The optional fast paths: statistics, closed forms and Newton steps.

Each hook is a pure function of its arguments and of the model's natural parameters, read as
attributes. The engine tries other values through `model.at`, without storing them.
"""

from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor

from torchdhem.data.fields import Batch, work_dtype
from torchdhem.data.survey import Survey
from torchdhem.models.base import LatentModel
from torchdhem.models.evaluation import log_joint_of
from torchdhem.parameters.module import Values

Statistics = dict[str, Tensor]


class Kernel:
    """A pass over the data at fixed parameters, in (..., K, rows) layout.

    This one calls the model's `log_joint` and `statistics`; a family can supply a faster one.
    """

    key: Hashable | None = None  # kernels with equal keys encode alike, so may share the result
    folds = False  # whether it takes rows in blocks, on a leading axis that its outputs keep
    magnitude = 0.0  # the size of the terms that cancel in a row's log-joint
    conditioning = 0.0  # how far the rounding of the parameters is magnified in it

    def __init__(self, model: Any, dtype: torch.dtype, width: int) -> None:
        self.model, self.dtype, self.width = model, dtype, width

    def encode(self, batch: Batch) -> Any:
        """The work on a chunk that `log_joint` and `collect` share."""
        return batch

    def log_joint(self, coded: Any) -> Tensor:
        """A new (..., K, rows) tensor, which the caller overwrites."""
        log_joint = log_joint_of(self.model, coded)
        return log_joint.T.to(work_dtype(coded), copy=True)

    def collect(self, coded: Any, z: Tensor) -> list[Tensor]:
        """Sums over the rows, under weighted (..., K, rows) responsibilities."""
        statistics = self.model.statistics(coded, z.T)
        self._names = list(statistics)
        return list(statistics.values())

    def finish(self, sums: list[Tensor]) -> Statistics:
        """The statistics, from what `collect` gave over all the data."""
        return dict(zip(self._names, sums, strict=True))

    def correction(self, sums: list[Tensor]) -> Tensor | float:
        """What must be added to the log-likelihood that the log-joints gave."""
        return 0.0


class StatisticalModel(LatentModel):
    """A model whose Q can be read from sums over the rows."""

    pure = True

    def statistics(self, batch: Batch, z: Tensor) -> Statistics:
        """Sums over the rows under (N, K) responsibilities, which include the rows' weights."""
        raise NotImplementedError

    def expected(self, statistics: Statistics) -> Tensor:
        """Q = Σ z · log_joint with all constants, at the model's parameters."""
        raise NotImplementedError

    # With these, the M-step takes Newton steps in the natural parameters, and so keeps to active
    # constraints without autograd. Otherwise it falls back on L-BFGS.

    def score(self, statistics: Statistics) -> Values:
        """The gradient of Q in each natural parameter."""
        raise NotImplementedError

    def solve(self, statistics: Statistics, vectors: Values, free: Values) -> Values:
        """The inverse information of Q times (B, ...) vectors.

        `free` has a mask for each parameter with fixed entries, and those come back 0.
        """
        raise NotImplementedError

    def move(self, step: Values) -> Values:
        """The natural parameters after a step; a family may bend it at second order."""
        return {name: getattr(self, name) + change for name, change in step.items()}


class ClosedFormModel(StatisticalModel):
    """A model with sufficient statistics, whose EM step is one pass over the data.

    Beside `log_joint`, a subclass writes `statistics(batch, z)`, `expected(statistics)` and
    `maximize(statistics)`, on parameters that it declared with `register_constrained`.
    """

    stackable = False  # whether the hooks take parameters with a leading axis of starts

    def maximize(self, statistics: Statistics) -> Values:
        """The natural parameters that maximise Q, whatever the constraints."""
        raise NotImplementedError

    def maximize_with_barrier(self, statistics: Statistics, xi: float) -> Values | None:
        """Those that maximise Q + ξB, for constraints under which that has a closed form."""
        return None

    def blend(self, old: Statistics, new: Statistics, keep: float, add: float) -> Statistics:
        """The statistics of two sets of rows together, weighted by `keep` and `add`."""
        return {name: keep * old[name] + add * new[name] for name in new}

    def kernel(self, survey: Survey) -> Kernel:
        return Kernel(self, survey.dtype, self.work_width(survey.sample.batch))


class NewtonModel(StatisticalModel):
    """A model whose statistics are Q and its derivatives, and hold at one point only."""

    def expected(self, statistics: Statistics) -> Tensor:
        return statistics["q"]

    def guess(self, batch: Batch, z: Tensor) -> Values:
        """A rough maximum of Q from which Newton steps can start."""
        return {}


def has_fast_path(model: LatentModel) -> bool:
    """Whether the model has statistics, and no subclass has changed the density under them."""
    if not isinstance(model, StatisticalModel) or set(model.slots()) != set(model._domains):
        return False
    hooks = {"statistics", "expected", "maximize"}
    for cls in type(model).__mro__:
        if hooks & vars(cls).keys():
            return True
        if "log_joint" in vars(cls):
            break
    return False


def can_solve(model: LatentModel) -> bool:
    """Whether the model takes Newton steps in its natural parameters."""
    solve = getattr(type(model), "solve", StatisticalModel.solve)
    return has_fast_path(model) and solve is not StatisticalModel.solve
