"""Standard errors from the observed information."""

import copy
import math
import warnings
from typing import Any

import torch
from torch import Tensor

from torchdhem.data.source import Source
from torchdhem.engine.context import open_source, require_model, seeded, working
from torchdhem.engine.estep import expect_finite
from torchdhem.engine.gradients import pull_back
from torchdhem.engine.ranks import collective
from torchdhem.engine.solver.optimality import stationarity
from torchdhem.engine.space import Space
from torchdhem.errors import FitWarning
from torchdhem.inference.information import FreeCoordinates
from torchdhem.models.base import LatentModel, parts_of
from torchdhem.models.offsets import has_sizes
from torchdhem.numerics import placed, widest
from torchdhem.ownership import ours
from torchdhem.parameters.domains import Domain, PositiveDefinite
from torchdhem.parameters.theta import Theta, Values
from torchdhem.result import warn_of_light_weights

MOST_PARAMETERS = 5000
_FLAT = 1e-2  # the information about a log or a logit that is on its way to infinity
_ACROSS = 1e-6  # the least squared part that a coordinate has in a normal, to count as having one


@collective
def standard_errors(
    model: LatentModel, data: Any, sample_weight: Any = None, *, process_group: Any = None
) -> Values:
    """The standard error of each natural parameter, from the observed information.

    With I for minus the Hessian of the log-likelihood in the free unconstrained parameters, and J
    for the Jacobian that carries those to the natural ones, the errors are

        √diag(J I⁻¹ Jᵀ)

    For a model with a prior, I includes the prior's curvature. They do not apply to a labelled fit.

    Args:
        model: any `LatentModel`, at its maximum on these data. It is not changed.
        data: the N rows that it was fitted to, in any form that `fit` takes.
        sample_weight: (N,) frequency weights.
        process_group: a `torch.distributed` group, each of whose ranks passes its own shard.

    Returns:
        A dict with the names and shapes of `model.estimates()`. They are those of the restricted
            model, so entries that the equalities determine get 0.

    Raises:
        ValueError: for bad data, a model of more than 5,000 free parameters, or one whose
            `ClusterSizes` binds.

    Warns:
        FitWarning: if the model is not at a maximum. Also, saying why, for entries that get NaN:
            they lie on an active constraint, a safeguard or the edge of their domain, any rotation
            of them gives the same model, or the information is singular in them. The other
            entries' errors then take those as given. Also if the weights sum to very few rows.

    Examples:
        That of a Poisson rate is √(rate / N):

        >>> import torchdhem as dh
        >>> counts = [2, 3, 7, 4] * 4
        >>> model = dh.fit(dh.PoissonMixture(1), counts).model
        >>> errors = dh.standard_errors(model, counts)
        >>> round(model.rates.item(), 4), round(errors["rates"].item(), 4)
        (4.0, 0.5)
    """
    require_model(model)
    with seeded(0), working(model):
        twin = copy.deepcopy(model)  # a Hessian needs float64, on the host if need be
        twin = (twin if widest(model.device) == torch.float64 else twin.cpu()).double()
        source = open_source(twin, data, sample_weight, None, process_group)
        source.dtype = torch.float64
        space = Space(twin, parts_of(twin, source.survey))
        if has_sizes(twin):
            _require_loose_sizes(space, source)
        analysis = _Analysis(space, source)
        errors = analysis.by_name(analysis.run())
    warn_of_light_weights(source.survey.weight, source.survey.rows, space.degrees_of_freedom)
    for sentence in analysis.notes:
        warnings.warn(sentence, FitWarning, stacklevel=3)
    return {
        n: placed(errors[n], like.device, like.dtype) for n, like in ours(model).estimates().items()
    }


def _require_loose_sizes(space: Space, source: Source) -> None:
    space.attach(source)
    balance = expect_finite(space, source, space.read()).balance
    if space.sizes is not None and balance is not None and balance.offsets.any():
        raise ValueError(
            f"{' and '.join(space.sizes.names)} binds, so the fit is no maximum of the "
            "likelihood, and has no standard errors"
        )


class _Analysis:
    """Sets aside the directions in which no normal approximation holds, and inverts the rest."""

    def __init__(self, space: Space, source: Source) -> None:
        self.space, self.source, self.coordinates = space, source, FreeCoordinates(space)
        self.estimates, self.notes = ours(space.model).estimates(), list[str]()
        if len(self.coordinates.theta) > MOST_PARAMETERS:
            raise ValueError(
                f"standard errors invert a matrix over the free parameters, so take at most "
                f"{MOST_PARAMETERS}; got {len(self.coordinates.theta)}"
            )

    def by_name(self, flat: Tensor) -> Values:
        parts = flat.split([value.numel() for value in self.estimates.values()])
        return {n: p.view(v.shape) for (n, v), p in zip(self.estimates.items(), parts, strict=True)}

    def run(self) -> Tensor:
        coordinates = self.coordinates
        self.errors = torch.zeros_like(coordinates.natural(coordinates.theta))
        if len(coordinates.theta) == 0:
            return self.errors
        active = stationarity(
            expect_finite(self.space, self.source, self.space.read()), 1e-8
        ).active
        self.score, hessian = coordinates.likelihood_derivatives(self.source)
        self.information = -0.5 * (hessian + hessian.T).nan_to_num(0, 0, 0)
        self.jacobian = coordinates.jacobian(coordinates.natural)
        for name, (fixed, _) in self.space.fixed.items():
            self.by_name(self.errors)[name][fixed] = 1
        self.jacobian[self.errors > 0] = 0
        self.errors.zero_()

        bounded = {n: torch.full_like(s.raw, s.domain.bounded) for n, s in self.space.slots.items()}
        self._bend_along_surface()
        diagonal = self.information.diagonal()
        edge = coordinates.gather(bounded).bool() & (diagonal.abs() < _FLAT)
        self.kept = torch.ones_like(edge)
        self._set_aside(self._on_safeguard(), "they rest on a safeguard")
        self._set_aside(edge, "they are at the edge of their domain")
        self._set_aside(diagonal <= 0, "the information matrix is singular in them")
        self._void(self._arbitrary(), "any rotation of them gives the same model")
        self._invert(self._tangents(torch.from_numpy(active).to(edge.device)))
        return self.errors

    def _bend_along_surface(self) -> None:
        """Take the Lagrangian's information. Across the surface it is arbitrary, so made stiff."""
        coordinates, surface = self.coordinates, self.space.equalities.surface
        self.normals = self.information[:0]
        if surface is None or not surface.rank:
            return
        binding = surface.binding.to(self.score.device)
        normals = coordinates.jacobian(lambda theta: coordinates.residual(theta)[binding])
        units = self.information.diagonal().abs().clamp_min(_FLAT).rsqrt()
        lengths = (normals * units).norm(dim=1).clamp_min(1e-300)
        self.normals = normals / lengths[:, None]
        forces = (
            -(self.score * units) @ torch.linalg.pinv(self.normals * units, rtol=1e-8) / lengths
        )
        pull, bend = coordinates.derivatives(lambda t: forces @ coordinates.residual(t)[binding])
        self.score, self.information = (
            self.score + pull,
            self.information - bend.nan_to_num(0, 0, 0),
        )
        across = self.normals.square().sum(0)
        needed = (units**-2 - self.information.diagonal()) / across
        stiffness = needed[across * units**2 > _ACROSS].max().clamp_min(0) + 1
        self.information = self.information + stiffness * self.normals.T @ self.normals

    def _arbitrary(self) -> Tensor:
        masks = []
        for name, value in self.estimates.items():
            free = self.space.free.get(name, torch.ones_like(value, dtype=torch.bool))
            masks.append(self.space.slots[name].domain.arbitrary(free).flatten())
        return torch.cat(masks)

    def _void(self, entries: Tensor, why: str) -> None:
        new = entries & ~self.errors.isnan()
        names = [name for name, marked in self.by_name(new).items() if marked.any()]
        if names:
            self.notes.append(f"some standard errors of {', '.join(names)} are NaN: {why}")
        self.errors[entries] = torch.nan

    def _set_aside(self, held: Tensor, why: str) -> None:
        """Hold some coordinates, and void their entries and all that only they could move."""
        held, self.kept = held & self.kept, self.kept & ~held
        parts = held.split([int(mask.sum()) for mask in self.coordinates.masks.values()])
        own = []
        for (name, mask), part in zip(self.coordinates.masks.items(), parts, strict=True):
            marked, value = torch.zeros_like(mask).masked_scatter(mask, part), self.estimates[name]
            own.append(marked if mask.shape == value.shape else marked.any().expand(value.shape))
        moves = self.jacobian != 0
        stranded = moves[:, held].any(1) & ~moves[:, self.kept].any(1)
        self._void(torch.cat([marked.flatten() for marked in own]) | stranded, why)

    def _on_safeguard(self) -> Tensor:
        """The coordinates that a safeguard pushes back after a small step uphill."""
        space, coordinates = self.space, self.coordinates
        if not space.safeguards(space.read()):
            return torch.zeros_like(self.kept)
        step = self.score / self.information.diagonal().abs().clamp_min(1e-12)
        uphill = coordinates.at(coordinates.theta + step.clamp(-0.01, 0.01))
        confined, pushed = space.confined(uphill, project=False)[0], {}
        for name, (_, domain) in space.slots.items():
            changed = (domain.raw(confined[name]) - domain.raw(uphill[name])).abs() > 1e-9
            pushed[name] = changed if _is_by_entry(domain, changed) else _whole_matrices(changed)
        return coordinates.gather(pushed)

    def _tangents(self, active: Tensor) -> Tensor:
        """A scaled basis of the kept directions along the surface and the active constraints."""
        coordinates, kept = self.coordinates, self.kept
        basis = torch.diag(self.information.diagonal().rsqrt().where(kept, 0))[:, kept]
        if len(self.normals) and kept.any():
            _, singular, directions = torch.linalg.svd(self.normals @ basis)
            free, basis = basis, basis @ directions[int((singular > 1e-8 * singular[0]).sum()) :].T
            moves = (self.jacobian @ basis).norm(dim=1) > 1e-8 * (self.jacobian @ free).norm(dim=1)
            self.jacobian[~moves] = 0
        if not active.any() or not basis.shape[1]:
            return basis
        normals = coordinates.jacobian(lambda theta: coordinates.slack(theta)[active])
        lengths = (normals @ basis).norm(dim=1).clamp_min(1e-300)
        bounds = normals @ basis / lengths[:, None]
        multipliers = -(self.score @ basis) @ torch.linalg.pinv(bounds, rtol=1e-8) / lengths
        _, bend = coordinates.derivatives(lambda t: multipliers @ coordinates.slack(t)[active])
        self.information = self.information - bend.nan_to_num(0, 0, 0)  # that of the Lagrangian
        _, singular, directions = torch.linalg.svd(bounds)
        tangents = basis @ directions[int((singular > 1e-8).sum()) :].T
        held = (self.jacobian @ tangents).norm(dim=1) < 1e-8 * (self.jacobian @ basis).norm(dim=1)
        names = ", ".join(map(str, self.space.feasible.owners(active.numpy(force=True))))
        self._void(held | self._named_by(active), f"they lie on the active constraint {names}")
        return tangents

    def _named_by(self, active: Tensor) -> Tensor:
        """The free natural entries that the active slacks are functions of."""
        space = self.space
        leaves = {name: value.clone().requires_grad_() for name, value in self.estimates.items()}
        mixed = (1 + torch.rand(len(active), device="cpu")).to(active.device).double() * active
        with torch.enable_grad():
            raw = {name: space.slots[name].domain.raw(leaf) for name, leaf in leaves.items()}
            slack = torch.cat(space.feasible.slacks(Theta(leaves, raw)))
            gradients = pull_back(slack, [*leaves.values()], mixed[None])
        return torch.cat([g.flatten() != 0 for g in gradients]) & (self.jacobian != 0).any(1)

    def _invert(self, tangents: Tensor) -> None:
        if tangents.shape[1] == 0:
            return
        values, vectors = torch.linalg.eigh(tangents.T @ self.information @ tangents)
        score = self.score @ tangents
        # Stopping short of the maximum gives a flat direction about this much curvature.
        blur = 10 * score.abs().max() / math.sqrt(self.source.survey.weight)
        flat = values < blur.clamp(1e-11, 1e-5)
        loadings = self.jacobian @ tangents @ vectors
        self.errors += (loadings[:, ~flat].square() / values[~flat]).sum(1).sqrt()
        lost = loadings[:, flat].norm(dim=1) > 1e-3 * loadings.norm(dim=1)
        self._void(lost, "the information matrix is singular, so the data do not identify them")
        if ((score @ vectors)[~flat].square() / values[~flat]).sum() > 0.5:
            self.notes.append("the model is not at a maximum on these data; fit it first")


def _is_by_entry(domain: Domain, marked: Tensor) -> bool:
    return domain.can_hold(marked) and not (
        isinstance(domain, PositiveDefinite) and marked.ndim > 1
    )


def _whole_matrices(marked: Tensor) -> Tensor:
    return marked.any(-1, keepdim=True).any(-2, keepdim=True).expand_as(marked)
