"""Keeps the iteration in step with parameter groups that users edit, move, save and load."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from ..checkpoints import packing
from ..checkpoints.format import Problem, Shard
from ..checkpoints.resharding import shard_for, with_small_dtype
from ..compat.callers import Purpose
from ..compat.trainers import given_closure, wrapped_alike
from ..methods.gauss_newton.state import SquaresRun, SquaresState
from ..methods.hybrid import Hybrid
from ..methods.quasi_newton.method import QuasiNewton
from ..methods.quasi_newton.state import IterationState
from ..methods.retreat import Retreating
from ..methods.sampled import Sampled
from ..problem.box import Box
from ..problem.calls import Closure, ClosureCalls
from ..problem.draws import RepeatedDraws
from ..problem.evaluator import Evaluator
from ..problem.gradients import Gradients
from ..problem.parameters import Parameters
from ..ranks.discovery import find_ranks, world_size
from ..ranks.interface import Ranks
from ..result import Result
from ..run.options import Options
from ..run.stepper import Stepper
from ..sampling.closure import LEAST_HISTORY, Memory, SampledClosure
from ..sampling.mean import SampleMean, has_squares
from ..subspace.algorithms import Algorithm, make_model
from ..subspace.model import Settings, SubspaceModel
from ..subspace.space import Space
from . import saving
from .arithmetic import OwnArithmetic
from .blocks import describe_plan, read_parts, read_plan
from .counters import Counters
from .options import Group, all_parameters, parameter_names, read_options
from .request import Request
from .survey import candidates, hides_its_problem, survey
from .variable_options import read_box, read_scaling, read_weight_decay

ModelFactory = Callable[[Algorithm, Space, Settings, bool], SubspaceModel]


class Session:
    """All that an optimizer changes. Lightning's wrapper shares it, but not plain attributes."""

    def __init__(self, process_group: Any, factory: ModelFactory = make_model) -> None:
        self.process_group, self._factory = process_group, factory
        self.group = process_group
        """The same, or else that of the DDP module which the closure was seen to run."""
        self.result: Result | None = None
        self.state: IterationState | None = None
        self._problem: Problem | None = None
        self._waiting: list[Shard] = []
        """Loaded state. It waits for a step, which is when a DDP module's ranks become known."""
        self._consolidated: list[Shard] = []
        self.request: Request | None = None
        self._gradients = Gradients()
        self._surveyed: frozenset[int] = frozenset()
        """The parameters without `requires_grad` that the closure has been tried on."""
        self._by_hand: frozenset[int] = frozenset()
        """Those of them whose `.grad` it sets."""
        self._closure_draws = False
        self._sampling, self._squares = Memory(), SquaresState()

    def check(self, groups: list[Group]) -> None:
        """Raise now what a step would raise later."""
        read_options(groups)
        parameters = _usable_parameters(groups)
        if parameters is None:
            return
        ranks = find_ranks(parameters.tensors, self.group)
        read_box(groups, parameters, ranks)
        read_scaling(groups, parameters, ranks)
        read_parts(groups, parameters, ranks)

    @contextmanager
    def requesting(self, request: Request) -> Iterator[None]:
        """Have the next run take these budgets, through whatever wraps `step`."""
        self.request = request
        try:
            yield
        finally:
            self.request = None

    def run(
        self,
        groups: list[Group],
        request: Request,
        closure: Closure,
        recover_from: tuple[type[Exception], ...],
        counters: Counters,
    ) -> Any:
        """Iterate within the request's budgets, and return what the closure first returned."""
        options, tensors, evaluator, driver = request.options, all_parameters(groups), None, None
        device = next((p for p in tensors if p.requires_grad), tensors[0]).device
        own, sampled = OwnArithmetic(device), None
        if isinstance(loss := given_closure(closure), SampleMean):
            sign = -1.0 if options.maximize else 1.0
            sampled = SampledClosure(loss, self._sampling, tensors, sign, own.call, recover_from)
        draws = RepeatedDraws(sampled or closure, device, self._closure_draws)
        plain = draws if options.repeat_draws else sampled or closure
        calls = ClosureCalls(
            partial(own.call, wrapped_alike(closure, plain) if sampled else plain),
            recover_from,
            options.maximize,
            options.max_eval,
            counters.evaluated,
            uncounted=partial(own.call, plain),
        )
        self._gradients.begin(tensors)
        try:
            with own:
                if self._needs_survey(tensors):
                    self._by_hand, self.group = survey(groups, calls, self._gradients, self.group)
                    self._surveyed = candidates(tensors)
                    if sampled:
                        calls.discard_ahead()
                state, evaluator = self._make_evaluator(groups, options, calls, bool(sampled))
                request = request.agreed(state.ranks)
                options, calls.max_eval = request.options, request.options.max_eval
                stepper: Stepper = QuasiNewton(state, evaluator, options)
                if sampled:
                    names = parameter_names(groups)
                    run = SquaresRun(sampled, state, evaluator, options, draws.renew, names)
                    make = partial(self._sampling_stepper, run, has_squares(loss))
                    stepper = Retreating(make, options.final, sampled, state, evaluator)
                driver = request.driver(stepper, evaluator, own, counters)
                driver.run()
        except BaseException:
            if evaluator is None or evaluator.first_loss is None:
                counters.refuse()
            raise
        finally:
            self.result = result = driver.result if driver else None
            self._gradients.end(tensors)
        assert result is not None
        self._closure_draws = draws.drew
        note = " The closure's random draws were held fixed." * draws.drew
        self.result = replace(result, message=result.message + note) if note else result
        counters.finish(result.loss, may_iterate=options.max_iter > 0)
        return evaluator.first_loss

    def _sampling_stepper(self, run: SquaresRun, with_squares: bool, afresh: bool) -> Stepper:
        run.renew_draws()
        run.closure.prepare(run.evaluator.ranks, run.evaluator.weight_decay, afresh)
        stepper = Sampled(run.closure, run.iteration, run.evaluator, run.options, run.renew_draws)
        if afresh:
            self._squares.held_out = []
        return Hybrid(stepper, run, self._squares) if with_squares else stepper

    def _needs_survey(self, tensors: list[Tensor]) -> bool:
        unsure = candidates(tensors)
        return (
            not self._by_hand <= unsure <= self._surveyed
            or any(tensors[i].grad is not None for i in unsure - self._by_hand)
            or hides_its_problem(tensors, self.group)
        )

    def _parameters(self, groups: list[Group]) -> Parameters:
        return Parameters(all_parameters(groups), self._by_hand)

    def _make_evaluator(
        self, groups: list[Group], options: Options, calls: ClosureCalls, sampled: bool
    ) -> tuple[IterationState, Evaluator]:
        parameters = self._parameters(groups)
        if not sampled:
            self._sampling, self._squares = Memory(), SquaresState()
        state, box = self._prepare(groups, options, parameters, sampled)
        decay = read_weight_decay(groups, parameters, state.ranks)
        return state, Evaluator(
            parameters,
            self._gradients,
            box,
            calls,
            state.ranks,
            state.points,
            state.clamping,
            decay,
        )

    def inverse_hessian_product(self, groups: list[Group], v: Any) -> Tensor | list[Tensor]:
        parameters = self._parameters(groups)
        sampled = bool(self._sampling.schedule.sizes)
        with OwnArithmetic(parameters.device):
            state, _ = self._prepare(groups, read_options(groups), parameters, sampled)
            product = state.hessian.apply(parameters.vector_from(v))
        return product if isinstance(v, Tensor) else parameters.unflatten(product)

    def describe_metric(self, groups: list[Group]) -> str:
        parameters = self._parameters(groups)
        ranks = find_ranks(parameters.tensors, self.group)
        box = read_box(groups, parameters, ranks)
        plan = read_plan(groups, read_options(groups), parameters, box, ranks)
        return describe_plan(plan, read_parts(groups, parameters, ranks))

    def _prepare(
        self, groups: list[Group], options: Options, parameters: Parameters, sampled: bool
    ) -> tuple[IterationState, Box | None]:
        """The state, brought up to date with the parameters and options as they are now."""
        ranks = find_ranks(parameters.tensors, self.group)
        box, scaling = read_box(groups, parameters, ranks), read_scaling(groups, parameters, ranks)
        problem = Problem(
            parameters.positions,
            sorted(self._by_hand),
            parameters.dtype,
            options.algorithm,
            bool(box),
            options.maximize,
        )
        plan = read_plan(groups, options, parameters, box, ranks)
        settings = options.settings(ranks.partition.n, problem.bounded, plan is not None)
        if sampled and options.history_size is None and options.is_default_method:
            settings = replace(settings, memory=max(settings.memory, LEAST_HISTORY))
        if self.state:
            before, same_problem = self.state.ranks, problem == self._problem
            same_ranks = ranks.partition == before.partition
            if not (same_problem and same_ranks and ranks.device == before.device):
                # One rank alone cannot reshard a state that others hold parts of.
                kept = same_problem and (same_ranks or before.size == 1)
                self._waiting, self.state = self._own_shards() if kept else [], None
        if self.state is None:
            fitting = [shard for shard in self._waiting if shard.problem == problem]
            saved = shard_for(fitting, ranks.partition, ranks.rank)
            space = ranks.space(parameters.dtype)
            model = self._factory(options.algorithm, space, settings, problem.bounded)
            state = IterationState(parameters, ranks, model, saved.plan if saved else plan)
            if saved:
                state.restore(with_small_dtype(saved, space.small_dtype), parameters.device)
            self.state, self._problem, self._waiting = state, problem, []
        self.state.configure(parameters.limits, settings, scaling, plan)
        self._consolidated = []
        return self.state, box

    def _ranks(self, groups: list[Group]) -> Ranks | None:
        if self.state:
            return self.state.ranks
        parameters = _usable_parameters(groups)
        return find_ranks(parameters.tensors, self.group) if parameters else None

    def _own_shards(self) -> list[Shard]:
        if self.state is None or self._problem is None:
            return saving.copies(self._waiting)
        ranks, plan = self.state.ranks, self.state.hessian.variables.plan
        snapshot = self.state.snapshot()
        snapshot |= {
            "sampling": self._sampling.schedule.snapshot(),
            "squares": self._squares.snapshot(),
        }
        return [Shard(self._problem, plan, ranks.partition, ranks.rank, snapshot)]

    def save(self, groups: list[Group], purpose: Purpose = Purpose.OWN_SHARE) -> packing.Entry:
        """A copy of this rank's state, or of every rank's just after `consolidate`."""
        if purpose in (Purpose.WHOLE_ON_FIRST, Purpose.WHOLE_ON_ALL):
            self.consolidate(groups, on_all=purpose is Purpose.WHOLE_ON_ALL)
        shards = [] if purpose is Purpose.TEMPLATE else self._consolidated or self._own_shards()
        self._consolidated = []
        return packing.write_entry(all_parameters(groups), shards, world_size())

    def consolidate(self, groups: list[Group], on_all: bool = False) -> None:
        ranks = self._ranks(groups)
        if ranks and ranks.size > 1:
            self._consolidated = saving.gathered(self._own_shards(), ranks, on_all)

    def relevant(self, shards: list[Shard], groups: list[Group]) -> list[Shard]:
        return saving.relevant(shards, self._ranks(groups))

    def load(self, shards: list[Shard], result: Result | None = None) -> None:
        self.state, self.result = None, result
        self._waiting, self._consolidated = shards, []
        self._surveyed = frozenset()
        self._by_hand = frozenset(shards[0].problem.by_hand if shards else ())
        self._sampling, self._squares = Memory(), SquaresState()
        if shards:
            self._squares.restore(shards[0].snapshot["squares"], torch.device("cpu"))
            self._sampling.schedule.restore(shards[0].snapshot["sampling"], torch.device("cpu"))


def _usable_parameters(groups: list[Group]) -> Parameters | None:
    """None while all are frozen, or some have no values yet."""
    trainable = [p for p in all_parameters(groups) if p.requires_grad]
    if not trainable or any(is_lazy(p) or p.is_meta for p in trainable):
        return None
    return Parameters(all_parameters(groups))
