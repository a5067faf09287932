"""Snapshots: an object's state as plain containers on the host, shared with nothing."""

from typing import Any, ClassVar

import torch

from ..compat.containers import map_tensors
from ..compat.distributed import is_sharded
from ..device.linalg import HOST

Snapshot = dict[str, Any]


def copied(value: Any, device: torch.device = HOST) -> Any:
    return map_tensors(lambda tensor: tensor.to(device, copy=True), value)


def moved(value: Any, device: torch.device) -> Any:
    return map_tensors(lambda tensor: tensor if is_sharded(tensor) else tensor.to(device), value)


class Stateful:
    """Snapshots the attributes in `state_fields`. checkpoints/format.py gives them their keys."""

    state_fields: ClassVar[tuple[str, ...]] = ()

    def snapshot(self) -> Snapshot:
        values = {name: getattr(self, name) for name in self.state_fields}
        return {
            name: value.snapshot() if isinstance(value, Stateful) else copied(value)
            for name, value in values.items()
        }

    def restore(self, snapshot: Snapshot, device: torch.device) -> None:
        for name in self.state_fields:
            current = getattr(self, name)
            if isinstance(current, Stateful):
                current.restore(snapshot[name], device)
            else:
                setattr(self, name, copied(snapshot[name], device))
