"""Mixtures whose blocks of columns are of different families."""

from torchdhem.models.joint.model import JointMixture

__all__ = ["JointMixture"]
