"""Which tensors form blocks, judged from their shapes alone.

A tensor is a parameter, or one of those that the option `shapes` says lie in it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby, product
from typing import NamedTuple

from ..subspace.algorithms import LONGEST_HISTORY

Shape = tuple[int, ...]

# Limits on a factor's side: powers of two, plus a bias. A longer axis is cut into tiles.
_SIDES = (513, 257, 129, 65, 33, 17, 9, 5)
# The factors may have this many entries for each variable. Layers of equal width need 2 to 3.
_ENTRIES_PER_VARIABLE = 4
# The factors may have this many entries in all, however few the variables are.
_FREE_ENTRIES = 40_000
# With fewer variables in blocks, the plain method's history spans them all.
FEWEST_VARIABLES = LONGEST_HISTORY + 1
# Below this share of n, W's passes over the other variables are much of its cost: at 1%,
# beside an embedding, they add 30% to an iteration.
_LEAST_SHARE = 0.05


class Block(NamedTuple):
    """A tensor, with the bias that extends it, if any."""

    weight: int
    shape: Shape
    """With the bias, and without axes of length 1 if there is none."""
    bias: int | None = None
    bias_axis: int = 1
    """The axis of `shape` that the bias lengthens by one."""


@dataclass(frozen=True)
class Plan:
    """Blocks get a factor on each axis. Every other tensor gets just a scale."""

    blocks: tuple[Block, ...]
    longest_side: int
    shapes: tuple[Shape, ...]
    """Of all the tensors."""

    def outside_blocks(self) -> list[int]:
        inside = {i for block in self.blocks for i in (block.weight, block.bias)}
        return [i for i, shape in enumerate(self.shapes) if i not in inside and 0 not in shape]

    def fits(self, n: int) -> bool:
        """Whether it has n entries, each block just those of its tensors, and none is in two."""
        sizes: dict[int | None, int] = dict(enumerate(map(math.prod, self.shapes)))
        return sum(sizes.values()) == n and all(
            math.prod(block.shape) == sizes.pop(block.weight, -1) + sizes.pop(block.bias, 0)
            for block in self.blocks
        )

    def pays(self, n: int) -> bool:
        has_matrix = any(len(block.shape) > 1 for block in self.blocks)
        covered = sum(math.prod(block.shape) for block in self.blocks)
        least = max(FEWEST_VARIABLES, _LEAST_SHARE * n)
        return has_matrix and covered >= least


@lru_cache(maxsize=16)
def make_plan(
    shapes: tuple[Shape, ...], bounded: tuple[bool, ...], declared: tuple[bool, ...], forced: bool
) -> Plan:
    """Bounded tensors stay out of blocks, since only a scale keeps a box a box.

    A matrix that was `declared` in `shapes` is a weight, and takes only a declared bias.
    """
    free = {i: shape for i, shape in enumerate(shapes) if math.prod(shape) and not bounded[i]}
    layers: list[Block] = []
    for kind in (False, True):
        alike = {i: shape for i, shape in free.items() if declared[i] == kind}
        styles = product((1, 0), (False, True), (False, True))
        guesses = [list(_layers(alike, *style)) for style in styles]
        layers.extend(sorted(guesses, key=len, reverse=True)[0])
    blocks = {layer.weight: layer for layer in layers}
    biases = {layer.bias for layer in layers}
    for i, shape in free.items():
        axes = tuple(side for side in shape if side > 1) or (1,)
        known = forced or (declared[i] and len(axes) > 1)
        if i not in blocks and i not in biases and _is_weight(axes, shape, shapes, known):
            blocks[i] = Block(i, axes)
    budget = max(_ENTRIES_PER_VARIABLE * sum(map(math.prod, shapes)), _FREE_ENTRIES)
    fitting = (
        limit
        for limit in _SIDES
        if sum(_factor_entries(block.shape, limit) for block in blocks.values()) <= budget
    )
    return Plan(tuple(blocks[i] for i in sorted(blocks)), next(fitting, _SIDES[-1]), shapes)


def _layers(free: dict[int, Shape], axis: int, padded: bool, backwards: bool) -> Iterator[Block]:
    """The weights that have a bias, if the parameters are written in one style.

    The bias is a last column (`axis` 1) or row. It is 1-D, or if `padded` has that axis too. A run
    of weights is followed by their biases in the same order, or preceded if `backwards`.
    """

    def is_bias(i: int) -> bool:
        shape = free[i]
        return len(shape) == 2 and shape[axis] == 1 if padded else len(shape) <= 1

    weights: list[int] = []
    for are_biases, run in groupby(sorted(free, reverse=backwards), is_bias):
        if not are_biases:
            weights = [i for i in run if len(free[i]) > 1]
            continue
        biases = list(run)
        for i in weights:
            outputs = free[i][0 if axis else -1]
            bias = next((b for b in biases if math.prod(free[b]) == outputs), None)
            if bias is not None:
                biases.remove(bias)
                inputs = math.prod(free[i]) // outputs + 1
                yield Block(i, (outputs, inputs) if axis else (inputs, outputs), bias, axis)


def _is_weight(axes: Shape, shape: Shape, shapes: Sequence[Shape], forced: bool) -> bool:
    """Whether a tensor with no bias is a layer's, and not an image, a table or a long vector.

    A layer's sides are widths, which other parameters have too.
    """
    widths = {side for other in shapes if other != shape for side in other if side > 4}
    longest = max(axes)
    if longest <= 16 or (longest in widths and (len(axes) > 1 or longest <= _SIDES[2])):
        return True
    if forced:
        return longest <= _SIDES[0]
    tall = longest > 64 and longest**2 >= 4 * math.prod(axes)
    thin = len(axes) > 1 and math.prod(axes) < 16 * longest
    return not tall and (thin or not widths.isdisjoint(axes))


def tile_count(side: int, limit: int) -> int:
    return max(1, -(-(side - 1) // (limit - 1)))


def _factor_entries(shape: Shape, limit: int) -> float:
    counts = [tile_count(side, limit) for side in shape]
    return math.prod(counts) * sum((s / c) ** 2 for s, c in zip(shape, counts, strict=True))
