"""The limits of one run, and what it has spent of them."""

import sys
import time

from ..problem.evaluator import Evaluator
from .options import Options
from .termination import Cause, Stop


class Budget:
    """Counts iterations and seconds. The evaluator counts its own calls."""

    def __init__(self, evaluator: Evaluator, options: Options) -> None:
        self._calls = evaluator.calls
        self._ranks = evaluator.ranks
        self._options = options
        self.n_iter = 0
        self._start = time.perf_counter()
        self._time_share = 0.0
        """How much of `max_time` the slowest rank has used."""

    def check(self) -> Stop | None:
        """Return the end of the run if a limit has been reached."""
        options = self._options
        if self.n_iter >= options.max_iter:
            return _reached(Cause.MAX_ITER, f"max_iter={options.max_iter}")
        if options.lr == 0:
            return Stop(Cause.MAX_ITER, "No step is taken while lr is 0.")
        if self._calls.exhausted:
            return _reached(Cause.MAX_EVAL, f"max_eval={options.max_eval}")
        if options.max_time is not None:
            seconds = self._ranks.slowest(time.perf_counter() - self._start)
            if seconds >= options.max_time:
                return _reached(Cause.MAX_TIME, f"max_time={options.max_time:g}")
            self._time_share = seconds / options.max_time
        return None

    def share_left(self) -> float:
        """Return what the latest `check` left of the tightest limit, or 1 in one step of many."""
        options = self._options
        if not options.final:
            return 1.0
        iterations = self.n_iter / options.max_iter if self.n_iter else 0.0
        evaluations = self._calls.count / (options.max_eval or sys.maxsize)
        return 1 - max(iterations, evaluations, self._time_share)


def _reached(cause: Cause, limit: str) -> Stop:
    return Stop(cause, f"Reached {limit}. Go on, or raise it.")
