"""What a joint mixture offers a run: each part that its blocks have, composed."""

import copy
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchdhem.data.source import Source
from torchdhem.data.survey import Survey
from torchdhem.models.base import parts_of
from torchdhem.models.blocks import exact_in_weights
from torchdhem.models.gaussian import GaussianMixture
from torchdhem.models.gaussian.choice import Kernels
from torchdhem.models.joint.block import Block, full_name
from torchdhem.models.joint.forms import (
    Composed,
    JointForm,
    JointInformation,
    JointStep,
    OneAtATime,
)
from torchdhem.models.joint.kernel import JointKernel, MethodsKernel
from torchdhem.models.parts import (
    Assessment,
    ClosedForm,
    FastPass,
    Kernel,
    Partitions,
    Parts,
    Ranking,
    Safeguard,
)
from torchdhem.numerics import readable
from torchdhem.ownership import ours
from torchdhem.parameters.theta import Theta, Values


def joint_parts(blocks: list[Block], survey: Survey, assigned: list[str]) -> Parts:
    """A closed form or Newton steps need every block to have them, and else a step is L-BFGS."""
    surveys = [block.survey(survey) for block in blocks]
    each = [parts_of(block.model, own) for block, own in zip(blocks, surveys, strict=True)]

    def having(name: str, among: list[Parts] = each) -> tuple[list[Block], list[Any]]:
        found = [getattr(parts, name) for parts in among]
        return [b for b, f in zip(blocks, found, strict=True) if f], [f for f in found if f]

    # The priors that users write are found in the blocks by `parts_of`, for the whole model.
    priors = having("prior", [ours(b.model).parts(s) for b, s in zip(blocks, surveys, strict=True)])
    offered: dict[str, Any] = {"starts": _starts(blocks, each, assigned)}
    for name, kind, (those, found) in (
        ("prior", _Priors, priors),
        ("safeguard", _Safeguards, having("safeguard")),
        ("ranking", _Rankings, having("ranking")),
    ):
        offered[name] = kind(those, found) if found else None
    if len(closed := having("closed_form")[1]) == len(blocks):
        forms = [f if p.fast_pass else OneAtATime(f) for f, p in zip(closed, each, strict=True)]
        passes = [_fast_pass(*own) for own in zip(blocks, each, forms, surveys, strict=True)]
        offered["closed_form"] = JointForm(blocks, forms)
        offered["fast_pass"] = partial(JointKernel, blocks, passes)
        if len(information := having("information")[1]) == len(blocks):
            offered["information"] = JointInformation(blocks, information)
            steps = [parts.exact_step or exact_in_weights(parts) for parts in each]
            offered["exact_step"] = JointStep(blocks, steps)
    return Parts(**offered)


def allows_gaps(block: Block) -> bool:
    """Whether it is a block that pays for missing cells. The survey's tally counts theirs."""
    return isinstance(block.model, GaussianMixture) and block.model.missing


def _fast_pass(block: Block, parts: Parts, form: ClosedForm, survey: Survey) -> FastPass:
    """A block that allows gaps takes the quicker pass on a source that has none."""
    own = complete = parts.fast_pass
    if allows_gaps(block):
        model: Any = copy.copy(block.model)
        model.missing = False
        ours(model).prior = None  # which a pass does not need, and which could not take gaps
        complete = parts_of(model, survey).fast_pass

    def kernel(theta: Theta, source: Source) -> Kernel:
        chosen = own if source.survey.tally else complete
        # `fit_many` maps a pass over its problems, which the dense Gaussian kernels do not allow.
        if chosen is None or isinstance(chosen, Kernels) and not readable(theta["weights"]):
            return MethodsKernel(block, form, theta, source)
        return chosen(theta, source)

    return kernel


def _starts(blocks: list[Block], each: list[Parts], assigned: list[str]) -> Partitions:
    pairs = [(b, p.starts) for b, p in zip(blocks, each, strict=True)]
    clusters = [(block, starts) for block, starts in pairs if isinstance(starts, Partitions)]
    locations = [full_name(b.name, how.location) for b, how in clusters if how.location]
    softness = max((how.softness for _, how in clusters), default=Partitions.softness)
    return Partitions(softness, next((name for name in locations if name in assigned), None))


class _Priors(Composed[Any]):
    def __call__(self, theta: Theta) -> Tensor:
        return torch.stack([prior(own) for _, prior, own in self.each(theta)]).sum(0)


class _Safeguards(Composed[Safeguard]):
    def confine(self, theta: Theta) -> Values:
        return self.merged(theta, lambda _, guard, own: guard.confine(own))

    def report(self, theta: Theta) -> list[str]:
        each = self.each(theta)
        return [f"in {b.name!r}, {text}" for b, guard, own in each for text in guard.report(own)]


class _Rankings(Composed[Ranking]):
    def __call__(self, theta: Theta, sizes: Tensor) -> Assessment:
        each = [ranking(own, sizes) for _, ranking, own in self.each(theta)]
        flaws, penalty, occam = (torch.stack(column).sum(0) for column in zip(*each, strict=True))
        return Assessment(flaws > 0, penalty, occam)
