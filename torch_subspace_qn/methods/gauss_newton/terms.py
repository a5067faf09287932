"""One squared term: how its Jacobian is taken, and what that costs in work and in memory."""

import math
from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor

from ...compat.graph import has_custom_function
from ...jacobian.differentiator import UNSUPPORTED, Differentiator, Method, NoJacobian
from ...jacobian.exact import gradient
from ...jacobian.gram import product_cost
from ...jacobian.matrix import Outer, Strip
from ...jacobian.sketch import Sketch
from ...jacobian.uses import GraphSize, Uses
from ...problem.parameters import Parameters
from ...run.log import logger
from ...sampling.estimator import BACKWARD_COST
from ...sampling.gradients import Accumulator, flat_gradient
from ...sampling.sampler import Sampler

# Work is counted in the seconds that one core of a CPU takes, in float64. Only the ratios matter.
_PER_OPERATION, _PER_ENTRY, PER_MULTIPLICATION = 8e-6, 1.5e-9, 5e-11
# A term is measured on so many samples, a prime that few layers are as wide as. All are taken if
# the whole Jacobian has no more entries than the second number.
_MEASURED, _SMALL = 61, 1 << 21
# The graph of one chunk has at most so many bytes, and the gradients that are read off it as many.
_GRAPH_BYTES = 1 << 26
# A step costs a sample about so many forward passes more than it would cost its row.
_FOLD_FROM = 6
# From this evenness of the losses on, preferring hard samples does not pay for its pool.
_EVEN = 0.45
# A strip may take so many backward passes, or else about so much work.
_FEW_PASSES, _MOST_WORK = 64, 1.0


Layout = tuple[int, int, int]
"""The samples, groups and fold of a term's sketch."""


class Cost(NamedTuple):
    """What a term takes, on the rank where that is most."""

    per_call: float
    per_point: float
    """This and the last are the work of a forward pass."""
    graph_entries: float
    """For each sample."""
    width: float
    """The residuals of one sample."""
    factor_entries: float = 0.0
    """Of the Jacobian, for each sample in a row."""
    dense_entries: float = 0.0
    """Of the Jacobian, for each row."""
    multiplications: float = 0.0
    """For one entry of the Gram matrix."""
    is_formed: float = 0.0
    """1 if most of that is on rows that are formed, whose cost no fold changes, and otherwise 0."""
    passes: float = 0.0
    """Backward ones, for each group of a sketch."""

    def forward(self, calls: float, points: float) -> float:
        """Return the work of so many forward passes, with so many samples in all."""
        return calls * self.per_call + points * self.per_point


def forward_cost(size: GraphSize, count: int, width: int, itemsize: int) -> Cost:
    """Return the cost of a term whose graph has this size for `count` samples."""
    work = size.entries * _PER_ENTRY + size.multiplications * PER_MULTIPLICATION
    return Cost(
        size.operations * _PER_OPERATION, work * itemsize / 8 / count, size.entries / count, width
    )


class SquaredTerm:
    """Lasts for as long as the term's samples and the parameters are the same."""

    def __init__(
        self, sampler: Sampler, parameters: Parameters, bounded: Collection[int], names: list[str]
    ) -> None:
        self.sampler, self.tensors, self.bounded = sampler, parameters.tensors, bounded
        self._names = [names[position] for position in parameters.positions]
        self._differentiator = Differentiator(self.tensors, bounded, parameters.limits.eps)
        self._itemsize, self._n = parameters.dtype.itemsize, parameters.length
        self._reported: set[tuple[int, Method]] = set()
        self.evenness = 0.0
        """Of the losses on the latest held-out sample, as in an `Estimate`."""
        self.cost = Cost(_PER_OPERATION, _PER_ENTRY, 1.0, 1.0)

    @property
    def longest_chunk(self) -> int:
        return max(4, int(_GRAPH_BYTES / self._itemsize / max(self.cost.graph_entries, 1)))

    @property
    def is_uneven(self) -> bool:
        return self.evenness < _EVEN

    @property
    def whole_layout(self) -> Layout:
        """The layout of a sketch that is all of the residuals, as they are."""
        return self.sampler.most, int(self.cost.width), 1

    def measure(self, with_jacobian: bool) -> None:
        """Take the Jacobian of a few samples, to find this rank's `cost`."""
        sampler = self.sampler
        is_small = sampler.finite and sampler.most * self._n <= _SMALL
        size = sampler.most if is_small else min(_MEASURED, sampler.most)
        batch, weights = next(sampler.uniform(size).chunks())
        residuals, count = sampler.residuals(batch, weights), len(weights)
        self.cost = self.cost._replace(width=residuals.shape[1])
        try:
            graph = Uses(residuals, self.tensors, count).size()
        except UNSUPPORTED as error:
            raise NoJacobian(f"this release's autograd graph cannot be read ({error})") from error
        self.cost = forward_cost(graph, count, residuals.shape[1], self._itemsize)
        if not with_jacobian:
            return
        self.require_visible_uses(residuals)
        with torch.no_grad():
            strip = self.strip(residuals, Sketch(torch.ones_like(residuals), 1, 1))
        outers = [block for block in strip.blocks.values() if isinstance(block, Outer)]
        in_factors = sum(side.numel() for block in outers for side in block) / count
        dense = strip.entries / count - in_factors
        products = sum(product_cost(a.shape[1], a.shape[2], b.shape[2]) for a, b in outers)
        self.cost = self.cost._replace(
            factor_entries=in_factors,
            dense_entries=dense,
            multiplications=dense + products,
            is_formed=2 * (dense + products) > self._n,
            passes=self._differentiator.passes,
        )

    def require_visible_uses(self, residuals: Tensor) -> None:
        """Raise `NoJacobian` if a custom function uses parameters that its graph does not show."""
        if not has_custom_function(residuals):
            return
        total = (residuals * residuals.new_tensor(range(1, 1 + residuals.shape[1])).sqrt()).sum()
        try:
            seen = torch.cat(gradient(total, self.tensors, torch.ones_like(total)))
            whole = flat_gradient(total, Accumulator(self.tensors), self.tensors)
        except UNSUPPORTED as error:
            raise NoJacobian(f"a custom function refuses a second pass ({error})") from error
        if (whole - seen).norm() > torch.finfo(seen.dtype).eps ** 0.5 * whole.norm():
            raise NoJacobian("a layer is hidden from the graph, as by reentrant checkpointing")

    def strip(self, residuals: Tensor, sketch: Sketch) -> Strip:
        """Return a sketch of the Jacobian of one chunk's residuals."""
        differentiator, count = self._differentiator, len(residuals)
        affordable = _MOST_WORK / (BACKWARD_COST * self.cost.forward(1, count))
        try:
            strip = differentiator.strip(
                residuals, sketch, max(_FEW_PASSES + sketch.groups, affordable)
            )
        finally:
            self._report()
        self.sampler.count(count, BACKWARD_COST * differentiator.passes)
        return strip

    def _report(self) -> None:
        """Log the first reason for which each parameter has left the fast path."""
        failures = self._differentiator.failures
        for index, method in self._differentiator.methods.items():
            reason = next((f.reason for f in failures if f.parameter == index), None)
            is_slow = method in (Method.COLUMNS, Method.ROWS)
            if reason and is_slow and (index, method) not in self._reported:
                self._reported.add((index, method))
                logger.info(
                    "Jacobian: in %s, that of %s must be %s, since %s.",
                    *(self.sampler.name, self._names[index], method.value, reason),
                )

    def layout(self, rows: float) -> Layout:
        """Return the samples, groups and fold of a sketch with about so many rows.

        Several equations are summed in place of several samples, and apart only if those run out.
        Samples are summed in pairs where a row costs more than a sample does.
        """
        sampler, width, rows = self.sampler, int(self.cost.width), math.ceil(rows)
        if sampler.most <= rows:
            return sampler.most, min(width, rows // sampler.most), 1
        per_row = PER_MULTIPLICATION * rows * self.cost.multiplications * self.cost.is_formed / 2
        fold = 1 + (width == 1 and per_row > _FOLD_FROM * self.cost.per_point)
        return min(fold * rows, sampler.most), 1, fold
