"""State that is on its way out of or into a run."""

import torch

from ..checkpoints.format import Shard
from ..checkpoints.resharding import shard_for
from ..ranks.discovery import world_size
from ..ranks.interface import Ranks
from ..subspace.stateful import copied


def copies(shards: list[Shard], device: torch.device | None = None) -> list[Shard]:
    return [shard._replace(snapshot=copied(shard.snapshot, device)) for shard in shards]


def gathered(own: list[Shard], ranks: Ranks, on_all: bool) -> list[Shard]:
    """Every rank's state, on the CPU of the first rank or of all."""
    everyone = ranks.collect(copies(own, torch.device("cpu")), on_all)
    return list({shard.rank: shard for shards in everyone for shard in shards}.values())


def relevant(shards: list[Shard], ranks: Ranks | None) -> list[Shard]:
    """A copy of the loaded states that this rank may need; an error if some are missing.

    A DDP module's ranks are known only at the next step, so until then all are kept.
    """
    if ranks and (ranks.size > 1 or world_size() == 1):
        own = shard_for(shards, ranks.partition, ranks.rank)
        shards = [own] if own else shards
    return copies(shards)
