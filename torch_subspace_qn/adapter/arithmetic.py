"""Keeps autocast, TF32 and bfloat16 products away from the optimizer's own arithmetic."""

from collections.abc import Callable
from typing import Any

import torch

_BACKENDS = {"cpu": "mkldnn", "cuda": "cuda"}
# torch.backends has no way to tell a setting from an inherited one, nor to reach every level.
_get, _set = torch._C._get_fp32_precision_getter, torch._C._set_fp32_precision_setter


class OwnArithmetic:
    """A context with full precision, which `call` leaves to run the user's code."""

    def __init__(self, device: torch.device) -> None:
        self._kind, self._backend = device.type, _BACKENDS.get(device.type)
        self._has_autocast = torch.amp.is_autocast_available(device.type)
        self._casting = False
        self._precision: str | None = None
        """The user's setting for matrix products, while ours stands in for it."""

    def __enter__(self) -> "OwnArithmetic":
        self._casting = self._has_autocast and torch.is_autocast_enabled(self._kind)
        if self._casting:
            torch.set_autocast_enabled(self._kind, False)
        if self._backend and _get(self._backend, "matmul") not in ("none", "ieee"):
            self._precision = _own_setting(self._backend)
            _set(self._backend, "matmul", "ieee")
        return self

    def __exit__(self, *_: object) -> None:
        if self._casting:
            torch.set_autocast_enabled(self._kind, True)
        if self._backend and self._precision:
            _set(self._backend, "matmul", self._precision)
            self._precision = None

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        self.__exit__()
        recording = torch.is_grad_enabled()
        try:
            torch._C._set_grad_enabled(True)  # much cheaper than `enable_grad`
            return function(*arguments)
        finally:
            torch._C._set_grad_enabled(recording)
            self.__enter__()


def _own_setting(backend: str) -> str:
    """The precision that is set for matrix products themselves: "none" if they inherit it."""
    above = []
    for level in ("generic", backend):
        above.append((level, _get(level, "all")))
        _set(level, "all", "none")
    setting = _get(backend, "matmul")
    for level, precision in above:
        _set(level, "all", precision)
    return setting
