"""Constraints on a model's natural parameters, which it takes as `constraints=`.

Each inequality gives a differentiable vector of slacks s(θ), all positive when it holds. The
barrier is the sum over the slacks of all the model's inequalities:

    B(θ) = Σⱼ log sⱼ(θ)

Every accepted step of a fit is strictly inside, except under the `"em"` and `"daem"` schedulers,
which ignore inequalities. `Fixed`, `Tied`, `Equality` and `ClusterSizes` have no barrier, and every
method honours them.

| Constraint | Acts on |
|---|---|
| `GreaterThan`, `LessThan`, `Interval`, `Ordered`, `Fixed`, `Tied` | entries of one parameter |
| `MeanSeparation` | means, in the metric of the covariances |
| `EigenvalueFloor`, `EigenvalueRatio` | the eigenvalues of the covariances |
| `ClusterSizes` | each component's share of the rows |
| `Inequality`, `Equality`, or a subclass of `Constraint` | any differentiable function |

Examples:
    Without constraints, the rates would be 1 and 50.

    >>> import torchdhem as dh
    >>> from torchdhem.constraints import LessThan, Ordered
    >>> model = dh.PoissonMixture(2, constraints=[Ordered("rates"), LessThan("rates", 40)])
    >>> result = dh.fit(model, [0, 1, 2, 48, 50, 52], init="quick")
    >>> model.rates.round(decimals=2).tolist()
    [1.0, 40.0]
    >>> result.active_constraints
    ["LessThan('rates', 40)"]
"""

from torchdhem.constraints.base import Constraint, Inequality
from torchdhem.constraints.bounds import GreaterThan, Interval, LessThan, Ordered
from torchdhem.constraints.eigenvalues import EigenvalueFloor, EigenvalueRatio
from torchdhem.constraints.equalities import Equality, Tied
from torchdhem.constraints.fixed import Fixed
from torchdhem.constraints.separation import MeanSeparation
from torchdhem.constraints.sizes import ClusterSizes

__all__ = [
    "ClusterSizes",
    "Constraint",
    "EigenvalueFloor",
    "EigenvalueRatio",
    "Equality",
    "Fixed",
    "GreaterThan",
    "Inequality",
    "Interval",
    "LessThan",
    "MeanSeparation",
    "Ordered",
    "Tied",
]
