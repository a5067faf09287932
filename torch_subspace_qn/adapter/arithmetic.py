"""Keeps autocast, TF32 and bfloat16 products away from the optimizer's own arithmetic."""

from collections.abc import Callable
from typing import Any

import torch

from ..compat.internals import set_grad_enabled
from ..compat.precision import use_full_precision


class OwnArithmetic:
    """A context with full precision, which `call` leaves to run the user's code."""

    def __init__(self, device: torch.device) -> None:
        self._kind = device.type
        self._has_autocast = torch.amp.is_autocast_available(device.type)
        self._casting = False
        self._is_entered = False
        self._restore_precision: Callable[[], object] | None = None

    def __enter__(self) -> "OwnArithmetic":
        self._casting = self._has_autocast and torch.is_autocast_enabled(self._kind)
        if self._casting:
            torch.set_autocast_enabled(self._kind, False)
        self._restore_precision = use_full_precision(self._kind)
        self._is_entered = True
        return self

    def __exit__(self, *_: object) -> None:
        self._is_entered = False
        if self._casting:
            torch.set_autocast_enabled(self._kind, True)
        if self._restore_precision:
            self._restore_precision()
            self._restore_precision = None

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        was_entered = self._is_entered
        recording = torch.is_grad_enabled()
        if was_entered:  # or else this call is within another
            self.__exit__()
        try:
            set_grad_enabled(True)
            return function(*arguments)
        finally:
            set_grad_enabled(recording)
            if was_entered:
                self.__enter__()
