"""The iteration of the paper's Algorithm 1, with any model of H."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from . import diagnosis
from .box import Box
from .curvature import Curvature
from .line_search import FixedStep, Trial, WolfeSearch, end_curvature
from .objective import Objective, peak
from .options import Options
from .parameters import Parameters
from .result import Progress, Result, Status
from .stopping import Judge, Stop
from .subspace.saving import Saved

Observer = Callable[[Progress], Any]


class Solver(Saved):
    """Keeps all that decides the next iterate, so that it does not matter where a run ends."""

    saved = (
        "curvature",
        "judge",
        "unfinished",
        "next_step",
        "retrying",
        "ended",
        "suspicion",
        "warned",
    )

    def __init__(self, objective: Objective, curvature: Curvature) -> None:
        self.objective, self.curvature = objective, curvature
        self.judge = Judge(objective.parameters.limits)
        self.unfinished: list[tuple[float, float, float]] = []
        """The trials of a search that the budget cut short."""
        self.next_step = 1.0
        """What such a search would have tried next, as a multiple of lr."""
        self.retrying = False
        """Whether the search along −Hg has failed here, so that steepest descent is next."""
        self.ended: tuple[str, str, str] | None = None
        """The options, status and reason of a dead end, which only a change can undo."""
        self.suspicion = 0
        """Steps in a row whose loss and gradient were hard to square."""
        self.warned = False
        self.first_loss: Any = None
        self.attempts = 0
        """Iterations of the latest run as torch counts them: those begun."""

    def adopt(
        self, parameters: Parameters, box: Box | None, scaling: Tensor | None, options: Options
    ) -> None:
        """Take in whatever the user may have changed between runs."""
        objective, curvature = self.objective, self.curvature
        objective.parameters, self.judge.limits = parameters, parameters.limits
        objective.bounds, objective.sign = box, -1.0 if options.maximize else 1.0
        if box and objective.walls:
            objective.walls = objective.walls.within(box)
        old = curvature.scaling
        if (old is None) != (scaling is None) or (
            old is not None and scaling is not None and objective.ranks.anywhere(old != scaling)
        ):
            curvature.scaling, curvature.ready, self.ended = scaling, False, None
        model = curvature.model
        model.configure(options.settings(model.space.n, box is not None))

    def run(self, options: Options, observer: Observer | None) -> Result:
        objective = self.objective
        self.options, self._observer, objective.max_eval = options, observer, options.max_eval
        self.attempts = self._n_iter = self._n_restarts = objective.n_evals = 0
        self._step_length, self.first_loss = 0.0, None
        try:
            self._begin()
            stop = None
            while stop is None:
                stop = self._reason_to_stop() or self._iterate()
        finally:
            objective.restore()
        return self._result(stop)

    def _begin(self) -> None:
        objective = self.objective
        changed = objective.begin()
        self.first_loss = objective.returned
        if changed:
            self.judge.begin(objective.here)
            self.curvature.rebase(objective.here)
            self.unfinished, self.retrying, self.ended = [], False, None

    def _reason_to_stop(self) -> Stop | None:
        options = self.options
        if stop := self.judge.verdict(self.objective.here, options):
            return stop
        if self.ended and self.ended[0] == self._search_options():
            return Stop(Status(self.ended[1]), self.ended[2])
        if self._n_iter >= options.max_iter:
            return Stop(
                Status.MAX_ITER, f"Reached max_iter={options.max_iter}. Go on, or raise it."
            )
        if options.lr == 0:
            return Stop(Status.MAX_ITER, "No step is taken while lr is 0.")
        if not self.objective.can_evaluate:
            return Stop(
                Status.MAX_EVAL, f"Reached max_eval={options.max_eval}. Go on, or raise it."
            )
        return None

    def _search_options(self) -> str:
        options = self.options
        return repr((options.lr, options.line_search_fn, options.c1, options.c2, options.max_step))

    def _iterate(self) -> Stop | None:
        objective, curvature, here = self.objective, self.curvature, self.objective.here
        self.attempts = self._n_iter + 1

        # Step 1: the direction.
        direction = self._direction()
        slope, square, reach = objective.ranks.measure(
            [torch.dot(here.g, direction), torch.dot(direction, direction)], [peak(direction)]
        )
        if not (-math.inf < slope < 0 and reach < math.inf):
            if curvature.fresh:
                return self._end(self.judge.dead_end(here))
            curvature.ready = False  # rounding has cost H its definiteness
            self._n_restarts += 1
            return None
        length = math.sqrt(square) if 0 < square < math.inf else reach

        # Step 2: the step.
        search = self._new_search(slope, length, reach)
        step = self._search(search, direction)
        if step is None:
            return self._after_failure(search) if search.step is None else None
        old, new = objective.trial, objective.here
        last, drop = Trial(step, new.loss, new.slope), old.loss - new.loss

        # Step 3: the update.
        if self.retrying:
            curvature.restart(old, self._fixed_steps)
            curvature.direction(old)
        ratio = 1.0 if new.edited else end_curvature(search.origin, last, old.slack)
        self._n_restarts += curvature.update(step, old, new, ratio) + self.retrying
        self._n_iter += 1
        self.retrying, self.ended = False, None

        move, self._step_length = step * reach, step * length
        if objective.box or new.edited:
            move, self._step_length = objective.last_move()
        self.judge.record(new, move, drop)
        self._look_for_trouble(search, last)
        return self._observe() or self.judge.small_change(drop, self.options)

    @property
    def _fixed_steps(self) -> bool:
        return self.options.line_search_fn is None

    def _direction(self) -> Tensor:
        curvature, here = self.curvature, self.objective.here
        if not curvature.ready:
            curvature.restart(here, self._fixed_steps)
            self.unfinished, self.retrying = [], False
        if self.retrying:
            return curvature.restart_direction(here, self._fixed_steps)
        return curvature.direction(here)

    def _new_search(self, slope: float, length: float, reach: float) -> WolfeSearch:
        options, here = self.options, self.objective.here
        longest = max(self.judge.horizon - here.size, 0.0) / reach
        if options.max_step is not None:
            longest = min(longest, options.max_step / length)
        origin, first = Trial(0.0, here.loss, slope), options.lr * self.next_step
        kind = FixedStep if self._fixed_steps else WolfeSearch
        if kind is WolfeSearch and not self.retrying and self.next_step == 1:
            first *= self.curvature.first_trial(slope)
        search = kind(origin, first, longest, options.decrease, options.c2, here.slack)
        if all(trial[0] <= longest for trial in self.unfinished):
            for trial in self.unfinished:
                search.tell(Trial(*trial))
        if search.succeeded or search.improved:  # the options have changed; the gradient is gone
            return kind(origin, first, longest, options.decrease, options.c2, here.slack)
        return search

    def _search(self, search: WolfeSearch, direction: Tensor) -> float | None:
        """Search as far as the budget allows. Accept a point and return its step, if any."""
        objective = self.objective
        while search.step is not None and self.objective.can_evaluate:
            step = search.step
            point = objective.probe(step, direction)
            trial = Trial(step, point.loss, point.slope)
            if point.edited and trial.finite:
                # The point is off the line, so its slope means nothing: any decrease will do.
                new_walls = objective.find_walls(step, direction)
                if point.loss < objective.here.loss:
                    search.succeeded = True
                    break
                if new_walls:
                    self.curvature.rebase(objective.here)
                    self.unfinished = []
                    return None
            search.tell(trial)
            if search.succeeded:
                break
            if search.low is trial:
                objective.keep()

        self.unfinished, self.next_step = [], 1.0
        if search.succeeded:
            self.curvature.ready = False  # until it has caught up
            objective.accept()
            return step
        if search.improved:
            self.curvature.ready = False
            objective.recall(search.low.step, direction)
            if search.step is not None and search.low.slope <= search.origin.slope:
                self.next_step = search.step / self.options.lr  # the update will not lengthen it
            return search.low.step
        if search.step is not None:
            self.unfinished = [(t.step, t.loss, t.slope) for t in search.trials]
            self.next_step = search.step / self.options.lr
        return None

    def _look_for_trouble(self, search: WolfeSearch, last: Trial) -> None:
        """An accepted step can still show that the loss is unbounded, or its gradient wrong."""
        gave_up = search.step is None and not search.succeeded
        if gave_up and (stop := self.judge.runaway(self.objective.here)):
            self._end(stop)
        # A move of a few rounding units is not the move that the slopes describe.
        resolved = self.judge.last_move > 1e3 * self.judge.limits.eps * self.objective.here.size
        suspect = resolved and not self._fixed_steps and diagnosis.outruns_slopes(search, last)
        self.suspicion = self.suspicion + 1 if suspect else 0
        if (
            self.suspicion >= diagnosis.SUSPICIOUS_STEPS
            and not self.warned
            and self.objective.can_evaluate
        ):
            rate = (last.loss - search.origin.loss) / last.step
            self._warn(self._noise() or diagnosis.describe_mismatch(search.origin.slope, rate))

    def _after_failure(self, search: WolfeSearch) -> Stop | None:
        """Try steepest descent, and if that has failed too, find out why."""
        here = self.objective.here
        if not (self.retrying or self.curvature.fresh):
            self.retrying = True
            return None
        if not self.objective.can_evaluate:  # the check for noise is left to the next run
            self.unfinished = [(t.step, t.loss, t.slope) for t in search.trials]
            return None
        if fault := self._noise() or diagnosis.mismatch(search):
            self.curvature.ready = False  # it has been learning from bad data
            self._warn(fault)
        stop = None if fault else self.judge.runaway(here)
        if stop is None and (reason := fault or diagnosis.obstacle(search)):
            stop = Stop(Status.SEARCH_FAILED, f"The line search failed. {reason}")
        return self._end(stop or self.judge.dead_end(here))

    def _noise(self) -> str | None:
        """Evaluate the accepted point once more, and describe any difference."""
        objective, here = self.objective, self.objective.here
        again = objective.probe(0.0, here.g).loss
        if abs(again - here.loss) <= diagnosis.SIGNIFICANT * here.slack:
            return None
        return diagnosis.NOISE.format(objective.sign * here.loss, objective.sign * again)

    def _warn(self, fault: str) -> None:
        if not self.warned:
            self.warned = True
            message = f"SubspaceBFGS's line search is failing. {fault}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def _end(self, stop: Stop) -> Stop:
        self.retrying = False
        self.ended = (self._search_options(), stop.status.value, stop.reason)
        return stop

    def _observe(self) -> Stop | None:
        stop = False
        if self._observer:
            self.objective.restore()
            stop = bool(self._observer(self._progress()))
        # Every rank votes, for some may have a callback where others have none.
        if self.objective.ranks.anyone(stop):
            return Stop(Status.CALLBACK, "The callback asked to stop.")
        return None

    def _progress(self) -> Progress:
        objective = self.objective
        return Progress(
            loss=objective.sign * objective.here.loss,
            grad_norm=objective.here.grad_norm,
            n_iter=self._n_iter,
            n_evals=objective.n_evals,
            n_restarts=self._n_restarts,
            step_length=self._step_length,
            subspace_size=self.curvature.model.size,
        )

    def _result(self, stop: Stop) -> Result:
        progress = self._progress()
        if stop.status not in (Status.MAX_ITER, Status.MAX_EVAL, Status.CALLBACK):
            self.objective.forget_walls()
        return Result(
            **vars(progress),
            status=stop.status,
            converged=stop.status is Status.CONVERGED
            or (stop.status is Status.PRECISION and not self.options.tolerance_grad),
            message=f"{stop.reason} (loss {progress.loss:.6g}, gradient {progress.grad_norm:.2e}, "
            f"{progress.n_iter} iterations, {progress.n_evals} evaluations)",
        )
