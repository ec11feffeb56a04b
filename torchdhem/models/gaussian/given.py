"""Gaussian and Student components, given some of a row's cells.

A Student component expects the same values as the Gaussian with its scale matrix. It differs in
the weight that the given cells lend it, and in a scale that grows with their distance.
"""

from typing import NamedTuple

from torch import Tensor
from torch.distributions import (
    Distribution,
    Independent,
    MixtureSameFamily,
    MultivariateNormal,
    Normal,
    StudentT,
)

from torchdhem.models.blocks import mixture_from_logits
from torchdhem.models.columns import chosen
from torchdhem.models.gaussian.density import Components, factored, offsets_from
from torchdhem.models.gaussian.missing import complete
from torchdhem.models.imputation import Completion, averaged
from torchdhem.models.laws.families import MultivariateStudentT
from torchdhem.models.laws.special import log_rising
from torchdhem.numerics import cholesky, wide
from torchdhem.parameters.covariance import Form


def spread_at(form: Form, spread: Tensor, places: list[int]) -> Tensor:
    """The natural covariances of some columns."""
    return chosen(spread, places, *[-1, -2][: form.by_column + form.matrices])


class Ellipses(NamedTuple):
    """A mixture's natural parameters. Without `dof` it is Gaussian."""

    form: Form
    weights: Tensor
    means: Tensor
    spread: Tensor
    dof: Tensor | None = None

    def _of(self, places: list[int]) -> Components:
        form = self.form
        spread = form.expand(wide(spread_at(form, self.spread, places)), len(places))
        means = wide(chosen(self.means, places, -1))
        return factored(form, wide(self.weights), means, form.whiten(spread))

    def _with_tails(self, log_peaks: Tensor, distances: Tensor, seen: Tensor) -> Tensor:
        """The (K, N) log-joint of so many `seen` cells, from the Gaussian's at its mean."""
        if self.dof is None:
            return log_peaks - distances / 2
        dof = wide(self.dof)[:, None]
        ratio = log_rising(dof / 2, seen / 2)
        return log_peaks + ratio - (dof + seen) / 2 * (distances / dof).log1p()

    def completed(self, x: Tensor) -> Completion:
        components = self._of(list(range(x.shape[1])))
        log_joint, offsets, *_ = complete(components, x)
        if self.dof is not None:
            distances = self.form.apply(components.whitening.inverse, offsets).square().sum(-2)
            seen = wide((~x.isnan()).sum(1))
            log_joint = self._with_tails(log_joint + distances / 2, distances, seen)
        return averaged(log_joint, components.means.unsqueeze(-1) + offsets)

    def conditional(self, x: Tensor, given: list[int], rest: list[int]) -> MixtureSameFamily:
        form, means, whitening, log_peaks = self._of(given)
        white, c = form.apply(whitening.inverse, offsets_from(means, wide(x))), len(given)
        distances, centres = white.square().sum(-2), wide(chosen(self.means, rest, -1))
        if form.matrices:
            both = form.expand(wide(spread_at(form, self.spread, given + rest)), c + len(rest))
            lower, root = cholesky(both)[:, c:].tensor_split([c], dim=-1)
            centres = centres + (lower @ white).permute(2, 0, 1)
        else:
            root, centres = self._of(rest).whitening.root, centres.expand(len(x), -1, -1)
        logits = self._with_tails(log_peaks[:, None], distances, distances.new_full((), c)).T
        narrow = (value.to(self.weights.dtype) for value in (logits, centres, root, distances.T))
        logits, centres, root, distances = narrow
        return mixture_from_logits(logits, self._law(centres, root, distances, c))

    def _law(self, centres: Tensor, root: Tensor, distances: Tensor, seen: int) -> Distribution:
        if self.dof is None and self.form.matrices:
            return MultivariateNormal(centres, scale_tril=root, validate_args=False)
        if self.dof is None:
            return Independent(Normal(centres, root, validate_args=False), 1, validate_args=False)
        dof, root = self.dof + seen, root if self.form.matrices else root.diag_embed()
        stretch = (self.dof + distances) / dof
        if centres.shape[-1] > 1:
            return MultivariateStudentT(dof, centres, root, stretch)
        scales = stretch.sqrt().unsqueeze(-1) * root[..., 0]
        column = StudentT(dof[:, None], centres, scales, validate_args=False)
        return Independent(column, 1, validate_args=False)
