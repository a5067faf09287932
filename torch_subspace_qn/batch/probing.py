"""Answers the probes of numerics/scales.py for many problems at once."""

import math

import torch
from torch import Tensor

from ..numerics import scales
from ..numerics.scales import BasePoint, Probe, Response
from .problems import BatchPoints, Function, Problems
from .rows import where_true
from .stopping import RunRecord


class Prober:
    """Probes around accepted points. A problem that has used up `max_eval` gets NaN."""

    def __init__(
        self,
        function: Function,
        problems: Problems,
        current: BatchPoints,
        record: RunRecord | None = None,
    ) -> None:
        self._function = function
        self._problems = problems
        self._here = current
        self.evaluations = torch.zeros_like(current.loss)
        zero = torch.zeros_like(current.loss)
        spent, floor = (record.evaluations, record.smallest_scale) if record else (zero, zero)
        self._budget = problems.limits.max_eval - spent
        (x, loss, g) = current
        movable = torch.ones_like(current.x, dtype=torch.bool)
        lengths = (problems.limits.max_step, floor)
        eps = torch.finfo(x.dtype).eps
        self.base = BasePoint(x.to(g.dtype), loss, g, problems.box, movable, *lengths, eps)

    @property
    def is_spent(self) -> Tensor:
        return self.evaluations >= self._budget

    def diagonal(self, alone: bool = True) -> scales.Diagonal:
        return scales.complete(scales.measure_diagonal(self.base, alone), self.answer)

    def inverse(self, diagonal: scales.Diagonal) -> Tensor:
        return scales.complete(scales.measure_inverse(self.base, diagonal), self.answer)

    def answer(self, probe: Probe) -> Response:
        rows, steps = probe
        able = where_true(self.evaluations[rows] < self._budget[rows])
        if len(able) < len(rows):
            response = Response(steps, steps[:, 0] * math.nan, steps * math.nan)
            if len(able):
                for whole, part in zip(
                    response, self.answer(Probe(rows[able], steps[able])), strict=True
                ):
                    whole[able] = part
            return response
        problems = self._problems
        current = self._here
        if len(rows) < len(current.x):
            problems = problems.take(rows)
            current = current.take(rows)
        x = (current.x + steps).to(current.x.dtype)
        there = self._function(problems.box.clamp(x) if problems.box else x, problems)
        self.evaluations[rows] += 1
        return Response(
            there.x.to(steps.dtype) - current.x, there.loss - current.loss, there.g - current.g
        )
