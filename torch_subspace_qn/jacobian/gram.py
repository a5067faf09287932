"""JJᵀ and JᵀJ, for which J is formed a tile at a time, or not at all."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..ranks.interface import Ranks
from .matrix import Column, Block, Outer, as_dense

# A Gram matrix is made in panels of so many rows, since only its lower triangle is needed.
_PANEL = 192
# A tile of the Jacobian has at most so many entries.
_TILE = 1 << 22
# A multiplication of two entries in memory costs as much as so many within a matrix product.
_ELEMENTWISE = 60


def gram_matrix(columns: Iterator[Column], out: Tensor, ranks: Ranks) -> Tensor:
    """Add JJᵀ to the lower triangle of `out`. The ranks take the parameters in turn."""
    for index, column in enumerate(filter(None, columns)):
        if index % ranks.size != ranks.rank:
            continue
        outers = [(rows, block) for rows, block in column if isinstance(block, Outer)]
        if len(outers) == len(column) and _pays_to_stay_factored(outers):
            _add_from_factors(out, outers)
        else:
            for tile in _tiles(column, out):
                _add_lower(out, tile)
    return ranks.total(out)


def product_cost(uses: float, height: int, width: int) -> float:
    """Return the multiplications for one entry of a weight's Gram matrix, the cheaper way."""
    return min(uses**2 * (height + width + _ELEMENTWISE), height * width)


def _pays_to_stay_factored(outers: list[tuple[slice, Outer]]) -> bool:
    lefts, width = [block.left for _, block in outers], outers[0][1].right.shape[2]
    uses = sum(len(left) * left.shape[1] for left in lefts) / sum(map(len, lefts))
    return product_cost(uses, lefts[0].shape[2], width) < lefts[0].shape[2] * width


def _add_from_factors(gram: Tensor, outers: list[tuple[slice, Outer]]) -> None:
    """Use ⟨abᵀ, cdᵀ⟩ = (a·c)(b·d), which spares a wide layer's rows from being formed."""
    for index, (rows, (left, right)) in enumerate(outers):
        uses = left.shape[1]
        height = max(1, _PANEL // uses)
        for start in range(0, len(left), height):
            stop = min(start + height, len(left))
            a, b = left[start:stop].flatten(0, 1), right[start:stop].flatten(0, 1)
            for others, other in outers[: index + 1]:
                c, d = (left[:stop], right[:stop]) if others == rows else other
                products = (a @ c.flatten(0, 1).T).mul_(b @ d.flatten(0, 1).T)
                if uses * c.shape[1] > 1:
                    products = products.view(stop - start, uses, -1).sum(1)
                    products = products.view(stop - start, len(c), -1).sum(2)
                gram[rows][start:stop, others][:, : len(c)] += products


def _tiles(column: Column, gram: Tensor) -> Iterator[Tensor]:
    """Yield one parameter's columns of J, some at a time."""
    outer = next((block for _, block in column if isinstance(block, Outer)), None)
    width = outer.right.shape[2] if outer else 1
    height = outer.left.shape[2] if outer else as_dense(column[0][1]).shape[1]
    step, covered = max(1, _TILE // (len(gram) * width)), sum(r.stop - r.start for r, _ in column)
    for start in range(0, height, step):
        stop = min(start + step, height)
        tile = gram.new_empty(len(gram), stop - start, width)
        if covered < len(gram):
            tile.zero_()
        for rows, block in column:
            if isinstance(block, Outer):
                torch.bmm(block.left[..., start:stop].mT, block.right, out=tile[rows])
            else:
                tile[rows] = block.unflatten(1, (height, width))[:, start:stop]
        yield tile.flatten(1)


def _add_lower(gram: Tensor, tile: Tensor) -> None:
    for start in range(0, len(gram), _PANEL):
        stop = start + _PANEL
        gram[start:stop, :stop].addmm_(tile[start:stop], tile[:stop].T)


def normal_matrix(columns: list[Column], sizes: list[int], m: int, out: Tensor) -> Tensor:
    """Add JᵀJ to the lower triangle of `out`."""
    height = max(1, _TILE // len(out))
    for start in range(0, m, height):
        tile = out.new_zeros(min(height, m - start), len(out))
        for column, part in zip(columns, tile.split(sizes, 1), strict=True):
            for rows, block in _within(column, start, start + height):
                part[rows] = as_dense(block)
        _add_lower(out, tile.T)
    return out


def _within(column: Column, start: int, stop: int) -> Iterator[tuple[slice, Block]]:
    """Yield the parts of the blocks between two rows, with rows counted from the first."""
    for rows, block in column:
        low, high = max(rows.start, start), min(rows.stop, stop)
        if low < high:
            own = slice(low - rows.start, high - rows.start)
            part = Outer(*(t[own] for t in block)) if isinstance(block, Outer) else block[own]
            yield slice(low - start, high - start), part
