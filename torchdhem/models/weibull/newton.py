"""Newton steps for Weibull components, in (shape, b = shape · log scale), where Q is concave."""

import math

import torch
from torch import Tensor

from torchdhem.models.blocks import Shares, step_inside
from torchdhem.models.limits import Ceiling
from torchdhem.models.parts import Statistics
from torchdhem.models.weibull.lifetimes import Terms, failures, typical_log_time
from torchdhem.models.weibull.truncation import coupled_inverse, truncated
from torchdhem.numerics import inverse_on, wide
from torchdhem.parameters.theta import Theta, Values


class WeibullNewton:
    """The family's `Derivatives` and `Information`, and a first guess."""

    def __init__(self, ceiling: Ceiling) -> None:
        self.ceiling = ceiling  # of the shapes

    def derivatives(self, theta: Theta, batch: Values, z: Tensor) -> Statistics:
        terms, z = Terms(batch, theta["shapes"], theta["scales"]), wide(z.T)
        gradient, information = terms.derivatives(z)
        counts = z.sum(1)
        q = (z * terms.value).sum() + counts @ theta["weights"].log()
        sums = {"q": q, "counts": counts, "gradient": gradient, "information": information}
        return truncated(sums, theta, batch, z.sum(0)) if "entry" in batch else sums

    def score(self, theta: Theta, statistics: Statistics) -> Values:
        by_shape, by_b = statistics["gradient"].unbind(1)
        return {
            "weights": Shares(statistics["counts"]).score(theta["weights"]),
            "shapes": by_shape,
            "scales": by_b * theta["shapes"] / theta["scales"],
        }

    def solve(self, theta: Theta, statistics: Statistics, vectors: Values, free: Values) -> Values:
        held = self.ceiling.reached(theta["shapes"]) & (statistics["gradient"][:, 0] > 0)
        movable = [~held & free.get("shapes", True), free.get("scales", torch.ones_like(held))]
        unit = theta["scales"] / theta["shapes"]  # the change in a scale for each unit of b
        pulls = [vectors["shapes"], vectors["scales"] * unit]
        if "coupling" in statistics:
            weights = theta["weights"]
            mask = torch.stack([free.get("weights", torch.ones_like(held)), *movable], dim=1)
            triples = torch.stack([vectors["weights"] * weights, *pulls], dim=-1)
            step = triples.flatten(1) @ coupled_inverse(statistics, weights, mask)
            log_weights, shapes, b = step.view_as(triples).unbind(-1)
            return {"weights": weights * log_weights, "shapes": shapes, "scales": b * unit}
        inverse = inverse_on(statistics["information"], torch.stack(movable, dim=1))
        pairs = torch.stack(pulls, dim=-1)
        shapes, b = (inverse * pairs.unsqueeze(-2)).sum(-1).unbind(-1)
        shares = Shares(statistics["counts"])
        weights = shares.solve(theta["weights"], vectors["weights"], free.get("weights"))
        return {"weights": weights, "shapes": shapes, "scales": b * unit}

    def move(self, theta: Theta, step: Values) -> Values:
        """A straight line in (shape, b)."""
        shapes, scales = theta["shapes"] + step["shapes"], theta["scales"]
        scales = scales * (step["scales"] / scales * theta["shapes"] / shapes).exp()
        weights = step_inside(theta["weights"], step["weights"])
        return {"weights": weights, "shapes": shapes, "scales": scales}

    def guess(self, batch: Values, z: Tensor) -> Values:
        """Shapes from the spread of the log times, and the scales that go with them."""
        y = typical_log_time(batch)[:, None]
        z = wide(z) + (1e-100 if y.dtype == torch.float64 else 1e-30)
        counts = z.sum(0)
        variance = (z * (y - (z * y).sum(0) / counts) ** 2).sum(0) / counts
        shapes = (math.pi / (6 * variance).sqrt()).clamp(0.05, min(self.ceiling.limit, 50))
        events = (wide(failures(batch)) @ z).maximum(1e-3 * counts)
        exposure = z.log() + shapes * y
        if "entry" in batch:
            before = shapes * (wide(batch["entry"]).log()[:, None] - y)
            exposure = exposure + (-before.clamp_max(-1e-6).expm1()).log()
        scales = ((exposure.logsumexp(0) - events.log()) / shapes).exp()
        return {"weights": Shares(counts).maximum(), "shapes": shapes, "scales": scales}
