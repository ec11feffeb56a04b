"""Mixtures of factor analysers."""

from torchdhem.models.factor.model import FactorMixture

__all__ = ["FactorMixture"]
