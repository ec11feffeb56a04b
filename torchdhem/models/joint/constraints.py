"""A block's constraints, as those of the joint mixture."""

import copy
from typing import cast

from torch import Tensor

from torchdhem.constraints.base import Constraint, NoBarrier, Selection, Within
from torchdhem.constraints.bounds import Linear
from torchdhem.models.joint.block import Block, full_name
from torchdhem.parameters.module import ParameterModule
from torchdhem.parameters.theta import Values


def of_block(block: Block, constraint: Constraint) -> Constraint:
    """One that only names a parameter takes its full name. Any other goes on seeing the block."""
    if isinstance(constraint, Selection) or type(constraint).slack is Linear.slack:
        renamed = cast(Linear, copy.copy(constraint))
        renamed.name = full_name(block.name, renamed.name)
        return renamed
    if isinstance(constraint, NoBarrier):
        return constraint.within(block.name)
    return _OnBlock(block.name, constraint)


class _OnBlock(Within):
    """It keeps the constraint's own gradients and projection, since a block is `at` θ too."""

    def _named(self, values: Values) -> Values:
        return {full_name(self.path, name): value for name, value in values.items()}

    def _block(self, model: ParameterModule) -> ParameterModule:
        return cast(ParameterModule, model.get_submodule(self.path))

    def pull_back(self, model: ParameterModule, rows: Tensor) -> Values | None:
        found = self.constraint.pull_back(self._block(model), rows)
        return found and self._named(found)

    def project(self, model: ParameterModule) -> Values:
        return self._named(self.constraint.project(self._block(model)))
