"""Latent class analysis of categorical answers."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Categorical, Independent, MixtureSameFamily
from torch.distributions.constraints import simplex

from torchdhem.constraints import Constraint
from torchdhem.data.checks import matrix, one_field, require_answers
from torchdhem.data.fields import Batch
from torchdhem.data.layout import Layout
from torchdhem.data.survey import Survey
from torchdhem.errors import whole_number
from torchdhem.models.base import LatentModel
from torchdhem.models.blocks import Block, Shares, mixture_of
from torchdhem.models.columns import chosen
from torchdhem.models.imputation import Completion
from torchdhem.models.linear import LinearModel
from torchdhem.models.parts import Partitions, Parts
from torchdhem.models.size import require_size
from torchdhem.numerics import placed, wide
from torchdhem.ownership import ours
from torchdhem.parameters.domains import Simplex
from torchdhem.parameters.theta import Values


class LatentClass(LinearModel):
    """K latent classes, within each of which the answers to categorical items are independent.

    The data are (N, items) answers coded from 0, with NaN for an unanswered item. Over the items
    j that it answered, a row has the probability

        p(x) = Σₖ πₖ Πⱼ ρₖⱼ(xⱼ)

    A table's text and categorical columns are coded by the fit, which keeps their answers as
    `level_names`.

    Args:
        n_classes: K.
        n_levels: the number of levels of each item.
        constraints: objects from `torchdhem.constraints`.

    Attributes:
        weights (Tensor): π, (K,), which sum to 1.
        probs (Tensor): ρ, (K, items, most levels), which sum to 1 along the last axis. The cells
            past an item's last level are 0.

    Raises:
        TypeError: if `n_levels` is a single number.
        ValueError: for a size below 1 or, on use, an answer outside its item's levels.

    Examples:
        >>> import torch, torchdhem as dh
        >>> probs = [[[0.9, 0.1, 0], [0.6, 0.3, 0.1]], [[0.2, 0.8, 0], [0.1, 0.2, 0.7]]]
        >>> model = dh.LatentClass(2, n_levels=[2, 3]).assign(probs=probs)
        >>> model.posterior([[0, 0], [torch.nan, 1]]).round(decimals=2).tolist()
        [[0.96, 0.04], [0.6, 0.4]]
    """

    component_parameters = ("weights", "probs")

    def __init__(
        self, n_classes: int, n_levels: Iterable[int], constraints: Iterable[Constraint] = ()
    ) -> None:
        super().__init__(constraints)
        if not isinstance(n_levels, Iterable):
            raise TypeError(f"n_levels must give a level count for each item; got {n_levels!r}")
        self.n_classes = k = whole_number("n_classes", n_classes)
        counts = n_levels.tolist() if isinstance(n_levels, Tensor) else n_levels
        self.n_levels = [whole_number("each of n_levels", count) for count in counts]
        whole_number("the number of items", len(self.n_levels))
        require_size("LatentClass", k, k * len(self.n_levels) * max(self.n_levels))
        used = torch.arange(max(self.n_levels)) < torch.tensor(self.n_levels)[:, None]
        tilt = torch.linspace(-0.5, 0.5, k, dtype=torch.float64)[:, None, None]
        domain = Simplex(used)
        probs = domain.natural(tilt * torch.linspace(0, 1, used.shape[1]).expand(used.shape))
        self.register_constrained("weights", [1 / k] * k, simplex)
        self.register_constrained("probs", probs, domain)
        self.used: Tensor
        self.register_buffer("used", used, persistent=False)
        self.finish_construction()

    @property
    def level_names(self) -> list[list[Any]] | None:
        """Each item's answers in the order of their codes, or None if the fit saw only codes."""
        known, counts = ours(self)._table_names.levels, enumerate(self.n_levels)
        return [list(known.get(j, range(count))) for j, count in counts] if known else None

    def layout(self) -> Layout:
        rows = {"x": (len(self.n_levels),)}
        return Layout(self.n_classes, discrete=True, rows=rows, gaps=True, levels=self.n_levels)

    def parts(self, survey: Survey) -> Parts:
        starts = Partitions(
            softness=0.2, location="probs"
        )  # EM is slow to leave a probability of 0
        return replace(super().parts(survey), starts=starts)

    def read_batch(self, batch: Batch) -> Tensor:
        return matrix(one_field(batch), len(self.n_levels), "answers")

    def check_rows(self, batch: Tensor, first_row: int) -> None:
        levels = torch.tensor(self.n_levels, device="cpu")
        require_answers(batch, placed(levels, batch.device), first_row)

    def work_width(self, batch: Tensor) -> int:
        return 2 * (self.used.numel() + self.n_classes)

    def features(self, batch: Tensor) -> Tensor:
        levels = torch.arange(self.used.shape[1], device=batch.device)
        given = (batch.T.unsqueeze(1) == levels[:, None]).flatten(0, 1)
        return wide(torch.cat([given.new_ones(1, len(batch)), given]))

    def coefficients(self, theta: Values) -> Tensor:
        probs = torch.where(self.used, wide(theta["probs"]), 1).flatten(-2)
        weights = wide(theta["weights"]).unsqueeze(-1)
        return torch.cat([weights, probs], dim=-1).log().clamp_min(-750)

    def blocks(self, table: Tensor) -> dict[str, Block]:
        given = table[..., 1:].unflatten(-1, self.used.shape)
        return {"weights": Shares(table[..., 0]), "probs": Shares(given, self.used)}

    def embed(self, batch: Tensor) -> Tensor:
        return self.features(batch)[1:].T

    def distribution(self) -> MixtureSameFamily:
        logits = torch.where(self.used, self.probs, 1).log().masked_fill(~self.used, -torch.inf)
        answers = Categorical(logits=logits, validate_args=False)
        return mixture_of(self.weights, Independent(answers, 1, validate_args=False))

    def _draw(self, theta: Values, z: Tensor, generator: torch.Generator | None) -> Tensor:
        probs = theta["probs"][z]
        answers = torch.multinomial(probs.flatten(0, 1), 1, generator=generator)
        return answers.view(probs.shape[:2]).to(probs.dtype)

    def _fillable(self) -> list[bool]:
        return [True] * len(self.n_levels)

    def _marginal(self, places: list[int]) -> tuple[LatentModel, Values]:
        levels = [self.n_levels[j] for j in places]
        probs = chosen(self.probs, places, 1)[..., : max(levels)]
        return LatentClass(self.n_classes, levels), {"weights": self.weights, "probs": probs}

    def _completed(self, x: Tensor) -> Completion:
        def likeliest(posterior: Tensor) -> Tensor:
            return torch.einsum("nk,kjl->njl", posterior, wide(self.probs)).argmax(-1).to(x.dtype)

        return Completion(self.log_joint(x), likeliest)
