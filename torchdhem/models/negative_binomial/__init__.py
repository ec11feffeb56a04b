"""Mixtures of negative binomial distributions."""

from torchdhem.models.negative_binomial.model import NegativeBinomialMixture

__all__ = ["NegativeBinomialMixture"]
