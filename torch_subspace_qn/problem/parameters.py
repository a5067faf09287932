"""The trainable parameters, and their gradients, as one flat real vector."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ..compat.distributed import is_sharded, sharded_like
from ..compat.graph import plain
from ..compat.internals import copy_each
from ..device.linalg import as_real
from ..device.memory import reraise_if_out_of_memory
from .box import Box
from .gradients import Gradients
from .ties import find_ties


def local(tensor: Any) -> Tensor:
    return tensor.to_local() if is_sharded(tensor) else tensor


def _real(tensor: Tensor) -> Tensor:
    return as_real(tensor if type(tensor) is Tensor else local(tensor))


class Flat:
    """A flat vector, with a view of it in the shape of each parameter."""

    def __init__(self, vector: Tensor, shapes: Sequence[torch.Size]) -> None:
        self.vector = vector
        pieces = vector.split([shape.numel() for shape in shapes])
        self.views = [piece.view(shape) for piece, shape in zip(pieces, shapes, strict=True)]


class Parameters:
    """A view of the parameters as they are now: `.to()` or freezing one calls for a new one.

    Entries are in index order whatever the strides, and a complex one counts as two. `by_hand`
    lists those without `requires_grad` whose `.grad` the closure sets.
    """

    def __init__(self, parameters: Iterable[Tensor], by_hand: Collection[int] = ()) -> None:
        trainable = {i: p for i, p in enumerate(parameters) if p.requires_grad or i in by_hand}
        for position, p in trainable.items():
            if p.layout != torch.strided:
                raise ValueError(
                    f"Parameter {position} is sparse ({p.layout}), and SubspaceBFGS needs dense "
                    "ones. Optimize its values as a dense tensor. Sparse gradients are fine."
                )
        ties = find_ties(trainable)
        self.positions = [position for position in trainable if position not in ties]
        """Each tensor's index among all the parameters of all groups."""
        self.tensors = [trainable[position] for position in self.positions]
        # torch lets a group list one tensor twice, and its gradient counts once.
        aliases = {
            trainable[i]: tie for i, tie in ties.items() if trainable[i] is not trainable[tie.owner]
        }
        self._aliases = [(self.positions.index(tie.owner), p, tie) for p, tie in aliases.items()]
        if not self.tensors:
            raise ValueError(
                "No parameter has requires_grad=True or gets a .grad from the closure, so there is "
                "nothing to optimize"
            )

        self.with_aliases = [*self.tensors, *aliases]
        data = self.data()
        devices = {tensor.device for tensor in data}
        if len(devices) > 1:
            raise ValueError(
                f"The parameters are on several devices ({', '.join(sorted(map(str, devices)))}), "
                "and SubspaceBFGS needs them on one. To span devices, use FSDP2's fully_shard."
            )
        self.device = devices.pop()
        self.shapes = [tensor.shape for tensor in data]
        self.length = sum(shape.numel() for shape in self.shapes)
        dtypes = {tensor.dtype for tensor in data}
        self.dtype = torch.float64 if torch.float64 in dtypes else torch.float32
        self.limits = max(map(torch.finfo, dtypes), key=lambda limits: limits.eps)
        self._narrow = [i for i, tensor in enumerate(data) if tensor.dtype != self.dtype]
        self._plain = not any(p.is_complex() or is_sharded(p) for p in self.tensors)

    @property
    def has_aliases(self) -> bool:
        """Whether some parameters share memory with others."""
        return bool(self._aliases)

    def refuse_manifolds(self) -> None:
        """torch's LBFGS steps by `add_`, which a subclass may give another meaning."""
        for position, p in zip(self.positions, self.tensors, strict=True):
            if type(p).add_ is not Tensor.add_ and not _adds_plainly(p):
                raise TypeError(
                    f"Parameter {position} is a {type(p).__name__} whose add_ is no plain sum, "
                    "as on a manifold, and SubspaceBFGS would move it off that. Optimize a plain "
                    "vector, such as an element of the Lie algebra, and map it inside the loss."
                )

    def data(self) -> list[Tensor]:
        return [_real(p.detach()) for p in self.tensors]

    def flat(self) -> Flat:
        return Flat(torch.empty(self.length, dtype=self.dtype, device=self.device), self.shapes)

    def write(self, source: Flat) -> None:
        copy_each(self.tensors if self._plain else self.data(), source.views)

    def read(self, out: Flat, written: Flat | None) -> None:
        """Copy the parameters out. A narrow one that still equals `written` keeps its digits."""
        data = self.tensors if self._plain else self.data()
        copy_each(out.views, data)
        if written is not None:
            for i in self._narrow:
                same = written.views[i].to(data[i].dtype) == data[i]
                torch.where(same, written.views[i], out.views[i], out=out.views[i])

    @contextmanager
    def inside(self, box: Box | None) -> Iterator[Flat]:
        """Have the parameters within a box for a while, and then restore them. Yield that point."""
        given = self.flat()
        start = self.flat()
        self.read(given, None)
        start.vector.copy_(given.vector)
        try:
            if box:
                box.clamp(start.vector, out=start.vector)
                self.write(start)
            yield start
        finally:
            self.write(given)

    def read_gradients(self, source: Gradients, out: Flat) -> list[bool]:
        """Copy the gradients out, and say which parameters had one."""
        gradients = [source.of(p) for p in self.tensors]
        for index, alias, tie in self._aliases:
            if (other := source.of(alias)) is not None:
                gradients[index] = tie.add_gradient(gradients[index], other, self.tensors[index])
        present = [gradient is not None for gradient in gradients]
        if not all(present):
            out.vector.zero_()
        if any(present):
            copy_each(
                [view for view, has in zip(out.views, present, strict=True) if has],
                [_real(gradient) for gradient in gradients if gradient is not None],
            )
        return present

    def write_gradients(
        self, source: Flat, present: list[bool], sign: float, out: Gradients
    ) -> None:
        out.clear(self.with_aliases)
        for p, view, has in zip(self.tensors, source.views, present, strict=True):
            if has:
                p.grad = torch.empty_like(p) if p.grad is None else p.grad
                _real(p.grad).copy_(view).mul_(sign)

    def flatten(self, values: Sequence[Any], name: str) -> Tensor:
        """One vector from a number or tensor for each trainable parameter."""
        out = self.flat()
        for p, position, view, value in zip(
            self.tensors, self.positions, out.views, values, strict=True
        ):
            try:
                piece = _spread(value, p, self.dtype)
            except (RuntimeError, TypeError, ValueError) as error:
                reraise_if_out_of_memory(error)
                found = f"shape {tuple(value.shape)}" if hasattr(value, "shape") else repr(value)
                raise ValueError(
                    f"{name} must be a number or a tensor that broadcasts to parameter {position}, "
                    f"of shape {tuple(p.shape)}, got {found}"
                ) from error
            view.copy_(piece[..., None] if p.is_complex() and piece.ndim < view.ndim else piece)
        return out.vector

    def vector_from(self, v: Tensor | Sequence[Tensor]) -> Tensor:
        """A user's flat vector, or list of tensors in the shapes of the parameters, checked."""
        if isinstance(v, Tensor):
            if v.shape == (self.length,) and not v.is_complex():
                return v.to(self.device, self.dtype).contiguous()
            found: Any = f"shape {tuple(v.shape)}"
        else:
            v = list(v)
            if [t.shape for t in v] == [p.shape for p in self.tensors]:
                return self.flatten(v, "v")
            found = [tuple(t.shape) for t in v]
        raise ValueError(
            f"v must be a real vector of length {self.length}, or a list of tensors of the "
            f"trainable parameters' shapes {[tuple(p.shape) for p in self.tensors]}, got {found}"
        )

    def unflatten(self, vector: Tensor) -> list[Tensor]:
        tensors = [torch.empty_like(p) for p in self.tensors]
        for tensor, view in zip(tensors, Flat(vector, self.shapes).views, strict=True):
            _real(tensor).copy_(view)
        return tensors


@torch.no_grad()
def _adds_plainly(p: Tensor) -> bool:
    """Try a subclass's own `add_`, and put its entries back."""
    before = plain(p).detach().clone()
    step = torch.linspace(0.1, 0.5, p.numel(), device=p.device).to(p.dtype).view(p.shape)
    try:
        p.add_(step)
        return torch.allclose(plain(p).detach(), before + step, equal_nan=True)
    finally:
        plain(p).detach().copy_(before)


def _spread(value: Any, p: Any, dtype: torch.dtype) -> Tensor:
    """The value broadcast to p, as this process's shard of it."""
    if not isinstance(value, Tensor):
        value = torch.tensor(value, dtype=dtype, device=p.device)
    if value.is_complex() and not p.is_complex():
        raise TypeError("complex value for a real parameter")
    value = value.detach().broadcast_to(p.shape)
    if is_sharded(p) and not is_sharded(value):
        value = sharded_like(value, p)
    return _real(value)
