"""Private parts of Lightning, and what depends on its order of calls."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch


def trainer_of(module: Any) -> Any:
    """A LightningModule's Trainer, or None. Its public property raises, or gives Fabric's shim."""
    return getattr(module, "_trainer", None)


def before_late_restore(trainer: Any, callback: Any, receive: Callable[[Any], None]) -> None:
    """Have `receive` get a callback's saved state before the strategy loads the optimizers'.

    A strategy that restores after its set-up, as ModelParallelStrategy does, loads optimizers
    after `on_fit_start` and before callbacks, with no hook between. So its loader is wrapped,
    until it has run or `end_late_restore` is called.
    """
    strategy = trainer.strategy
    end_late_restore(trainer)
    if not strategy.restore_checkpoint_after_setup:
        return

    def load_checkpoint(checkpoint_path: Any, *args: Any, **options: Any) -> Any:
        end_late_restore(trainer)
        path = Path(strategy.broadcast(checkpoint_path))
        file = path / "meta.pt" if path.is_dir() else path  # a sharded checkpoint's other parts
        if file.is_file():
            safely = options.get("weights_only", False)  # as Lightning is about to
            saved = torch.load(file, map_location="cpu", mmap=True, weights_only=safely)
            if state := saved.get("callbacks", {}).get(callback.state_key):
                receive(state)
        return strategy.load_checkpoint(checkpoint_path, *args, **options)

    strategy.load_checkpoint = load_checkpoint


def end_late_restore(trainer: Any) -> None:
    vars(trainer.strategy).pop("load_checkpoint", None)


def given_closure(closure: Any) -> Any:
    """What was passed to a LightningOptimizer, which wraps it in its precision plugin's hook."""
    if isinstance(closure, partial) and getattr(closure.func, "__name__", "") == "_wrap_closure":
        return closure.args[-1]
    return closure


def wrapped_alike(closure: Any, replacement: Callable[[], Any]) -> Callable[[], Any]:
    """Give a replacement of the `given_closure` the same hook, `on_before_optimizer_step`."""
    if given_closure(closure) is closure:
        return replacement
    return partial(closure.func, *closure.args[:-1], replacement)
