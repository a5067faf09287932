"""A function of a NumPy array as SciPy takes it, with its gradient or with finite differences."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

_EPS = float(np.finfo(float).eps)
_PRECISIONS = (np.float64, np.float32, np.float16)


class ArrayFunction:
    """Differences stay inside the box, and leave out pinned variables."""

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
        self._fun = fun
        self._jac = jac
        self._args = args
        self._lower = lower
        self._upper = upper
        self._step = step
        self._relative = relative_step
        self._free = np.flatnonzero(lower < upper)
        self.has_jacobian = jac is True or callable(jac)
        self.forward = not self.has_jacobian and jac not in ("3-point", "cs")
        """Whether the gradient is by forward differences."""
        self.single_precision = False
        """Whether the latest value had only float32's digits."""
        self._precision = 0
        """The index in `_PRECISIONS` of the one that central differences are sized for."""
        self.too_fine = False
        """Whether the latest differences suggest a function with fewer digits than they need."""
        self.calls = 0
        self.gradients = 0

    @property
    def calls_per_gradient(self) -> int:
        return 1 if self.has_jacobian else 1 + len(self._free) * (1 if self.forward else 2)

    def widen_differences(self) -> None:
        """From forward to central ones, and from those to ones that suit fewer digits."""
        self._precision += not self.forward
        self.forward = False

    def reported(self, gradient: Array) -> Array:
        """With NaN where differences could not be taken, as in L-BFGS-B's result."""
        return (
            gradient if self.has_jacobian else np.where(self._lower < self._upper, gradient, np.nan)
        )

    def _call(self, x: Array) -> Any:
        self.calls += 1
        return self._fun(x.copy(), *self._args)

    def __call__(self, x: Array) -> tuple[float, Array]:
        value, gradient = self._call(x) if self._jac is True else (self._call(x), None)
        self.single_precision = getattr(value, "dtype", None) == np.float32 or self._precision > 0
        value = _scalar(value)
        self.gradients += 1
        if callable(self._jac):
            gradient = self._jac(x.copy(), *self._args)
        elif gradient is None:
            gradient = (
                self._differences(x, value) if np.isfinite(value) else np.full_like(x, np.nan)
            )
        if np.size(gradient) != len(x):
            raise ValueError(f"jac must return {len(x)} numbers, got shape {np.shape(gradient)}")
        return value, np.array(gradient, dtype=float).ravel()

    def _differences(self, x: Array, value: float) -> Array:
        size = np.maximum(1, np.abs(x))
        step = np.abs(self._step if self._step is not None else _EPS**0.5 * size)
        step = step if self._relative is None else np.abs(self._relative) * size
        step = np.where(x + step == x, _EPS**0.5 * size, step)
        if not self.forward:
            eps = float(np.finfo(_PRECISIONS[self._precision]).eps)
            step = np.maximum(
                step, eps ** (1 / 3) * np.where(np.abs(x) > step, np.abs(x), 1).clip(1e-2)
            )
        ahead = np.minimum(x + step, self._upper)
        behind = np.maximum(x - step, self._lower)
        first = np.where((ahead < x + step) & (x - behind > ahead - x), behind, ahead)
        # At a bound, the second point lies between x and the first.
        second = np.where((ahead == x + step) & (behind == x - step), behind, (x + first) / 2)
        gradient = np.zeros_like(x)
        probe = x.copy()
        values = [value]

        def slope(i: np.intp, target: float) -> float:
            probe[i] = target
            values.append(_scalar(self._call(probe)))
            probe[i] = x[i]
            return (values[-1] - value) / float(target - x[i])

        for i in self._free:
            near = gradient[i] = slope(i, first[i])
            if not self.forward and second[i] not in (x[i], first[i]):
                far = slope(i, second[i])  # of the parabola through all three points, at x
                gradient[i] = near + (far - near) * float(
                    (x[i] - first[i]) / (second[i] - first[i])
                )
        self.too_fine = len(values) > 1 and self._lack_digits(np.array(values))
        return gradient

    def _lack_digits(self, values: Array) -> bool:
        """They are all alike, or all fit a narrower type. The function may have widened it."""
        if self._precision + 1 == len(_PRECISIONS):
            return False
        with np.errstate(over="ignore"):
            narrowed = values.astype(_PRECISIONS[self._precision + 1])
        return bool((values == values[0]).all() or (values == narrowed).all())


def _scalar(value: Any) -> float:
    try:
        return float(np.real(np.asarray(value).item()))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The user-provided objective function must return a scalar value, got {value!r:.60}"
        ) from error
