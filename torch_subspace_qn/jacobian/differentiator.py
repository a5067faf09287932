"""Chooses how each parameter's block of the Jacobian is taken, and has what comes out checked."""

import math
from collections.abc import Callable, Collection, Sequence
from enum import Enum
from typing import NamedTuple

import torch
from torch import Tensor

from ..device.capacity import Capacity
from ..device.memory import reraise_if_out_of_memory
from . import exact
from .assembly import Assembly
from .check import disagreeing, hook_masks
from .matrix import Block, JacobianChunk, as_dense
from .rows import StaleReading, read_rows
from .sketch import Sketch
from .survey import UNSUPPORTED, Reading, Survey
from .uses import Graph, GraphSize

# A model may hide a fault at first, as behind a layer of zeros. Gaps between checks double to this.
_LONGEST_GAP = 32
# A column may be off by this share of its length. That is far more than rounding, with TF32 too,
# and steps are judged by the loss itself.
_TOLERANCE = {torch.float64: 1e-6, torch.float32: 3e-3}
# Differences may be off by this share, as the gradient of an adjoint solve may.
_TOLERANCE_OF_DIFFERENCES = 2e-2
# A Jacobian that takes more backward passes than this is dear: a few steps with it cost as much as
# a whole quasi-Newton run on an easy problem.
CHEAP_PASSES = 24

Differences = Callable[[list[int]], list[Tensor]]
"""Returns, for the parameters with some indices, the derivative of the residuals by each entry."""


class Technique(Enum):
    """A way to take a block. Those that are read share a backward pass for each sketch group."""

    READ = "read off the backward pass"
    COLUMNS = "taken column by column"
    DIFFERENCES = "taken by differences"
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
    """Those that take a pass for each column, or for each row."""
    lacks_columns: bool
    """Whether neither the derivative of a backward pass nor differences give the columns."""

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


class Needs(NamedTuple):
    """What the user of a Jacobian asks of it, and knows of its residuals."""

    dense: Collection[int] = ()
    """The indices of the parameters whose blocks are not to be held as factors."""
    keeps_weights: bool = True
    """Whether a weight that is a function of parameters may keep its own rows."""
    is_coupled: bool = False
    """Whether the samples may affect one another."""


class Differentiator:
    """Takes the Jacobian of one function of residuals, for one batch after another."""

    def __init__(
        self, parameters: Sequence[Tensor], needs: Needs, eps: float, capacity: Capacity
    ) -> None:
        self._parameters = parameters
        self._sizes = [p.numel() * (2 if p.is_complex() else 1) for p in parameters]
        self._needs = needs
        self._capacity = capacity
        self._tolerance = _TOLERANCE[torch.float64 if eps < 1e-10 else torch.float32]
        self._count = 0
        self._survey = Survey()
        # The user's draws must not change.
        self._generator = torch.Generator(parameters[0].device).manual_seed(0)
        self._has_differences = False
        self.failures: list[Failure] = []
        self.methods: dict[int, Technique] = {}
        """What was last used for each parameter that the residuals depend on."""
        self._felt: frozenset[int] = frozenset()
        """The indices of those parameters."""
        self.passes = 0.0
        """The backward passes that the latest chunk took, apart from its check."""

    def measure(self, residuals: Tensor) -> GraphSize:
        """Return the size of the residuals' graph."""
        return self._survey.uses(Graph(residuals, self._parameters)).size()

    def jacobian_chunk(
        self,
        residuals: Tensor,
        sketch: Sketch,
        most_passes: float,
        differences: Differences | None = None,
    ) -> JacobianChunk:
        """Return the sketch of the Jacobian of residuals that have a row for each sample."""
        return self._differentiate(residuals, sketch, most_passes, differences, is_test=False)

    def test(
        self, residuals: Tensor, most_passes: float, differences: Differences | None
    ) -> JacobianChunk:
        """Find each parameter's method, but take only the blocks that need few backward passes."""
        sketch = Sketch(torch.ones_like(residuals), 1, 1)
        return self._differentiate(residuals, sketch, most_passes, differences, is_test=True)

    def _differentiate(
        self,
        residuals: Tensor,
        sketch: Sketch,
        most_passes: float,
        differences: Differences | None,
        is_test: bool,
    ) -> JacobianChunk:
        self._count += 1
        self._has_differences = differences is not None
        try:
            whole = Graph(residuals, self._parameters)
            self._felt = frozenset(whole.leaves.values())
            while True:
                before = self.methods
                # Rows never fail, so a test tries the columns even where there are fewer rows.
                self._choose(sketch.groups, math.inf if is_test else sketch.rows)
                if self.passes > most_passes and not is_test:
                    raise NoJacobian(f"the exact Jacobian would take {self.passes} backward passes")
                is_due = self._count.bit_count() == 1 or self._count % _LONGEST_GAP == 0
                is_due = is_due or self.methods != before
                slow = self._using(Technique.COLUMNS, Technique.DIFFERENCES, Technique.ROWS)
                slow = slow if self.passes <= most_passes else []
                if found := self._attempt(whole, sketch, slow, differences, is_due):
                    return found
        except UNSUPPORTED as error:
            reraise_if_out_of_memory(error)
            raise NoJacobian(f"autograd cannot give the Jacobian ({error})") from error

    def _using(self, *methods: Technique) -> list[int]:
        return [index for index, method in self.methods.items() if method in methods]

    def _size(self, indices: Collection[int]) -> int:
        return sum(self._sizes[index] for index in indices)

    def _failed(self, method: Technique) -> set[int]:
        return {failure.parameter for failure in self.failures if failure.method is method}

    def _by_columns(self) -> Technique | None:
        """Return the technique that gives columns, of which the exact one comes first."""
        if not self._failed(Technique.COLUMNS):
            return Technique.COLUMNS
        is_possible = self._has_differences and not self._failed(Technique.DIFFERENCES)
        return Technique.DIFFERENCES if is_possible else None

    def demand(self) -> Demand:
        """Describe the parameters that the latest residuals depend on, by what has failed."""
        unread = self._felt & self._failed(Technique.READ)
        return Demand(self._size(self._felt - unread), self._size(unread), not self._by_columns())

    @property
    def accuracy(self) -> float:
        """The share of a column's length by which the latest chunk may miss a gradient."""
        return _TOLERANCE_OF_DIFFERENCES if self._using(Technique.DIFFERENCES) else 0.0

    def _choose(self, groups: int, rows: float) -> None:
        """Give each parameter the cheapest method that has not failed for it."""
        demand = self.demand()
        slow = (demand.takes_columns(rows) and self._by_columns()) or Technique.ROWS
        unread = self._felt if demand.skips_reading(groups) else self._failed(Technique.READ)
        self.methods = {i: slow if i in unread else Technique.READ for i in sorted(self._felt)}
        self.passes = demand.passes(groups, rows)

    def _attempt(
        self,
        whole: Graph,
        sketch: Sketch,
        slow: list[int],
        differences: Differences | None,
        is_due: bool,
    ) -> JacobianChunk | None:
        """Take each block by its method. Return None if that has shown a fault, which is noted."""
        known = len(self.failures)
        masks = hook_masks(self._parameters, self._generator)
        reading, found = self._read(whole, sketch, masks)
        if found is None:
            return None
        found.blocks.update(self._take_slowly(whole.residuals, sketch, slow, differences, masks))
        if len(self.failures) > known:
            return None
        for index in found.blocks.keys() & self._needs.dense:
            found.blocks[index] = as_dense(found.blocks[index])
        is_recalled = reading is not None and reading.is_recalled
        is_guess = reading is not None and is_recalled and not reading.is_certain
        wrong = self._check(whole.residuals, sketch, found) if is_due or is_guess else []
        if (wrong and is_recalled) or (is_due and is_guess):
            self._survey.forget(whole)
        if wrong and not is_recalled:
            self._fail(wrong, "it disagrees with a backward pass")
        return None if wrong else found

    def _read(
        self, whole: Graph, sketch: Sketch, masks: dict[int, Tensor]
    ) -> tuple[Reading | None, JacobianChunk | None]:
        wanted = self._using(Technique.READ)
        if not wanted:
            return None, JacobianChunk(sketch.rows, {})
        needs = self._needs
        # What is shared by coupled samples grows with their number. Few columns cost less too.
        may_share = not needs.is_coupled and self._size(self._felt) > CHEAP_PASSES
        keeping = self._felt.difference(needs.dense) if needs.keeps_weights else ()
        reading = None
        try:
            reading = self._survey.reading(whole, wanted, may_share)
            for index in reading.failures.keys() & wanted:
                self._fail([index], reading.failures[index])
            if reading.failures:
                return reading, None
            assembly = Assembly(
                reading.uses, self._parameters, wanted, keeping, masks, self._capacity
            )
            return reading, assembly.chunk(read_rows(reading, wanted, sketch), sketch.rows)
        except (StaleReading, *UNSUPPORTED) as error:
            reraise_if_out_of_memory(error)
            self._survey.forget(whole)
            if not (reading and reading.is_recalled):
                self._fail(wanted, f"its backward pass cannot be taken apart ({error})")
        return reading, None

    def _take_slowly(
        self,
        residuals: Tensor,
        sketch: Sketch,
        indices: list[int],
        differences: Differences | None,
        masks: dict[int, Tensor],
    ) -> dict[int, Block]:
        if not indices:
            return {}
        parameters = [self._parameters[index] for index in indices]
        method = self.methods[indices[0]]
        if method is Technique.ROWS:
            return dict(zip(indices, exact.by_rows(residuals, parameters, sketch), strict=True))
        try:
            if method is Technique.COLUMNS:
                blocks = [exact.by_columns(residuals, p, sketch) for p in parameters]
            else:
                assert differences is not None
                blocks = [torch.stack(list(map(sketch.of, own)), 1) for own in differences(indices)]
        except UNSUPPORTED as error:
            reraise_if_out_of_memory(error)
            self._fail(indices, f"it cannot be {method.value} ({error})")
            return {}
        pairs = zip(indices, blocks, strict=True)
        return {i: block * masks[i] if i in masks else block for i, block in pairs}

    def _check(self, residuals: Tensor, sketch: Sketch, found: JacobianChunk) -> list[int]:
        tolerances = {
            index: self.accuracy if method is Technique.DIFFERENCES else self._tolerance
            for index, method in self.methods.items()
            if method is Technique.READ or (method is not Technique.ROWS and index in found.blocks)
        }
        if not tolerances:
            return []
        return disagreeing(residuals, self._parameters, tolerances, sketch, found, self._generator)

    def _fail(self, indices: list[int], reason: str) -> None:
        self.failures += [Failure(index, self.methods[index], reason) for index in indices]
