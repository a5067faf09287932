"""Which ranks solve a problem together."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch.distributed as dist

from .interface import Ranks
from .partition import Partition
from .replicas import Replicas
from .shards import Shards, is_sharded


def world_size() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def find_ranks(tensors: Sequence[Any], group: Any) -> Ranks:
    """The shards of the parameters' mesh, or else the replicas in `group`, or else one process."""
    shapes = tuple((*p.shape, 2) if p.is_complex() else tuple(p.shape) for p in tensors)
    mesh, device = _mesh(tensors), tensors[0].device
    group = group if mesh is None else mesh.get_group()
    if group is not None and dist.get_rank(group) < 0:
        raise ValueError("This process is not a member of process_group")
    size = 1 if group is None else dist.get_world_size(group)
    if size == 1:
        return Ranks(Partition(shapes), device)
    if mesh is None:
        return Replicas(Partition(shapes, size), device, group)
    axes = tuple(p.placements[0].dim for p in tensors)
    return Shards(Partition(shapes, size, axes), device, group)


def _mesh(tensors: Sequence[Any]) -> Any:
    meshes = {p.device_mesh if is_sharded(p) else None for p in tensors}
    if meshes == {None}:
        return None
    mesh: Any = meshes.pop()
    if meshes or mesh.ndim != 1 or not all(p.placements[0].is_shard() for p in tensors):
        raise ValueError(
            "If any parameter is a DTensor, all must be sharded over the same 1-D device mesh. "
            "Call fully_shard on the root module, and before making the optimizer."
        )
    return mesh


def lightning_group(closure: Callable[[], Any]) -> Any:
    """The world, if Lightning's DDP strategy made this closure. It binds the module to it."""
    if not isinstance(closure, partial) or world_size() == 1:
        return None
    for argument in closure.args:
        strategy = getattr(getattr(argument, "_trainer", None), "strategy", None)
        if any(kind.__name__ == "DDPStrategy" for kind in type(strategy).__mro__):
            return dist.group.WORLD
    return None
