"""Mixtures of von Mises-Fisher distributions."""

from torchdhem.models.sphere.model import VonMisesFisherMixture

__all__ = ["VonMisesFisherMixture"]
