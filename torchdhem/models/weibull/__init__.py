"""Mixtures of Weibull lifetimes."""

from torchdhem.models.weibull.model import WeibullMixture

__all__ = ["WeibullMixture"]
