"""Left truncation: a unit is seen only if it outlives its entry, so Q gains −log S(entry).

That term ties the components together and is not concave. Its derivatives are in the coordinates
(log weight, shape, b) of every component, 3K in all.
"""

import torch
from torch import Tensor

from torchdhem.models.parts import Statistics
from torchdhem.models.weibull.lifetimes import Terms
from torchdhem.numerics import wide
from torchdhem.parameters.theta import Values

_SINGULAR = 1e-12  # an eigenvalue of the scaled information that is rounding


def _at_entry(theta: Values, batch: Values) -> tuple[Terms, Tensor]:
    """The terms of units that were censored at their entry, and their (K, N) log-joints."""
    entry = batch["entry"]
    terms = Terms(
        {"time": entry, "event": torch.zeros_like(entry)}, theta["shapes"], theta["scales"]
    )
    # A larger hazard would cancel that at the exit in rounding, and an absurd θ would look good.
    terms.hazard = terms.hazard.clamp_max(torch.finfo(terms.hazard.dtype).eps ** -0.5)
    return terms, wide(theta["weights"]).log()[:, None] - terms.hazard


def log_entered(theta: Values, batch: Values) -> Tensor:
    """log S(entry), (N,)."""
    return _at_entry(theta, batch)[1].logsumexp(0)


def truncated(sums: Statistics, theta: Values, batch: Values, weight: Tensor) -> Statistics:
    """`WeibullNewton`'s sums with the term added, and the "coupling" that it brings."""
    terms, log_joint = _at_entry(theta, batch)
    shares = log_joint.softmax(0)
    gradient, information = terms.derivatives(shares * weight)
    slopes = torch.stack([torch.ones_like(terms.y), -terms.hazard * terms.y, terms.hazard], dim=1)
    pulls = slopes * shares.unsqueeze(1)
    own, flat = (pulls * weight) @ slopes.mT, pulls.flatten(0, 1)
    return {
        "q": sums["q"] - log_joint.logsumexp(0) @ weight,
        "counts": sums["counts"] - shares @ weight,
        "gradient": sums["gradient"] - gradient,
        "information": sums["information"] - information,
        "coupling": torch.block_diag(*own) - (flat * weight) @ flat.T,
    }


def coupled_inverse(statistics: Statistics, weights: Tensor, free: Tensor) -> Tensor:
    """(3K, 3K), on the (K, 3) `free` coordinates. Negative curvature counts by its size."""
    own = torch.nn.functional.pad(statistics["information"], (1, 0, 1, 0))
    information = (torch.block_diag(*own) + statistics["coupling"]).nan_to_num(0, 0, 0)
    basis, shares = torch.diag(free.flatten().to(own.dtype)), weights * free[:, 0]
    basis[::3, ::3] -= free[:, :1] * shares / shares.sum().clamp_min(1e-300)  # their sum stays
    information = basis.T @ information @ basis
    diagonal = information.diagonal().abs()
    scale = torch.where(diagonal > 1e-290, diagonal.rsqrt(), 0)
    values, vectors = torch.linalg.eigh(information * scale * scale[:, None])
    directions = basis @ (scale[:, None] * vectors)
    return directions * torch.where(values.abs() > _SINGULAR, 1 / values.abs(), 0) @ directions.T
