"""Chooses how each parameter's block of the Jacobian is taken, and checks what comes out."""

from collections.abc import Collection, Sequence
from enum import Enum
from typing import NamedTuple

import torch
from torch import Tensor

from . import exact
from .matrix import Block, Jacobian, Outer, Strip, as_dense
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


class Method(Enum):
    """A way to take a block. The first two share one backward pass for each group of a sketch."""

    READ = "read off the backward pass"
    READ_STACKED = "read off the backward pass, for stacked copies of the batch"
    COLUMNS = "taken column by column"
    ROWS = "taken row by row"


class Failure(NamedTuple):
    """Why a method does not work for a parameter."""

    parameter: int
    method: Method
    reason: str


class NoJacobian(Exception):
    """No method that can be afforded gives the right Jacobian."""


class Differentiator:
    """Takes the Jacobian of one function of residuals, for one batch after another."""

    def __init__(self, parameters: Sequence[Tensor], dense: Collection[int], eps: float) -> None:
        """The blocks of the parameters with the indices `dense` are not held as factors."""
        self._parameters, self._dense = parameters, dense
        self._tolerance = _TOLERANCE[torch.float64 if eps < 1e-10 else torch.float32]
        self._eps, self._count = eps, 0
        self._generator = torch.Generator().manual_seed(0)  # the user's draws must not change
        self.failures: list[Failure] = []
        self.methods: dict[int, Method] = {}
        """What was last used for each parameter that the residuals depend on."""
        self.passes = 0
        """The backward passes that the latest strip took, apart from its check."""

    def strip(self, residuals: Tensor, sketch: Sketch, most_passes: float) -> Strip:
        """Return the sketch of the Jacobian of residuals that have a row for each sample."""
        try:
            return self._strip(residuals, sketch, most_passes)
        except UNSUPPORTED as error:
            raise NoJacobian(f"autograd cannot give the Jacobian ({error})") from error

    def _strip(self, residuals: Tensor, sketch: Sketch, most_passes: float) -> Strip:
        uses = Uses(residuals, self._parameters, len(residuals))
        self._count += 1
        is_due = self._count.bit_count() == 1 or self._count % _LONGEST_GAP == 0
        while True:
            before, known = self.methods, len(self.failures)
            self._choose(uses.parameters, sketch, most_passes)
            strip = self._take(residuals, uses, sketch)
            if len(self.failures) == known and (is_due or self.methods != before):
                self._check(residuals, sketch, strip)
            if len(self.failures) == known:
                return strip

    def _using(self, *methods: Method) -> list[int]:
        return [index for index, method in self.methods.items() if method in methods]

    def _size(self, indices: Collection[int]) -> int:
        return sum(self._parameters[index].numel() for index in indices)

    def _choose(self, indices: Collection[int], sketch: Sketch, most_passes: float) -> None:
        """Give each parameter the cheapest method that has not failed for it."""
        failed = {failure[:2] for failure in self.failures}
        unread = [index for index in indices if (index, Method.READ_STACKED) in failed]
        costs = {
            Method.READ: sketch.groups,
            Method.READ_STACKED: sketch.groups,
            Method.COLUMNS: 1 + self._size(unread or indices),
            Method.ROWS: sketch.rows,
        }
        order = sorted(costs, key=costs.__getitem__)
        self.methods = {
            index: next((method for method in order if (index, method) not in failed), Method.ROWS)
            for index in sorted(indices)
        }
        self.passes = (
            sketch.groups * bool(self._using(Method.READ, Method.READ_STACKED))
            + self._size(self._using(Method.COLUMNS))
            + sketch.rows * bool(self._using(Method.ROWS))
        )
        if self.passes > most_passes or any(pair in failed for pair in self.methods.items()):
            raise NoJacobian(f"the exact Jacobian would take {self.passes} backward passes")

    def _take(self, residuals: Tensor, uses: Uses, sketch: Sketch) -> Strip:
        """Take each block by its method, and note those that fail."""
        blocks = self._read(residuals, uses, sketch)
        for index in self._using(Method.COLUMNS):
            try:
                blocks[index] = exact.by_columns(residuals, self._parameters[index], sketch)
            except UNSUPPORTED as error:
                self._fail([index], f"its backward pass has no derivative ({error})")
        if indices := self._using(Method.ROWS):
            rows = exact.by_rows(residuals, [self._parameters[i] for i in indices], sketch)
            blocks |= zip(indices, rows, strict=True)
        dense = {index: as_dense(blocks[index]) for index in self._dense if index in blocks}
        return Strip(sketch.rows, blocks | dense)

    def _read(self, residuals: Tensor, uses: Uses, sketch: Sketch) -> dict[int, Block]:
        wanted, stacked = (
            self._using(Method.READ, Method.READ_STACKED),
            self._using(Method.READ_STACKED),
        )
        if not wanted:
            return {}
        reader = RowReader(residuals, uses, self._parameters, wanted, stacked)
        try:
            groups = [reader.read(seed, sketch.fold) for seed in sketch.seeds()]
            return {index: _stacked([group[index] for group in groups]) for index in groups[0]}
        except NotSeparable as error:
            self._fail([index for index in wanted if index in error.parameters], str(error))
        except UNSUPPORTED as error:
            self._fail(wanted, f"its backward pass cannot be taken apart ({error})")
        return {}

    def _check(self, residuals: Tensor, sketch: Sketch, strip: Strip) -> None:
        """Compare Jᵀv for a random v with an ordinary backward pass, for each parameter."""
        indices = self._using(Method.READ, Method.READ_STACKED, Method.COLUMNS)
        if not indices:
            return
        v = torch.randn(strip.rows, generator=self._generator, device="cpu").to(residuals)
        by_sample = v.view(sketch.groups, -1).repeat(1, sketch.fold)[:, : len(residuals)]
        by_column = by_sample.T.repeat(1, -(-residuals.shape[1] // sketch.groups))
        seed = sketch.weights * by_column[:, : residuals.shape[1]]
        expected = exact.gradient(residuals, [self._parameters[i] for i in indices], seed)
        shapes = [p.shape for p in self._parameters]
        found = Jacobian([strip], shapes, v).transposed_times(v).split([s.numel() for s in shapes])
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
