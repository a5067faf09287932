"""Builds each run from the parameter groups, and keeps what lasts between runs."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from ..checkpoints.format import Shard
from ..compat.trainers import given_closure, wrapped_alike
from ..control.closure import ClosureController
from ..control.controller import Controller
from ..device.memory import advise_if_out_of_memory
from ..methods.quasi_newton.method import QuasiNewton
from ..problem.calls import Calls
from ..problem.draws import RepeatedDraws
from ..problem.evaluator import Evaluator
from ..problem.gradients import Gradients
from ..problem.sample import Closure, ClosureSample
from ..ranks.discovery import find_ranks
from ..result import Result
from ..run.driver import Driver
from ..run.method import Control
from ..run.validation import Validation
from ..sampling.loss import SampledLoss
from ..sampling.mean import SampleMean
from ..subspace.algorithms import make_model
from .arithmetic import OwnArithmetic
from .blocks import describe_plan, read_parts, read_plan
from .first_call import candidates, first_call, hides_its_problem
from .options import Group, all_parameters, parameter_names, read_options
from .request import Counters, Request
from .state import ModelFactory, OptimizerState, usable_parameters
from .variable_options import read_box, read_scaling, read_weight_decay

_CLOSURE_TOO_LARGE = (
    "SubspaceBFGS has left the parameters at the last accepted point. Lower history_size, or give "
    "the loss fewer samples at a time, by chunked_closure or SampleMean."
)
_SAMPLES_TOO_LARGE = (
    "SubspaceBFGS has left the parameters at the last accepted point. It cannot cut the samples "
    "further: they are too large, depend on each other, or are shared by several ranks. Lower "
    "history_size, or the size of the model or of the data."
)


class Session:
    """All that an optimizer changes. Lightning's wrapper shares it, but not plain attributes."""

    def __init__(self, process_group: Any, factory: ModelFactory = make_model) -> None:
        self.process_group = process_group
        self.state = OptimizerState(process_group, factory)
        self.result: Result | None = None
        self.request: Request | None = None
        self._gradients = Gradients()
        self._inspected: frozenset[int] = frozenset()
        """The parameters without `requires_grad` that the closure has been tried on."""
        self._closure_draws = False

    def check(self, groups: list[Group]) -> None:
        """Raise now what a step would raise later."""
        read_options(groups)
        parameters = usable_parameters(groups)
        if parameters is None:
            return
        ranks = find_ranks(parameters.tensors, self.state.group)
        read_box(groups, parameters, ranks)
        read_scaling(groups, parameters, ranks)
        read_parts(groups, parameters, ranks)

    def load(self, shards: list[Shard], result: Result | None = None) -> None:
        """Go on from a saved state, or with none from nothing."""
        self.state.load(shards)
        self.result = result
        self._inspected = frozenset()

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
        options = request.options
        tensors = all_parameters(groups)
        device = next((p for p in tensors if p.requires_grad), tensors[0]).device
        own = OwnArithmetic(device)
        draws = RepeatedDraws(device, self._closure_draws)
        given = given_closure(closure)
        is_sampled = isinstance(given, SampleMean)
        calls = Calls(
            own.call,
            draws if options.repeat_draws else None,
            recover_from,
            options.maximize,
            options.max_eval,
            counters.evaluated,
            partial(wrapped_alike, closure) if is_sampled else None,
        )
        loss = SampledLoss(given, tensors, calls) if is_sampled else ClosureSample(closure)
        driver = None
        self._gradients.begin(tensors)
        try:
            with own:
                driver = self._driver(groups, request, loss, calls, counters, own.rounding_advice())
                first_loss = driver.run()
        except BaseException as error:
            advise_if_out_of_memory(error, _SAMPLES_TOO_LARGE if is_sampled else _CLOSURE_TOO_LARGE)
            if driver is None or driver.result is None:
                counters.refuse()
            raise
        finally:
            self.result = driver.result if driver else None
            self._gradients.end(tensors)
        assert self.result is not None
        self._closure_draws = draws.drew
        if draws.drew:
            message = f"{self.result.message} The closure's random draws were held fixed."
            self.result = replace(self.result, message=message)
        counters.finish(self.result.loss, may_iterate=options.max_iter > 0)
        return first_loss

    def _driver(
        self,
        groups: list[Group],
        request: Request,
        loss: SampledLoss | ClosureSample,
        calls: Calls,
        counters: Counters,
        rounding_advice: str,
    ) -> Driver:
        state = self.state
        is_sampled = isinstance(loss, SampledLoss)
        self._inspect(groups, loss, calls)
        if not is_sampled:
            state.forget_samples()
        parameters = state.parameters(groups)
        run, box = state.prepare(groups, request.options, parameters, is_sampled)
        iterate = run.iterate
        ranks = iterate.ranks
        options, callback, validate = request.agreed(ranks)
        calls.max_eval = options.max_eval
        decay = read_weight_decay(groups, parameters, ranks)
        evaluator = Evaluator(
            parameters, self._gradients, box, calls, ranks, iterate.points, iterate.clamping, decay
        )
        controller: Control
        if isinstance(loss, SampledLoss):
            controller = Controller(loss, run, evaluator, options, parameter_names(groups))
        else:
            method = QuasiNewton(run.quasi_newton, iterate, evaluator, options)
            controller = ClosureController(method, loss)
        validation = Validation(validate, evaluator) if validate else None
        return Driver(
            controller,
            evaluator,
            iterate,
            options,
            callback,
            validation,
            counters.attempt,
            rounding_advice,
        )

    def _inspect(
        self, groups: list[Group], loss: SampledLoss | ClosureSample, calls: Calls
    ) -> None:
        """Make a first call of the loss, if only that can show the parameters or the ranks."""
        state = self.state
        tensors = all_parameters(groups)
        unsure = candidates(tensors)
        if (
            not state.by_hand <= unsure <= self._inspected
            or any(tensors[i].grad is not None for i in unsure - state.by_hand)
            or hides_its_problem(tensors, state.group)
        ):
            state.by_hand, state.group = first_call(
                groups, loss, calls, self._gradients, state.group
            )
            self._inspected = candidates(tensors)

    def inverse_hessian_product(self, groups: list[Group], v: Any) -> Tensor | list[Tensor]:
        state = self.state
        parameters = state.parameters(groups)
        is_sampled = bool(state.sampling.schedule.sizes)
        with OwnArithmetic(parameters.device):
            run, _ = state.prepare(groups, read_options(groups), parameters, is_sampled)
            product = run.quasi_newton.hessian.apply(parameters.vector_from(v))
        return product if isinstance(v, Tensor) else parameters.unflatten(product)

    def describe_metric(self, groups: list[Group]) -> str:
        parameters = self.state.parameters(groups)
        ranks = find_ranks(parameters.tensors, self.state.group)
        box = read_box(groups, parameters, ranks)
        plan = read_plan(groups, read_options(groups), parameters, box, ranks)
        return describe_plan(plan, read_parts(groups, parameters, ranks))
