"""Chooses how each parameter's block of the Jacobian is taken, and checks what comes out."""

import math
from collections.abc import Collection, Sequence
from enum import Enum
from typing import NamedTuple

import torch
from torch import Tensor

from ..device.capacity import Capacity
from ..device.memory import reraise_if_out_of_memory
from . import exact
from .matrix import Block, Jacobian, JacobianChunk, Outer, as_dense
from .rows import NotSeparable, RowReader
from .sketch import Sketch
from .uses import Uses

# A model may hide a fault at first, as behind a layer of zeros. Gaps between checks double to this.
_LONGEST_GAP = 32
# A block may be off by this share. That is far more than rounding, with TF32 too, and steps are
# judged by the loss itself.
_TOLERANCE = {torch.float64: 1e-6, torch.float32: 3e-3}
# What torch raises where an operation lacks a derivative or a batching rule, or a node a field.
UNSUPPORTED = (RuntimeError, AttributeError, TypeError, LookupError, ValueError)


class Technique(Enum):
    """A way to take a block. The first two share one backward pass for each group of a sketch."""

    READ = "read off the backward pass"
    READ_STACKED = "read off the backward pass, for stacked copies of the batch"
    COLUMNS = "taken column by column"
    ROWS = "taken row by row"


class Failure(NamedTuple):
    """Why a method does not work for a parameter."""

    parameter: int
    method: Technique
    reason: str


class Demand(NamedTuple):
    """How many entries of the parameters need which kind of method."""

    read: float
    """Those that can be read off a backward pass."""
    unread: float
    """Those that take a backward pass for each column, or for each row."""
    lacks_columns: bool
    """Whether a backward pass has turned out to have no derivative, which columns need."""

    def takes_columns(self, rows: float) -> bool:
        """Return whether the slow way is by columns."""
        return not self.lacks_columns and self.unread < rows

    def skips_reading(self, groups: float) -> bool:
        """Return whether there are so few columns that they beat a pass for each group."""
        return not self.lacks_columns and 1 + self.read + self.unread < groups

    def passes(self, groups: float, rows: float) -> float:
        """Return the backward passes for a sketch."""
        if self.skips_reading(groups):
            return self.read + self.unread
        reading = groups if self.read else 0
        if not self.unread:
            return reading
        return reading + (self.unread if self.takes_columns(rows) else rows)


class NoJacobian(Exception):
    """No method that can be afforded gives the right Jacobian."""


class Differentiator:
    """Takes the Jacobian of one function of residuals, for one batch after another."""

    def __init__(
        self, parameters: Sequence[Tensor], dense: Collection[int], eps: float, capacity: Capacity
    ) -> None:
        """The blocks of the parameters with the indices `dense` are not held as factors."""
        self._parameters = parameters
        self._dense = dense
        self._capacity = capacity
        self._tolerance = _TOLERANCE[torch.float64 if eps < 1e-10 else torch.float32]
        self._eps = eps
        self._count = 0
        self._generator = torch.Generator().manual_seed(0)  # the user's draws must not change
        self.failures: list[Failure] = []
        self.methods: dict[int, Technique] = {}
        """What was last used for each parameter that the residuals depend on."""
        self._felt: frozenset[int] = frozenset()
        """The indices of those parameters."""
        self.passes = 0.0
        """The backward passes that the latest chunk took, apart from its check."""

    def jacobian_chunk(
        self, residuals: Tensor, sketch: Sketch, most_passes: float
    ) -> JacobianChunk:
        """Return the sketch of the Jacobian of residuals that have a row for each sample."""
        return self._differentiate(residuals, sketch, most_passes, is_test=False)

    def test(self, residuals: Tensor, most_passes: float) -> JacobianChunk:
        """Find each parameter's method, but take only the blocks that need few backward passes."""
        return self._differentiate(
            residuals, Sketch(torch.ones_like(residuals), 1, 1), most_passes, True
        )

    def _differentiate(
        self, residuals: Tensor, sketch: Sketch, most_passes: float, is_test: bool
    ) -> JacobianChunk:
        self._count += 1
        is_due = self._count.bit_count() == 1 or self._count % _LONGEST_GAP == 0
        try:
            uses = Uses(residuals, self._parameters, len(residuals))
            self._felt = uses.parameters
            while True:
                before = self.methods
                known = len(self.failures)
                # Rows never fail, so a test tries the columns even where there are fewer rows.
                self._choose(sketch.groups, math.inf if is_test else sketch.rows)
                if self.passes > most_passes and not is_test:
                    raise NoJacobian(f"the exact Jacobian would take {self.passes} backward passes")
                jacobian_chunk = self._take(residuals, uses, sketch, self.passes <= most_passes)
                if len(self.failures) == known and (is_due or self.methods != before):
                    self._check(residuals, sketch, jacobian_chunk)
                if len(self.failures) == known:
                    return jacobian_chunk
        except UNSUPPORTED as error:
            reraise_if_out_of_memory(error)
            raise NoJacobian(f"autograd cannot give the Jacobian ({error})") from error

    def _using(self, *methods: Technique) -> list[int]:
        return [index for index, method in self.methods.items() if method in methods]

    def _size(self, indices: Collection[int]) -> int:
        return sum(self._parameters[index].numel() for index in indices)

    def _failed(self, method: Technique) -> set[int]:
        return {failure.parameter for failure in self.failures if failure.method is method}

    def demand(self) -> Demand:
        """Describe the parameters that the latest residuals depend on, by what has failed."""
        unread = self._felt & self._failed(Technique.READ_STACKED)
        lacks_columns = bool(self._failed(Technique.COLUMNS))
        return Demand(self._size(self._felt - unread), self._size(unread), lacks_columns)

    def _choose(self, groups: int, rows: float) -> None:
        """Give each parameter the cheapest method that has not failed for it."""
        demand = self.demand()
        slow = Technique.COLUMNS if demand.takes_columns(rows) else Technique.ROWS
        ways = (
            [slow]
            if demand.skips_reading(groups)
            else [Technique.READ, Technique.READ_STACKED, slow]
        )
        failed = {failure[:2] for failure in self.failures}
        self.methods = {
            index: next(method for method in ways if (index, method) not in failed)
            for index in sorted(self._felt)
        }
        self.passes = demand.passes(groups, rows)

    def _take(
        self, residuals: Tensor, uses: Uses, sketch: Sketch, with_slow: bool
    ) -> JacobianChunk:
        """Take each block by its method, and note those that fail."""
        blocks = self._read(residuals, uses, sketch)
        if with_slow:
            blocks |= self._take_slowly(residuals, sketch)
        dense = {index: as_dense(blocks[index]) for index in self._dense if index in blocks}
        return JacobianChunk(sketch.rows, blocks | dense)

    def _take_slowly(self, residuals: Tensor, sketch: Sketch) -> dict[int, Block]:
        blocks: dict[int, Block] = {}
        for index in self._using(Technique.COLUMNS):
            try:
                blocks[index] = exact.by_columns(residuals, self._parameters[index], sketch)
            except UNSUPPORTED as error:
                reraise_if_out_of_memory(error)
                self._fail([index], f"its backward pass has no derivative ({error})")
        if indices := self._using(Technique.ROWS):
            rows = exact.by_rows(residuals, [self._parameters[i] for i in indices], sketch)
            blocks |= zip(indices, rows, strict=True)
        return blocks

    def _read(self, residuals: Tensor, uses: Uses, sketch: Sketch) -> dict[int, Block]:
        wanted = self._using(Technique.READ, Technique.READ_STACKED)
        stacked = self._using(Technique.READ_STACKED)
        if not wanted:
            return {}
        reader = RowReader(
            residuals, uses, self._parameters, wanted, stacked, self._capacity.tile_entries
        )
        try:
            groups = [reader.read(seed, sketch.fold) for seed in sketch.seeds()]
            return {index: _stacked([group[index] for group in groups]) for index in groups[0]}
        except NotSeparable as error:
            self._fail([index for index in wanted if index in error.parameters], str(error))
        except UNSUPPORTED as error:
            reraise_if_out_of_memory(error)
            self._fail(wanted, f"its backward pass cannot be taken apart ({error})")
        return {}

    def _check(self, residuals: Tensor, sketch: Sketch, jacobian_chunk: JacobianChunk) -> None:
        """Compare Jᵀv for a random v with an ordinary backward pass, for each parameter."""
        indices = self._using(Technique.READ, Technique.READ_STACKED)
        indices = sorted(
            indices + [i for i in self._using(Technique.COLUMNS) if i in jacobian_chunk.blocks]
        )
        if not indices:
            return
        v = torch.randn(jacobian_chunk.rows, generator=self._generator, device="cpu").to(residuals)
        by_sample = v.view(sketch.groups, -1).repeat(1, sketch.fold)[:, : len(residuals)]
        by_column = by_sample.T.repeat(1, -(-residuals.shape[1] // sketch.groups))
        seed = sketch.weights * by_column[:, : residuals.shape[1]]
        expected = exact.gradient(residuals, [self._parameters[i] for i in indices], seed)
        shapes = [p.shape for p in self._parameters]
        found = (
            Jacobian([jacobian_chunk], shapes, v)
            .transposed_times(v)
            .split([s.numel() for s in shapes])
        )
        pairs = zip(indices, expected, strict=True)
        gaps, sizes = torch.stack(
            [torch.stack([(found[i] - own).norm(), own.to(v).norm()]) for i, own in pairs], 1
        )
        # One gradient may cancel to rounding errors, and one that is not finite says nothing.
        wrong = gaps > self._tolerance * sizes + 100 * self._eps * sizes.max()
        self._fail(
            [index for index, is_wrong in zip(indices, wrong.tolist(), strict=True) if is_wrong],
            "it disagrees with a backward pass, as where samples affect one another",
        )

    def _fail(self, indices: list[int], reason: str) -> None:
        self.failures += [Failure(index, self.methods[index], reason) for index in indices]


def _stacked(blocks: list[Block]) -> Block:
    """Return the rows of several groups as one block."""
    outers = [block for block in blocks if isinstance(block, Outer)]
    if len(blocks) == 1:
        return blocks[0]
    if len(outers) == len(blocks):
        return Outer(*map(torch.cat, zip(*outers, strict=True)))
    return torch.cat([as_dense(block) for block in blocks])
