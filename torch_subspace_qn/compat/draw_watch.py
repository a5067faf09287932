"""Sees one thread's random operations. Only a dispatch mode can, and its module is private."""

from collections.abc import Callable
from typing import Any

import torch

from .internals import lookup, required

_MODULE = lookup("torch.utils", "_python_dispatch")
_Mode: Any = getattr(_MODULE, "TorchDispatchMode", object)
# Operations such as attention are tagged as random even where these arguments turn that off.
_RATES = ("dropout_p", "dropout")
_SWITCHES = ("train", "training")


class DrawWatch(_Mode):  # type: ignore[misc]
    """Calls `before_draw` ahead of each operation that draws from a default generator."""

    supports_higher_order_operators = True

    def __init__(self, before_draw: Callable[[], None]) -> None:
        required(_MODULE, "TorchDispatchMode", "repeat_draws=True beside other threads")
        super().__init__()
        self._before_draw = before_draw

    @classmethod
    def ignore_compile_internals(cls) -> bool:
        return True  # or compiled code would run eagerly, and draw other numbers

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if torch.Tag.nondeterministic_seeded in getattr(func, "tags", ()):
            declared = func._schema.arguments
            values = {argument.name: argument.default_value for argument in declared}
            values |= dict(zip(values, args, strict=False)) | kwargs
            off = any(values.get(name) == 0 for name in (*_RATES, *_SWITCHES))
            if not off and _is_default(values.get("generator")):
                self._before_draw()
        return func(*args, **kwargs)


def _is_default(generator: torch.Generator | None) -> bool:
    """Dispatch hands over a new Python object, so only the state can tell."""
    return generator is None or torch.equal(generator.get_state(), default_state(generator.device))


def default_state(device: torch.device) -> torch.Tensor:
    """Return the state of a device's default generator."""
    if device.type == "cpu":
        return torch.get_rng_state()
    return torch.get_device_module(device).get_rng_state(device)
