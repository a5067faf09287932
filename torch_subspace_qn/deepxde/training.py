"""Runs `minimize` in place of DeepXDE's loop, with its history, its table and its callbacks."""

import time
from collections.abc import Callable, Sequence
from types import EllipsisType
from typing import Any

import deepxde as dde
import torch
from torch import Tensor

from ..compat.deepxde import record_losses
from ..optimizer import SubspaceBFGS
from ..result import Progress
from ..run.log import logger
from .loss import NoMeanSquare, check_model, mean_square, own_closure

# A row of the table evaluates all the script's points, and may take this share of `max_time`.
_ROW_SHARE = 0.03


def train(
    model: Any,
    max_iter: int | None | EllipsisType = ...,
    max_eval: int | None = None,
    progress: bool = False,
    *,
    validate: Callable[[], Any] | None = None,
    max_time: float | None = None,
    balance: bool = False,
    callback: Callable[[Progress], Any] | None = None,
    callbacks: Sequence[Any] | None = None,
    display_every: int = 100,
    disregard_previous_best: bool = False,
    model_restore_path: str | None = None,
    model_save_path: str | None = None,
    verbose: int = 1,
    **options: Any,
) -> tuple[Any, Any]:
    """Train a compiled DeepXDE model, in place of `model.train()`.

    The loss is that of `mean_square`. If there is none, it is DeepXDE's own on its fixed points,
    and the log says why. Each iteration counts as one of DeepXDE's, and the losses in its table are
    on its own points and with its own weights.

    Args:
        model: A compiled `deepxde.Model`. The optimizer that it was compiled with is left alone.
        max_iter: As for `minimize`.
        max_eval: As for `minimize`.
        progress: As for `minimize`.
        validate: As for `minimize`.
        max_time: As for `minimize`. The table's first and last rows take time of their own, and
            the others are left out if they would take much of it.
        balance: As for `minimize`. Observed points keep their weight.
        callback: As for `minimize`.
        callbacks: As for `model.train`. A `PDEPointResampler` is left out.
        display_every: As for `model.train`.
        disregard_previous_best: As for `model.train`.
        model_restore_path: As for `model.train`.
        model_save_path: As for `model.train`.
        verbose: As for `model.train`.
        **options: Those of `SubspaceBFGS`.

    Returns:
        The model's `losshistory` and `train_state`.

    Raises:
        ValueError: The model is not compiled. The errors of `minimize` apply too.
        RuntimeError: DeepXDE's backend is not PyTorch.
    """
    check_model(model)
    if not (isinstance(display_every, int) and display_every > 0):
        raise ValueError(f"display_every must be a positive integer, got {display_every!r}")
    if "iterations" in options:
        raise TypeError("train counts its iterations by max_iter. Pass that, or better max_time.")
    parameters = list(dict.fromkeys([*model.net.parameters(), *model.external_trainable_variables]))
    optimizer = SubspaceBFGS(parameters, **options)
    if model_restore_path is not None:
        model.restore(model_restore_path, verbose=verbose)
    if disregard_previous_best:
        model.train_state.disregard_best()
    if verbose > 0:
        print("Training model...\n")
    loop = _Loop(model, parameters, display_every, verbose, callback, max_time)
    loop.begin(callbacks or [])
    loss: Any
    try:
        loss = mean_square(model)
    except NoMeanSquare as reason:
        logger.info("Fallback: the model is trained through DeepXDE's closure, since %s.", reason)
        loss = own_closure(model)
        balance = False
    result = optimizer.minimize(
        loss,
        max_iter,
        max_eval,
        progress,
        validate=validate,
        max_time=max_time,
        balance=balance,
        callback=loop.after_iteration,
    )
    loop.end()
    if verbose > 0:
        print(f"\n{result.message}\n")
        dde.display.training_display.summary(model.train_state)
    if model_save_path is not None:
        model.save(model_save_path, verbose=verbose)
    return model.losshistory, model.train_state


class _Loop:
    """Does what DeepXDE's loop does around each of its steps."""

    def __init__(
        self,
        model: Any,
        parameters: list[Tensor],
        display_every: int,
        verbose: int,
        callback: Callable[[Progress], Any] | None,
        max_time: float | None,
    ) -> None:
        self._max_time = max_time
        self._row_seconds = 0.0
        self._model = model
        self._parameters = parameters
        self._display_every = display_every
        self._verbose = verbose
        self._callback = callback
        self._recorded: list[Tensor] = []
        """The parameters at the latest row of the history."""

    def begin(self, callbacks: Sequence[Any]) -> None:
        model = self._model
        # A MeanSquare draws its own points, and a closure's must stay as they are.
        kept = [own for own in callbacks if not isinstance(own, dde.callbacks.PDEPointResampler)]
        model.callbacks = dde.callbacks.CallbackList(kept)
        model.callbacks.set_model(model)
        model.stop_training = False
        model.train_state.set_data_train(*model.data.train_next_batch(None))
        model.train_state.set_data_test(*model.data.test())
        self._record()
        model.callbacks.on_train_begin()

    @torch.enable_grad()
    def after_iteration(self, now: Progress) -> bool:
        model = self._model
        state = model.train_state
        model.callbacks.on_epoch_begin()
        model.callbacks.on_batch_begin()
        state.iteration += 1
        state.step += 1
        is_dear = self._max_time is not None and self._row_seconds > _ROW_SHARE * self._max_time
        if state.step % self._display_every == 0 and not is_dear:
            self._record()
        model.callbacks.on_batch_end()
        model.callbacks.on_epoch_end()
        return bool(self._callback and self._callback(now)) or model.stop_training

    def end(self) -> None:
        if not all(map(torch.equal, self._parameters, self._recorded)):
            self._record()
        self._model.callbacks.on_train_end()

    @torch.enable_grad()
    def _record(self) -> None:
        began = time.perf_counter()
        record_losses(self._model, self._verbose)
        self._row_seconds = time.perf_counter() - began
        self._recorded = [p.detach().clone() for p in self._parameters]
