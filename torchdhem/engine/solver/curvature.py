"""The limited-memory BFGS estimate of an inverse Hessian.

`torch.optim.LBFGS` cannot serve here: its line search knows nothing of constraints, and the
barrier's subproblem applies the estimate to the constraints' gradients as well as to that of Q.
"""

from typing import Any

import torch
from torch import Tensor

from torchdhem.engine.solver.centring import Centring


class Curvature:
    """Remembers recent steps and changes of gradient, from one M-step to the next as well."""

    def __init__(self, stiffness: Tensor | None = None) -> None:
        self.stiffness = stiffness  # the diagonal of the Hessian up to a factor, if not all ones
        self.steps: Tensor | None = None
        self.changes: Tensor | None = None

    def learn(self, step: Tensor, force: Tensor, new_force: Tensor, length: float) -> None:
        """Add a step of `length` times the one that the estimate gave for the gradient `force`."""
        change, expected = force - new_force, length * force
        seen, assumed = (step @ change).item(), (step @ expected).item()
        if not assumed > 0:
            return
        if seen < 0.01 * assumed:  # Powell's damping keeps the estimate positive definite
            change = expected.lerp(change, 0.99 * assumed / (assumed - seen))
        if self.steps is None or self.changes is None:
            self.steps, self.changes = step[None], change[None]
            return
        kept = min(max(2**23 // len(step), 5), 40)
        self.steps = torch.cat([self.steps[-kept:], step[None]])
        self.changes = torch.cat([self.changes[-kept:], change[None]])

    def solve(self, vectors: Tensor, gradient: Tensor, n: float, centring: Centring) -> Tensor:
        """The estimate times (B, P) vectors, in the form of Byrd, Nocedal and Schnabel (1994)."""

        def preconditioned(pulls: Tensor) -> Tensor:
            pulls = centring.gradient(pulls)
            return centring.step(pulls if self.stiffness is None else pulls / self.stiffness)

        if self.steps is None or self.changes is None:  # n rows, and a step no longer than 1
            return preconditioned(vectors) / (gradient @ preconditioned(gradient)).sqrt().clamp_min(
                n
            )
        s, y = self.steps, self.changes
        products = s @ y.T
        gamma, upper = products[-1, -1] / (y[-1] @ preconditioned(y[-1])), products.triu()
        a = torch.linalg.solve_triangular(upper, s @ vectors.T, upper=True)
        rest = gamma * preconditioned(vectors - a.T @ y)
        b = products.diagonal()[:, None] * a - y @ rest.T
        return rest + torch.linalg.solve_triangular(upper.T, b, upper=False).T @ s

    def state_dict(self) -> dict[str, Any]:
        return {"steps": self.steps, "changes": self.changes, "stiffness": self.stiffness}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.steps, self.changes = state["steps"], state["changes"]
        self.stiffness = state["stiffness"]
