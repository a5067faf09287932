"""Which ranks solve a problem together."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.nn.parallel import DistributedDataParallel

from ..compat.distributed import is_fsdp1_parameter, is_sharded, running_ddp_module, unwrapped
from ..compat.trainers import trainer_of
from .group import RankGroup
from .interface import Ranks
from .partition import Partition
from .replicas import Replicas
from .shards import Shards
from .vote import call_with_vote


def world_size() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def find_ranks(tensors: Sequence[Any], group: Any) -> Ranks:
    """The shards of the parameters' mesh, or else the replicas in `group`, or else one process."""
    shapes = tuple((*p.shape, 2) if p.is_complex() else tuple(p.shape) for p in tensors)
    mesh = _mesh(tensors)
    device = tensors[0].device
    group = group if mesh is None else mesh.get_group()
    if group is not None and dist.get_rank(group) < 0:
        raise ValueError("This process is not a member of process_group")
    size = 1 if group is None else dist.get_world_size(group)
    if size == 1:
        return Ranks(Partition(shapes), device)
    if mesh is None:
        return Replicas(Partition(shapes, size), device, group)
    if device.type != "meta" and f"{device.type}:" not in dist.get_backend_config(group):
        raise ValueError(
            f"The shards are on {device.type}, as with FSDP2's CPU offload, but their process "
            f"group ({dist.get_backend_config(group)}) cannot send from there. Drop "
            "CPUOffloadPolicy, or use init_process_group('cpu:gloo,cuda:nccl')."
        )
    axes = tuple(p.placements[0].dim for p in tensors)
    return Shards(Partition(shapes, size, axes), device, group)


def _mesh(tensors: Sequence[Any]) -> Any:
    if world_size() > 1 and any(map(is_fsdp1_parameter, tensors)):
        raise ValueError(
            "SubspaceBFGS does not support FSDP1 (FullyShardedDataParallel), whose ranks it would "
            "take for independent problems. Use FSDP2's fully_shard."
        )
    meshes = {p.device_mesh if is_sharded(p) else None for p in tensors}
    if meshes == {None}:
        return None
    mesh: Any = meshes.pop()
    if meshes or mesh.ndim != 1 or not all(p.placements[0].is_shard() for p in tensors):
        raise ValueError(
            "If any parameter is a DTensor, all must be sharded over the same 1-D device mesh, so "
            "HSDP and tensor parallelism are not supported. Call fully_shard on the root module, "
            "and before making the optimizer."
        )
    return mesh


class DdpWatch(Ranks):
    """Stands in for one process during a call of the closure, and sees which DDP module it runs."""

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        super().__init__(Partition(()), tensors[0].device)
        self._ids = {id(p) for p in tensors}
        self.group: Any = None

    def call(self, closure: Callable[[], Any], may_fail: bool) -> Any:
        self._note(None, ())  # Lightning's manual optimization steps inside the forward pass
        with register_module_forward_pre_hook(self._note):
            return call_with_vote(closure, self.anyone) if may_fail else closure()

    def anyone(self, flag: bool) -> bool:
        if self.group is None:
            return flag
        return RankGroup(self.partition, self.device, self.group).anyone(flag)

    def _note(self, module: Any, _: Any) -> None:
        if torch.compiler.is_compiling() or self.group is not None:
            return
        for ddp in (unwrapped(module), running_ddp_module()):
            if isinstance(ddp, DistributedDataParallel):
                # Lightning turns the reduction off, and then arranges it by itself.
                reduces = ddp.require_backward_grad_sync or trainer_of(ddp.module) is not None
                if reduces and not self._ids.isdisjoint(map(id, ddp.parameters())):
                    self.group = ddp.process_group
