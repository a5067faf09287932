"""How the functions of a SampleMean are called."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from torch import Tensor

from ..problem.differences import Differences
from ..ranks.interface import Ranks
from ..ranks.reduction import without_reduction
from ..ranks.vote import PeerFailed

Value = TypeVar("Value")
Failures = tuple[type[BaseException], ...]
UserCall = Callable[..., Any]
"""Runs a function at the accepted point, with the user's autocast and precision."""


class UserCode(NamedTuple):
    """What all terms of a loss share in one run."""

    parameters: list[Tensor]
    ranks: Ranks
    call: UserCall
    recover_from: Failures
    differences: Differences | None = None
    """It is there only for a fit of few variables, in one process."""

    @property
    def failures(self) -> Failures:
        """The exceptions that stand for an infinite loss, on this rank or on another."""
        return (PeerFailed, *self.recover_from)

    def run(self, function: Callable[[], Value]) -> Value:
        """Do some work that calls the user's functions, but is no evaluation of a sample."""
        with without_reduction():
            return self.call(self.ranks.call, function, False)

    def in_step(self, function: Callable[[], Value], failures: Failures | None = None) -> Value:
        """Make one pass on every rank, such that all raise if any raises a listed exception.

        Otherwise one would leave the loop over the chunks while the others wait in the next.
        """
        failures = self.recover_from if failures is None else failures
        if not failures:
            return function()
        try:
            value = function()
        except failures:
            self.ranks.anyone(True)
            raise
        if self.ranks.anyone(False):
            raise PeerFailed
        return value
