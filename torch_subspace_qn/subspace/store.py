"""G, the stored n-vectors. Every pass over them is in this file."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..device.capacity import piece_entries
from ..device.memory import is_out_of_memory
from .space import Space
from .stateful import Snapshot, Stateful, copied

# On a CPU, `bmm` over column tiles runs at the speed of a plain read, and `mv` 1.5 times slower.
# Tiles have at least this width, below which it is slower again.
_NARROW_TILE = 2048
# Tiles have at most about this width. Widths from 4,096 to 65,536 measured alike.
_WIDE_TILE = 32768
# Between those widths, G is cut into this many tiles.
_PREFERRED_TILES = 64
# A CPU reflects this many entries of G at a time, which stay in cache between its two products.
_CACHED_ENTRIES = 1 << 21
# Up to this many rows are always allocated at once.
_FEW_ROWS = 32


class VectorStore(Stateful):
    """The first `size` rows of one matrix. Rows are overwritten, never shifted."""

    def __init__(self, space: Space, capacity: int) -> None:
        self.space = space
        self.capacity = capacity
        self.size = 0
        self._allocate(self._reservation())

    def _reservation(self) -> int:
        """All the rows if they take little memory, which spares copies. Otherwise they double."""
        if self.capacity <= _FEW_ROWS or self.space.is_cheap(self.capacity):
            return self.capacity
        return max(_FEW_ROWS, self.size)

    def _allocate(self, count: int) -> None:
        space = self.space
        length = self.space.length
        space.require(count)
        try:
            self.rows = torch.empty(count, length, dtype=space.dtype, device=space.device)
        except RuntimeError as error:
            if not is_out_of_memory(error):
                raise
            raise space.shortage(count) from error
        tiles = max(min(length // _NARROW_TILE, _PREFERRED_TILES), length // _WIDE_TILE) // 2 * 2
        if space.device.type != "cpu" or tiles == 0:
            tiles = 1
        self._tiled = tiles > 1
        width = length // tiles
        split = tiles * width
        # Views of shape (tiles, count, width), each with the columns that it covers.
        tiled = self.rows[:, :split].view(count, tiles, width).transpose(0, 1)
        self._blocks = [(slice(0, split), tiled)]
        if split < length:
            self._blocks.append((slice(split, length), self.rows[None, :, split:]))

    def resize(self, capacity: int, order: Tensor | None = None) -> None:
        """Move to another capacity with all rows, or with those in `order`."""
        used = self.rows[: self.size]
        self.capacity = capacity
        self._allocate(min(self._reservation(), capacity))
        if order is None:
            self.rows[: self.size] = used
        else:
            self.size = len(order)
            torch.index_select(used, 0, order, out=self.rows[: self.size])

    def clear(self) -> None:
        self.size = 0

    def append(self, v: Tensor, divisor: float = 1.0) -> None:
        """Store v / `divisor`. v may be `next_row` itself."""
        torch.div(v, divisor, out=self.next_row())
        self.size += 1

    def overwrite(self, index: int, v: Tensor, divisor: float) -> None:
        torch.div(v, divisor, out=self.rows[index])

    def next_row(self) -> Tensor:
        if self.size == len(self.rows):
            used = self.rows
            self._allocate(min(2 * self.size, self.capacity))
            self.rows[: self.size] = used
        return self.rows[self.size]

    def _used_rows(self) -> Tensor:
        return self.rows if self.size == self.rows.shape[0] else self.rows[: self.size]

    def inner(self, v: Tensor, with_square: bool = True) -> Tensor:
        """Return the inner products of v with each row and, last, with itself if that is wanted."""
        if not self._tiled:
            products = torch.mv(self._used_rows(), v)
            if with_square:
                products = torch.cat([products, torch.dot(v, v)[None]])
            return self.space.total(products.to(self.space.small_dtype))
        products = self.space.small(self.size + 1)
        for columns, block in self._blocks:
            tiles, _, width = block.shape
            partial = torch.bmm(v[columns].view(tiles, 1, width), block[:, : self.size].mT)
            products[:-1].add_(partial.sum((0, 1), dtype=products.dtype))
        products[-1] = torch.dot(v, v)
        return self.space.total(products if with_square else products[:-1])

    def combine(self, weights: Tensor, out: Tensor) -> Tensor:
        """Write the weighted sum of the rows to `out`."""
        weights = weights.to(self.space.dtype)
        if not self._tiled and self.size:
            torch.mm(weights[None], self._used_rows(), out=out[None])
            return out
        for columns, block in self._blocks:
            tiles, _, width = block.shape
            target = out[columns].view(tiles, 1, width)
            torch.bmm(weights.expand(tiles, 1, -1), block[:, : self.size], out=target)
        return out

    def _piece_entries(self) -> int:
        return piece_entries(self.space.device, _CACHED_ENTRIES)

    def reflect(self, normals: Tensor, keep: int) -> None:
        """Replace the rows by the first `keep` rows of (I − NNᵀ)G."""
        normals = normals.to(self.space.dtype)
        entries = max(self._piece_entries(), self.space.length)
        for _, block in self._blocks:
            tiles, _, width = block.shape
            columns = max(1, entries // self.size)
            if tiles > 1:
                pieces = block.split(max(2, columns // width // 2 * 2))
            else:
                pieces = block.split(columns, dim=2)
            for piece in pieces:
                batch = normals.expand(len(piece), -1, -1)
                along = torch.bmm(batch.mT, piece[:, : self.size])
                piece[:, :keep].baddbmm_(batch[:, :keep], along, alpha=-1)
        self.size = keep

    def _in_cache(self) -> Sequence[Tensor]:
        return self.rows[: self.size].split(max(1, self._piece_entries() // 4 // self.size), dim=1)

    def whole_gram(self) -> Tensor:
        """The inner products of all rows."""
        gram = self.space.small(self.size, self.size)
        for piece in self._in_cache():
            gram += piece @ piece.T
        return self.space.total(gram)

    def mix(self, weights: Tensor) -> None:
        """Replace the rows by these combinations of them."""
        weights = weights.to(self.space.dtype)
        for piece in self._in_cache():
            piece.copy_(weights @ piece)

    def gram(self, columns: Tensor, signs: Tensor) -> Tensor:
        """Σ sign · G[:, j] G[:, j]ᵀ over the given columns j."""
        gram = self.space.small(self.size, self.size)
        count = max(1, self._piece_entries() // 4 // self.size)
        for some, sign in zip(columns.split(count), signs.split(count), strict=True):
            picked = self.rows[: self.size].index_select(1, some).to(gram.dtype)
            gram.addmm_(picked * sign, picked.T)
        return self.space.total(gram)

    def snapshot(self) -> Snapshot:
        return {"rows": copied(self.rows[: self.size])}

    def restore(self, snapshot: Snapshot, device: torch.device) -> None:
        rows = snapshot["rows"]
        self.size = 0
        self.capacity = max(self.capacity, len(rows))
        if len(rows) > len(self.rows):
            self._allocate(len(rows))
        self.rows[: len(rows)].copy_(rows)
        self.size = len(rows)
