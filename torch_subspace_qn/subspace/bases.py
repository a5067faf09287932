"""The paper's ways of holding an orthonormal basis Q of the subspace."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .givens import Sweep
from .space import Space
from .stateful import Stateful
from .store import VectorStore

Rotation = Callable[[Tensor], Tensor]
"""Turns columns of old coordinates into new ones."""


class Split(NamedTuple):
    """A vector v = Qt + η."""

    coordinates: Tensor
    norm: float
    inside: float
    """‖t‖"""
    outside: float
    """‖η‖"""


class Projection(NamedTuple):
    """A `Split` whose lengths are still on the device."""

    coordinates: Tensor
    squares: Tensor
    """‖v‖² and ‖t‖², and then ‖η‖² unless it is their difference."""

    def read(self, others: Tensor | None = None) -> tuple[Split, list[float]]:
        """Fetch the lengths, and some other numbers with the same wait for the device."""
        numbers = (self.squares if others is None else torch.cat([self.squares, others])).tolist()
        count = len(self.squares)
        whole, inside, *measured = numbers[:count]
        outside = measured[0] if measured else max(0.0, whole - inside)
        return Split(self.coordinates, *map(math.sqrt, (whole, inside, outside))), numbers[count:]


class Basis(Stateful, ABC):
    """An orthonormal basis Q of the subspace, in one of the paper's representations."""

    state_fields: ClassVar[tuple[str, ...]] = ("store",)

    def __init__(self, space: Space, capacity: int) -> None:
        self.space = space
        self.store = VectorStore(space, capacity)

    @property
    def resolution(self) -> float:
        """The smallest ‖η‖/‖v‖ that `project` can tell from rounding."""
        return 30 * self.space.eps

    def clear(self) -> None:
        self.store.clear()

    @abstractmethod
    def project(self, v: Tensor) -> Projection: ...

    @abstractmethod
    def add(self, v: Tensor, split: Split) -> Rotation | None:
        """Extend Q by η/‖η‖ from the latest `project`; return the rotation that follows, if any."""

    @abstractmethod
    def expand(self, coordinates: Tensor, out: Tensor) -> Tensor:
        """Write Q · coordinates to `out`."""


class ExplicitBasis(Basis):
    """Algorithm 2: Q itself, by Gram-Schmidt."""

    def __init__(self, space: Space, capacity: int) -> None:
        super().__init__(space, capacity)
        self._residual = space.small(0)

    def project(self, v: Tensor) -> Projection:
        products = self.store.inner(v)
        t = products[:-1]
        self._residual = v - self.expand(t, self.space.vector())
        # The second pass changes nothing in exact arithmetic; without it Q soon drifts.
        correction = self.store.inner(self._residual)[:-1]
        self._residual -= self.expand(correction, self.space.vector())
        outside = self.space.total(torch.dot(self._residual, self._residual))
        return Projection(t + correction, torch.stack([products[-1], t @ t, outside]))

    def add(self, v: Tensor, split: Split) -> None:
        self.store.append(self._residual, split.outside)

    def expand(self, coordinates: Tensor, out: Tensor) -> Tensor:
        return self.store.combine(coordinates, out)


class HouseholderBasis(Basis):
    """Algorithm 3HH: Q is the first ℓ columns of I − VWVᵀ, a product of ℓ reflectors."""

    state_fields = ("store", "factor", "signs")

    def __init__(self, space: Space, capacity: int) -> None:
        super().__init__(space, capacity)
        self._tail = space.small(0)
        self._pivot = space.small()
        self.clear()

    def clear(self) -> None:
        super().clear()
        self.factor = self.space.small(0, 0)
        self.signs = self.space.small(0)
        """Reflectors that avoid cancellation give each column of Q only up to its sign."""

    def _head(self, count: int) -> tuple[slice, slice]:
        """Our part of the first `count` entries: as indices into them, and into our vectors."""
        offset = self.space.offset
        held = max(0, min(count - offset, self.space.length))
        return slice(offset, offset + held), slice(0, held)

    def project(self, v: Tensor) -> Projection:
        size = self.store.size
        products = self.store.inner(v)
        self._tail = v - self.store.combine(products[:-1] @ self.factor, self.space.vector())
        head = self.space.small(size + 2)
        everyone, ours = self._head(size + 1)
        head[everyone] = self._tail[ours]
        self._tail[self._head(size)[1]] = 0
        head[-1] = torch.dot(self._tail, self._tail)
        head = self.space.total(head)
        t = head[:size] * self.signs
        self._pivot = head[size]
        return Projection(t, torch.stack([products[-1], t @ t, head[-1]]))

    def add(self, v: Tensor, split: Split) -> None:
        size = self.store.size
        normal = self._tail.div_(split.outside)
        sign = torch.ones_like(self._pivot).copysign_(self._pivot)
        if 0 <= size - self.space.offset < self.space.length:
            normal[size - self.space.offset] += sign
        products = self.store.inner(normal)
        self.store.append(normal)
        weight = 2 / products[-1]
        column = self.factor @ products[:-1] * -weight
        self.factor = pad(self.factor, (0, 1, 0, 1))
        self.factor[:-1, -1] = column
        self.factor[-1, -1] = weight
        self.signs = torch.cat([self.signs, -sign[None]])

    def expand(self, coordinates: Tensor, out: Tensor) -> Tensor:
        everyone, ours = self._head(self.store.size)
        coordinates = coordinates * self.signs
        top = self.store.rows[: self.store.size, ours].to(coordinates.dtype)
        products = self.space.total(top @ coordinates[everyone])
        self.store.combine(-(self.factor @ products), out)
        out[ours] += coordinates[everyone]
        return out


class TriangularBasis(Basis):
    """Algorithms 3 to 5: Q = GR⁻¹ is never formed. G's columns have unit length."""

    state_fields = ("store", "triangle", "newest")

    def __init__(self, space: Space, capacity: int) -> None:
        super().__init__(space, capacity)
        self.clear()

    @property
    def resolution(self) -> float:
        return 4 * math.sqrt(self.space.eps)  # (2.29) cancels half the digits

    def clear(self) -> None:
        super().clear()
        self.triangle = self.space.small(0, 0)
        self.newest = -1
        """The row of the store that holds the newest column."""

    def _reordered(self, entries: Tensor) -> Tensor:
        """From the order of the store's rows to that of G's columns, or back."""
        return entries

    def project(self, v: Tensor) -> Projection:
        products = self.store.inner(v)
        t = torch.linalg.solve_triangular(
            self.triangle, self._reordered(products[:-1])[None], upper=True, left=False
        )[0]
        return Projection(t, torch.stack([products[-1], t @ t]))

    def _store_in_new_row(self, v: Tensor, norm: float) -> None:
        self.store.append(v, norm)
        self.newest = self.store.size - 1

    def add(self, v: Tensor, split: Split) -> Rotation | None:
        self._store_in_new_row(v, split.norm)
        self.triangle = pad(self.triangle, (0, 1, 0, 1))
        self.triangle[:, -1] = pad(split.coordinates, (0, 1), value=split.outside) / split.norm
        return None

    def expand(self, coordinates: Tensor, out: Tensor) -> Tensor:
        weights = torch.linalg.solve_triangular(self.triangle, coordinates[:, None], upper=True)
        return self.store.combine(self._reordered(weights[:, 0]), out)

    def newest_normal(self) -> Tensor:
        """Return the coordinates of a vector orthogonal to all of G but the newest column."""
        return self._unit_vector(-1)

    def _unit_vector(self, index: int) -> Tensor:
        vector = self.space.small(self.store.size)
        vector[index].fill_(1)
        return vector

    def _overwrite_newest(self, v: Tensor, norm: float) -> None:
        self.store.overwrite(self.newest, v, norm)

    def swap_newest(
        self, step: Tensor, norm: float, coordinates: Tensor, normal: Tensor
    ) -> Rotation | None:
        """Step 2a: store the step in place of the newest gradient, given the `newest_normal`."""
        self._overwrite_newest(step, norm)
        torch.div(coordinates, norm, out=self.triangle[:, -1])
        return None


class RingBasis(TriangularBasis):
    """Algorithms 6 to 9: the newest column comes first, so the oldest can be cut off the end."""

    def _reordered(self, entries: Tensor) -> Tensor:
        return entries.flip(0).roll(self.newest + 1)

    def _make_triangular(self, columns: Tensor) -> Sweep:
        """(4.1) to (4.5), for a new first column beside older ones that are triangular."""
        sweep = Sweep(columns[:, 0])
        self.triangle = sweep(columns).triu_()
        return sweep

    def add(self, v: Tensor, split: Split) -> Rotation:
        room = self.store.size < self.store.capacity
        if room and self.newest != self.store.size - 1:  # it wrapped round in a smaller store
            self.resize(self.store.capacity)
        columns = self.space.small(len(self.triangle) + 1, len(self.triangle) + 1)
        columns[:-1, 1:] = self.triangle
        torch.div(split.coordinates, split.norm, out=columns[:-1, 0])
        columns[-1, 0].fill_(split.outside / split.norm)
        sweep = self._make_triangular(columns)
        if room:
            self._store_in_new_row(v, split.norm)
        else:
            # Step 4, done early: nothing reads the oldest column again.
            self.newest = (self.newest + 1) % self.store.size
            self._overwrite_newest(v, split.norm)
            self.triangle = self.triangle[:-1, :-1].contiguous()
        return sweep

    def newest_normal(self) -> Tensor:
        first = self._unit_vector(0)[None]
        return torch.linalg.solve_triangular(self.triangle, first, upper=True, left=False)[0]

    def swap_newest(
        self, step: Tensor, norm: float, coordinates: Tensor, normal: Tensor
    ) -> Rotation | None:
        # Y of (4.18) is two sweeps: one takes the gradient out, one puts the step in.
        take_out = Sweep(normal, to_last=True)
        torch.div(coordinates, norm, out=self.triangle[:, 0])
        put_in = self._make_triangular(take_out(self.triangle))
        self._overwrite_newest(step, norm)
        return put_in.after(take_out)

    def resize(self, capacity: int) -> None:
        """Move to a store of another capacity, keeping the newest columns."""
        keep = min(capacity, self.store.size)
        columns = self._reordered(torch.arange(self.store.size, device=self.space.device))
        self.store.resize(capacity, columns[:keep].flip(0))
        self.newest = keep - 1
        self.triangle = self.triangle[:keep, :keep].contiguous()
