"""SubspaceBFGS as a method for `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from .optimizer import SubspaceBFGS
from .result import Progress, Status

try:
    from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning
    from scipy.sparse.linalg import LinearOperator
except ImportError as error:
    raise ImportError("torch_subspace_qn.scipy needs SciPy: pip install scipy") from error

__all__ = ["subspace_bfgs"]

Array = NDArray[np.float64]

_PASSED_ON = {"algorithm", "history_size", "max_step", "psi", "span_threshold", "c1", "c2"}
_WITHOUT_EFFECT = {"maxls", "iprint", "workers"}


def subspace_bfgs(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    jac: Callable[..., Any] | bool | None = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    *,
    tol: float | None = None,
    ftol: float | None = None,
    gtol: float | None = None,
    maxcor: int | None = None,
    maxiter: int = 15_000,
    maxfun: int = 15_000,
    eps: Any = 1e-8,
    finite_diff_rel_step: Any = None,
    disp: bool | None = False,
    **options: Any,
) -> OptimizeResult:
    """Use as `scipy.optimize.minimize(fun, x0, jac=..., bounds=..., method=subspace_bfgs)`.

    The options have L-BFGS-B's names, meanings and defaults. docs/bounds.md lists them.
    """
    if constraints:
        raise ValueError("subspace_bfgs handles bounds, but no other constraints")
    if hess is not None or hessp is not None:
        warnings.warn("subspace_bfgs does not use hess or hessp", RuntimeWarning, stacklevel=3)
    if unknown := options.keys() - _PASSED_ON - _WITHOUT_EFFECT:
        message = f"Unknown solver options: {', '.join(sorted(unknown))}"
        warnings.warn(message, OptimizeWarning, stacklevel=3)
    options = {name: options[name] for name in options.keys() & _PASSED_ON}
    if maxcor is not None:
        options.setdefault("history_size", 2 * maxcor)  # the same memory
    if ftol is None:
        ftol = 1e7 * float(np.finfo(float).eps) if tol is None else tol
    if gtol is None:
        gtol = 1e-5 if tol is None else tol

    x = torch.tensor(np.array(x0, dtype=float).ravel(), device="cpu", requires_grad=True)
    lower, upper = _limits(bounds, len(x))
    function = _Function(fun, jac, args, lower, upper, eps, finite_diff_rel_step)
    watcher = _Watcher(x, callback, ftol)

    def closure() -> float:
        loss, gradient = function(x.detach().numpy())
        x.grad = torch.from_numpy(gradient)
        if watcher.loss is None:
            watcher.loss = loss
        return loss

    box = None if bounds is None else (torch.from_numpy(lower), torch.from_numpy(upper))
    optimizer = SubspaceBFGS([x], tolerance_grad=gtol, bounds=box, callback=watcher, **options)
    budget = max(1, maxfun // function.calls_per_gradient)
    result = optimizer.minimize(closure, maxiter if budget > 1 else 0, budget)

    message = result.message
    if watcher.interrupted:
        status, message = 99, "`callback` raised `StopIteration`."
    elif result.status is Status.CALLBACK:
        status, message = 0, f"The relative reduction of the function is within ftol={ftol:g}."
    elif result.converged or (result.status is Status.PRECISION and ftol > 0):
        status = 0
    elif result.status in (Status.MAX_ITER, Status.MAX_EVAL):
        status, message = 1, f"Reached maxiter={maxiter} or maxfun={maxfun}."
    else:
        status = 2
    if disp:
        print(message)

    def product(v: Array) -> Array:
        flat = torch.tensor(np.array(v, dtype=float).ravel(), device="cpu")
        return optimizer.inverse_hessian_product(flat).numpy()

    assert x.grad is not None
    return OptimizeResult(
        x=x.detach().numpy().copy(),
        fun=result.loss,
        jac=x.grad.numpy().copy(),
        nit=result.n_iter,
        nfev=function.calls,
        njev=result.n_evals,
        status=status,
        success=status == 0,
        message=message,
        hess_inv=_InverseHessian(len(x), product),
    )


class _InverseHessian(LinearOperator):  # type: ignore[misc]
    def __init__(self, n: int, product: Callable[[Array], Array]) -> None:
        super().__init__(np.dtype(float), (n, n))
        self._product = product

    def _matvec(self, v: Array) -> Array:
        return self._product(v)

    def _adjoint(self) -> "_InverseHessian":
        return self

    def todense(self) -> Array:
        """The whole matrix, as L-BFGS-B's `hess_inv` offers it."""
        return np.asarray(self @ np.eye(self.shape[0]))


def _limits(bounds: Any, n: int) -> tuple[Array, Array]:
    if bounds is None:
        bounds = Bounds()
    elif not isinstance(bounds, Bounds):
        pairs = list(bounds)
        bounds = Bounds(
            np.hstack([-np.inf if low is None else low for low, _ in pairs]),
            np.hstack([np.inf if high is None else high for _, high in pairs]),
        )
    if len(bounds.lb) not in (1, n):
        raise ValueError(f"There are {len(bounds.lb)} bounds for {n} variables")
    return np.full(n, bounds.lb, dtype=float), np.full(n, bounds.ub, dtype=float)


class _Function:
    """The value and gradient, by forward differences inside the box if there is no `jac`."""

    def __init__(
        self,
        fun: Callable[..., Any],
        jac: Any,
        args: tuple[Any, ...],
        lower: Array,
        upper: Array,
        step: Any,
        relative_step: Any,
    ) -> None:
        self._fun, self._jac, self._args = fun, jac, args
        self._lower, self._upper, self._step, self._relative = lower, upper, step, relative_step
        self._free = np.flatnonzero(lower < upper)
        self.calls = 0
        self.calls_per_gradient = 1 if jac is True or callable(jac) else 1 + len(self._free)

    def _call(self, x: Array) -> Any:
        self.calls += 1
        return self._fun(x.copy(), *self._args)

    def __call__(self, x: Array) -> tuple[float, Array]:
        value, gradient = self._call(x) if self._jac is True else (self._call(x), None)
        if np.size(value) != 1:
            raise ValueError(f"fun must return a scalar, got shape {np.shape(value)}")
        value = float(np.asarray(value).item())
        if callable(self._jac):
            gradient = self._jac(x.copy(), *self._args)
        elif gradient is None:
            gradient = self._differences(x, value)
        if np.size(gradient) != len(x):
            raise ValueError(f"jac must return {len(x)} numbers, got shape {np.shape(gradient)}")
        return value, np.array(gradient, dtype=float).ravel()

    def _differences(self, x: Array, value: float) -> Array:
        size = np.maximum(1, np.abs(x))
        step = self._step if self._relative is None else self._relative * size
        step = np.where(x + step == x, 1.5e-8 * size, step)
        ahead, behind = np.minimum(x + step, self._upper), np.maximum(x - step, self._lower)
        targets = np.where((ahead < x + step) & (x - behind > ahead - x), behind, ahead)
        gradient, probe = np.zeros_like(x), x.copy()
        for i in self._free:
            probe[i] = targets[i]
            gradient[i] = (np.asarray(self._call(probe)).item() - value) / (targets[i] - x[i])
            probe[i] = x[i]
        return gradient


class _Watcher:
    """Calls the user's callback as SciPy does, and applies L-BFGS-B's test for `ftol`."""

    def __init__(self, x: torch.Tensor, callback: Callable[..., Any] | None, ftol: float) -> None:
        self._x, self._callback, self._ftol = x, callback, ftol
        self.loss: float | None = None
        self.interrupted = False
        try:
            names = set(inspect.signature(callback).parameters) if callback else set()
        except ValueError:  # a builtin
            names = set()
        self._wants_result = names == {"intermediate_result"}

    def __call__(self, now: Progress) -> bool:
        if self._callback:
            x = self._x.detach().numpy().copy()
            try:
                if self._wants_result:
                    self._callback(intermediate_result=OptimizeResult(x=x, fun=now.loss))
                else:
                    self._callback(x)
            except StopIteration:
                self.interrupted = True
                return True
        assert self.loss is not None
        before, self.loss = self.loss, now.loss
        scale = max(abs(before), abs(now.loss), 1.0)
        return self._ftol > 0 and before - now.loss <= self._ftol * scale
