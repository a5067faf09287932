"""Gives every evaluation of a sample within one run the same random numbers."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ..compat.draw_watch import DrawWatch, default_state
from ..device.linalg import HOST


@contextmanager
def forked_generators(device: torch.device, seed: int | None = None) -> Iterator[None]:
    """Leave torch's default generators as they were. Meanwhile they may have another seed."""
    before = _states(device)
    try:
        if seed is not None:
            # A device module's `manual_seed` would seed the current device, which may be another.
            seeded = (torch.Generator(own).manual_seed(seed) for own in _devices(device))
            _set_states(device, [generator.get_state() for generator in seeded])
        yield
    finally:
        _set_states(device, before)


def _devices(device: torch.device) -> list[torch.device]:
    """Return the devices whose generators a loss on this one may draw from."""
    return [HOST] if device.type in ("cpu", "meta") else [HOST, device]


def _states(device: torch.device) -> list[Tensor]:
    return [default_state(own) for own in _devices(device)]


def _set_states(device: torch.device, states: list[Tensor]) -> None:
    torch.set_rng_state(states[0])
    for state in states[1:]:
        torch.get_device_module(device).set_rng_state(state, device)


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
        outside = _states(self._device)
        try:
            if self.drew:
                _set_states(self._device, self._start)
                return evaluation()
            self._in_doubt = False
            with DrawWatch(lambda: self._rewind_from(outside)):
                return evaluation()
        finally:
            if self.drew:
                _set_states(self._device, outside)

    def _first_call(self, evaluation: Callable[[], Any]) -> Any:
        self._start = _states(self._device)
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
            _set_states(self._device, self._start)

    def _are_at(self, states: list[Tensor]) -> bool:
        return all(map(torch.equal, states, _states(self._device)))
