"""Constraints on a model's natural parameters.

Each inequality gives a differentiable vector of slacks, positive when it holds, and the barrier
is the sum of their logarithms. `Fixed` is an equality and has no barrier.
"""

from torchdhem.constraints.base import Constraint, Inequality
from torchdhem.constraints.bounds import GreaterThan, Interval, LessThan, Ordered
from torchdhem.constraints.eigenvalues import EigenvalueFloor, EigenvalueRatio
from torchdhem.constraints.fixed import Fixed
from torchdhem.constraints.separation import MeanSeparation

__all__ = [
    "Constraint",
    "EigenvalueFloor",
    "EigenvalueRatio",
    "Fixed",
    "GreaterThan",
    "Inequality",
    "Interval",
    "LessThan",
    "MeanSeparation",
    "Ordered",
]
