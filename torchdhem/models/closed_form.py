"""The base class of models with sufficient statistics."""

from dataclasses import replace

from torch import Tensor

from torchdhem.data.fields import Batch
from torchdhem.data.survey import Survey
from torchdhem.models.base import LatentModel
from torchdhem.models.parts import Parts, Statistics
from torchdhem.parameters.theta import Theta, Values


class ClosedFormModel(LatentModel):
    """A model with sufficient statistics, whose EM step is one pass over the data.

    Beside `log_joint`, a subclass writes `statistics(batch, z)`, `expected(statistics)` and
    `maximize(statistics)`, on parameters that it declared with `register_constrained`.
    """

    pure = True

    def statistics(self, batch: Batch, z: Tensor) -> Statistics:
        """Sums over the rows under (N, K) responsibilities, which include the rows' weights."""
        raise NotImplementedError

    def expected(self, statistics: Statistics) -> Tensor:
        """Q = Σ z · log_joint with all constants, at the model's parameters."""
        raise NotImplementedError

    def maximize(self, statistics: Statistics) -> Values:
        """The natural parameters that maximise Q, whatever the constraints."""
        raise NotImplementedError

    def blend(self, old: Statistics, new: Statistics, keep: float, add: float) -> Statistics:
        """The statistics of two sets of rows together, weighted by `keep` and `add`."""
        return {name: keep * old[name] + add * new[name] for name in new}

    def parts(self, survey: Survey) -> Parts:
        return replace(super().parts(survey), closed_form=_Methods(self))


class _Methods:
    """The model's methods as a `ClosedForm`."""

    def __init__(self, model: ClosedFormModel) -> None:
        self.model, self.blend = model, model.blend

    def statistics(self, theta: Theta, batch: Batch, z: Tensor) -> Statistics:
        with self.model.at(theta):
            return self.model.statistics(batch, z)

    def expected(self, theta: Theta, statistics: Statistics) -> Tensor:
        with self.model.at(theta):
            return self.model.expected(statistics)

    def maximize(self, theta: Theta, statistics: Statistics) -> Values:
        with self.model.at(theta):
            return self.model.maximize(statistics)
