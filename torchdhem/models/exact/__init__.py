"""The exact constrained M-step, one parameter at a time.

A family's `ExactStep` names the `Term` of Q that each parameter has, given the others.
"""

from torchdhem.models.exact.terms import Centres, Entries, Pooled, Spreads, Term, Weights

__all__ = ["Centres", "Entries", "Pooled", "Spreads", "Term", "Weights"]
