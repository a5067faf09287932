"""Gives every call of a closure within one run the same random numbers."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


class RepeatedDraws:
    """Leaves torch's default generators as if the closure had been called once.

    If its first call draws nothing, the generators are never touched.
    """

    def __init__(self, closure: Callable[[], Any], device: torch.device) -> None:
        self._closure, self._device = closure, device
        self._start: list[Tensor] | None = None
        self.drew = False

    def __call__(self) -> Any:
        if self._start is None:
            self._start = self._states()
            try:
                return self._closure()
            finally:
                self.drew = not all(map(torch.equal, self._start, self._states()))
        if not self.drew:
            return self._closure()
        outside = self._states()
        self._set(self._start)
        try:
            return self._closure()
        finally:
            self._set(outside)

    def _states(self) -> list[Tensor]:
        states = [torch.get_rng_state()]
        if self._device.type not in ("cpu", "meta"):
            states.append(torch.get_device_module(self._device).get_rng_state(self._device))
        return states

    def _set(self, states: list[Tensor]) -> None:
        torch.set_rng_state(states[0])
        for state in states[1:]:
            torch.get_device_module(self._device).set_rng_state(state, self._device)
