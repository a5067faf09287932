"""Tells when parameters leave their device. torch has no hook for `Module.to`."""

import weakref
from collections.abc import Callable, Sequence

from torch import Tensor

from .distributed import is_sharded


class DepartureWatch:
    """Calls a bound method once a parameter is on another device, and its old memory is free.

    A tensor's storage keeps its Python object for as long as it lives, so a weak reference to that
    sees the move. The watch keeps neither the storages nor the method's owner alive.
    """

    def __init__(self, parameters: Sequence[Tensor], on_departure: Callable[[], None]) -> None:
        method = weakref.WeakMethod(on_departure)

        def watch(p: Tensor) -> weakref.ref[object]:
            device = p.device

            def on_freed(_: object) -> None:
                # The parameter is in the middle of its move, so only its storage can be trusted.
                notify = method()
                if notify and p.untyped_storage().device != device:
                    notify()

            return weakref.ref(p.untyped_storage(), on_freed)

        self._references = [watch(p) for p in parameters if not (p.is_cpu or is_sharded(p))]
