"""Which of several maxima is best. This only ranks: a fit maximises the plain likelihood."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch

from torchdhem.engine.estep import Expectation, each, expect
from torchdhem.engine.space import Space
from torchdhem.models.parts import Assessment
from torchdhem.parameters.theta import Theta
from torchdhem.search.subset import Subset

_DECISIVE = 10.0  # a candidate whose log-evidence is this far below the best is out
CLEAR_GAIN = 0.05  # in log-likelihood
_ALIKE = 0.01  # candidates whose components agree in size to this share are taken for one
_LONG_RUN = 200  # steps


class Start(NamedTuple):
    theta: Theta
    annealed: bool = False  # whether its climb begins below r = 1


class Candidate(NamedTuple):
    """Where a start has climbed to. The figures are in units of the subset's own rows."""

    theta: Theta
    start: Start
    objective: float
    evidence: float
    flawed: bool
    score: float  # the objective less the family's penalty
    sizes: np.ndarray  # (K,), ascending: a signature that does not depend on labels
    pace: float = math.inf  # what its last step gained

    def could_catch(self, leader: "Candidate") -> bool:
        """Whether it is close, or would be after keeping its pace for a long run."""
        return self.score + _LONG_RUN * self.pace > leader.score - 2 * _DECISIVE

    def beats(self, other: "Candidate") -> bool:
        handicapped = self._replace(score=self.score - CLEAR_GAIN)
        return ranked([other, handicapped])[0] is handicapped

    def state_dict(self) -> dict[str, Any]:
        thetas = {"theta": self.theta.state_dict(), "start": self.start.theta.state_dict()}
        return (
            self._asdict()
            | thetas
            | {"annealed": self.start.annealed, "sizes": self.sizes.tolist()}
        )

    @classmethod
    def of(cls, state: dict[str, Any]) -> "Candidate":
        start = Start(Theta.of(state["start"]), state["annealed"])
        fields: dict[str, Any] = state | {
            "theta": Theta.of(state["theta"]),
            "start": start,
            "sizes": np.array(state["sizes"]),
        }
        return cls(*(fields[name] for name in cls._fields))


def candidates(
    subset: Subset, here: Expectation, starts: list[Start], paces: list[float] | None = None
) -> list[Candidate]:
    """The members of an E-step on the subset, less any whose likelihood is not finite."""
    sizes = subset.sizes(here.space, here.theta)
    columns = torch.stack([*(c.double() for c in _assessed(here.space, here.theta, sizes))], dim=-1)
    figures = (
        torch.cat([columns, sizes.sort().values], dim=-1).view(len(starts), -1).numpy(force=True)
    )
    found = []
    members = zip(here.theta.members(), starts, each(here.objective), figures, strict=True)
    for i, (theta, start, objective, row) in enumerate(members):
        (flawed, penalty, occam), objective = row[:3].tolist(), objective * subset.scale
        evidence = -math.inf if math.isnan(occam) else objective - occam
        pace = math.inf if paces is None else paces[i] * subset.scale
        if math.isfinite(score := objective - penalty):
            found.append(
                Candidate(theta, start, objective, evidence, bool(flawed), score, row[3:], pace)
            )
    return found


def best_of(subset: Subset, thetas: list[Theta]) -> int:
    """The first, unless another is better by more than a sample's noise in the parameters."""
    field: dict[int, Candidate] = {}
    for i, theta in enumerate(thetas if len(thetas) > 1 else ()):
        for c in candidates(subset, expect(subset.space, subset.source, theta), [Start(theta)]):
            field[i] = c._replace(score=c.score + (i == 0) * subset.space.degrees_of_freedom**0.5)
    return next((i for c in ranked(field.values()) for i in field if field[i] is c), 0)


def _assessed(space: Space, theta: Theta, sizes: torch.Tensor) -> Assessment:
    nothing = sizes.new_zeros(sizes.shape[:-1])
    return (
        space.parts.ranking(theta, sizes)
        if space.parts.ranking
        else Assessment(nothing, nothing, nothing)
    )


def ranked(field: Iterable[Candidate]) -> list[Candidate]:
    """Best first: those with evidence near the best, regular ones before flawed, and by score."""
    field = list(field)
    least = max((candidate.evidence for candidate in field), default=0.0) - _DECISIVE

    def key(c: Candidate) -> tuple[bool, bool, float]:
        return (True, False, -c.evidence) if c.evidence < least else (False, c.flawed, -c.score)

    return sorted(field, key=key)


def distinct(field: Iterable[Candidate]) -> list[Candidate]:
    """In order of rank, without those that are on their way to a better one's maximum.

    Of those that are level on the way to one maximum, an annealed one is kept if there is one.
    """
    field = ranked(field)
    sizes = np.array([candidate.sizes for candidate in field])
    kept, seen = [], np.zeros(len(field), dtype=bool)
    for i, candidate in enumerate(field):
        if not seen[i]:
            alike = (np.abs(sizes - candidate.sizes) <= _ALIKE * (sizes + 1)).all(1)
            level = (field[j] for j in np.flatnonzero(alike & ~seen))
            annealed = (c for c in level if c.start.annealed and not candidate.beats(c))
            kept.append(next(annealed, candidate))
            seen |= alike
    return kept
