"""Keeps autocast, TF32 and bfloat16 products away from the optimizer's own arithmetic."""

from collections.abc import Callable
from typing import Any

import torch

_MATMUL_BACKENDS: dict[str, Any] = {"cpu": torch.backends.mkldnn, "cuda": torch.backends.cuda}


class OwnArithmetic:
    """A context with full precision, which `call` leaves to run the user's code."""

    def __init__(self, device: torch.device) -> None:
        self._kind = device.type
        backend = _MATMUL_BACKENDS.get(device.type)
        self._matmul: Any = backend and backend.matmul

    def __enter__(self) -> "OwnArithmetic":
        kind = self._kind
        self._casting = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
        self._precision = self._matmul.fp32_precision if self._matmul else "ieee"
        self._set(casting=False, precision="ieee")
        return self

    def __exit__(self, *_: object) -> None:
        self._set(self._casting, self._precision)

    def _set(self, casting: bool, precision: str) -> None:
        if self._casting:
            torch.set_autocast_enabled(self._kind, casting)
        if self._precision not in ("none", "ieee"):
            self._matmul.fp32_precision = precision

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        self.__exit__()
        try:
            with torch.enable_grad():
                return function(*arguments)
        finally:
            self.__enter__()
