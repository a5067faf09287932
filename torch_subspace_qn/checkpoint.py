"""The layout of `state_dict`, and the checks on one that is loaded. See docs/checkpoints.md."""

from typing import Any

from .box import Box
from .distributed import Ranks
from .options import SHARED, Group
from .solver import Solver
from .subspace.saving import State, copied

FORMAT_VERSION = 1

_POINT = ("loss", "slack", "grad_norm", "size", "has_gradient")


Shards = dict[str, State | None]
"""Each rank's solver by its `shard_name`; None before the first step."""


def shard_name(ranks: Ranks | None) -> str:
    return f"rank {ranks.rank} of world size {ranks.size}" if ranks else "rank 0 of world size 1"


def shapes_of(groups: list[Group]) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(p.shape) for group in groups for p in group["params"])


def save_solver(solver: Solver, identity: list[Any]) -> State:
    here, walls = solver.objective.here, solver.objective.walls
    return {
        "identity": identity,
        "solver": solver.state_dict(),
        "x": here.x.clone(),
        "g": here.g.clone(),
        "point": {name: copied(getattr(here, name)) for name in _POINT},
        "edits_come_last": solver.objective.edits_come_last,
        "walls": None if walls is None else copied(list(walls)),
    }


def load_solver(solver: Solver, state: State) -> None:
    objective, device = solver.objective, solver.objective.parameters.device
    solver.load_state_dict(state["solver"], device)
    objective.here.x.copy_(state["x"])
    objective.here.g.copy_(state["g"])
    for name in _POINT:
        setattr(objective.here, name, copied(state["point"][name]))
    objective.edits_come_last = state["edits_come_last"]
    if state["walls"] is not None:
        objective.walls = Box(*copied(state["walls"], device))


def pack(groups: list[Group], counters: State, shards: Shards) -> dict[int, State]:
    """The "state" of a state_dict, in the form that torch.distributed.checkpoint needs.

    It wants an entry for each trainable parameter and drops the others. It loads into a fresh
    state_dict, whose structure must match, but does not look inside a tuple.
    """
    trainable = [p.requires_grad for group in groups for p in group["params"]]
    state: dict[int, State] = {index: {} for index in range(len(trainable))}
    state[0] |= counters
    state[trainable.index(True) if any(trainable) else 0] |= {
        **counters,
        "format_version": FORMAT_VERSION,
        "shapes": shapes_of(groups),
        **{name: (shard,) for name, shard in shards.items()},
    }
    return state


def unpack(state_dict: State, groups: list[Group]) -> tuple[State, Shards]:
    """The counters and shards of a state_dict, or an error that says why it does not fit."""
    states = state_dict.get("state")
    # Last first: torch.distributed.checkpoint adds what it loads under "0", beside the old 0.
    entries = reversed(states.values()) if isinstance(states, dict) else ()
    entry = next((e for e in entries if isinstance(e, dict) and "format_version" in e), None)
    if entry is None:
        raise ValueError(
            "This state_dict was not saved by SubspaceBFGS: it has no format_version. Another "
            "optimizer's state cannot be converted, so load just the model's weights."
        )
    version = entry["format_version"]
    if version != FORMAT_VERSION:
        raise ValueError(
            f"This state_dict has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. It comes from a newer torch_subspace_qn: upgrade to load it."
        )
    needed = (*SHARED, "bounds", "initial_hessian", "params")
    missing = {key for key in ("n_iter", "func_evals", "shapes") if key not in entry}
    saved_groups = state_dict.get("param_groups") or [{}]
    missing |= {key for group in saved_groups for key in needed if key not in group}
    if missing:
        raise ValueError(f"This state_dict is damaged: it lacks {', '.join(sorted(missing))}")
    saved, ours = [tuple(shape) for shape in entry["shapes"]], list(shapes_of(groups))
    if saved != ours:
        raise ValueError(f"This state_dict is for parameters of the shapes {saved}, not {ours}")
    sizes = [[len(group["params"]) for group in some] for some in (saved_groups, groups)]
    if sizes[0] != sizes[1]:
        raise ValueError(
            f"This state_dict has parameter groups of sizes {sizes[0]}, not {sizes[1]}"
        )
    shards = {name: value[0] for name, value in entry.items() if name.startswith("rank ")}
    return {"n_iter": entry["n_iter"], "func_evals": entry["func_evals"]}, shards


def own_shard(shards: Shards, ranks: Ranks) -> State | None:
    name = shard_name(ranks)
    if name not in shards and any(shards.values()):
        raise ValueError(
            f"This process is {name}, but the state_dict holds: {', '.join(shards)}. Resume with "
            "the same world size, each rank from its own state_dict or from one saved after "
            "consolidate_state_dict(). With another world size, load just the model's weights."
        )
    return shards.get(name)
