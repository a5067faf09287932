"""Keeps what a run has learned in step with parameters that users edit, move, save and load."""

import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch.nn.parameter import is_lazy

from ..checkpoints import packing
from ..checkpoints.format import Problem, Shard
from ..checkpoints.resharding import shard_for, with_small_dtype
from ..compat.callers import Purpose
from ..compat.departure import DepartureWatch
from ..control.controller import RunState
from ..control.samples import LEAST_HISTORY, SamplingState
from ..control.squares import SquaresState
from ..methods.quasi_newton.state import QuasiNewtonState
from ..preconditioner.plan import Plan
from ..problem.box import Box
from ..problem.parameters import Parameters
from ..ranks.discovery import find_ranks, world_size
from ..ranks.interface import Ranks
from ..run.iterate import Iterate
from ..run.log import logger
from ..run.options import Options
from ..subspace.algorithms import Algorithm
from ..subspace.model import Settings, SubspaceModel
from ..subspace.space import Space
from ..subspace.stateful import copied
from .blocks import read_plan
from .options import Group, all_parameters
from .variable_options import read_box, read_scaling

ModelFactory = Callable[[Algorithm, Space, Settings, bool], SubspaceModel]


class OptimizerState:
    """The `RunState`, and what it was made for."""

    def __init__(self, process_group: Any, factory: ModelFactory) -> None:
        self._factory = factory
        self.group = process_group
        """The user's process group, or else that of the DDP module which the closure has run."""
        self.load([])

    def load(self, shards: list[Shard]) -> None:
        """Start again from these states, or from nothing."""
        self.run: RunState | None = None
        self._longest_history = sys.maxsize
        self._watch: DepartureWatch | None = None
        self._problem: Problem | None = None
        self._waiting = shards
        """Loaded state. It waits for a step, which is when a DDP module's ranks become known."""
        self._consolidated: list[Shard] = []
        self.by_hand = frozenset(shards[0].problem.by_hand if shards else ())
        """The parameters without `requires_grad` whose `.grad` the closure sets."""
        self.forget_samples()
        if shards:
            self.squares.restore(shards[0].snapshot["squares"], torch.device("cpu"))
            self.sampling.schedule.restore(shards[0].snapshot["sampling"], torch.device("cpu"))

    def forget_samples(self) -> None:
        """Forget what only a run on a SampleMean needs, which outlasts a change of parameters."""
        self.sampling = SamplingState()
        self.squares = SquaresState()

    def parameters(self, groups: list[Group]) -> Parameters:
        """Return the trainable parameters as they are now."""
        return Parameters(all_parameters(groups), self.by_hand)

    def prepare(
        self, groups: list[Group], options: Options, parameters: Parameters, is_sampled: bool
    ) -> tuple[RunState, Box | None]:
        """Return the state and the bounds, for the parameters and options as they are now."""
        ranks = find_ranks(parameters.tensors, self.group)
        box = read_box(groups, parameters, ranks)
        scaling = read_scaling(groups, parameters, ranks)
        problem = Problem(
            parameters.positions,
            sorted(self.by_hand),
            parameters.dtype,
            options.algorithm,
            bool(box),
            options.maximize,
        )
        plan = read_plan(groups, options, parameters, box, ranks)
        settings = options.settings(ranks.partition.n, problem.bounded, plan is not None)
        if is_sampled and options.history_size is None and options.is_default_method:
            settings = replace(settings, memory=max(settings.memory, LEAST_HISTORY))
        self._set_aside_unless_for(problem, ranks)
        if options.history_size is None and options.is_default_method:
            settings = self._within_memory(settings, ranks, parameters.dtype)
        run = self.run or self._new_run(problem, parameters, ranks, settings, plan)
        self.run = run = run._replace(sampling=self.sampling, squares=self.squares)
        run.iterate.stopping.limits = parameters.limits
        if run.quasi_newton.configure(settings, scaling, plan):
            run.iterate.points.forget()  # so that the next run hands its gradient to the model
        self._consolidated = []
        self._watch = DepartureWatch(parameters.tensors, self._leave_device)
        return run, box

    def _within_memory(self, settings: Settings, ranks: Ranks, dtype: torch.dtype) -> Settings:
        """Shorten an automatic history to what the device had room for when the state was made."""
        if self.run is None:
            wanted = min(max(settings.memory, settings.plain_memory), ranks.partition.n)
            most = -int(ranks.slowest(-ranks.space(dtype).affordable(wanted)))
            self._longest_history = most if most < wanted else sys.maxsize
            if most < wanted:
                logger.info("Memory: the history is cut from %d vectors to %d.", wanted, most)
        most = self._longest_history
        memory = min(settings.memory, most)
        return replace(settings, memory=memory, plain_memory=min(settings.plain_memory, most))

    def _leave_device(self) -> None:
        """Keep on the host what a checkpoint would, until the next step shows where it belongs."""
        if self.run:
            self.load(self._own_shards())

    def _set_aside_unless_for(self, problem: Problem, ranks: Ranks) -> None:
        """Drop a state that is for another problem. One for another device or ranks waits."""
        if self.run is None:
            return
        before = self.run.iterate.ranks
        same_problem = problem == self._problem
        same_ranks = ranks.partition == before.partition
        if not (same_problem and same_ranks and ranks.device == before.device):
            # One rank alone cannot reshard a state that others hold parts of.
            is_kept = same_problem and (same_ranks or before.size == 1)
            self._waiting = self._own_shards() if is_kept else []
            self.run = None

    def _new_run(
        self,
        problem: Problem,
        parameters: Parameters,
        ranks: Ranks,
        settings: Settings,
        plan: Plan | None,
    ) -> RunState:
        """Make a state, from the one that is waiting if that fits."""
        fitting = [shard for shard in self._waiting if shard.problem == problem]
        saved = shard_for(fitting, ranks.partition, ranks.rank)
        space = ranks.space(parameters.dtype)
        model = self._factory(problem.algorithm, space, settings, problem.bounded)
        iterate = Iterate(parameters, ranks)
        quasi_newton = QuasiNewtonState(ranks, model, saved.plan if saved else plan)
        if saved:
            snapshot = with_small_dtype(saved, space.small_dtype)
            iterate.restore(snapshot, parameters.device)
            quasi_newton.restore(snapshot, parameters.device)
        self._problem = problem
        self._waiting = []
        return RunState(iterate, quasi_newton, self.sampling, self.squares)

    def _ranks(self, groups: list[Group]) -> Ranks | None:
        if self.run:
            return self.run.iterate.ranks
        parameters = usable_parameters(groups)
        return find_ranks(parameters.tensors, self.group) if parameters else None

    def _own_shards(self) -> list[Shard]:
        if self.run is None or self._problem is None:
            return _copies(self._waiting)
        ranks = self.run.iterate.ranks
        plan = self.run.quasi_newton.hessian.variables.plan
        snapshot = {
            **self.run.iterate.snapshot(),
            **self.run.quasi_newton.snapshot(),
            "sampling": self.sampling.schedule.snapshot(),
            "squares": self.squares.snapshot(),
        }
        return [Shard(self._problem, plan, ranks.partition, ranks.rank, snapshot)]

    def save(self, groups: list[Group], purpose: Purpose = Purpose.OWN_SHARE) -> packing.Entry:
        """Return a copy of this rank's state, or of every rank's just after `consolidate`."""
        if purpose in (Purpose.WHOLE_ON_FIRST, Purpose.WHOLE_ON_ALL):
            self.consolidate(groups, on_all=purpose is Purpose.WHOLE_ON_ALL)
        shards = [] if purpose is Purpose.TEMPLATE else self._consolidated or self._own_shards()
        self._consolidated = []
        return packing.write_entry(all_parameters(groups), shards, world_size())

    def consolidate(self, groups: list[Group], on_all: bool = False) -> None:
        """Gather every rank's state on the CPU of the first rank or of all, for `save`."""
        ranks = self._ranks(groups)
        if ranks and ranks.size > 1:
            everyone = ranks.collect(self._own_shards(), on_all)
            by_rank = {shard.rank: shard for shards in everyone for shard in shards}
            self._consolidated = list(by_rank.values())

    def relevant(self, shards: list[Shard], groups: list[Group]) -> list[Shard]:
        """Return a copy of the loaded states that this rank may need, or raise if some are missing.

        A DDP module's ranks are known only at the next step, so until then all are kept.
        """
        ranks = self._ranks(groups)
        if ranks and (ranks.size > 1 or world_size() == 1):
            own = shard_for(shards, ranks.partition, ranks.rank)
            shards = [own] if own else shards
        return _copies(shards)


def _copies(shards: list[Shard]) -> list[Shard]:
    return [shard._replace(snapshot=copied(shard.snapshot)) for shard in shards]


def usable_parameters(groups: list[Group]) -> Parameters | None:
    """Return the parameters, or None while all are frozen or some have no values yet."""
    trainable = [p for p in all_parameters(groups) if p.requires_grad]
    if not trainable or any(is_lazy(p) or p.is_meta for p in trainable):
        return None
    return Parameters(all_parameters(groups))
