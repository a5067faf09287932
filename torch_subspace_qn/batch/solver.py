"""Takes a batch from its start to its end: descents, with probes before and between them."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..numerics import criteria, scales
from ..problem.box import MOST_APPROACHING
from ..run.termination import Cause
from ..subspace.algorithms import LONGEST_HISTORY
from . import loop, stopping
from .curvature import Curvature, Dense, curvature_kind
from .probing import Prober
from .problems import Function, Problems
from .results import Results, Subset
from .rows import length, where_true

_DOUBTFUL = (Cause.CONVERGED, Cause.PRECISION, Cause.KINK)


class Descent(NamedTuple):
    """What some problems start with."""

    rows: Tensor
    curvature: Curvature
    scaling: Tensor
    is_scaled: Tensor
    """Whether the scaling has been measured."""


class Solver:
    """Solves the problems of one call of `minimize_batch`."""

    def __init__(self, function: Function, problems: Problems, x0: Tensor, history: int) -> None:
        self._function = function
        self._problems = problems
        self._x0 = x0
        self._history = history
        self._n = x0.shape[1]
        self._finfo = torch.finfo(x0.dtype)
        self._is_dense = curvature_kind(self._n, history) is Dense
        self.results = Results(problems, x0)
        self._unsolved = 0

    def solve(self, at_once: int, bar: Any) -> None:
        """Solve the problems that have a sound start, `at_once` at a time."""
        rows = self._evaluate_start()
        self._unsolved = len(rows)
        for some in rows.split(at_once) if len(rows) else ():
            self._unsolved -= len(some)
            self._solve(some, bar)
        bar.update(len(self._x0) - bar.n)

    def _solve(self, rows: Tensor, bar: Any, has_vanished: bool = False) -> None:
        """Take some problems to their ends, with care if their model `has_vanished` before."""
        descent: Descent | None = self._first_descent(rows, has_vanished)
        first = True
        while descent and len(descent.rows):
            before = self.results.subset(descent.rows)
            after, codes = self._descend(descent, before, bar)
            if len(
                vanished := where_true(
                    after.stop_reasons.vanished & ~after.stop_reasons.out_of_evaluations
                )
            ):
                self._solve(descent.rows[vanished], bar, has_vanished=True)
            gained = scales.should_reprobe(before.now.loss, after.now.loss)
            doubtful = (
                (gained | first) & ~after.stop_reasons.vanished & self._is_doubtful(after, codes)
            )
            if not self._is_dense:
                self.results.end(
                    descent.rows[self._is_unconfirmed(after, codes)], Cause.UNCONFIRMED.code
                )
            descent = self._next_descent(descent.rows[doubtful], codes[doubtful])
            first = False

    def _evaluate_start(self) -> Tensor:
        """Returns the rows that can be solved."""
        box = self._problems.box
        results = self.results
        start = box.clamp(self._x0) if box else self._x0
        valid = start.isfinite().all(1)  # fun might raise on the others
        results.end(where_true(~valid), Cause.BAD_START.code)
        if not len(rows := where_true(valid)):
            return rows
        problems = self._problems.take(rows)
        current = self._function(start[rows], problems)
        codes = torch.where(current.loss.isfinite(), Cause.BAD_GRADIENT.code, Cause.BAD_LOSS.code)
        good = current.loss.isfinite() & current.g.isfinite().all(1)
        results.end(rows, codes.masked_fill_(good, Cause.INTERRUPTED.code))
        if self._function.raised:
            results.end(self._function.raised, Cause.RAISED.code)
        current.loss.masked_fill_(~good, math.nan)
        record = stopping.begin(stopping.summarize(current, problems), self._finfo)
        results.store(rows, current, torch.stack(record))
        return rows[good]

    def _first_descent(self, rows: Tensor, has_vanished: bool) -> Descent:
        """Start with a step of unit length, unless the variables' scales must be measured."""
        problems, current, record, now, _ = self.results.subset(rows)
        affordable = record.evaluations + 2 * self._n < problems.limits.max_eval
        mixed = scales.are_mixed(current.x.to(current.g.dtype), current.loss, current.g)
        mixed |= has_vanished
        stop_reasons = stopping.stop_reasons(
            stopping.afresh(record), now, problems.limits, self._finfo
        )
        mixed &= affordable & ~stop_reasons.any()
        scaling = torch.ones_like(current.g)
        if len(some := where_true(mixed)):
            prober = Prober(self._function, *self.results.subset(rows[some])[:3])
            scaling[some] = prober.diagonal().scaling
            self.results.count_evaluations(rows[some], prober.evaluations)
        # It must be long enough to change x.
        least = self._finfo.eps ** (2 / 3) * now.size / now.grad_norm
        scale = torch.maximum(1 / length(now.projected), least).masked_fill_(mixed, 1 / self._n)
        return Descent(rows, self._from_scale(scale), scaling, mixed | has_vanished)

    def _from_scale(self, scale: Tensor) -> Curvature:
        return curvature_kind(self._n, self._history).from_scale(scale, self._n, self._history)

    def _descend(self, descent: Descent, start: Subset, bar: Any) -> tuple[Subset, Tensor]:
        """Run rounds until each problem has an end. Returns where they are, and those ends."""
        results = self.results
        record = stopping.afresh(start.record)
        over = stopping.stop_reasons(record, start.now, start.problems.limits, self._finfo).any()
        is_careful = torch.zeros_like(descent.is_scaled)
        if box := start.problems.box:
            # Steps land on bounds at once for as long as one that goes wrong can be mended.
            is_careful = descent.is_scaled | (self._n > LONGEST_HISTORY)
            is_careful &= box.count_bounded() <= MOST_APPROACHING
        state = loop.begin(
            start.problems, start.current, record, descent.curvature, descent.scaling, is_careful
        )
        try:
            while len(going := where_true(~over)):
                if len(going) < len(over):
                    results.store(state.problems.rows, state.current, state.record)
                    bar.update(max(0, len(self._x0) - self._unsolved - len(going) - bar.n))
                    state = state.take(going)
                state, over = loop.advance(state, self._function)
        finally:
            results.store(state.problems.rows, state.current, state.record)
            after = results.subset(descent.rows)
            codes = stopping.end_codes(after.record, after.now, after.stop_reasons, self._finfo)
            results.end(descent.rows, codes)
        return after, codes

    def _is_doubtful(self, end: Subset, codes: Tensor) -> Tensor:
        """Whether only the Hessian can tell that these ends are minima."""
        claimed = torch.stack([codes == kind.code for kind in _DOUBTFUL]).any(0)
        flat = stopping.stationary(end.record, end.now, self._finfo.eps)
        wants_more = ~end.problems.limits.tolerance_grad.isnan()
        return (
            claimed
            & ~end.stop_reasons.within_tolerance
            & (wants_more | ~flat | (end.record.iterations == 0))
        )

    def _is_unconfirmed(self, end: Subset, codes: Tensor) -> Tensor:
        """Return which stalls may be no minima, where the Hessian is too large to measure."""
        now = end.now
        eps = self._finfo.eps
        sums = criteria.sensitivities(now.projected, now.magnitudes, 0, eps)
        unsure = criteria.is_unconfirmed(*sums, now.loss, end.record.start_loss, eps)
        return unsure & (codes == Cause.PRECISION.code)

    def _is_gradient_wrong(self, rows: Tensor, prober: Prober, diagonal: scales.Diagonal) -> Tensor:
        """Once the loss has vanished, rounding is to blame for any mismatch."""
        start_loss = self.results.subset(rows).record.start_loss
        vanished = criteria.has_vanished(prober.base.loss, start_loss, self._finfo.eps)
        return scales.contradicts_gradient(prober.base, diagonal) & ~vanished

    def _next_descent(self, rows: Tensor, codes: Tensor) -> Descent | None:
        """From the measured Hessian if that promises a gain, or for large n from its diagonal."""
        if not len(rows):
            return None
        self.results.end(rows, Cause.INTERRUPTED.code)
        prober = Prober(self._function, *self.results.subset(rows)[:3])
        diagonal = prober.diagonal(alone=self._is_dense)
        scaling = diagonal.scaling
        again = ~self._is_gradient_wrong(rows, prober, diagonal)
        smooth = codes.masked_fill(codes == Cause.KINK.code, Cause.PRECISION.code)
        codes = smooth.masked_fill_(~again, Cause.WRONG_GRADIENT.code)
        if self._is_dense:
            directions = prober.inverse(diagonal)
            step = scales.newton_step(prober.base, directions)
            again &= scales.promises_gain(prober.base, diagonal, step) | prober.is_spent
            inverse = scales.scaled_inverse(directions, scaling)
            curvature: Curvature = Dense.from_inverse(inverse[again])
        else:
            curvature = self._from_scale(torch.full_like(scaling[again, 0], 1 / self._n))
        self.results.count_evaluations(rows, prober.evaluations)
        self.results.end(rows[~again], codes[~again])
        return Descent(rows[again], curvature, scaling[again], again[again])
