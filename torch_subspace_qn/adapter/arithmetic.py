"""Keeps autocast, TF32 and bfloat16 products away from the optimizer's own arithmetic."""

from collections.abc import Callable
from typing import Any

import torch

from ..compat.internals import set_grad_enabled
from ..compat.precision import use_full_precision

_TF32 = (
    "Matrix products may round to TF32 or bfloat16, which leaves the loss about three digits. Call "
    "torch.set_float32_matmul_precision('highest') before this run."
)
_AUTOCAST = (
    "Autocast is on, which leaves the loss two or three digits. Turn it off for this run, in "
    "Lightning by precision='32-true'."
)
# What a closure turns on for itself cannot be seen from outside it.
_HIDDEN_AUTOCAST = "If the loss is computed under autocast, turn that off."
_HIDDEN_TF32 = "Convolutions round to TF32 unless torch.backends.cudnn.allow_tf32 is False."


class OwnArithmetic:
    """A context with full precision, which `call` leaves to run the user's code."""

    def __init__(self, device: torch.device) -> None:
        self._kind = device.type
        self._has_autocast = torch.amp.is_autocast_available(device.type)
        self._casting = False
        self._has_tf32 = False
        self._is_entered = False
        self._restore_precision: Callable[[], object] | None = None

    def __enter__(self) -> "OwnArithmetic":
        self._casting = self._has_autocast and torch.is_autocast_enabled(self._kind)
        if self._casting:
            torch.set_autocast_enabled(self._kind, False)
        self._restore_precision = use_full_precision(self._kind)
        self._has_tf32 = self._restore_precision is not None
        self._is_entered = True
        return self

    def __exit__(self, *_: object) -> None:
        self._is_entered = False
        if self._casting:
            torch.set_autocast_enabled(self._kind, True)
        if self._restore_precision:
            self._restore_precision()
            self._restore_precision = None

    def rounding_advice(self) -> str:
        """Name what gives the user's code fewer digits than float32 has, and its cure."""
        known = [_AUTOCAST] * self._casting + [_TF32] * self._has_tf32
        hidden = [_HIDDEN_AUTOCAST] + [_HIDDEN_TF32] * (self._kind == "cuda")
        return " ".join(known or hidden)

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
