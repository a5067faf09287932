"""Keeps DistributedDataParallel from waiting for a backward pass that will not come."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from torch.nn.parallel import DistributedDataParallel

from ..compat.distributed import running_ddp_module, unwrapped
from ..compat.modules import watching_modules
from .discovery import world_size


@contextmanager
def without_reduction() -> Iterator[None]:
    """Run every DDP module that is called in this context under its `no_sync`.

    A forward pass otherwise readies DDP to reduce at the next backward pass, even at one under
    `no_sync`, which other ranks may not make. Buffers are still broadcast, at the first pass.
    """
    if world_size() == 1:
        yield
        return

    def hold_back(module: Any) -> None:
        for ddp in (unwrapped(module), running_ddp_module()):
            if isinstance(ddp, DistributedDataParallel) and ddp.require_backward_grad_sync:
                stack.callback(setattr, ddp, "require_forward_param_sync", True)
                stack.enter_context(ddp.no_sync())

    with ExitStack() as stack, watching_modules(hold_back):
        yield
