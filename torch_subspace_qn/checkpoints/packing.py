"""Where the ranks' states and the counters stand in a `state_dict`."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from . import format
from .format import FORMAT_VERSION, Shard
from .schema import Damaged

Entry = dict[str, Any]


def shard_name(rank: int, size: int) -> str:
    return f"rank {rank} of world size {size}"


def _shapes(parameters: Sequence[Tensor]) -> list[tuple[int, ...]]:
    return [tuple(p.shape) for p in parameters]


def write_entry(parameters: Sequence[Tensor], shards: list[Shard], own_name: str) -> Entry:
    """Each state is in a tuple, which torch.distributed.checkpoint does not look inside.

    It loads into a fresh state_dict, whose structure must match, so `own_name` is always there.
    """
    return {
        "format_version": FORMAT_VERSION,
        "shapes": tuple(_shapes(parameters)),
        own_name: (None,),
        **{shard_name(s.rank, s.partition.size): (format.write(s),) for s in shards},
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
    saved, ours = [tuple(shape) for shape in entry["shapes"]], _shapes(parameters)
    if saved != ours:
        raise ValueError(f"This state_dict is for parameters of the shapes {saved}, not {ours}")
    states = {name: value for name, value in entry.items() if name.startswith("rank ")}
    if not states or not all(isinstance(v, tuple | list) and len(v) == 1 for v in states.values()):
        raise Damaged("it", "lacks the state of a rank")
    return [
        format.read(format.migrate(state, version, name, ours), name)
        for name, (state,) in states.items()
        if state is not None
    ]


def pack(parameters: Sequence[Tensor], counters: Entry, entry: Entry) -> dict[int, Entry]:
    """The "state" of a state_dict, in the form that torch.distributed.checkpoint needs.

    It wants an entry for each trainable parameter and drops the others.
    """
    state: dict[int, Entry] = {index: {} for index in range(len(parameters))}
    state[0] |= counters
    state[next((i for i, p in enumerate(parameters) if p.requires_grad), 0)] |= counters | entry
    return state


def unpack(state_dict: Entry, parameters: Sequence[Tensor]) -> tuple[Entry, list[Shard]]:
    """The counters and the ranks' states."""
    states = state_dict.get("state")
    # Last first: torch.distributed.checkpoint adds what it loads under "0", beside the old 0.
    entries = reversed(states.values()) if isinstance(states, dict) else ()
    entry = next((e for e in entries if isinstance(e, dict) and "format_version" in e), None)
    if entry is None:
        raise ValueError(
            "This state_dict was not saved by SubspaceBFGS: it has no format_version. Another "
            "optimizer's state cannot be converted, so load just the model's weights."
        )
    shards = read_entry(entry, parameters)
    if missing := [key for key in ("n_iter", "func_evals") if key not in entry]:
        raise Damaged("it", f"lacks {', '.join(missing)}")
    return {"n_iter": entry["n_iter"], "func_evals": entry["func_evals"]}, shards


def own_shard(shards: list[Shard], rank: int, size: int) -> Shard | None:
    own = next((s for s in shards if (s.rank, s.partition.size) == (rank, size)), None)
    if shards and own is None:
        names = ", ".join(shard_name(s.rank, s.partition.size) for s in shards)
        raise ValueError(
            f"This process is {shard_name(rank, size)}, but the state_dict holds: {names}. Resume "
            "with the same world size, each rank from its own state_dict or from one saved after "
            "consolidate_state_dict(). With another world size, load just the model's weights."
        )
    return own
