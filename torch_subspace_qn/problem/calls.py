"""Calling the user's closure, within a budget."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..compat.distributed import whole_value
from ..ranks.interface import Ranks
from ..ranks.vote import PeerFailed
from ..subspace.space import widest_dtype
from .gradients import Gradients
from .parameters import Parameters

Closure = Callable[[], Any]


class ClosureCalls:
    """The calls of one run."""

    def __init__(
        self,
        closure: Closure,
        recover_from: tuple[type[BaseException], ...],
        maximize: bool,
        max_eval: int | None,
        on_call: Callable[[], None],
        uncounted: Closure | None = None,
    ) -> None:
        self._closure, self._recover_from, self.max_eval = closure, recover_from, max_eval
        self._uncounted = uncounted or closure
        """The closure without a trainer's hooks, which expect a gradient."""
        self.sign = -1.0 if maximize else 1.0
        self._on_call, self._ahead = on_call, False
        self.count = 0
        self.returned: Any = None
        """What the latest call returned."""
        self.error: BaseException | None = None
        """The listed exception that the latest call raised, if any."""

    @property
    def exhausted(self) -> bool:
        return self.max_eval is not None and self.count >= self.max_eval

    def call(self, parameters: Parameters, gradients: Gradients, ranks: Ranks) -> Tensor:
        """The loss as a 0-d tensor on our device; infinite after a listed exception."""
        if not self._ahead:
            self.call_ahead(parameters.with_aliases, gradients, ranks)
        self._ahead = False
        return _as_scalar(self.returned, parameters)

    def call_ahead(self, tensors: Sequence[Tensor], gradients: Gradients, ranks: Ranks) -> None:
        """Call the closure now, and have the next `call` give the outcome."""
        gradients.clear(tensors)
        torch.clear_autocast_cache()  # it would hand the closure casts of the old parameters
        self.count += 1
        self.error, self._ahead = None, True
        recoverable: tuple[type[BaseException], ...] = (PeerFailed, *self._recover_from)
        try:
            self.returned = ranks.call(self._closure, bool(self._recover_from))
        except recoverable as error:
            self.error, self.returned = error.with_traceback(None), self.sign * math.inf
        finally:
            gradients.after_call()
            self._on_call()

    def call_uncounted(self, ranks: Ranks) -> bool:
        """Call the closure for no gradient, and return False after a listed exception."""
        torch.clear_autocast_cache()
        recoverable: tuple[type[BaseException], ...] = (PeerFailed, *self._recover_from)
        try:
            ranks.call(self._uncounted, bool(self._recover_from))
        except recoverable:
            return False
        return True

    def discard_ahead(self) -> None:
        self._ahead = False


def _as_scalar(loss: Any, parameters: Parameters) -> Tensor:
    if type(loss) is Tensor and not loss.ndim and loss.dtype == parameters.dtype:
        return loss.to(parameters.device)  # the usual case, in few calls
    if loss is None:
        raise TypeError("The closure returned None. It must return the loss.")
    if not isinstance(loss, Tensor):
        try:
            number = float(loss.item() if hasattr(loss, "item") else loss)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"The closure must return the loss as one number, got a {type(loss).__name__}"
            ) from error
        return torch.tensor(number, dtype=parameters.dtype, device=parameters.device)
    if loss.numel() != 1 or loss.is_complex():
        raise TypeError(
            "The closure must return the loss as one real number, got a tensor of shape "
            f"{tuple(loss.shape)} and {loss.dtype}"
        )
    value = whole_value(loss.detach()).reshape(())
    widest = widest_dtype(parameters.device)
    fits = value.is_floating_point() and value.dtype.itemsize <= widest.itemsize
    return value.to(parameters.device, None if fits else parameters.dtype)
