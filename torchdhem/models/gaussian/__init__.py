"""Gaussian mixtures."""

from torchdhem.models.gaussian.model import GaussianMixture

__all__ = ["GaussianMixture"]
