"""What `fit_many` returns."""

import copy
import operator
from typing import Any

import torch
from torch import Tensor

from torchdhem.data.fields import take
from torchdhem.fitting.many.problems import read_problems
from torchdhem.models.base import LatentModel
from torchdhem.models.evaluation import evaluate
from torchdhem.numerics import placed
from torchdhem.ownership import ours
from torchdhem.parameters.theta import Values


class ManyResult:
    """The outcome of `fit_many`, which makes it.

    `len(result)` is the number of problems B, and `result[i]` is a new model, fitted to problem i.
    A problem that could not be fitted has the template's values, moved inside the constraints.

    Args:
        template: the model of which each problem's is a copy.
        raw: the unconstrained parameters by their natural names, each with a leading B.
        log_likelihood: (B,), kept as the attribute.
        converged: (B,), kept as the attribute.

    Attributes:
        log_likelihood: (B,) float64 on the host, and NaN for a problem that could not be fitted.
        converged: (B,) booleans on the host.

    Examples:
        >>> import torchdhem as dh
        >>> result = dh.fit_many(dh.PoissonMixture(1), [[1, 2, 3], [10, 20, 30]])
        >>> result
        ManyResult(PoissonMixture, 2 problems, 2 converged)
        >>> round(result[1].rates.item(), 3)
        20.0
    """

    def __init__(
        self, template: LatentModel, raw: Values, log_likelihood: Tensor, converged: Tensor
    ) -> None:
        self._template, self.log_likelihood, self.converged = template, log_likelihood, converged
        self._raw = {name: placed(value, template.device) for name, value in raw.items()}

    def __len__(self) -> int:
        """B, the number of problems."""
        return len(self.converged)

    def __getitem__(self, i: int) -> LatentModel:
        """A new model that holds one problem's parameters.

        Args:
            i: the problem, from −B to B − 1.

        Raises:
            IndexError: if there is no such problem.
        """
        if not -len(self) <= operator.index(i) < len(self):
            raise IndexError(f"there are {len(self)} problems; got the index {i}")
        model = copy.deepcopy(self._template)
        for name, slot in ours(model).slots().items():
            slot.raw.detach().copy_(self._raw[name][i])
        return model

    def estimates(self) -> Values:
        """Copies of the parameters by their natural names, each with a leading B."""
        slots = ours(self._template).slots().items()
        return {name: slot.domain.natural(self._raw[name]).clone() for name, slot in slots}

    @torch.no_grad()
    def posterior(self, data: Any, mask: Any = None) -> Tensor:
        """The probability of each component for each row, under its own problem's parameters.

        Args:
            data: (B, N, ...), or a tuple or dict of such fields. N need not be that of the fit.
                No value is checked.
            mask: (B, N), and False for padding.

        Returns:
            (B, N, K) probabilities, which are 0 for padding and for rows of weight 0.

        Raises:
            ValueError: for data of the wrong form, or of another number of problems.
        """
        model, (batch, weight) = (
            copy.deepcopy(self._template),
            read_problems(self._template, data, mask),
        )
        if len(weight) != len(self):
            raise ValueError(f"expected the rows of {len(self)} problems; got {len(weight)}")
        log_joints = []
        for i in range(len(self)):
            with model.eval().at(ours(model).from_raw(raw[i] for raw in self._raw.values())):
                log_joints.append(evaluate(model, take(batch, i)))
        padding = placed(weight == 0, model.device).unsqueeze(-1)
        return torch.stack(log_joints).softmax(-1).masked_fill(padding, 0)

    def __repr__(self) -> str:
        family = type(self._template).__name__
        return f"ManyResult({family}, {len(self)} problems, {int(self.converged.sum())} converged)"
