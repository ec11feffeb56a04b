"""The closed form and the Newton steps of a joint mixture, which are those of its blocks.

Its statistics are the "counts" Σ z, and each block's own under the block's name.
"""

from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from torchdhem.data.fields import Batch, work_dtype
from torchdhem.models.blocks import Shares, step_inside
from torchdhem.models.exact import Term, Weights
from torchdhem.models.joint.block import Block, full_name, surplus
from torchdhem.models.parts import ClosedForm, ExactStep, Information, Statistics, Within
from torchdhem.numerics import wide
from torchdhem.parameters.theta import Theta, Values

P = TypeVar("P")


class Composed(Generic[P]):
    """A part for each of some blocks."""

    def __init__(self, blocks: list[Block], parts: list[P]) -> None:
        self.blocks, self.parts = blocks, parts

    def each(self, theta: Theta) -> Iterator[tuple[Block, P, Theta]]:
        for block, part in zip(self.blocks, self.parts, strict=True):
            yield block, part, block.theta(theta)

    def merged(self, theta: Theta, compute: Callable[[Block, P, Theta], Values]) -> Values:
        """Values for the blocks' parameters, by their full names."""
        found: Values = {}
        for block, part, own in self.each(theta):
            found |= block.named(compute(block, part, own))
        return found


class JointForm(Composed[ClosedForm]):
    def _statistics(self, counts: Tensor, each: list[Statistics]) -> Statistics:
        pairs = zip(self.blocks, each, strict=True)
        return {"counts": counts} | {f"{b.name}.{n}": v for b, s in pairs for n, v in s.items()}

    def statistics(self, theta: Theta, batch: Batch, z: Tensor) -> Statistics:
        each = [form.statistics(own, b.rows(batch), z) for b, form, own in self.each(theta)]
        return self._statistics(wide(z).sum(-2), each)

    def expected(self, theta: Theta, statistics: Statistics) -> Tensor:
        total = -(statistics["counts"] * surplus(theta["weights"], len(self.blocks))).sum(-1)
        for block, form, own in self.each(theta):
            total = total + form.expected(own, block.own(statistics))
        return total

    def maximize(self, theta: Theta, statistics: Statistics) -> Values:
        found = self.merged(theta, lambda b, form, own: form.maximize(own, b.own(statistics)))
        return found | {"weights": Shares(statistics["counts"]).maximum()}

    def blend(self, old: Statistics, new: Statistics, keep: float, add: float) -> Statistics:
        pairs = zip(self.blocks, self.parts, strict=True)
        each = [form.blend(block.own(old), block.own(new), keep, add) for block, form in pairs]
        return self._statistics(keep * old["counts"] + add * new["counts"], each)


class JointStep(Composed[ExactStep]):
    """Each block's exact step in its own parameters, and one in the weights that they share."""

    def __call__(self, theta: Theta, statistics: Statistics, within: Within) -> Values:
        def stepped(block: Block, step: ExactStep, own: Theta) -> Values:
            def inside(name: str, target: Tensor, term: Term) -> Tensor:
                shared = name == "weights"
                return target if shared else within(full_name(block.name, name), target, term)

            return step(own, block.own(statistics), inside)

        weights = within("weights", Shares(statistics["counts"]).maximum(), Weights())
        return self.merged(theta, stepped) | {"weights": weights}


class JointInformation(Composed[Information]):
    """Q has no term in the parameters of two blocks, so its information is block-diagonal."""

    def score(self, theta: Theta, statistics: Statistics) -> Values:
        found = self.merged(theta, lambda b, part, own: part.score(own, b.own(statistics)))
        return found | {"weights": Shares(statistics["counts"]).score(theta["weights"])}

    def solve(self, theta: Theta, statistics: Statistics, vectors: Values, free: Values) -> Values:
        def solved(block: Block, part: Information, own: Theta) -> Values:
            return part.solve(own, *map(block.own, (statistics, vectors, free)))

        shares = Shares(statistics["counts"])
        weights = shares.solve(theta["weights"], vectors["weights"], free.get("weights"))
        return self.merged(theta, solved) | {"weights": weights}

    def move(self, theta: Theta, step: Values) -> Values:
        found = self.merged(theta, lambda block, part, own: part.move(own, block.own(step)))
        return found | {"weights": step_inside(theta["weights"], step["weights"])}


class OneAtATime:
    """A user's closed form, which was written for a single θ, for a batch of them too."""

    def __init__(self, form: ClosedForm) -> None:
        self.form, self.blend = form, form.blend

    def statistics(self, theta: Theta, batch: Batch, z: Tensor) -> Statistics:
        def one(member: Theta, own: Values) -> Statistics:
            return self.form.statistics(member, batch, own["z"].to(work_dtype(batch)))

        return _looped(one, theta, {"z": z})

    def expected(self, theta: Theta, statistics: Statistics) -> Tensor:
        return _looped(lambda *own: {"q": self.form.expected(*own)}, theta, statistics)["q"]

    def maximize(self, theta: Theta, statistics: Statistics) -> Values:
        return _looped(self.form.maximize, theta, statistics)


def _looped(compute: Callable[..., Values], theta: Theta, given: dict[str, Any]) -> Values:
    if theta.batch is None:
        return compute(theta, given)
    each = [
        compute(member, {name: value[i] for name, value in given.items()})
        for i, member in enumerate(theta.members())
    ]
    return {name: torch.stack([own[name] for own in each]) for name in each[0]}
