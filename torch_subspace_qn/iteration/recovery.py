"""What follows a failed search: a milder metric, steepest descent, and at last a dead end."""

from enum import Enum

from ..problem.objective import Objective
from ..problem.points import Point
from ..result import Status
from ..subspace.stateful import Stateful
from .diagnosis import Diagnosis, obstacle
from .inverse_hessian import InverseHessian, Phase
from .line_search import WolfeSearch
from .options import Options
from .search import StepSearch
from .stopping import Stop, StoppingTest


class Stage(Enum):
    NORMAL = "normal"
    RETRYING = "retrying"
    """The search along −Hg has failed here, so steepest descent is next."""
    DEAD_END = "dead end"
    """Only a change of the problem or of the search's options can undo this."""


class Recovery(Stateful):
    state_fields = ("_stage", "_dead_end")

    def __init__(
        self,
        hessian: InverseHessian,
        search: StepSearch,
        stopping: StoppingTest,
        diagnosis: Diagnosis,
    ) -> None:
        self._hessian, self._search = hessian, search
        self._stopping, self._diagnosis = stopping, diagnosis
        self._stage = Stage.NORMAL
        self._dead_end = ["", Status.SEARCH_FAILED.value, ""]
        """The search's options, the status and the reason of the latest dead end."""

    @property
    def retrying(self) -> bool:
        return self._stage is Stage.RETRYING

    def reset(self) -> None:
        self._stage = Stage.NORMAL

    def verdict(self, here: Point, options: Options) -> Stop | None:
        """The stopping test's, but a run that stalls under the metric goes on without it."""
        if self._stopping.stalled(options) and self._hessian.soften(here, fully=True):
            self._stopping.extend_patience()
        return self._stopping.verdict(here, options)

    def dead_end(self, options: Options) -> Stop | None:
        key, status, reason = self._dead_end
        if self._stage is Stage.DEAD_END and key == options.search_key:
            return Stop(Status(status), reason)
        return None

    def after_ascent(self, objective: Objective, options: Options) -> Stop | None:
        """−Hg does not lead downhill: rounding has cost H its definiteness, or g is lost in it."""
        if self._hessian.phase is Phase.FRESH:
            return self._end(self._stopping.dead_end(objective.here), options)
        self._hessian.invalidate()
        return None

    def after_failure(
        self, search: WolfeSearch, objective: Objective, options: Options
    ) -> Stop | None:
        """Try the next fallback, and if the last has failed too, find out why."""
        here = objective.here
        if self._hessian.soften(here, fully=False):
            return None
        if not (self.retrying or self._hessian.phase is Phase.FRESH):
            self._stage = Stage.RETRYING
            return None
        if objective.calls.exhausted:  # the check for noise is left to the next run
            self._search.suspend(search)
            return None
        if fault := self._diagnosis.fault(search, objective):
            self._hessian.invalidate()  # it has been learning from bad data
        stop = None if fault else self._stopping.runaway(here)
        if stop is None and (reason := fault or obstacle(search)):
            stop = Stop(Status.SEARCH_FAILED, f"The line search failed. {reason}")
        return self._end(stop or self._stopping.dead_end(here), options)

    def after_move(self, search: WolfeSearch, objective: Objective, options: Options) -> None:
        """A search that moved but gave up can still show that the loss is unbounded."""
        self.reset()
        gave_up = search.step is None and not search.succeeded
        if gave_up and (stop := self._stopping.runaway(objective.here)):
            self._end(stop, options)

    def _end(self, stop: Stop, options: Options) -> Stop:
        self._stage = Stage.DEAD_END
        self._dead_end = [options.search_key, stop.status.value, stop.reason]
        return stop
