"""Snapshots: an object's state as plain containers, shared with nothing."""

from typing import Any, ClassVar

import torch
from torch import Tensor

Snapshot = dict[str, Any]


def copied(value: Any, device: torch.device | None = None) -> Any:
    if isinstance(value, Tensor):
        return value.to(device or value.device, copy=True)
    if isinstance(value, dict):
        return {key: copied(item, device) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(copied(item, device) for item in value)
    return value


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
