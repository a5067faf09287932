"""The change of variables x = Wz in which a Gauss-Newton step is damped."""

from collections.abc import Collection, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..device.linalg import on_host
from .entries import matrix_height
from .matrix import Block, Column, Jacobian, Outer, Unformed, as_dense

# On a network, each side's moments and each block's level enter W with this power. With 0, the
# equations end on losses 5 to 25 times higher, and with 0.35 a large table does 100 times.
_POWER = 0.18
# Beside a mean of 1, this is added to each of those first.
_FLOOR = 1e-6
# A longer side of a weight gets no factor, whose decomposition would cost more than it gains.
_LONGEST_SIDE = 512


class Factors(NamedTuple):
    """W on one weight, which takes a matrix Z to scale · left Z right. None stands for I."""

    left: Tensor | None
    right: Tensor | None
    scale: Tensor

    def times(self, z: Tensor) -> Tensor:
        z = z if self.left is None else self.left @ z
        return self.scale * (z if self.right is None else z @ self.right)


class Scaling:
    """W is symmetric, with a block for each parameter: a Kronecker product, or a diagonal.

    A model with no weights gets Moré's scaling, by the longest that each column has been, so that
    its variables' units do not matter. A network gets a mild power of that.
    """

    def __init__(
        self,
        jacobian: Jacobian,
        diagonal_only: Collection[int],
        held: Tensor | None,
        longest: Tensor | None,
        is_network: bool = True,
    ) -> None:
        """`held` marks variables that may not move, and `longest` is that of the last scaling.

        Unless the model `is_network`, a matrix among its parameters is just a table of variables.
        """
        self._jacobian = jacobian
        shapes = jacobian.shapes
        self._sizes = jacobian.sizes
        self._heights = list(map(matrix_height, shapes))
        columns = jacobian.condensed_columns()
        squares = jacobian.squares(columns)
        moments = {
            index: _moments(column, height)
            for index, (column, height) in enumerate(zip(columns, self._heights, strict=True))
            if is_network and column and 1 < height < self._sizes[index]
            if index not in diagonal_only
        }
        self.is_free = squares > 0 if held is None else (squares > 0) & ~held
        """A variable that the residuals do not feel has no scale, and must keep its bits."""
        self.is_network = is_network
        """If not, W is diagonal."""
        self.squares = squares
        """The squared length of each column."""
        self.longest = squares if longest is None or self.is_network else squares.maximum(longest)
        mean = squares.mean()
        diagonal = (squares / mean + _FLOOR) ** -_POWER if self.is_network else self.longest.rsqrt()
        self._diagonal = diagonal.where(self.is_free, 0).split(self._sizes)
        levels = [(own.mean() / mean + _FLOOR) ** -_POWER for own in squares.split(self._sizes)]
        roots = _roots([side for sides in moments.values() for side in sides])
        self._factors = {i: Factors(next(roots), next(roots), levels[i]) for i in moments}

    def times(self, z: Tensor) -> Tensor:
        """Return Wz."""
        return torch.cat(
            [
                self._factors[i].times(part.view(self._heights[i], -1)).flatten()
                if i in self._factors
                else self._diagonal[i] * part
                for i, part in enumerate(z.split(self._sizes))
            ]
        )

    def columns(self, dtype: torch.dtype) -> Iterator[Column | Unformed]:
        """Yield the blocks of JW, one parameter at a time."""
        for index, column in enumerate(self._jacobian.whole_columns()):
            if isinstance(column, Unformed):
                yield column._replace(form=partial(self._scaled_rows, index, column))
            else:
                yield [(rows, self._scaled(index, block, dtype)) for rows, block in column]

    def _scaled_rows(self, index: int, column: Unformed, rows: slice) -> Tensor:
        formed = column.form(rows)
        return as_dense(self._scaled(index, formed, formed.dtype))

    def _scaled(self, index: int, block: Block, dtype: torch.dtype) -> Block:
        factors = self._factors.get(index)
        if factors is None:
            return (as_dense(block) * self._diagonal[index]).to(dtype)
        if isinstance(block, Outer):
            left = block.left if factors.left is None else block.left @ factors.left
            right = block.right if factors.right is None else block.right @ factors.right
            return Outer((left * factors.scale).to(dtype), right.to(dtype))
        return factors.times(block.unflatten(1, (self._heights[index], -1))).flatten(1).to(dtype)


def _moments(column: Column, height: int) -> list[Tensor | None]:
    """Return ΣGGᵀ and ΣGᵀG over the rows G of a weight, or None for a side that is too long."""
    sums: list[Tensor | None] = [None, None]
    for _, block in column:
        if isinstance(block, Outer):
            sides = [a * b.norm(dim=2, keepdim=True) for a, b in (block, block[::-1])]
        else:
            sides = [block.unflatten(1, (height, -1)).mT, block.unflatten(1, (height, -1))]
        for axis, side in enumerate(sides):
            if side.shape[2] <= _LONGEST_SIDE:
                rows = side.flatten(0, 1)
                before = sums[axis]
                sums[axis] = rows.T @ rows if before is None else before.addmm_(rows.T, rows)
    return sums


def _roots(moments: list[Tensor | None]) -> Iterator[Tensor | None]:
    """Yield the factor of W for each moment, with one trip to the host for all of them."""
    given = [moment for moment in moments if moment is not None]
    found = iter(on_host(lambda *sent: map(_root, sent), *given) if given else ())
    return (None if moment is None else next(found) for moment in moments)


def _root(moment: Tensor) -> Tensor:
    relative = (moment / moment.diagonal().mean()).nan_to_num_(0, 0, 0)
    values, vectors = torch.linalg.eigh(relative)
    return (vectors * (values.clamp(min=0) + _FLOOR) ** -_POWER) @ vectors.T
