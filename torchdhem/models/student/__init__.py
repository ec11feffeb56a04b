"""Mixtures of multivariate Student t distributions."""

from torchdhem.models.student.model import StudentMixture

__all__ = ["StudentMixture"]
