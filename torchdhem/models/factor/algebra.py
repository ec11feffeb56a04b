"""Covariances Σ = Λ Λᵀ + Ψ with diagonal Ψ, and their M-step, in O(D · rank²).

A pass sees each row through its `rank` coordinates y in the span of Ψ^(−½) Λ. Its statistics are
the "counts", the "means" of (x, y), the "variances" of x, and the "cross" covariances of (x, y)
with y. Regressing x on y splits the rows' scatter into F Fᵀ and a rest R, and then

    −2 Q / counts  ≤  log det Σ + tr(Σ⁻¹ F Fᵀ) + tr(Ψ⁻¹ R) + constants,

with equality at the θ of the pass. This bound has the best Λ in closed form, so the loadings move
as in a power iteration. Textbook EM creeps wherever the factors are strong against the noise.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchdhem.models.parts import Statistics
from torchdhem.numerics import cholesky

_UNUSED_VARIANCE = 1e-12  # in units of the noise; by it an unused factor keeps its direction


class Axes(NamedTuple):
    """Ψ^(−½) Λ = directions · diag(lengths) · rotation."""

    directions: Tensor
    lengths: Tensor
    rotation: Tensor


def axes_of(loadings: Tensor, noise: Tensor) -> Axes:
    """A matrix that is not finite gets lengths of NaN, and raises nothing."""
    white = loadings * noise.rsqrt().unsqueeze(-1)
    u, s, vh = torch.linalg.svd(white.nan_to_num(0, 0, 0), full_matrices=False)
    return Axes(u, s + 0 * white.sum((-2, -1)).unsqueeze(-1), vh)


class Posterior(NamedTuple):
    """That of the factors given a row, in a form that autograd and any device can take."""

    white: Tensor  # Ψ^(−½) Λ
    gain: Tensor  # (..., rank, D): takes Ψ^(−½) (x − mean) to the factors' mean
    half_log_det: Tensor  # of Σ

    @classmethod
    def of(cls, loadings: Tensor, noise: Tensor) -> "Posterior":
        white = loadings * noise.rsqrt().unsqueeze(-1)
        identity = torch.eye(white.shape[-1], dtype=white.dtype, device=white.device)
        root = cholesky(identity + white.mT @ white)
        inverse = torch.linalg.solve_triangular(root, identity, upper=False)
        half_log_det = noise.log().sum(-1) / 2 + root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return cls(white, inverse.mT @ (inverse @ white.mT), half_log_det)

    def distances(self, scaled: Tensor) -> Tensor:
        """aᵀ Σ⁻¹ a from (..., D, n) vectors Ψ^(−½) a, as two sums in which nothing cancels."""
        factors = self.gain.to(scaled.dtype) @ scaled
        rest = scaled - self.white.to(scaled.dtype) @ factors
        return (rest * rest).sum(-2) + (factors * factors).sum(-2)


def split(statistics: Statistics) -> tuple[Tensor, Tensor]:
    """F (..., K, D, rank), and the diagonal of R."""
    variances = statistics["variances"]
    cross, own = statistics["cross"].tensor_split([variances.shape[-1]], dim=-2)
    ridge = 1e-13 + 1e-15 * own.diagonal(dim1=-2, dim2=-1).sum(-1, keepdim=True)
    root, failed = torch.linalg.cholesky_ex(own + torch.diag_embed(ridge.expand(own.shape[:-1])))
    seen = torch.linalg.solve_triangular(root, cross.mT, upper=False).mT
    # With too few rows, rounding can leave no factorisation. F = 0 is then a bound too.
    seen = seen.masked_fill(failed.bool()[..., None, None], 0)
    return seen, (variances - seen.square().sum(-1)).clamp_min(0)


def improve(
    statistics: Statistics,
    loadings: Tensor,
    noise: Tensor,
    clip: Callable[[Tensor], Tensor],
    gaps: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """Loadings and noise under which the bound is no lower than at these.

    Args:
        clip: takes a noise within its limits. Each step treats its entries one by one.
        gaps: from the means to those of the rows, if they differ. They are one more column of F.
    """
    (seen, rest), (d, rank) = split(statistics), loadings.shape[-2:]
    variances = statistics["variances"]
    if gaps is not None:
        seen, variances = torch.cat([seen, gaps.unsqueeze(-1)], -1), variances + gaps.square()

    def best_for(noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The axes of Ψ^(−½) F, and the eigenvalues of Ψ^(−½) Σ Ψ^(−½) there at the best Λ."""
        directions, lengths, _ = axes_of(seen, noise)
        total = lengths.square().clamp_min(1)
        total[..., rank:] = 1
        return directions, lengths, total

    # The present noise may be a placeholder, or another component's, so a guess competes with it.
    both = torch.stack([clip(noise), clip(rest * d / (d - rank))])
    directions, lengths, total = best_for(both)
    cost = (both.log() + rest / both).sum(-1) + (total.log() + lengths.square() / total).sum(-1)
    explained = both * (directions.square() * (total - 1).unsqueeze(-2)).sum(-1)
    noise = variances - torch.where((cost[0] <= cost[1])[..., None], explained[0], explained[1])
    noise = clip(noise)
    # That EM step all but stops as a variance nears 0. This one, by majorisation, keeps its pace.
    directions, lengths, total = best_for(noise)
    shares, total = directions.square(), total.unsqueeze(-2)
    wanted = rest / noise + (shares * (lengths.unsqueeze(-2) / total).square()).sum(-1)
    held = (1 - shares.sum(-1)).clamp_min(0) + (shares / total).sum(-1)
    noise = clip(noise * (wanted / held).sqrt())
    directions, _, total = best_for(noise)
    white = (directions * (total - 1).clamp_min(_UNUSED_VARIANCE).sqrt().unsqueeze(-2))[..., :rank]
    # Of all its rotations, that nearest to the old loadings, so that steps can be extrapolated.
    overlap = white.mT @ (loadings * noise.rsqrt().unsqueeze(-1))
    u, _, vh = torch.linalg.svd(overlap.nan_to_num(0, 0, 0))
    return noise.sqrt().unsqueeze(-1) * (white @ (u @ vh)), noise


def summarise(counts: Tensor, first: Tensor, squares: Tensor, products: Tensor) -> Statistics:
    """The statistics, from sums of 1, (x, y), x² and (x, y) yᵀ."""
    counts, d = counts.clamp_min(1e-300), squares.shape[-1]
    means = first / counts.unsqueeze(-1)
    return {
        "counts": counts,
        "means": means,
        "variances": (squares / counts.unsqueeze(-1) - means[..., :d].square()).clamp_min(0),
        "cross": products / counts[..., None, None] - means.unsqueeze(-1) * means[..., None, d:],
    }


def in_units(statistics: Statistics, origin: Tensor, unit: Tensor, rotation: Tensor) -> Statistics:
    """Those of (origin + unit · x, rotationᵀ y), from those of (x, y)."""
    d, unit = unit.shape[-1], unit.unsqueeze(-1)

    def carried(columns: Tensor) -> Tensor:
        x, y = columns.tensor_split([d], dim=-2)
        return torch.cat([unit * x, rotation.mT @ y], dim=-2)

    means = carried(statistics["means"].unsqueeze(-1)).squeeze(-1)
    means[..., :d] += origin
    return statistics | {
        "means": means,
        "variances": statistics["variances"] * unit.squeeze(-1).square(),
        "cross": carried(statistics["cross"] @ rotation),
    }


def blend(old: Statistics, new: Statistics, keep: float, add: float) -> Statistics:
    """Those of two sets of rows together. A negative `add` takes rows away."""
    counts, d = (
        (keep * old["counts"] + add * new["counts"]).clamp_min(1e-300),
        new["variances"].shape[-1],
    )
    share, gap = (add * new["counts"] / counts).unsqueeze(-1), new["means"] - old["means"]
    apart = share * (1 - share) * gap
    return {
        "counts": counts,
        "means": old["means"] + share * gap,
        "variances": old["variances"].lerp(new["variances"], share) + (apart * gap)[..., :d],
        "cross": old["cross"].lerp(new["cross"], share.unsqueeze(-1))
        + apart.unsqueeze(-1) * gap[..., None, d:],
    }
