"""Every optimizer, run on a task to a budget of evaluations."""

import math
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from torch_subspace_qn import SubspaceBFGS

from .task import Task

Closure = Callable[[], Tensor]
Method = Callable[[Task, Closure], object]
"""Runs until the closure raises or it gives up. Ours and torch's also have `state()`."""

ENDLESS = 10**9


@dataclass
class Trace:
    """One entry per evaluation."""

    losses: list[float] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    grad_norms: list[float] = field(default_factory=list)
    error: float | None = None

    @property
    def lowest(self) -> float:
        return float(np.nanmin(self.losses))

    def seconds_to(self, loss: float) -> float:
        return next(
            (t for t, f in zip(self.seconds, self.losses, strict=True) if f <= loss), math.inf
        )

    def evaluations_to(self, grad_norm: float) -> float:
        return next((i for i, g in enumerate(self.grad_norms, 1) if g <= grad_norm), math.inf)


class _Done(Exception):
    pass


def run(
    method: Method,
    task: Task,
    budget: int,
    grad_norm: float | None = None,
    tick: Callable[[], object] = lambda: None,
) -> Trace:
    """Stops at the budget or at `grad_norm`. The clock stands still during the bookkeeping."""
    trace, best = Trace(), [math.inf, None]
    start = time.perf_counter()

    def closure() -> Tensor:
        nonlocal start
        loss = task.evaluate()
        after = time.perf_counter()
        trace.seconds.append(after - start)
        trace.losses.append(float(loss))
        if task.error and trace.losses[-1] < best[0]:
            best[:] = trace.losses[-1], task.position()
        if grad_norm is not None:
            trace.grad_norms.append(task.grad_norm() if loss.isfinite() else math.inf)
            if trace.grad_norms[-1] <= grad_norm:
                raise _Done
        tick()
        if len(trace.losses) >= budget:
            raise _Done
        start += time.perf_counter() - after
        return loss

    # torch's search can fail on non-finite values with any of these, which ends its run.
    failures = (
        () if getattr(method, "is_ours", False) else (RuntimeError, ArithmeticError, IndexError)
    )
    with suppress(_Done, *failures), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        method(task, closure)
    if task.error:
        task.move_to(best[1])
        trace.error = task.error()
    return trace


def subspace(kind: type[SubspaceBFGS] = SubspaceBFGS, **options) -> Method:
    def method(task: Task, closure: Closure) -> None:
        bounds = task.bounds and tuple(side.view_as(task.parameters[0]) for side in task.bounds)
        optimizer = kind(task.parameters, bounds=bounds, **options)
        method.state = optimizer.state_dict
        optimizer.minimize(closure, max_iter=None)

    method.is_ours = True
    return method


def torch_lbfgs(history_size: int = 100, max_eval: int = ENDLESS) -> Method:
    """With a line search, and with no tolerance to stop it early."""

    def method(task: Task, closure: Closure) -> None:
        optimizer = torch.optim.LBFGS(
            task.parameters, 1, ENDLESS, max_eval, 0, 0, history_size, "strong_wolfe"
        )
        method.state = optimizer.state_dict
        optimizer.step(closure)

    return method


def scipy_lbfgsb(task: Task, closure: Closure) -> None:
    def function(x: np.ndarray) -> tuple[float, np.ndarray]:
        task.move_to(torch.from_numpy(x))
        return float(closure()), task.gradient().double().numpy()

    scipy.optimize.minimize(
        function,
        task.position().double().numpy(),
        jac=True,
        method="L-BFGS-B",
        bounds=task.bounds and scipy.optimize.Bounds(*(side.numpy() for side in task.bounds)),
        options={"ftol": 0, "gtol": 0, "maxiter": ENDLESS, "maxfun": ENDLESS},
    )


def pytorch_minimize(task: Task, closure: Closure) -> None:
    import torchmin

    class Loss(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x: Tensor) -> Tensor:
            task.move_to(x)
            loss = closure()
            ctx.gradient = task.gradient()
            return loss

        @staticmethod
        def backward(ctx, _: Tensor) -> Tensor:
            return ctx.gradient

    options = {"gtol": 0, "xtol": 0, "gtd_tol": 0, "max_iter": ENDLESS}
    torchmin.minimize(Loss.apply, task.position(), method="l-bfgs", options=options)
