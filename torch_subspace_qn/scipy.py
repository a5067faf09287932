"""SubspaceBFGS as a method for `scipy.optimize.minimize`."""

import inspect
import math
import pickle
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from .adapter.array_function import ArrayFunction
from .adapter.request import Request
from .numerics.criteria import MAX_TRIALS
from .optimizer import SubspaceBFGS
from .problem.inference import outside_inference_mode
from .result import Progress, Result, Status

try:
    from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning
    from scipy.sparse.linalg import LinearOperator
except ImportError as error:
    raise ImportError("torch_subspace_qn.scipy needs SciPy: pip install scipy") from error

__all__ = ["subspace_bfgs"]

Array = NDArray[np.float64]

_PASSED_ON = {
    "algorithm",
    "history_size",
    "shapes",
    "max_step",
    "psi",
    "span_threshold",
    "c1",
    "c2",
}
_WITHOUT_EFFECT = {"iprint", "workers"}
# Forward differences are biased, so they can neither certify a gradient nor give up on one.
_UNCERTAIN = (Status.CONVERGED, Status.SEARCH_FAILED, Status.PRECISION)
# A search with sound slopes seldom takes more.
_STALLED_TRIALS = 5


@outside_inference_mode()
def subspace_bfgs(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    jac: Callable[..., Any] | bool | str | None = None,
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
    maxiter: float = 15_000,
    maxfun: float = 15_000,
    maxls: float = MAX_TRIALS,
    eps: Any = 1e-8,
    finite_diff_rel_step: Any = None,
    disp: bool | None = False,
    **options: Any,
) -> OptimizeResult:
    """Minimise with SubspaceBFGS, as the `method` of `scipy.optimize.minimize`.

    SciPy passes the arguments up to `tol`, and the others come from its `options`. They have
    L-BFGS-B's names, meanings and defaults.

    Args:
        fun: The function to minimise.
        x0: The starting point.
        args: Further arguments of `fun` and `jac`.
        jac: The gradient. Without it, finite differences are taken.
        hess: Is ignored, with a warning.
        hessp: Is ignored, with a warning.
        bounds: Bounds in either of SciPy's forms.
        constraints: Must be empty.
        callback: Takes either of SciPy's forms, and may raise `StopIteration` to end the run.
        tol: Stands for both `ftol` and `gtol`.
        ftol: The run stops when a step lowers the loss by less than this share.
        gtol: The run stops when no entry of the projected gradient is larger.
        maxcor: The number of pairs. Twice as many vectors are stored, for the same memory. None
            chooses by the number of variables.
        maxiter: The most iterations. `np.inf` lifts the limit.
        maxfun: The most evaluations, though one gradient is always taken.
        maxls: The most evaluations in one line search.
        eps: The absolute step of forward differences.
        finite_diff_rel_step: Their relative step.
        disp: Whether to print the final message.
        **options: `algorithm`, `history_size`, `max_step`, `psi`, `span_threshold`, `c1` and `c2`
            are as for `SubspaceBFGS`. `shapes` lists the tensors that lie in `x0`, in order.
            `iprint` and `workers` have no effect.

    Returns:
        A result with L-BFGS-B's fields and status codes, which can be pickled. Its `hess_inv` is a
            `LinearOperator` with `todense()`. A start that is not finite gives the status 2.

    Raises:
        ValueError: There are constraints, the bounds do not fit, or an option is out of range.

    Examples:
        >>> from scipy.optimize import minimize, rosen, rosen_der
        >>> minimize(rosen, [0.0, 0.0], jac=rosen_der, method=subspace_bfgs).x.round(3)
        array([1., 1.])
    """
    if constraints:
        raise ValueError("subspace_bfgs handles bounds, but no other constraints")
    if hess is not None or hessp is not None:
        warnings.warn("subspace_bfgs does not use hess or hessp", RuntimeWarning, stacklevel=3)
    if unknown := options.keys() - _PASSED_ON - _WITHOUT_EFFECT:
        message = f"Unknown solver options: {', '.join(sorted(unknown))}"
        warnings.warn(message, OptimizeWarning, stacklevel=3)
    if not maxls > 0:
        raise ValueError("maxls must be positive.")
    options = {name: options[name] for name in options.keys() & _PASSED_ON}
    if options.get("shapes") is not None:
        options["shapes"] = [options["shapes"]]  # of the one parameter
    if maxcor is not None:
        options.setdefault("history_size", 2 * maxcor)  # the same memory
    if ftol is None:
        ftol = 1e7 * float(np.finfo(float).eps) if tol is None else tol
    if gtol is None:
        gtol = 1e-5 if tol is None else tol

    start = np.array(x0, dtype=float).ravel()
    lower, upper = _limits(bounds, len(start))
    function = ArrayFunction(fun, jac, args, lower, upper, eps, finite_diff_rel_step)
    if bounds is not None:
        options["bounds"] = torch.from_numpy(lower), torch.from_numpy(upper)
    run = _Run(function, np.clip(start, lower, upper), callback, ftol)
    optimizer = _Optimizer([run.x], tolerance_grad=gtol, callback=run.after_iteration, **options)
    optimizer.limits = {"max_trials": math.ceil(min(maxls, 1e9)), "warns": function.has_jacobian}
    status, message = run.solve(optimizer, maxiter, maxfun)
    if disp:
        print(message)
    optimizer.callback = None
    return OptimizeResult(
        x=run.point(),
        fun=np.float64(run.loss),
        jac=function.reported(run.gradient),
        nit=run.iterations,
        nfev=function.calls,
        njev=function.gradients,
        status=status,
        success=status == 0,
        message=message,
        hess_inv=_InverseHessian(len(start), optimizer),
    )


class _Optimizer(SubspaceBFGS):
    limits: dict[str, Any]
    """Options of a run that SubspaceBFGS does not offer."""

    def _run(self, closure: Any, request: Request) -> Any:
        options = replace(request.options, **self.limits)
        return super()._run(closure, request._replace(options=options))


class _InverseHessian(LinearOperator):  # type: ignore[misc]
    def __init__(self, n: int, optimizer: SubspaceBFGS) -> None:
        super().__init__(np.dtype(float), (n, n))
        self._optimizer = optimizer

    def _matvec(self, v: Array) -> Array:
        if np.iscomplexobj(v):
            return self._matvec(v.real) + 1j * self._matvec(v.imag)
        flat = torch.tensor(np.array(v, dtype=float).ravel(), device="cpu")
        return self._optimizer.inverse_hessian_product(flat).numpy()

    def _adjoint(self) -> "_InverseHessian":
        return self

    def todense(self) -> Array:
        """The whole matrix, as L-BFGS-B's `hess_inv` offers it."""
        return np.asarray(self @ np.eye(self.shape[0]))

    def __reduce__(self) -> tuple[Any, ...]:
        # As bytes: a process pool would pass tensors as handles, which end with its workers.
        return _restore_inverse_hessian, (self.shape[0], pickle.dumps(self._optimizer))


def _restore_inverse_hessian(n: int, optimizer: bytes) -> _InverseHessian:
    return _InverseHessian(n, pickle.loads(optimizer))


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
    lower, upper = (np.full(n, side, dtype=float) for side in (bounds.lb, bounds.ub))
    if (lower > upper).any():
        raise ValueError("The bounds are crossed: an upper bound is less than its lower bound.")
    return lower, upper


class _BadStart(Exception):
    pass


class _DifferencesFail(Exception):
    pass


class _Run:
    """The accepted point, the user's callback as SciPy calls it, and L-BFGS-B's test for `ftol`."""

    def __init__(
        self,
        function: ArrayFunction,
        start: Array,
        callback: Callable[..., Any] | None,
        ftol: float,
    ) -> None:
        self._function = function
        self._callback = callback
        self._ftol = ftol
        self.x = torch.tensor(start, device="cpu", requires_grad=True)
        self.loss = math.nan
        self.gradient = np.full_like(start, math.nan)
        self.iterations = 0
        self._trials = -1
        """Evaluations since the accepted point's; −1 before that of the start."""
        self._interrupted = False
        try:
            names = set(inspect.signature(callback).parameters) if callback else set()
        except ValueError:  # a builtin
            names = set()
        self._wants_result = names == {"intermediate_result"}

    def point(self) -> Array:
        return self.x.detach().numpy().copy()

    def _closure(self) -> torch.Tensor:
        self._trials += 1
        if self._function.forward and self.iterations and self._trials > _STALLED_TRIALS:
            raise _DifferencesFail
        loss, gradient = self._function(self.point())
        if self._trials == 0:
            self.loss = loss
            self.gradient = gradient.copy()
            if not (math.isfinite(loss) and np.isfinite(gradient).all()):
                raise _BadStart
            if self._function.too_fine and not self.iterations:  # later it may be truly flat
                raise _DifferencesFail
        self.x.grad = torch.from_numpy(gradient)
        dtype = torch.float32 if self._function.single_precision else torch.float64
        return torch.tensor(loss, dtype=dtype, device="cpu")

    def after_iteration(self, now: Progress) -> bool:
        before = self.loss
        self.loss = now.loss
        self._trials = 0
        self.iterations += 1
        if self._callback:
            try:
                if self._wants_result:
                    self._callback(intermediate_result=OptimizeResult(x=self.point(), fun=now.loss))
                else:
                    self._callback(self.point())
            except StopIteration:
                self._interrupted = True
                return True
        scale = max(abs(before), abs(now.loss), 1.0)
        return self._ftol > 0 and abs(before - now.loss) <= self._ftol * scale

    def solve(self, optimizer: SubspaceBFGS, maxiter: float, maxfun: float) -> tuple[int, str]:
        """L-BFGS-B's status, and a message."""
        function = self._function
        spent = (1, f"Reached maxiter={maxiter} or maxfun={maxfun}.")
        while True:
            budget = min(maxfun - function.calls, 1e18) // function.calls_per_gradient
            if budget < 1 and function.calls:
                return spent
            iterations = (
                math.ceil(min(max(0, maxiter - self.iterations), 1e18)) if budget > 1 else 0
            )
            self._trials = -1
            result = None
            try:
                result = optimizer.minimize(self._closure, iterations, max(1, int(budget)))
                self.loss = result.loss
            except _BadStart:
                return 2, "The function or its gradient is not finite at the starting point."
            except _DifferencesFail:
                pass
            if self.x.grad is not None:
                self.gradient = self.x.grad.numpy().copy()
            if result is None or (function.forward and result.status in _UNCERTAIN):
                function.widen_differences()
            elif result.status in (Status.MAX_ITER, Status.MAX_EVAL):
                return spent
            else:
                return self._outcome(result)

    def _outcome(self, result: Result) -> tuple[int, str]:
        if self._interrupted:
            return 99, "`callback` raised `StopIteration`."
        if result.status is Status.CALLBACK:
            return 0, f"The relative reduction of the function is within ftol={self._ftol:g}."
        if result.converged or (result.status is Status.PRECISION and self._ftol > 0):
            return 0, result.message
        if result.status is Status.SEARCH_FAILED and not self._function.has_jacobian:
            return 2, (
                "The line search failed, even with central differences. The function is not smooth "
                "here, or has too few digits for them: pass jac, or a larger eps."
            )
        return 2, result.message
