"""One rank's state, from those of the ranks of any world, and for any device."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..preconditioner.layout import dealt_stacks
from ..preconditioner.plan import Plan
from ..ranks.partition import Partition
from ..subspace.stateful import Snapshot
from .format import Shard, state_kind
from .schema import Array, Kind, Maybe, Record, Row, SmallArray

_CPU = torch.device("cpu")


def _merge(kind: Kind, values: list[Any], combine: Callable[[Array, list[Tensor]], Tensor]) -> Any:
    """Arrays are combined. All ranks agree on everything else, but for W's tiles."""
    if values[0] is None:
        return None
    if isinstance(kind, Maybe):
        return _merge(kind.kind, values, combine)
    if isinstance(kind, Record):
        fields = kind.keys.values()
        return {name: _merge(part, [v[name] for v in values], combine) for part, name in fields}
    if isinstance(kind, Row) and len(values) == 1:
        items = zip(kind.kinds(len(values[0])), values[0], strict=True)
        return [_merge(part, [item], combine) for part, item in items]
    return combine(kind, values) if isinstance(kind, Array) else values[0]


def with_small_dtype(shard: Shard, dtype: torch.dtype) -> Snapshot:
    """Cast the small matrices, which are in float32 on a device that has no float64."""

    def cast(kind: Array, arrays: list[Tensor]) -> Tensor:
        return arrays[0].to(dtype) if isinstance(kind, SmallArray) else arrays[0]

    return _merge(state_kind(*shard[:4]), [shard.snapshot], cast)


def shard_for(shards: list[Shard], partition: Partition, rank: int) -> Shard | None:
    """None if there is no state for such parameters; an error if a part of it is missing."""
    if not shards or shards[0].partition.shapes != partition.shapes:
        return None
    for shard in shards:
        if (shard.partition, shard.rank) == (partition, rank):
            return shard
    size = shards[0].partition.size
    shards = sorted(shards, key=lambda shard: shard.rank)
    if [shard.rank for shard in shards] != list(range(size)):
        raise ValueError(
            f"This process is rank {rank} of world size {partition.size}, but the state_dict holds "
            f"only ranks {[shard.rank for shard in shards]} of world size {size}. Load each rank's "
            "own state_dict, or one saved after consolidate_state_dict(). With another world size, "
            "torch.distributed.checkpoint must load into an optimizer that has not yet stepped."
        )
    return _resharded(shards, partition, rank)


def _whole(pieces: list[Tensor], partition: Partition) -> Tensor:
    whole = torch.empty(*pieces[0].shape[:-1], partition.n, dtype=pieces[0].dtype, device=_CPU)
    for rank, piece in enumerate(pieces):
        whole[..., partition.positions(rank, _CPU)] = piece.cpu()
    return whole


def _resharded(shards: list[Shard], new: Partition, rank: int) -> Shard:
    first = shards[0]
    own = new.positions(rank, _CPU)
    old = first.partition

    def combine(kind: Array, arrays: list[Tensor]) -> Tensor:
        axis = kind.axes[-1]
        if axis not in ("share", "held"):
            return arrays[0]
        whole = _whole(arrays, old) if axis == "share" or old.shard_axes else arrays[0].cpu()
        return whole[..., own] if axis == "share" or new.shard_axes else whole

    snapshot = _merge(state_kind(*first[:4]), [shard.snapshot for shard in shards], combine)
    hessians = [shard.snapshot["hessian"] for shard in shards]
    if first.plan:
        learners = [hessian["variables"]["preconditioner"] for hessian in hessians]
        _deal_preconditioner(
            snapshot["hessian"]["variables"]["preconditioner"], learners, first.plan, new, rank
        )
    if first.problem.algorithm == "3hh" and hessians[0]["model"]:
        bases = [hessian["model"]["basis"] for hessian in hessians]
        snapshot["hessian"]["model"]["basis"] = _householder(bases, old, new, rank)
    return Shard(first.problem, first.plan, new, rank, snapshot)


def _deal_preconditioner(
    out: Snapshot, learners: list[Snapshot], plan: Plan, new: Partition, rank: int
) -> None:
    def dealt(part: str, name: str) -> list[list[Tensor]]:
        held = [iter(preconditioner[part][name]) for preconditioner in learners]
        stacks = []
        before, after = (dealt_stacks(plan, size) for size in (len(learners), new.size))
        for (_, old_tiles), (_, new_tiles) in zip(before, after, strict=True):
            owners = [owner for owner, _ in old_tiles]
            sources = {owner: zip(*next(held[owner]), strict=True) for owner in set(owners)}
            tiles = [next(sources[owner]) for owner in owners]
            ours = [tile for tile, (to, _) in zip(tiles, new_tiles, strict=True) if to == rank]
            if ours:
                stacks.append([torch.stack([f.cpu() for f in a]) for a in zip(*ours, strict=True)])
        return stacks

    if out["matrix"]:
        out["matrix"]["factors"] = dealt("matrix", "factors")
    for part in ("_steps", "_changes"):
        squares = torch.stack(
            [preconditioner[part]["squares"].cpu() for preconditioner in learners]
        ).sum(0)
        out[part] = {
            "sums": dealt(part, "sums"),
            "squares": squares if rank == 0 else torch.zeros_like(squares),
        }


def _householder(bases: list[Snapshot], old: Partition, new: Partition, rank: int) -> Snapshot:
    """Algorithm 3HH's reflectors depend on the order of the shares, so factor Q again."""
    orders = [torch.cat([p.positions(r, _CPU) for r in range(p.size)]) for p in (old, new)]
    rows = _whole([basis["store"]["rows"] for basis in bases], old)
    normals = rows.double().T
    size = len(rows)
    factor, signs = (bases[0][name].cpu().double() for name in ("factor", "signs"))
    columns = -normals @ factor @ normals[orders[0][:size]].T
    columns[orders[0][:size], range(size)] += 1
    packed, weights = torch.geqrf((columns * signs)[orders[1]])
    normals = packed.tril(-1).fill_diagonal_(1)
    # LAPACK leaves out a reflector that it does not need, where ours would flip the axis.
    signs = packed.diagonal().sign() * torch.where(weights == 0, -1, 1)
    gram = normals.T @ normals
    factor = torch.linalg.inv(gram.triu(1) + gram.diagonal().diag() / 2)
    share = normals.narrow(0, new.offset(rank), new.share(rank)).T.to(rows.dtype)
    return {"store": {"rows": share}, "factor": factor.contiguous(), "signs": signs}
