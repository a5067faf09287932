"""Keeps ranks from waiting in `backward` for one whose closure has raised."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode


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

    def __init__(self, anyone: Callable[[bool], bool]) -> None:
        super().__init__()
        self._anyone = anyone
        self._voted = False

    def cast(self, failed: bool) -> bool:
        """Vote, once. True if any rank has failed."""
        if self._voted:
            return False
        self._voted = True
        return self._anyone(failed)

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        backward = func is Tensor.backward or func is torch.autograd.backward
        if backward and not _backward_is_local.get() and self.cast(failed=False):
            raise PeerFailed
        return func(*args, **(kwargs or {}))


def call_with_vote(closure: Callable[[], Any], anyone: Callable[[bool], bool]) -> Any:
    vote = BackwardVote(anyone)
    failed = True
    try:
        with vote:
            loss = closure()
        failed = False
        return loss
    finally:
        vote.cast(failed)
