"""How far trials may go. A rejected one is not free: it can raise, or spoil buffers."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics import criteria
from ...numerics.criteria import Edges
from ...problem.evaluator import Evaluator
from ...problem.points import max_norm
from ...ranks.interface import Ranks
from ...run.options import Options
from ...subspace.stateful import Stateful
from .line import Line, Move
from .variables import Variables


class StepLimits(NamedTuple):
    """The steps along a line that a search passes only by way of trials that lower the loss."""

    first: float = math.inf
    """The first trial is no longer, and each later one grows at most tenfold."""
    edges: tuple[Edges, ...] = ()
    """Where the domain of each variable may end."""
    has_vanished: bool = False
    """Whether the loss is so small that a search follows an exponential fall to its end."""
    longest: float = math.inf
    """No trial is longer."""


class TrustRadius(Stateful):
    """Remembers how far steps have safely gone, in the variables without their scales."""

    state_fields = ("_longest", "_latest")

    def __init__(self, variables: Variables, ranks: Ranks) -> None:
        self._variables = variables
        self._ranks = ranks
        self._longest = 0.0
        """The length of the longest recent step, or 0 before the first."""
        self._latest = 0.0
        """The length of the latest step on this objective, or 0 before the first."""

    def begin(self) -> None:
        """Start on an objective whose minimum may be further off than the recent steps."""
        self._latest = 0.0

    def forget(self) -> None:
        """Start in variables with other scales."""
        self._longest = 0.0
        self._latest = 0.0

    def record(self, move: Move) -> None:
        """Take in an accepted step."""
        self._latest = move.length
        if self._variables.scaling is not None:
            self._latest = self._length(move.new.x - move.old.x)
        self._longest = max(self._latest, criteria.RADIUS_DECAY * self._longest)

    def _length(self, step: Tensor) -> float:
        step = self._variables.unscaled(step)
        return math.sqrt(self._ranks.measure([torch.dot(step, step)], [])[0])

    def longest_step(self, line: Line, evaluator: Evaluator, is_retry: bool = False) -> float:
        """Return the step that leads to the radius.

        A retry is most likely at a minimum, with a direction of any length, so its radius is just
        the latest step. On a new objective, short steps on the last one cannot shrink it.
        """
        length = line.length
        size = evaluator.current.size
        if self._variables.scaling is not None:
            length = self._length(line.direction)
            x = self._variables.unscaled(evaluator.current.x)
            (size,) = self._ranks.measure([], [max_norm(x)])
        if not (self._longest and 0 < length < math.inf):
            return math.inf
        if not self._latest:
            return max(criteria.RADIUS_GROWTH * self._longest, size) / length
        radius = self._latest if is_retry else criteria.RADIUS_GROWTH * self._longest
        return max(radius, evaluator.limits.eps * size) / length

    def along(
        self, line: Line, evaluator: Evaluator, options: Options, is_retry: bool, scale: float
    ) -> StepLimits:
        """Return the limits of a search. `scale` is that of `criteria.find_edges`."""
        keeps_near = options.is_default_method
        ranks = self._ranks
        x = evaluator.current.x
        first = self.longest_step(line, evaluator, is_retry) if keeps_near or is_retry else math.inf
        if not keeps_near or evaluator.box or options.fixed_steps:
            return StepLimits(first)
        if ranks.partition.n <= criteria.MOST_MINDING_EDGES:
            pairs = zip(ranks.whole(x).tolist(), ranks.whole(line.direction).tolist(), strict=True)
            edges = [criteria.find_edges(*pair, scale) for pair in pairs]
            if self._longest:
                edges = [edge.without_targets() for edge in edges]
            return StepLimits(first, tuple(edge for edge in edges if edge.rates))
        if self._longest:
            return StepLimits(first)
        leading = criteria.leading(line.direction, line.length)
        (rate,) = ranks.measure([], [max_norm(criteria.find_edges(x, leading, scale).rates)])
        return StepLimits(criteria.ONCE_TO_EDGE / rate) if rate else StepLimits()
