"""Keeps the iteration in step with parameter groups that users edit, move, save and load."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from ..checkpoints import packing
from ..checkpoints.format import Problem, Shard
from ..iteration.budget import Budget, Observer
from ..iteration.loop import Loop
from ..iteration.options import Options
from ..iteration.state import IterationState
from ..problem.box import Box
from ..problem.closure import Closure, ClosureCalls
from ..problem.draws import RepeatedDraws
from ..problem.gradients import Gradients
from ..problem.objective import Objective
from ..problem.parameters import Parameters
from ..ranks.discovery import find_ranks, lightning_group, world_size
from ..ranks.interface import Ranks
from ..result import Result
from ..subspace.algorithms import Algorithm, make_model
from ..subspace.model import Settings, SubspaceModel
from ..subspace.space import Space
from ..subspace.stateful import copied
from .arithmetic import OwnArithmetic
from .counters import Counters
from .options import Group, all_parameters, read_options
from .survey import candidates, survey
from .variable_options import read_box, read_plan, read_scaling

ModelFactory = Callable[[Algorithm, Space, Settings, bool], SubspaceModel]


class Request(NamedTuple):
    """What a call of `step` or `minimize` asks for."""

    options: Options
    observer: Observer | None


class Session:
    """All that an optimizer changes. Lightning's wrapper shares it, but not plain attributes."""

    def __init__(self, process_group: Any, factory: ModelFactory = make_model) -> None:
        self.process_group, self._factory = process_group, factory
        self.result: Result | None = None
        self.state: IterationState | None = None
        self._problem: Problem | None = None
        self._waiting: list[Shard] = []
        """Loaded state. It waits for a step, which is when Lightning's ranks become known."""
        self._consolidated: list[Shard] = []
        self.request: Request | None = None
        self._gradients = Gradients()
        self._surveyed: frozenset[int] = frozenset()
        """The parameters without `requires_grad` that the closure has been tried on."""
        self._by_hand: frozenset[int] = frozenset()
        """Those of them whose `.grad` it sets."""

    def check(self, groups: list[Group]) -> None:
        """Raise now what a step would raise later."""
        read_options(groups)
        parameters = _usable_parameters(groups)
        if parameters is None:
            return
        ranks = find_ranks(parameters.tensors, self.process_group)
        read_box(groups, parameters, ranks)
        read_scaling(groups, parameters, ranks)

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
        self.process_group = self.process_group or lightning_group(closure)
        (options, observer), tensors, loop = request, all_parameters(groups), None
        device = next((p for p in tensors if p.requires_grad), tensors[0]).device
        draws = RepeatedDraws(closure, device)
        self._gradients.begin(tensors)
        try:
            with OwnArithmetic(device) as own:
                closure = partial(own.call, draws if options.repeat_draws else closure)
                calls = ClosureCalls(
                    closure, recover_from, options.maximize, options.max_eval, counters.evaluated
                )
                if self._needs_survey(tensors):
                    self._by_hand = survey(groups, calls, self._gradients)
                    self._surveyed = candidates(tensors)
                observer = observer and partial(own.call, observer)
                loop = self._make_loop(groups, options, calls, observer, counters)
                result = loop.run()
        except BaseException:
            if loop is None or loop.first_loss is None:
                counters.refuse()
            raise
        finally:
            self._gradients.end(tensors)
        note = " The closure's random draws were held fixed." * draws.drew
        self.result = replace(result, message=result.message + note) if note else result
        counters.finish(result.loss, may_iterate=options.max_iter > 0)
        return loop.first_loss

    def _needs_survey(self, tensors: list[Tensor]) -> bool:
        unsure = candidates(tensors)
        return (
            not self._by_hand <= unsure <= self._surveyed
            or any(tensors[i].grad is not None for i in unsure - self._by_hand)
            or any(map(is_lazy, tensors))
        )

    def _parameters(self, groups: list[Group]) -> Parameters:
        return Parameters(all_parameters(groups), self._by_hand)

    def _make_loop(
        self,
        groups: list[Group],
        options: Options,
        calls: ClosureCalls,
        observer: Observer | None,
        counters: Counters,
    ) -> Loop:
        parameters = self._parameters(groups)
        state, box = self._prepare(groups, options, parameters)
        objective = Objective(
            parameters, self._gradients, box, calls, state.ranks, state.points, state.clamping
        )
        budget = Budget(objective, state.hessian, options, observer, counters.attempt)
        return Loop(state, objective, budget, options)

    def inverse_hessian_product(self, groups: list[Group], v: Any) -> Tensor | list[Tensor]:
        parameters = self._parameters(groups)
        with OwnArithmetic(parameters.device):
            state, _ = self._prepare(groups, read_options(groups), parameters)
            product = state.hessian.apply(parameters.vector_from(v))
        return product if isinstance(v, Tensor) else parameters.unflatten(product)

    def _prepare(
        self, groups: list[Group], options: Options, parameters: Parameters
    ) -> tuple[IterationState, Box | None]:
        """The state, brought up to date with the parameters and options as they are now."""
        ranks = find_ranks(parameters.tensors, self.process_group)
        box, scaling = read_box(groups, parameters, ranks), read_scaling(groups, parameters, ranks)
        problem = Problem(
            parameters.positions,
            sorted(self._by_hand),
            parameters.dtype,
            options.algorithm,
            bool(box),
            options.maximize,
        )
        plan = read_plan(options, parameters, box, ranks)
        settings = options.settings(ranks.partition.n, problem.bounded, plan is not None)
        if self.state:
            if problem != self._problem or ranks.partition != self.state.ranks.partition:
                self.state = None
            elif ranks.device != self.state.ranks.device:
                self._waiting, self.state = self._own_shards(), None
        if self.state is None:
            saved = packing.own_shard(self._waiting, ranks.rank, ranks.size)
            space = ranks.space(parameters.dtype)
            model = self._factory(options.algorithm, space, settings, problem.bounded)
            if saved and (saved.problem, saved.partition) != (problem, ranks.partition):
                saved = None
            state = IterationState(parameters, ranks, model, saved.plan if saved else plan)
            if saved:
                state.restore(saved.snapshot, parameters.device)
            self.state, self._problem, self._waiting = state, problem, []
        self.state.configure(parameters.limits, settings, scaling, plan)
        self._consolidated = []
        return self.state, box

    def _ranks(self, groups: list[Group]) -> Ranks | None:
        if self.state:
            return self.state.ranks
        parameters = _usable_parameters(groups)
        return find_ranks(parameters.tensors, self.process_group) if parameters else None

    def _own_shards(self) -> list[Shard]:
        if self.state is None or self._problem is None:
            return _copies(self._waiting)
        ranks, plan = self.state.ranks, self.state.hessian.variables.plan
        return [Shard(self._problem, plan, ranks.partition, ranks.rank, self.state.snapshot())]

    def save(self, groups: list[Group]) -> packing.Entry:
        """A copy of this rank's state, or of every rank's just after `consolidate`."""
        shards, self._consolidated = self._consolidated or self._own_shards(), []
        ranks = self._ranks(groups)
        name = packing.shard_name(ranks.rank, ranks.size) if ranks else packing.shard_name(0, 1)
        return packing.write_entry(all_parameters(groups), shards, name)

    def consolidate(self, groups: list[Group]) -> None:
        ranks = self._ranks(groups)
        if ranks and ranks.size > 1:
            everyone = ranks.collect(_copies(self._own_shards(), torch.device("cpu")))
            self._consolidated = [shard for shards in everyone for shard in shards]

    def relevant(self, shards: list[Shard], groups: list[Group]) -> list[Shard]:
        """A copy of the loaded states that this rank may need; an error if its own is missing."""
        ranks = self._ranks(groups)
        if ranks and (ranks.size > 1 or world_size() == 1):
            own = packing.own_shard(shards, ranks.rank, ranks.size)
            shards = [own] if own else []
        return _copies(shards)

    def load(self, shards: list[Shard], result: Result | None = None) -> None:
        self.state, self.result = None, result
        self._waiting, self._consolidated = shards, []
        self._surveyed = frozenset()
        self._by_hand = frozenset(shards[0].problem.by_hand if shards else ())


def _copies(shards: list[Shard], device: torch.device | None = None) -> list[Shard]:
    return [shard._replace(snapshot=copied(shard.snapshot, device)) for shard in shards]


def _usable_parameters(groups: list[Group]) -> Parameters | None:
    """None while all are frozen, or some have no values yet."""
    trainable = [p for p in all_parameters(groups) if p.requires_grad]
    if not trainable or any(is_lazy(p) or p.is_meta for p in trainable):
        return None
    return Parameters(all_parameters(groups))
