"""The processes that solve one problem together, and how they talk."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from contextvars import ContextVar
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.overrides import TorchFunctionMode

from .parameters import Parameters, is_sharded
from .subspace.space import Space


class Ranks:
    """One process, or several with `sharded` parameters (FSDP2) or `replicated` ones (DDP).

    Either way each holds only its share of G. With replicated parameters, the few other n-vectors
    stay whole, so that a rank can go back to the accepted point without the others.
    """

    def __init__(self, parameters: Parameters, group: Any = None) -> None:
        mesh_group = _mesh_group(parameters.tensors)
        self.group = group if mesh_group is None else mesh_group
        self.device = parameters.device
        self.size = 1 if self.group is None else dist.get_world_size(self.group)
        self.rank = 0 if self.group is None else dist.get_rank(self.group)
        if self.rank < 0:
            raise ValueError("This process is not a member of process_group")
        self.sharded = self.size > 1 and mesh_group is not None
        self.replicated = self.size > 1 and mesh_group is None

    def total(self, tensor: Tensor) -> Tensor:
        if self.size > 1:
            dist.all_reduce(tensor, group=self.group)
        return tensor

    def concatenate(self, piece: Tensor, out: Tensor) -> Tensor:
        dist.all_gather(list(out.view(self.size, -1)), piece, group=self.group)
        return out

    def table(self, row: Tensor) -> list[list[float]]:
        """Every rank's row, on the host. All ranks get the same numbers, so they decide alike."""
        if self.size == 1:
            return [row.tolist()]
        return self.concatenate(row, row.new_empty(self.size, len(row))).tolist()

    def measure(self, sums: Sequence[Tensor], peaks: Sequence[Tensor]) -> list[float]:
        """Sums and maxima over whole vectors, from those over our parts, in one host read."""
        row = torch.stack([*sums, *peaks])
        return combined(self.table(row), len(sums)) if self.sharded else row.tolist()

    def anywhere(self, mask: Tensor) -> bool:
        """Whether a mask over the variables is set for any."""
        return self.anyone(bool(mask.any())) if self.sharded else bool(mask.any())

    def anyone(self, flag: bool) -> bool:
        if self.size == 1:
            return flag
        return bool(self.total(torch.tensor([float(flag)], device=self.device)))

    def collect(self, value: Any) -> list[Any]:
        """Every rank's value on the first rank, and nothing on the others."""
        values: list[Any] = [None] * self.size if self.rank == 0 else []
        dist.gather_object(value, values or None, group=self.group, group_dst=0)
        return values

    def space(self, parameters: Parameters) -> Space:
        n = length = parameters.length
        offset = 0
        if self.replicated:
            share = -(-n // self.size)
            offset = min(n, share * self.rank)
            length = min(share, n - offset)
        elif self.sharded:
            lengths = [int(row[0]) for row in self.table(torch.tensor([n], device=self.device))]
            n, offset = sum(lengths), sum(lengths[: self.rank])
        return Space(n, length, parameters.dtype, self.device, offset, self.total)


def world_size() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def combined(table: list[list[float]], n_sums: int) -> list[float]:
    """The sum of each of the first columns, and the maximum of each other. NaN survives."""
    return [
        sum(column) if index < n_sums or math.isnan(sum(column)) else max(column)
        for index, column in enumerate(zip(*table, strict=True))
    ]


def _mesh_group(tensors: Sequence[Any]) -> Any:
    meshes = {p.device_mesh if is_sharded(p) else None for p in tensors}
    if meshes == {None}:
        return None
    mesh: Any = meshes.pop()
    if meshes or mesh.ndim != 1 or not all(p.placements[0].is_shard() for p in tensors):
        raise ValueError(
            "If any parameter is a DTensor, all must be sharded over the same 1-D device mesh. "
            "Call fully_shard on the root module, and before making the optimizer."
        )
    return mesh.get_group()


def lightning_group(closure: Callable[[], Any]) -> Any:
    """The world, if Lightning's DDP strategy made this closure. It binds the module to it."""
    if not isinstance(closure, partial) or world_size() == 1:
        return None
    for argument in closure.args:
        strategy = getattr(getattr(argument, "_trainer", None), "strategy", None)
        if any(kind.__name__ == "DDPStrategy" for kind in type(strategy).__mro__):
            return dist.group.WORLD
    return None


class ShardedModules:
    """The FSDP2 modules that a closure runs, as seen during its first call.

    A forward pass with no backward pass leaves their parameters gathered, and the next would use
    those and miss our step.
    """

    def __init__(self) -> None:
        self._modules: dict[Any, None] = {}

    def _note(self, module: Any, _: Any) -> None:
        if hasattr(module, "reshard"):
            self._modules[module] = None

    def _reshard(self) -> None:
        for module in self._modules:
            module.reshard()

    def call(self, closure: Callable[[], Any]) -> Any:
        self._reshard()  # a callback may have run the model
        watching = nullcontext() if self._modules else register_module_forward_pre_hook(self._note)
        try:
            with watching:
                return closure()
        finally:
            self._reshard()


class PeerFailed(Exception):
    """Another rank's closure raised before its backward pass."""


_backward_is_local = ContextVar("backward_is_local", default=False)


def local_backward(loss: Tensor) -> None:
    """A backward pass in which no rank waits for another, so that it needs no vote."""
    token = _backward_is_local.set(True)
    try:
        loss.backward()
    finally:
        _backward_is_local.reset(token)


class BackwardVote(TorchFunctionMode):
    """Lets a closure start `backward` only if every rank's has got that far.

    Otherwise the ranks that did would wait for ever in DDP's or FSDP's gradient reduction.
    """

    def __init__(self, ranks: Ranks) -> None:
        super().__init__()
        self._ranks, self._voted = ranks, False

    def cast(self, failed: bool) -> bool:
        """Vote, once. True if any rank has failed."""
        if self._voted:
            return False
        self._voted = True
        return self._ranks.anyone(failed)

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        backward = func is Tensor.backward or func is torch.autograd.backward
        if backward and not _backward_is_local.get() and self.cast(failed=False):
            raise PeerFailed
        return func(*args, **(kwargs or {}))
