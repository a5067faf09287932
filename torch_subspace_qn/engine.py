"""Keeps a solver in step with parameter groups that users edit, move, save and load."""

from collections.abc import Callable
from typing import Any

import torch

from . import checkpoint
from .checkpoint import Shards
from .curvature import BoundedCurvature, Curvature
from .distributed import Ranks, world_size
from .objective import Objective
from .options import Group, Options, read_options
from .parameters import Parameters
from .per_parameter import read_box, read_scaling
from .result import Result
from .solver import Solver
from .subspace.model import Model, Settings
from .subspace.saving import copied
from .subspace.space import Space
from .subspace.table import Algorithm, is_limited, make_model

ModelFactory = Callable[[Algorithm, Space, Settings, bool], Model]


class Engine:
    """All that an optimizer changes. Lightning's wrapper shares it, but not plain attributes."""

    def __init__(self, process_group: Any) -> None:
        self.process_group = process_group
        self.factory: ModelFactory = make_model
        self.reset({})

    def reset(self, shards: Shards) -> None:
        self.solver: Solver | None = None
        self.result: Result | None = None
        self._identity: list[Any] = []
        """What a solver's state means nothing without."""
        self._waiting = shards
        """Loaded state. It waits for a step, which is when Lightning's ranks become known."""
        self._consolidated: Shards = {}

    def check(self, groups: list[Group]) -> None:
        """Raise now what a step would raise later."""
        options = read_options(groups)
        parameters = _usable_parameters(groups)
        if parameters is None:
            return
        ranks = Ranks(parameters, self.process_group)
        read_box(groups, parameters, ranks)
        read_scaling(groups, parameters, ranks)
        if options.history_size and is_limited(options.algorithm) and self.solver is None:
            n = sum(p.numel() * (1 + p.is_complex()) for p in parameters.tensors)
            # Lightning may yet spread G over the world.
            space = Space(n, n // world_size(), parameters.dtype, parameters.device)
            space.require(min(options.history_size, n))

    def prepare(self, groups: list[Group], options: Options) -> Solver:
        """The solver, brought up to date with the parameters and options as they are now."""
        parameters = Parameters(groups)
        ranks = Ranks(parameters, self.process_group)
        box, scaling = read_box(groups, parameters, ranks), read_scaling(groups, parameters, ranks)
        bounded = box is not None
        identity = [*parameters.layout, options.algorithm, bounded, options.maximize]
        if self.solver:
            if identity != self._identity or ranks.size != self.solver.objective.ranks.size:
                self.solver = None
            elif parameters.device != self.solver.objective.parameters.device:
                self._waiting, self.solver = self.shards(groups), None
        if self.solver is None:
            saved = checkpoint.own_shard(self._waiting, ranks)
            space, objective = ranks.space(parameters), Objective(parameters, ranks)
            settings = options.settings(space.n, bounded)
            model = self.factory(options.algorithm, space, settings, bounded)
            solver = Solver(objective, (BoundedCurvature if box else Curvature)(model, objective))
            if saved and saved["identity"] == identity:
                checkpoint.load_solver(solver, saved)
            self.solver, self._identity, self._waiting = solver, identity, {}
        self.solver.adopt(parameters, box, scaling, options)
        self._consolidated = {}
        return self.solver

    def _ranks(self, groups: list[Group]) -> Ranks | None:
        parameters = _usable_parameters(groups)
        return Ranks(parameters, self.process_group) if parameters else None

    def shards(self, groups: list[Group]) -> Shards:
        """A copy of this rank's state, or of every rank's just after `consolidate`."""
        if self._consolidated:
            shards, self._consolidated = self._consolidated, {}
            return shards
        if self.solver:
            name = checkpoint.shard_name(self.solver.objective.ranks)
            return {name: checkpoint.save_solver(self.solver, self._identity)}
        return copied(self._waiting) or {checkpoint.shard_name(self._ranks(groups)): None}

    def consolidate(self, groups: list[Group]) -> None:
        ranks = self.solver.objective.ranks if self.solver else self._ranks(groups)
        if ranks and ranks.size > 1:
            self._consolidated = {}
            everyone = ranks.collect(copied(self.shards(groups), torch.device("cpu")))
            self._consolidated = {name: s for shards in everyone for name, s in shards.items()}

    def relevant(self, shards: Shards, groups: list[Group]) -> Shards:
        """A copy of the loaded shards that this rank may need; an error if its own is missing."""
        ranks = self._ranks(groups)
        if ranks and (ranks.size > 1 or world_size() == 1):
            shards = {checkpoint.shard_name(ranks): checkpoint.own_shard(shards, ranks)}
        return dict(copied(shards))


def _usable_parameters(groups: list[Group]) -> Parameters | None:
    """None while all are frozen, or some have no values yet."""
    trainable = [p for group in groups for p in group["params"] if p.requires_grad]
    if not trainable or any(torch.nn.parameter.is_lazy(p) or p.is_meta for p in trainable):
        return None
    return Parameters(groups)
