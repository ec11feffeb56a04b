"""The DINA model of cognitive diagnosis."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Independent, MixtureSameFamily
from torch.distributions.constraints import simplex, unit_interval

from torchdhem.constraints import Constraint
from torchdhem.data.checks import matrix, one_field, refuse, require_answers
from torchdhem.data.fields import Batch, as_field, to_work
from torchdhem.data.layout import Layout
from torchdhem.data.sampling import Sample
from torchdhem.data.survey import Survey
from torchdhem.models.blocks import (
    Block,
    Chances,
    Shares,
    exact_in_weights,
    mixture_of,
)
from torchdhem.models.linear import LinearModel
from torchdhem.models.parts import Parts, Proposals, Statistics
from torchdhem.models.size import require_size
from torchdhem.numerics import placed, wide
from torchdhem.ownership import ours
from torchdhem.parameters.module import ParameterModule
from torchdhem.parameters.theta import Theta, Values

MOST_SKILLS = 16


class _SkillsHelp(Constraint):
    def slack(self, model: ParameterModule) -> Tensor:
        return 1 - model.slip - model.guess

    def pull_back(self, model: ParameterModule, rows: Tensor) -> Values:
        return {"slip": -rows, "guess": -rows}

    def __repr__(self) -> str:
        return "guess < 1 - slip"


class DINA(LinearModel):
    """The DINA model of cognitive diagnosis, whose classes are the profiles of skills.

    The data are (N, items) of 0 and 1, with NaN for an unanswered item. There are K = 2^skills
    classes. Over the items j that it answered, a row has the probability

        p(x) = Σₖ πₖ Πⱼ Bernoulli(xⱼ; pₖⱼ)

    where pₖⱼ is 1 − sⱼ if class k has all the skills that item j needs, and else gⱼ. The
    inequality gⱼ < 1 − sⱼ is a part of the model.

    Args:
        q_matrix: (items, skills), with 1 where an item needs a skill and 0 elsewhere. If a
            DataFrame has the items' names as its index, they become `feature_names`.
        constraints: objects from `torchdhem.constraints`.

    Attributes:
        weights (Tensor): π, (K,), which sum to 1.
        slip (Tensor): s, (items,), the chance of a wrong answer with all of an item's skills.
        guess (Tensor): g, (items,), the chance of a right answer without them all.
        profiles (Tensor): (K, skills) booleans, which are constant. Class k has skill i if bit i
            of k is set.

    Raises:
        ValueError: for any other `q_matrix`, more than 16 skills or, on use, any other answer.

    Examples:
        A pupil solves only the item that needs skill 1 alone. The last line gives the probability
        of having each skill.

        >>> import torchdhem as dh
        >>> model = dh.DINA([[1, 0], [0, 1], [1, 1]])
        >>> model.profiles[model.predict([[0, 1, 0]])]
        tensor([[False,  True]])
        >>> (model.posterior([[0, 1, 0]]) @ model.profiles.double()).round(decimals=2).tolist()
        [[0.09, 0.77]]
    """

    def __init__(self, q_matrix: Any, constraints: Iterable[Constraint] = ()) -> None:
        super().__init__(constraints)
        q = to_work(as_field(q_matrix, "q_matrix")).cpu()
        if q.ndim != 2 or 0 in q.shape:
            raise ValueError(f"q_matrix must have shape (items, skills); got {tuple(q.shape)}")
        items, skills = q.shape
        if skills > MOST_SKILLS:
            raise ValueError(
                f"DINA holds all 2^skills profiles, so takes at most {MOST_SKILLS} skills; "
                f"got {skills}"
            )
        require_size("DINA", 2**skills, 2**skills * items)
        refuse((q != 0) & (q != 1), q, 0, "q_matrix must hold only 0 and 1")
        self.q_matrix = q.long().tolist()
        index: Any = getattr(q_matrix, "index", None)
        if getattr(index, "is_unique", False) and all(isinstance(item, str) for item in index):
            ours(self).feature_names = index
        profiles = (torch.arange(2**skills)[:, None] >> torch.arange(skills) & 1).bool()
        lacking = (~profiles).double() @ q.T.to(profiles.device, torch.float64)
        self.profiles: Tensor
        self.able: Tensor  # (classes, items): whether a class has all that an item needs
        self.register_buffer("profiles", profiles, persistent=False)
        self.register_buffer("able", lacking == 0, persistent=False)
        self.register_constrained("weights", [0.5**skills] * 2**skills, simplex)
        self.register_constrained("slip", [0.2] * items, unit_interval)
        self.register_constrained("guess", [0.2] * items, unit_interval)
        self.finish_construction()

    def own_constraints(self) -> list[Constraint]:
        return [_SkillsHelp()]

    def layout(self) -> Layout:
        return Layout(discrete=True, rows={"x": (len(self.q_matrix),)}, gaps=True)

    def parts(self, survey: Survey) -> Parts:
        starts = Proposals(ours(self)._propose, count=8)
        parts = super().parts(survey)
        exact = exact_in_weights(parts)  # a bound on the others can meet the family's own
        return replace(parts, safeguard=ours(self), starts=starts, exact_step=exact)

    def read_batch(self, batch: Batch) -> Tensor:
        return matrix(one_field(batch), len(self.q_matrix), "answers")

    def check_rows(self, batch: Tensor, first_row: int) -> None:
        require_answers(batch, 2, first_row)

    def work_width(self, batch: Tensor) -> int:
        return 3 * sum(self.able.shape)

    def features(self, batch: Tensor) -> Tensor:
        right, wrong = batch.T == 1, batch.T == 0
        return wide(torch.cat([right.new_ones(1, len(batch)), right, wrong]))

    def coefficients(self, theta: Values) -> Tensor:
        slip, guess = (wide(theta[name]).unsqueeze(-2) for name in ("slip", "guess"))
        right = torch.where(self.able, (-slip).log1p(), guess.log())
        wrong = torch.where(self.able, slip.log(), (-guess).log1p())
        return torch.cat([wide(theta["weights"]).log().unsqueeze(-1), right, wrong], dim=-1)

    def blocks(self, table: Tensor) -> dict[str, Block]:
        right, wrong = table[..., 1:].chunk(2, dim=-1)
        able, unable = self.able, ~self.able
        return {
            "weights": Shares(table[..., 0]),
            "slip": Chances((wrong * able).sum(-2), (right * able).sum(-2)),
            "guess": Chances((right * unable).sum(-2), (wrong * unable).sum(-2)),
        }

    def maximize(self, statistics: Statistics) -> Values:
        """Where guessing would beat knowing, both take the item's overall rate of success."""
        best = super().maximize(statistics)
        overall = Chances(*statistics["table"][..., 1:].sum(-2).chunk(2, dim=-1)).maximum()
        return best | self._uncrossed(best["slip"], best["guess"], overall)

    def confine(self, theta: Theta) -> Values:
        slip, guess = theta["slip"], theta["guess"]
        if (slip + guess < 1).all():
            return {}
        return self._uncrossed(slip, guess, (1 - slip + guess) / 2)

    def report(self, theta: Theta) -> list[str]:
        return []  # the result names it among the active constraints

    def _uncrossed(self, slip: Tensor, guess: Tensor, meeting: Tensor) -> Values:
        gap = 1e-12 + 64 * ours(self).resolution
        crossed, meeting = slip + guess > 1 - gap, meeting.clamp(2 * gap, 1 - 2 * gap)
        return {
            "slip": torch.where(crossed, 1 - meeting - gap, slip),
            "guess": torch.where(crossed, meeting - gap, guess),
        }

    def _propose(self, sample: Sample, generator: torch.Generator) -> Values:
        classes, items = self.able.shape
        u = torch.rand(classes + 2 * items, generator=generator, dtype=torch.float64, device="cpu")
        weights, slip, guess = u.split([classes, items, items])
        return {
            "weights": weights.softmax(0),
            "slip": 0.05 + 0.3 * slip,
            "guess": 0.05 + 0.3 * guess,
        }

    def distribution(self) -> MixtureSameFamily:
        right = Bernoulli(torch.where(self.able, 1 - self.slip, self.guess), validate_args=False)
        return mixture_of(self.weights, Independent(right, 1, validate_args=False))

    def _draw(self, theta: Values, z: Tensor, generator: torch.Generator | None) -> Tensor:
        right = torch.where(placed(self.able, z.device)[z], 1 - theta["slip"], theta["guess"])
        return torch.bernoulli(right, generator=generator)
