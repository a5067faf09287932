"""What follows a failed search or a stall, before a run may end.

In order: follow a loss that has changed, allow for its noise, soften the metric, try steepest
descent, and try Newton's step with a Hessian that is measured.
"""

import math
from enum import Enum

import torch
from torch import Tensor

from ..problem.objective import Objective
from ..problem.points import Point
from ..result import Status
from ..subspace.stateful import Stateful
from . import scales
from .criteria import CONVINCING
from .diagnosis import KINK, Diagnosis, changed_evaluation, find_fault, obstacle
from .inverse_hessian import InverseHessian, Phase, Start
from .line_search import Trial, WolfeSearch
from .options import Options
from .rescaling import (
    DiagonalProbe,
    Findings,
    HessianProbe,
    Limits,
    first_scaling,
    has_mixed_scales,
)
from .search import Line, Move, StepSearch
from .stopping import Stop, StoppingTest


class Stage(Enum):
    NORMAL = "normal"
    SIZING_UP = "sizing up"
    """The start mixes scales, so they are measured before the first step."""
    RETRYING = "retrying"
    """The search along −Hg has failed here, so steepest descent is next."""
    PROBING = "probing"
    """The run would end, but the gradient says otherwise, so probes of the Hessian are next."""
    RESCALING = "rescaling"
    """Newton's step on what they have shown is next."""
    DEAD_END = "dead end"
    """Only a change of the problem or of the search's options can undo this."""


class Recovery(Stateful):
    state_fields = ("stage", "_dead_end", "_diagonal", "_small", "_gap", "_probed_loss")

    def __init__(
        self,
        hessian: InverseHessian,
        search: StepSearch,
        stopping: StoppingTest,
        diagnosis: Diagnosis,
    ) -> None:
        self._hessian, self._search = hessian, search
        self._stopping, self._diagnosis = stopping, diagnosis
        self._dead_end = ["", Status.SEARCH_FAILED.value, ""]
        """The search's options, the status and the reason of the latest dead end."""
        self.stage, self._diagonal, self._small = Stage.NORMAL, DiagonalProbe(), HessianProbe()
        self._gap = math.inf
        """By how much the loss at this point has last changed by itself."""
        self._probed_loss = math.inf
        """The loss at which the whole Hessian was last measured."""

    @property
    def probing(self) -> bool:
        return self.stage in (Stage.SIZING_UP, Stage.PROBING)

    @property
    def falling_back(self) -> bool:
        return self.stage in (Stage.RETRYING, Stage.RESCALING)

    def reset(self) -> None:
        self._enter(Stage.NORMAL)

    def _enter(self, stage: Stage) -> None:
        self.stage = stage
        self._diagonal.clear()
        self._small.clear()

    def begin(self, objective: Objective, options: Options) -> None:
        """Start on a problem that is new, or has changed."""
        self._gap = self._probed_loss = math.inf
        if self.stage is Stage.SIZING_UP:  # or a loss that changes at each step would never move
            return
        hessian = self._hessian
        self.reset()
        untouched = hessian.phase is Phase.STALE and hessian.variables.scaling is None
        free = untouched and options.algorithm == "auto" and not options.fixed_steps
        if free and options.max_step is None and has_mixed_scales(objective.here, objective.ranks):
            self.stage = Stage.SIZING_UP

    def verdict(self, objective: Objective, options: Options) -> Stop | None:
        """The stopping test's, once the fallbacks have had their turn."""
        stopping, here = self._stopping, objective.here
        if stop := stopping.verdict(here, options):
            return self._end(stop, objective, options) if stop == stopping.rough_end(here) else stop
        if self.stage is Stage.DEAD_END and self._dead_end[0] == options.search_key:
            return self._confirm(objective)
        if self.probing or self.stage is Stage.RESCALING or not stopping.stalled(here, options):
            return None
        if self._hessian.soften(here, fully=True):
            stopping.extend_patience()
            return None
        return self._end(stopping.dead_end(here), objective, options)

    def _findings(self, objective: Objective, options: Options) -> Findings | None:
        """What the probes have shown. Until they are all made, it makes one and returns None."""
        longest = min(options.max_step or math.inf, self._search.radius.around(objective.here))
        probe = self._small if objective.ranks.partition.n <= scales.MOST_ALONE else self._diagonal
        limits = Limits(self._hessian.variables.dormant, longest, self._stopping.smallest_scale)
        return probe.advance(objective, limits, whole=self.stage is not Stage.SIZING_UP)

    def probe(self, objective: Objective, options: Options) -> None:
        findings = self._findings(objective, options)
        if findings is None:
            return
        if self.stage is Stage.SIZING_UP:
            self._hessian.rescale(first_scaling(findings, objective))
            self.reset()
            return
        self.stage = Stage.RESCALING
        if findings.inverse is not None:
            self._probed_loss = objective.here.loss
        if findings.direction is None:  # then it is no kink either
            stop = self._stopping.at_precision()
            self._dead_end[1:] = stop.status.value, stop.reason
            self._enter(Stage.DEAD_END)

    def restart(self, objective: Objective, options: Options) -> None:
        self._hessian.restart(objective.here, self._start(objective, options))
        self._search.abandon()
        self.reset()

    def _start(self, objective: Objective, options: Options) -> Start:
        return self._hessian.first_scale(objective.here, options.fixed_steps, objective.limits.eps)

    def direction(self, objective: Objective, options: Options) -> Tensor:
        """The fallback's. H is kept until a step along it shows that H was at fault."""
        here = objective.here
        if self.stage is Stage.RETRYING:
            return self._hessian.steepest_descent(here, self._start(objective, options))
        findings = self._findings(objective, options)
        if findings is None or findings.direction is None:  # they were made under other options
            return torch.zeros_like(here.g)
        direction = self._hessian.variables.dormant.held(findings.direction, here.g)
        return objective.box.feasible(here.x, direction) if objective.box else direction

    def after_ascent(self, objective: Objective, options: Options) -> Stop | None:
        """−Hg does not lead downhill: rounding has cost H its definiteness, or g is lost in it."""
        if self.stage is Stage.RESCALING:
            return self._confirm(objective)
        if self._hessian.phase is Phase.FRESH:
            return self._end(self._stopping.dead_end(objective.here), objective, options)
        self._hessian.invalidate()
        return None

    def after_failure(
        self, search: WolfeSearch, objective: Objective, options: Options
    ) -> Stop | None:
        """Try the next fallback, and if the last has failed too, find out why."""
        here = objective.here
        if self.stage is Stage.RESCALING:
            return self._confirm(objective)
        if stop := self._stopping.gradient_end(search, here):
            return self._end(stop, objective, options, final=True)
        if objective.calls.exhausted:  # the checks for noise are left to the next run
            self._search.suspend(search)
            return None
        last_resort = self.stage is Stage.RETRYING or self._hessian.phase is Phase.FRESH
        noise, fault = self._stopping.noise_in(search, here), None
        if noise or last_resort:
            again = changed_evaluation(objective)
            if again and again.finite and self._settles(again, objective):
                return None
            fault = find_fault(search, again, objective.calls.sign)
            if fault and last_resort and options.warns:
                self._diagnosis.warn(fault)
        if noise and not fault:
            self._stopping.allow_for(noise, search, here)
            self.reset()
            return None
        if not last_resort:
            if not self._hessian.soften(objective.here, fully=False):
                self.stage = Stage.RETRYING
            return None
        if fault:
            self._hessian.invalidate()  # it has been learning from bad data
        stop = None if fault else self._stopping.runaway(here) or self._stopping.rough_end(here)
        if stop is None and (reason := fault or obstacle(search)):
            stop = Stop(Status.SEARCH_FAILED, f"The line search failed. {reason}")
        return self._end(stop or self._stopping.dead_end(here), objective, options)

    def _settles(self, again: Point, objective: Objective) -> bool:
        """Go on from what the closure gives now. True if that has changed less than before.

        A forward pass may update a buffer, which counts as noise only if the loss does not settle.
        """
        before, self._gap = self._gap, abs(again.loss - objective.here.loss)
        objective.begin(again, changed=True)
        self._hessian.rebase(again)
        if self._gap < before:
            self.reset()
        return self._gap < before

    def accept_fallback(
        self, move: Move, line: Line, objective: Objective, options: Options
    ) -> bool:
        """Take a move along the fallback's direction. True if it has led to a restart."""
        hessian, stopping = self._hessian, self._stopping
        gained = move.drop > CONVINCING * stopping.roughness.allowance(move.old)
        if self.stage is Stage.RESCALING and not stopping.has_no_digits(move.old):
            # The noise may come from badly scaled steps.
            predicted = -move.step * (line.slope + move.new.slope) / 2
            gained |= CONVINCING * max(move.old.slack, abs(move.drop - predicted)) < move.drop
        convincing = gained or move.new.grad_norm < stopping.lowest_gradient / CONVINCING
        findings = self._findings(objective, options) if self.stage is Stage.RESCALING else None
        if not convincing:
            stopping.lose_patience()
            hessian.rebase(move.new)
            objective.accept(move.new)
            self.stage = Stage.DEAD_END if self.stage is Stage.RESCALING else Stage.NORMAL
        elif findings:
            hessian.rescale(findings.scaling)
            objective.accept(move.new)
            stopping.roughness.forget_noise()
            if findings.inverse is not None:
                start = self._start(objective, options)
                return not hessian.assume(move.new, findings.inverse, start)
        else:
            self.restart(objective, options)
            hessian.direction(move.old, move.box)  # so that the move counts as the first
            hessian.invalidate()
            objective.accept(move.new)
            hessian.update(move, progress=False)
        return convincing

    def after_move(
        self, search: WolfeSearch, move: Move, objective: Objective, options: Options
    ) -> None:
        """A search that moved but gave up can still show that the loss is unbounded, or rough."""
        self._gap = math.inf
        stopping, here = self._stopping, objective.here
        if self.stage is not Stage.DEAD_END or self._dead_end[0] != options.search_key:
            self.reset()
        stopping.roughness.follow(search.origin, Trial(move.step, here.loss, here.slope))
        if search.succeeded or search.step is not None:
            return
        if stop := stopping.runaway(here) or stopping.gradient_end(search, here):
            self._end(stop, objective, options, final=True)
            return
        noise = 0.0 if objective.calls.exhausted else stopping.noise_in(search, here)
        if noise and not find_fault(search, changed_evaluation(objective), objective.calls.sign):
            stopping.allow_for(noise, search, here)

    def _end(
        self, stop: Stop, objective: Objective, options: Options, final: bool = False
    ) -> Stop | None:
        """Unless it is `final`, an end that the gradient contradicts is probed first."""
        self._dead_end = [options.search_key, stop.status.value, stop.reason]
        doubtful = not final and (stop.status is Status.PRECISION or stop.reason.endswith(KINK))
        doubtful &= scales.is_worth_another_look(self._probed_loss, objective.here.loss)
        if doubtful and not (options.fixed_steps or self._stopping.stationary(objective.here)):
            self._enter(Stage.PROBING)
            return None
        return self._confirm(objective)

    def _confirm(self, objective: Objective) -> Stop:
        """End the run, at the lowest point if the slopes have led away from it."""
        self._enter(Stage.DEAD_END)
        if objective.return_to_lowest():
            self._hessian.rebase(objective.here)
        return Stop(Status(self._dead_end[1]), self._dead_end[2])
