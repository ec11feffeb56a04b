"""The base class of models with sufficient statistics."""

from dataclasses import replace

from torch import Tensor

from torchdhem.data.fields import Batch
from torchdhem.data.survey import Survey
from torchdhem.models.base import LatentModel
from torchdhem.models.parts import ClosedForm, Parts, Statistics
from torchdhem.ownership import ours
from torchdhem.parameters.theta import Theta, Values


class ClosedFormModel(LatentModel):
    """The base class of models with sufficient statistics, whose EM step is one pass over the data.

    Beside `log_joint`, a subclass writes `statistics`, `expected` and `maximize`, on parameters
    that it declared with `register_constrained`. For responsibilities zᵢₖ, they summarise, evaluate
    and maximise

        Q(θ) = Σᵢ Σₖ zᵢₖ log p(xᵢ, z = k; θ)

    The data are as for `LatentModel`. The engine keeps the constraints, so `maximize` ignores them.

    Args:
        constraints (Iterable[Constraint]): objects from `torchdhem.constraints`.

    Examples:
        >>> import torchdhem as dh
        >>> from torch.distributions import constraints
        >>> class Waits(dh.ClosedFormModel):
        ...     def __init__(self):
        ...         super().__init__()
        ...         self.register_constrained("weights", [0.5, 0.5], constraints.simplex)
        ...         self.register_constrained("rates", [0.01, 1.0], constraints.positive)
        ...     def log_joint(self, batch):
        ...         return (self.weights * self.rates).log() - batch[:, None] * self.rates
        ...     def statistics(self, batch, z):
        ...         return {"rows": z.sum(0), "time": batch @ z}
        ...     def expected(self, s):
        ...         return s["rows"] @ (self.weights * self.rates).log() - s["time"] @ self.rates
        ...     def maximize(self, s):
        ...         return {"weights": s["rows"] / s["rows"].sum(), "rates": s["rows"] / s["time"]}
        >>> model = dh.fit(Waits(), [0.1, 0.2, 0.3, 100, 200, 300]).model
        >>> sorted((1 / model.rates).round(decimals=1).tolist())
        [0.2, 199.4]
    """

    pure = True

    def statistics(self, batch: Batch, z: Tensor) -> Statistics:
        """The sufficient statistics of a batch, which a subclass must write.

        Args:
            batch: N rows, as for `log_joint`.
            z: (N, K) responsibilities, which include the rows' weights.

        Returns:
            A dict of tensors, which are sums over the rows unless the subclass also writes `blend`.
        """
        raise NotImplementedError

    def expected(self, statistics: Statistics) -> Tensor:
        """Q at the model's parameters, which a subclass must write.

        Args:
            statistics: a dict such as `statistics` returns.

        Returns:
            The scalar Σᵢ Σₖ zᵢₖ log p(xᵢ, z = k) with all its constants, differentiably.
        """
        raise NotImplementedError

    def maximize(self, statistics: Statistics) -> Values:
        """The maximum of Q, whatever the constraints, which a subclass must write.

        Args:
            statistics: a dict such as `statistics` returns.

        Returns:
            The natural parameters by name, each in its own shape.
        """
        raise NotImplementedError

    def blend(self, old: Statistics, new: Statistics, keep: float, add: float) -> Statistics:
        """The statistics of two sets of rows together. The default is right for sums.

        Args:
            old: the statistics of the first set.
            new: those of the second.
            keep: the factor on the weights of the first set's rows.
            add: that on the second's.

        Returns:
            By default `keep * old[name] + add * new[name]`, for each name.
        """
        return {name: keep * old[name] + add * new[name] for name in new}

    def parts(self, survey: Survey) -> Parts:
        return replace(super().parts(survey), closed_form=ours(self)._methods())

    def _methods(self) -> ClosedForm:
        return _Methods(self)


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
