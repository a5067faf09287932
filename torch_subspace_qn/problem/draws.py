"""Gives every call of a closure within one run the same random numbers."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ..compat.draw_watch import DrawWatch


@contextmanager
def forked_generators(device: torch.device, seed: int | None = None) -> Iterator[None]:
    """Leave torch's default generators as they were. Meanwhile they may have another seed."""
    devices = [] if device.type == "cpu" else [device]
    with torch.random.fork_rng(devices, device_type=device.type if devices else "cuda"):
        if seed is not None:
            torch.default_generator.manual_seed(seed)
            if devices:
                torch.get_device_module(device).manual_seed(seed)
        yield


def new_seed() -> int:
    """Draw a seed from torch's default generator."""
    return int(torch.randint(1 << 31, (), device="cpu"))


class RepeatedDraws:
    """Leaves torch's default generators as if the closure had been called once.

    If its first call draws nothing, the generators are never touched. All threads share them, so
    a change during that call may be another's doing. Watching a call settles that, but slows it,
    so it is spared if the closure is `known` to draw.
    """

    def __init__(self, closure: Callable[[], Any], device: torch.device, known: bool) -> None:
        self._closure, self._device, self._known = closure, device, known
        self._start: list[Tensor] | None = None
        self.drew = self._in_doubt = False

    def renew(self) -> None:
        """Have the next call draw anew, as a first one does."""
        self._start, self._known = None, self._known or self.drew
        self.drew = self._in_doubt = False

    def __call__(self) -> Any:
        if self._start is None:
            return self._first_call()
        if not (self.drew or self._in_doubt):
            return self._closure()
        outside = self._states()
        try:
            if self.drew:
                self._set(self._start)
                return self._closure()
            self._in_doubt = False
            with DrawWatch(lambda: self._rewind_from(outside)):
                return self._closure()
        finally:
            if self.drew:
                self._set(outside)

    def _first_call(self) -> Any:
        self._start, threads = self._states(), threading.active_count()
        try:
            return self._closure()
        finally:
            if not self._are_at(self._start):
                self.drew = self._known or max(threads, threading.active_count()) == 1
                self._in_doubt = not self.drew

    def _rewind_from(self, outside: list[Tensor]) -> None:
        """A closure may seed the generators itself, or go back to `outside` to recompute."""
        assert self._start is not None
        self.drew = True
        if self._are_at(outside):
            self._set(self._start)

    def _are_at(self, states: list[Tensor]) -> bool:
        return all(map(torch.equal, states, self._states()))

    def _states(self) -> list[Tensor]:
        states = [torch.get_rng_state()]
        if self._device.type not in ("cpu", "meta"):
            states.append(torch.get_device_module(self._device).get_rng_state(self._device))
        return states

    def _set(self, states: list[Tensor]) -> None:
        torch.set_rng_state(states[0])
        for state in states[1:]:
            torch.get_device_module(self._device).set_rng_state(state, self._device)
