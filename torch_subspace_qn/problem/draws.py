"""Gives every evaluation of a sample within one run the same random numbers."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary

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
    """Keeps the random numbers of each sample that is in use."""

    def __init__(self, device: torch.device, known: bool) -> None:
        """`known` says that the loss has drawn random numbers in an earlier run."""
        self._device = device
        self._known = known
        self._of_sample: WeakKeyDictionary[Any, _Draws] = WeakKeyDictionary()
        self.drew = False
        """Whether the loss has drawn any in this run."""

    def call(self, sample: Any, evaluation: Callable[[], Any]) -> Any:
        """Run an evaluation with the random numbers that the sample's first one had."""
        draws = self._of_sample.get(sample)
        if draws is None:
            draws = self._of_sample[sample] = _Draws(self._device, self._known or self.drew)
        try:
            return draws.call(evaluation)
        finally:
            self.drew |= draws.drew


class _Draws:
    """Leaves torch's default generators as if a sample had been evaluated once.

    If the first call draws nothing, the generators are never touched. All threads share them, so
    a change during that call may be another's doing. Watching a call settles that, but slows it,
    so it is spared if the loss is `known` to draw.
    """

    def __init__(self, device: torch.device, known: bool) -> None:
        self._device = device
        self._known = known
        self._start: list[Tensor] | None = None
        self.drew = False
        self._in_doubt = False

    def call(self, evaluation: Callable[[], Any]) -> Any:
        if self._start is None:
            return self._first_call(evaluation)
        if not (self.drew or self._in_doubt):
            return evaluation()
        outside = self._states()
        try:
            if self.drew:
                self._set(self._start)
                return evaluation()
            self._in_doubt = False
            with DrawWatch(lambda: self._rewind_from(outside)):
                return evaluation()
        finally:
            if self.drew:
                self._set(outside)

    def _first_call(self, evaluation: Callable[[], Any]) -> Any:
        self._start = self._states()
        threads = threading.active_count()
        try:
            return evaluation()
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
