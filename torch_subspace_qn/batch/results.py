"""What is known of every problem of a batch, so that its result can be given at any time."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..result import BatchResult
from ..run.termination import Cause
from . import stopping
from .problems import BatchPoints, Problems
from .stopping import PointSummary, RunRecord, StopReasons


class Subset(NamedTuple):
    """A copy for some problems."""

    problems: Problems
    current: BatchPoints
    record: RunRecord
    now: PointSummary
    stop_reasons: StopReasons

    @property
    def rows(self) -> Tensor:
        return self.problems.rows


class Results:
    """Holds every problem's latest accepted point, its counts and the cause of its end."""

    def __init__(self, problems: Problems, x0: Tensor) -> None:
        self._problems = problems
        unknown = problems.limits.sign * math.nan
        self._points = BatchPoints(x0.clone(), unknown, unknown[:, None].repeat(1, x0.shape[1]))
        self._record = unknown.new_zeros(len(RunRecord._fields), len(x0))
        self._codes = torch.full_like(problems.rows, Cause.INTERRUPTED.code)

    def store(self, rows: Tensor, current: BatchPoints, record: Tensor) -> None:
        for whole, part in zip(self._points, current, strict=True):
            whole.index_copy_(0, rows, part)
        self._record.index_copy_(1, rows, record)

    def count_evaluations(self, rows: Tensor, evaluations: Tensor) -> None:
        RunRecord(*self._record).evaluations[rows] += evaluations

    def end(self, rows: Tensor | list[int], codes: Tensor | int) -> None:
        self._codes[rows] = codes

    def subset(self, rows: Tensor) -> Subset:
        problems = self._problems.take(rows)
        current = self._points.take(rows)
        record = RunRecord(*self._record[:, rows])
        now = stopping.summarize(current, problems)
        stop_reasons = stopping.stop_reasons(
            record, now, problems.limits, torch.finfo(current.x.dtype)
        )
        return Subset(problems, current, record, now, stop_reasons)

    def result(self, rounding_advice: str) -> BatchResult:
        """The advice is added to the ends that too few digits in float32 may have caused."""
        limits = self._problems.limits
        (x, loss, _) = self._points
        record = RunRecord(*self._record)
        codes = self._codes
        at_precision = (codes == Cause.PRECISION.code) & ~(limits.tolerance_grad > 0)
        advice = f" {rounding_advice}" if x.dtype == torch.float32 else ""
        worded = [(cause.status, cause.message + advice * cause.may_be_rounding) for cause in Cause]
        ends = np.array(worded, dtype=object)[codes.cpu().numpy()]
        return BatchResult(
            x=x,
            loss=(loss * limits.sign).to(x.dtype),
            grad_norm=stopping.summarize(self._points, self._problems).grad_norm.to(x.dtype),
            n_iter=record.iterations.long(),
            n_evals=record.evaluations.long(),
            converged=(codes == Cause.CONVERGED.code) | at_precision,
            status=ends[:, 0],
            message=ends[:, 1],
        )
