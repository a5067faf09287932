"""What is private to DeepXDE. Each part is tested with release 1.15."""

import inspect
import weakref
from collections.abc import Iterable
from typing import Any

from numpy.typing import NDArray


class TargetCaches:
    """Conditions cache their targets by `id` of the points, and never drop them.

    Python gives a new array the id of a dead one, so fresh points would get stale targets.
    """

    def __init__(self, conditions: Iterable[Any]) -> None:
        attributes = (value for condition in conditions for value in vars(condition).values())
        self._caches: list[dict[tuple[int, ...], Any]] = [
            inspect.getclosurevars(value).nonlocals["cache"]
            for value in attributes
            if inspect.isfunction(value) and value.__code__.co_name == "wrapper_cache"
        ]

    def admit(self, points: NDArray[Any]) -> None:
        """Have the caches hold only this array's own targets, and only for as long as it lives."""
        self._forget(id(points))
        weakref.finalize(points, self._forget, id(points))

    def _forget(self, identity: int) -> None:
        for cache in self._caches:
            for key in [key for key in list(cache) if key[0] == identity]:
                del cache[key]


def compiled_loss_functions(model: Any) -> list[Any]:
    """Return what `compile` was given as `loss`, which only a closure of the model holds."""
    inner = inspect.getclosurevars(model.outputs_losses_train).nonlocals["outputs_losses"]
    functions = inspect.getclosurevars(inner).nonlocals["loss_fn"]
    return list(functions) if isinstance(functions, list | tuple) else [functions]


def record_losses(model: Any, verbose: int) -> None:
    """Add a row to the model's history and its printed table. Frozen parameters stay so."""
    frozen = [p for p in model.net.parameters() if not p.requires_grad]
    try:
        model._test(verbose=verbose)
    finally:
        model.net.requires_grad_()
        for p in frozen:
            p.requires_grad_(False)
