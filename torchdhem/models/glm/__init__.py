"""Mixtures of generalised linear models."""

from torchdhem.models.glm.model import RegressionMixture

__all__ = ["RegressionMixture"]
