"""Calls the user's loss for the evaluator, and counts those calls."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..compat.distributed import whole_value
from ..device.linalg import widest_dtype
from ..device.memory import reraise_if_out_of_memory
from ..ranks.interface import Ranks
from ..ranks.vote import PeerFailed
from .draws import RepeatedDraws
from .gradients import Gradients
from .parameters import Parameters
from .sample import Closure, Need, Reply, Sample


class Calls:
    """The calls of one run. It exists before the evaluator, since a call may make parameters."""

    def __init__(
        self,
        as_user: Callable[..., Any],
        draws: RepeatedDraws | None,
        recover_from: tuple[type[BaseException], ...],
        maximize: bool,
        max_eval: int | None = None,
        on_call: Callable[[], None] = lambda: None,
        with_hooks: Callable[[Closure], Closure] | None = None,
    ) -> None:
        """`as_user` runs a function with the user's autocast and precision, and with gradients on.

        `with_hooks` wraps each counted call as a trainer has wrapped the loss.
        """
        self.as_user = as_user
        self._draws = draws
        self.recover_from = recover_from
        self._failures: tuple[type[BaseException], ...] = (PeerFailed, *recover_from)
        self.sign = -1.0 if maximize else 1.0
        self.max_eval = max_eval
        self._on_call = on_call
        self._with_hooks = with_hooks
        self._is_ahead = False
        self.count = 0
        self.error: BaseException | None = None
        """The exception of `recover_from` that the latest counted call raised, if any."""
        self._reply = Reply(None)

    @property
    def exhausted(self) -> bool:
        return self.max_eval is not None and self.count >= self.max_eval

    def call(
        self,
        sample: Sample,
        need: Need,
        tensors: Sequence[Tensor],
        gradients: Gradients,
        ranks: Ranks,
    ) -> Reply:
        """Make a counted call. After an exception of `recover_from`, its loss is infinite."""
        if not self._is_ahead:
            self.call_ahead(sample, need, tensors, gradients, ranks)
        reply = self._reply
        self.discard_ahead()
        return reply

    def call_ahead(
        self,
        sample: Sample,
        need: Need,
        tensors: Sequence[Tensor],
        gradients: Gradients,
        ranks: Ranks,
    ) -> None:
        """Make a counted call now, and have the next `call` give its reply."""
        gradients.clear(tensors)
        self.count += 1
        self.error = None
        work = self._work(sample, need)
        try:
            self._reply = self._run(self._with_hooks(work) if self._with_hooks else work, ranks)
        except self._failures as error:
            reraise_if_out_of_memory(error, self.recover_from)
            self.error = error.with_traceback(None)
            self._reply = Reply(self.sign * math.inf)
        finally:
            gradients.after_call()
            self._on_call()
        self._is_ahead = True

    def discard_ahead(self) -> None:
        """Have the next `call` make a call of its own."""
        self._is_ahead = False
        self._reply = Reply(None)

    def call_uncounted(self, sample: Sample, need: Need, ranks: Ranks) -> Reply | None:
        """Make a call that leaves `.grad` alone. An exception of `recover_from` gives None."""
        try:
            return self._run(self._work(sample, need), ranks)
        except self._failures as error:
            reraise_if_out_of_memory(error, self.recover_from)
            return None

    def _work(self, sample: Sample, need: Need) -> Closure:
        work = partial(sample.evaluate, need)
        return partial(self._draws.call, sample, work) if self._draws else work

    def _run(self, work: Closure, ranks: Ranks) -> Reply:
        torch.clear_autocast_cache()  # it would hand out casts of the old parameters
        return ranks.call(partial(self.as_user, work), bool(self.recover_from))


def as_scalar(loss: Any, parameters: Parameters) -> Tensor:
    """Return what a closure has returned as a 0-d tensor on the parameters' device."""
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
