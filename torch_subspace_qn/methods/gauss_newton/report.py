"""Tells the log which parameters have a slow Jacobian, and why."""

import logging
from collections import defaultdict
from contextlib import AbstractContextManager, nullcontext

from torch import nn

from ...compat.modules import watching_modules
from ...jacobian.differentiator import Differentiator, Technique
from ...problem.parameters import Parameters
from ...run.log import logger


class SlowJacobianLog:
    """Writes one line for each cause, with the parameters that it holds for."""

    def __init__(self, term_name: str, parameters: Parameters, names: list[str | None]) -> None:
        """`names` has those that came with the optimizer's parameters, and None for the others."""
        self._term_name = term_name
        self._indices = {id(p): index for index, p in enumerate(parameters.tensors)}
        self._positions = parameters.positions
        self._names = [names[position] for position in parameters.positions]
        self._reported: set[int] = set()

    def finding_names(self) -> AbstractContextManager[object]:
        """Return a context in which parameters without a name get the one they have in a module."""
        is_needed = None in self._names and logger.isEnabledFor(logging.INFO)
        return watching_modules(self._take_names) if is_needed else nullcontext()

    def _take_names(self, module: nn.Module) -> None:
        for name, p in module.named_parameters(type(module).__name__):
            if (index := self._indices.get(id(p))) is not None:
                self._names[index] = self._names[index] or name

    def report(self, differentiator: Differentiator) -> None:
        """Log the first reason for which each parameter has left the fast path."""
        by_cause: dict[str, list[str]] = defaultdict(list)
        for failure in differentiator.failures:
            index = failure.parameter
            is_slow = differentiator.methods.get(index) not in (Technique.READ, None)
            if is_slow and index not in self._reported:
                self._reported.add(index)
                name = self._names[index] or f"parameter {self._positions[index]}"
                by_cause[failure.reason].append(name)
        for reason, names in by_cause.items():
            logger.info(
                "Jacobian: in %s, that of %s takes a pass for each entry or row, since %s.",
                self._term_name,
                ", ".join(names),
                reason,
            )
