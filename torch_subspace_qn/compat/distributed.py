"""Private or recent parts of DDP, FSDP and DTensor."""

import inspect
import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from .internals import required


def _dtensors() -> Any:
    """DTensor's module, if it has been imported. It was private before torch 2.5."""
    public = sys.modules.get("torch.distributed.tensor")
    return public if hasattr(public, "DTensor") else sys.modules.get("torch.distributed._tensor")


def is_sharded(tensor: Any) -> bool:
    module = _dtensors()
    return module is not None and isinstance(tensor, module.DTensor)


def whole_value(tensor: Any) -> Tensor:
    """Return a DTensor's full value, which takes all ranks, or else the tensor itself."""
    return tensor.full_tensor() if is_sharded(tensor) else tensor


def sharded_like(value: Tensor, p: Any) -> Tensor:
    """This rank's shard of a whole tensor that every rank has."""
    distribute = _dtensors().distribute_tensor
    # Before torch 2.7 it always scatters the first rank's copy, which gives the same.
    quiet = "src_data_rank" in inspect.signature(distribute).parameters
    return distribute(
        value, p.device_mesh, p.placements, **({"src_data_rank": None} if quiet else {})
    )


def is_fsdp1_parameter(p: Tensor) -> bool:
    """FSDP1's shards look like plain parameters, but for this mark."""
    return getattr(p, "_fsdp_flattened", False)


def unwrapped(module: Any) -> Any:
    """The module inside the wrappers of Fabric and torch.compile, which have no getter for it."""
    while isinstance(module, nn.Module):
        children = dict(module.named_children())
        inner = children.get("_forward_module", children.get("_orig_mod"))
        if inner is None:
            break
        module = inner
    return module


def running_ddp_module() -> Any:
    """The one whose forward pass we are in. Without it, users must pass `process_group`."""
    return getattr(DistributedDataParallel, "_get_active_ddp_module", lambda: None)()


def abandon_reduction(ddp: DistributedDataParallel) -> None:
    """Undo a forward pass that has readied DDP to reduce at the next backward pass."""
    required(ddp.reducer, "_reset_state", "Going on after an exception in a chunk under DDP")()
    ddp.require_forward_param_sync = True


def sending_objects_from(device: torch.device) -> AbstractContextManager[object]:
    """Make a device the current one, which is where NCCL's collectives put pickled objects.

    Ranks that have never called `set_device` would all use the first GPU, and hang.
    """
    switch = getattr(getattr(torch, device.type, None), "device", None)
    return switch(device) if switch else nullcontext()
