"""The pass of a joint mixture: each block's own, on one posterior."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchdhem.data.fields import Batch
from torchdhem.data.source import Chunk, Source
from torchdhem.models.evaluation import log_joint_of
from torchdhem.models.joint.block import Block, surplus
from torchdhem.models.parts import ClosedForm, FastPass, Kernel, Statistics, StatisticsKernel
from torchdhem.numerics import placed
from torchdhem.parameters.theta import Theta


class JointKernel(Kernel):
    """It works in the narrowest dtype of its blocks, each of which keeps its own."""

    def __init__(
        self, blocks: list[Block], passes: list[FastPass], theta: Theta, source: Source
    ) -> None:
        views: list[Any] = [_BlockSource(source, block) for block in blocks]
        self.blocks = blocks
        self.kernels = [
            make(block.theta(theta), view)
            for block, make, view in zip(blocks, passes, views, strict=True)
        ]
        self.width = sum(kernel.width for kernel in self.kernels)
        self.folds = all(kernel.folds for kernel in self.kernels)
        keys = tuple(kernel.key for kernel in self.kernels)
        self.key = None if None in keys else keys
        self._measure()
        self.surplus = placed(surplus(theta["weights"], len(blocks)).unsqueeze(-1), source.device)
        self._lengths: list[int] = []  # of each block's sums

    def _measure(self) -> None:
        self.dtype = min((kernel.dtype for kernel in self.kernels), key=lambda d: d.itemsize)
        self.magnitude = sum(kernel.magnitude for kernel in self.kernels)
        self.conditioning = sum(kernel.conditioning for kernel in self.kernels)

    def encode(self, batch: Tensor) -> list[Any]:
        read = Block.rows if batch.ndim == 2 else Block.cells  # only plain matrices are folded
        pairs = zip(self.blocks, self.kernels, strict=True)
        coded = [kernel.encode(read(block, batch)) for block, kernel in pairs]
        self._measure()  # a kernel may choose its precision when it sees the rows
        return coded

    def log_joint(self, coded: list[Any]) -> Tensor:
        terms = [kernel.log_joint(own) for kernel, own in zip(self.kernels, coded, strict=True)]
        self._dtypes = [term.dtype for term in terms]
        total, *rest = sorted(terms, key=Tensor.element_size, reverse=True)
        for term in rest:
            total += term
        return total.sub_(self.surplus).to(self.dtype)

    def collect(self, coded: list[Any], z: Tensor) -> list[Tensor]:
        triples = zip(self.kernels, coded, self._dtypes, strict=True)
        sums = [kernel.collect(own, z.to(dtype)) for kernel, own, dtype in triples]
        self._lengths = [len(own) for own in sums]
        return [z.sum(-1), *(value for own in sums for value in own)]

    def _by_block(self, sums: list[Tensor]) -> list[tuple[Block, Kernel, list[Tensor]]]:
        rest = iter(sums[1:])
        each = [[next(rest) for _ in range(length)] for length in self._lengths]
        return list(zip(self.blocks, self.kernels, each, strict=True))

    def finish(self, sums: list[Tensor]) -> Statistics:
        statistics = {"counts": sums[0]}
        for block, kernel, own in self._by_block(sums):
            statistics |= {f"{block.name}.{n}": value for n, value in kernel.finish(own).items()}
        return statistics

    def correction(self, sums: list[Tensor]) -> Tensor | float:
        return sum(kernel.correction(own) for _, kernel, own in self._by_block(sums))


class _BlockSource:
    """A source, as a kernel sees it that takes only some of its columns."""

    def __init__(self, source: Source, block: Block) -> None:
        self._source, self._block, self.row_width = source, block, len(block.places)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._source, name)

    def remember(
        self, key: Hashable, visit: Callable[[Chunk], Sequence[Tensor]], width: int
    ) -> list[Tensor]:
        def visit_own(chunk: Chunk) -> Sequence[Tensor]:
            return visit(replace(chunk, batch=self._block.rows(chunk.batch), memo=None))

        return self._source.remember((self._block.name, key), visit_own, width)


class MethodsKernel(StatisticsKernel):
    """The pass of a block by its `log_joint` and `statistics`, which is all that a user's has."""

    def __init__(self, block: Block, form: ClosedForm, theta: Theta, source: Source) -> None:
        super().__init__(form, theta, source)
        self.model, row = block.model, block.rows(source.survey.sample.batch[:1])
        self.width = block.model.work_width(row) * (theta.batch or 1)

    def log_joint(self, coded: Batch) -> Tensor:
        each = []
        for member in self.theta.members():
            with self.model.at(member):
                each.append(log_joint_of(self.model, coded).T)
        found = torch.stack(each).to(self.dtype)
        return found if self.theta.batch else found[0]
