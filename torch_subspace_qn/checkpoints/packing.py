"""Where the ranks' states and the counters stand in a `state_dict`."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..compat import relocation
from ..subspace.stateful import copied
from . import format, migrations
from .format import FORMAT_VERSION, Shard
from .schema import Damaged

Entry = dict[str, Any]

# The largest world whose torch.distributed.checkpoint files can be resharded. Part of the format.
_SLOTS = 64
_COUNTERS = ("n_iter", "func_evals", "prev_loss")
_TORCH_CURVATURE = ("d", "t", "old_dirs", "old_stps", "ro", "H_diag", "prev_flat_grad", "al")

relocation.register()


def _shapes(parameters: Sequence[Tensor]) -> list[tuple[int, ...]]:
    return [tuple(p.shape) for p in parameters]


def write_entry(parameters: Sequence[Tensor], shards: list[Shard], world_size: int) -> Entry:
    """Rank r's state is in slot r, in a tuple, which torch.distributed.checkpoint keeps whole.

    That saves each key from one of the ranks that have it, and loads just the keys that a fresh
    state_dict has. So the ranks fill all slots between them, and one with no state asks for all.
    """
    slots: dict[int, Any] = dict.fromkeys(range(max(_SLOTS, world_size))) if not shards else {}
    for shard in shards:
        slots |= dict.fromkeys(range(shard.rank, _SLOTS, shard.partition.size))
        slots[shard.rank] = (format.write(shard),)
    return {
        "format_version": FORMAT_VERSION,
        "shapes": tuple(_shapes(parameters)),
        # set_optimizer_state_dict looks for a tensor, to learn where to broadcast.
        "device": (torch.zeros(1, device=parameters[0].device),),
        "ranks": {str(slot): slots[slot] for slot in sorted(slots)},
    }


def read_entry(entry: Entry, parameters: Sequence[Tensor]) -> list[Shard]:
    """The states in an entry of any released format, or an error that says why they do not fit."""
    version = entry["format_version"]
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"This state_dict has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. It comes from a newer torch_subspace_qn: upgrade to load it."
        )
    if "shapes" not in entry:
        raise Damaged("it", "lacks shapes")
    saved = [tuple(shape) for shape in entry["shapes"]]
    ours = _shapes(parameters)
    if saved != ours:
        raise ValueError(f"This state_dict is for parameters of the shapes {saved}, not {ours}")
    if version == 1:
        states = {name: value for name, value in entry.items() if str(name).startswith("rank ")}
    else:
        slots = entry.get("ranks")
        states = (
            {f"rank {k}": v or (None,) for k, v in slots.items()} if isinstance(slots, dict) else {}
        )
    if not states or not all(isinstance(v, tuple | list) and len(v) == 1 for v in states.values()):
        raise Damaged("it", "lacks the state of a rank")
    shards = [
        format.read(migrations.migrate(state, version, name, ours), name)
        for name, (state,) in states.items()
        if state is not None
    ]
    if any(shard[:3] != shards[0][:3] for shard in shards):
        raise Damaged("it", "has ranks that belong to different runs")
    return shards


def pack(parameters: Sequence[Tensor], state: dict[Any, Any], entry: Entry) -> dict[Any, Any]:
    """The "state" of a state_dict, from a copy of the optimizer's own and our entry.

    torch.distributed.checkpoint wants an entry for each trainable parameter and drops the others.
    """
    packed: dict[Any, Any] = {index: {} for index in range(len(parameters))} | copied(state)
    first = next((i for i, p in enumerate(parameters) if p.requires_grad), 0)
    packed[first] |= {key: packed[0].get(key) for key in _COUNTERS} | entry
    return packed


class Unpacked(NamedTuple):
    """The parts of a state_dict, once they have been checked."""

    groups: list[Entry]
    state: dict[Any, Any]
    """The counters, and whatever others have added, by the parameter's index."""
    shards: list[Shard]


def unpack(state_dict: Entry, parameters: Sequence[Tensor]) -> Unpacked:
    """The parts of one of our state_dicts, or of torch.optim.LBFGS's."""
    groups = state_dict.get("param_groups") or [{}]
    saved = state_dict.get("state")
    # torch.distributed.checkpoint adds what it loads under "0", beside the old 0.
    indices = {str(index): index for index in range(len(parameters))}
    indices |= {str(key): i for i, key in enumerate(k for g in groups for k in g.get("params", ()))}
    state = {indices.get(str(key), key): value for key, value in (saved or {}).items()}
    ours = [
        i for i, entry in state.items() if isinstance(entry, dict) and "format_version" in entry
    ]
    if not ours:
        return _from_torch(groups, state, parameters)
    entry = state[ours[-1]]
    shards = read_entry(entry, parameters)
    if missing := [key for key in _COUNTERS[:2] if entry.get(key) is None]:
        raise Damaged("it", f"lacks {', '.join(missing)}")
    state[ours[-1]] = {k: v for k, v in entry.items() if not (k in _COUNTERS or _is_ours(k))}
    state[0] = state.get(0, {}) | {k: entry[k] for k in _COUNTERS if entry.get(k) is not None}
    if entry["format_version"] == 1:
        groups = [migrations.migrate_group(group) for group in groups]
    return Unpacked(groups, state, shards)


def _is_ours(key: Any) -> bool:
    return key in ("format_version", "shapes", "device", "ranks") or str(key).startswith("rank ")


def _from_torch(
    groups: list[Entry], state: dict[Any, Any], parameters: Sequence[Tensor]
) -> Unpacked:
    if not all("history_size" in group and "algorithm" not in group for group in groups):
        raise ValueError(
            "This state_dict was not saved by SubspaceBFGS or torch.optim.LBFGS: it has no "
            "format_version. Another optimizer's state cannot be converted, so load just the "
            "model's weights."
        )
    first = state.get(0, {})
    if isinstance(direction := first.get("d"), Tensor):
        n = sum(p.numel() * (1 + p.is_complex()) for p in parameters)
        if len(direction) != n:
            raise ValueError(f"This state_dict is for {len(direction)} variables, not {n}")
        warnings.warn(
            "This state_dict is torch.optim.LBFGS's. Its options and counters are loaded, and the "
            "curvature starts afresh.",
            stacklevel=2,
        )
    kept = {key: value for key, value in first.items() if key not in _TORCH_CURVATURE}
    state[0] = {"n_iter": 0, "func_evals": 0} | kept
    # torch fills in a soft cap of its own. As an exact one, it could leave no room to move.
    derived = [group.get("max_eval") == group.get("max_iter", 0) * 5 // 4 for group in groups]
    groups = [g | {"max_eval": None} if d else g for g, d in zip(groups, derived, strict=True)]
    return Unpacked(groups, state, [])
