"""Callbacks for a Trainer from `lightning.pytorch` or from `pytorch_lightning`.

SubspaceBFGS needs neither callback to run in Lightning.
"""

import warnings
from collections.abc import Callable, Mapping
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import torch
from torch import optim
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from .compat.trainers import before_late_restore, end_late_restore
from .device.linalg import widest_dtype
from .optimizer import SubspaceBFGS
from .result import Result, Status

__all__ = ["SubspaceHandover", "SubspaceMonitor"]

_PACKAGES = [
    import_module(name)
    for name in ("lightning.pytorch", "pytorch_lightning")
    if find_spec(name.partition(".")[0]) and find_spec(name)
]
if not _PACKAGES:
    raise ImportError("torch_subspace_qn.lightning needs Lightning: pip install lightning")

if TYPE_CHECKING:
    _Callback = object
else:
    # Each Trainer accepts only its own package's callbacks, so ours descend from both.
    _Callback = type("_Callback", tuple(package.Callback for package in _PACKAGES), {})


def _find_optimizer(trainer: Any) -> SubspaceBFGS | None:
    return next((o for o in trainer.optimizers if isinstance(o, SubspaceBFGS)), None)


def _refuse_what_breaks_a_search(trainer: Any) -> None:
    if trainer.gradient_clip_val:
        raise ValueError(
            "Gradient clipping makes the gradient disagree with the loss, which breaks the line "
            "search. Remove gradient_clip_val; SubspaceBFGS(max_step=...) limits steps instead."
        )
    scheduled = any(type(c).__name__ == "GradientAccumulationScheduler" for c in trainer.callbacks)
    if trainer.accumulate_grad_batches != 1 or scheduled:
        raise ValueError(
            "With accumulate_grad_batches, the line search would evaluate only the last batch. "
            "Set it to 1, and use torch_subspace_qn.chunked_closure for data in chunks."
        )
    if getattr(trainer.precision_plugin, "scaler", None) is not None:
        raise ValueError(
            "fp16 with a GradScaler (precision='16-mixed') calls step() without a closure, which "
            "the line search needs. Use precision='bf16-mixed' or '32-true'."
        )


class SubspaceMonitor(_Callback):
    """Logs the accepted point after each step, and stops the Trainer at convergence.

    What `training_step` logs comes from the last trial of a search. This callback logs the fields
    of the `Result`, in time for `ModelCheckpoint` and `EarlyStopping`: `subspace_loss`,
    `subspace_grad_norm`, `subspace_step_length` and `subspace_size`, and the running totals
    `subspace_evaluations` and `subspace_restarts`. Before a hand-over it logs just `subspace_loss`,
    as the loss of the training step.

    Args:
        stop: Whether to stop the Trainer, on all ranks, when SubspaceBFGS can do no more. Turn it
            off if the objective changes between steps.

    Raises:
        ValueError: At the start of `fit`: there is no SubspaceBFGS to watch, or the Trainer clips,
            accumulates or scales gradients.

    Examples:
        >>> from lightning.pytorch.callbacks import ModelCheckpoint
        >>> callbacks = [SubspaceMonitor(), ModelCheckpoint(monitor="subspace_loss")]
    """

    def __init__(self, stop: bool = True) -> None:
        self.stop = stop
        self._totals = {"evaluations": 0, "restarts": 0}
        self._logged: Result | None = None

    def state_dict(self) -> dict[str, Any]:
        return dict(self._totals)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._totals = dict(state_dict)

    def on_fit_start(self, trainer: Any, pl_module: Any) -> None:
        coming = any(isinstance(callback, SubspaceHandover) for callback in trainer.callbacks)
        if not (_find_optimizer(trainer) or coming):
            raise ValueError(
                "SubspaceMonitor has nothing to watch: return a SubspaceBFGS from "
                "configure_optimizers, or add a SubspaceHandover"
            )
        _refuse_what_breaks_a_search(trainer)

    def on_train_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        optimizer = _find_optimizer(trainer)
        if optimizer is None:
            loss = outputs.get("loss") if isinstance(outputs, Mapping) else outputs
            if loss is not None:
                self._log(pl_module, loss=float(trainer.strategy.reduce(loss.detach().clone())))
            return
        result = optimizer.result
        if result is None or result is self._logged:
            return
        self._logged = result
        self._totals["evaluations"] += result.n_evals
        self._totals["restarts"] += result.n_restarts
        self._log(
            pl_module,
            loss=result.loss,
            grad_norm=result.grad_norm,
            step_length=result.step_length,
            size=result.subspace_size,
            **self._totals,
        )
        # Every rank has the same result, so all stop together.
        stuck = result.status is Status.SEARCH_FAILED and result.n_iter == 0
        if self.stop and (stuck or result.status in _FINAL):
            trainer.should_stop = True
            pl_module.print(f"SubspaceBFGS has stopped: {result.message}")

    @staticmethod
    def _log(pl_module: Any, **values: float) -> None:
        dtype = widest_dtype(pl_module.device)
        device = pl_module.device
        for name, value in values.items():
            number = torch.tensor(value, dtype=dtype, device=device)
            pl_module.log(f"subspace_{name}", number, prog_bar=name == "loss", batch_size=1)


_FINAL = (Status.CONVERGED, Status.PRECISION, Status.UNBOUNDED, Status.CALLBACK, Status.VALIDATION)


_WITH_L2_DECAY = (
    *(optim.Adadelta, optim.Adagrad, optim.Adam, optim.Adamax, optim.ASGD, optim.NAdam),
    *(optim.RAdam, optim.RMSprop, optim.SGD, SubspaceBFGS),
)


def _l2_rate(optimizer: Optimizer, group: dict[str, Any]) -> float | None:
    """Return the λ of the term ½ λ‖p‖² that a group's weight decay is, or None if it is no such.

    AdamW shrinks the weights apart from the gradient, which minimises no loss.
    """
    rate = float(group.get("weight_decay") or 0.0)
    decoupled = isinstance(optimizer, optim.AdamW) or group.get("decoupled_weight_decay")
    return rate if not rate or (isinstance(optimizer, _WITH_L2_DECAY) and not decoupled) else None


class _EndedScheduler(LRScheduler):
    """Stands in for a scheduler of the first optimizer, and leaves `lr` as it is."""

    def step(self, *_: Any, **__: Any) -> None:
        """Take what any scheduler takes, such as a plateau's metric, and do nothing."""

    def get_last_lr(self) -> list[Any]:
        return [group["lr"] for group in self.optimizer.param_groups]


class SubspaceHandover(_Callback):
    """Replaces the module's optimizer, such as Adam, by SubspaceBFGS on the same parameters.

    Each group's weight decay is carried over as an L2 term. AdamW's is no such term, so it is
    dropped with a warning, as is that of an optimizer from outside torch. The first optimizer's
    schedulers end with it.

    Args:
        epoch: The first epoch that SubspaceBFGS trains.
        scheduler: Makes a scheduler for the new optimizer, which is stepped every epoch. A
            `ReduceLROnPlateau` watches `subspace_loss`.
        **options: The options of the new `SubspaceBFGS`.

    Raises:
        ValueError: `epoch` is no integer of 0 or more. At the start of `fit`: the Trainer clips,
            accumulates or scales gradients.

    Examples:
        >>> callbacks = [SubspaceHandover(epoch=300, max_iter=50), SubspaceMonitor()]
    """

    def __init__(
        self,
        epoch: int,
        scheduler: Callable[[SubspaceBFGS], LRScheduler] | None = None,
        **options: Any,
    ) -> None:
        if not isinstance(epoch, int) or epoch < 0:
            raise ValueError(f"epoch must be an integer, 0 or more, got {epoch!r}")
        self.epoch = epoch
        self.scheduler = scheduler
        self.options = options
        self._switched = False
        self._resuming_switched = False

    def state_dict(self) -> dict[str, Any]:
        return {"switched": self._switched}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._resuming_switched = state_dict["switched"]

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._resuming_switched = False

    def on_fit_start(self, trainer: Any, pl_module: Any) -> None:
        if len(trainer.optimizers) != 1:
            raise ValueError(f"SubspaceHandover needs one optimizer, got {len(trainer.optimizers)}")
        _refuse_what_breaks_a_search(trainer)
        self._switched = False
        if self._resuming_switched:  # Lightning is about to load a SubspaceBFGS state
            self._switch(trainer, pl_module)
        else:  # bad options should show now, not many epochs on
            self._successor(trainer)
            self._warn_of_lost_decay(trainer.optimizers[0])

        def resume(state: dict[str, Any]) -> None:
            if state["switched"]:
                self._switch(trainer, pl_module)

        before_late_restore(trainer, self, resume)

    def on_train_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        end_late_restore(trainer)
        if not self._switched and trainer.current_epoch >= self.epoch:
            self._switch(trainer, pl_module)

    def _successor(self, trainer: Any) -> SubspaceBFGS:
        first = trainer.optimizers[0]
        options = {"maximize": first.param_groups[0].get("maximize", False), **self.options}
        groups = [{"params": group["params"]} for group in first.param_groups]
        rates = [_l2_rate(first, group) or 0.0 for group in first.param_groups]
        if "weight_decay" in options or not any(rates):
            return SubspaceBFGS([p for group in groups for p in group["params"]], **options)
        pairs = zip(groups, rates, strict=True)
        return SubspaceBFGS([{**group, "weight_decay": rate} for group, rate in pairs], **options)

    def _warn_of_lost_decay(self, first: Optimizer) -> None:
        lost = any(_l2_rate(first, group) is None for group in first.param_groups)
        if lost and "weight_decay" not in self.options:
            warnings.warn(
                f"The weight decay of {type(first).__name__} is not known to be an L2 term in the "
                "loss, so SubspaceHandover cannot carry it over, and the weights may grow. Pass it "
                "weight_decay=λ to add ½ λ‖p‖² to the loss, or weight_decay=0 for none.",
                stacklevel=2,
            )

    def _switch(self, trainer: Any, pl_module: Any) -> None:
        optimizer = self._successor(trainer)
        schedulers = [self.scheduler(optimizer)] if self.scheduler else []
        if not pl_module.automatic_optimization:  # its training_step still steps each of them
            ended = trainer.lr_scheduler_configs[len(schedulers) :]
            schedulers += [_EndedScheduler(optimizer) for _ in ended]
        package = next(p for p in _PACKAGES if isinstance(trainer, p.Trainer))
        config = import_module(f"{package.__name__}.utilities.types").LRSchedulerConfig
        configs = [
            config(scheduler, reduce_on_plateau=True, monitor="subspace_loss")
            if isinstance(scheduler, ReduceLROnPlateau)
            else config(scheduler)
            for scheduler in schedulers
        ]
        trainer.strategy.optimizers = [optimizer]
        trainer.strategy.lr_scheduler_configs = configs
        self._switched = True
