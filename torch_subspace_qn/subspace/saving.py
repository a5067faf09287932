"""State as plain containers of tensors and numbers, shared with nothing."""

from typing import Any, ClassVar

import torch
from torch import Tensor

State = dict[str, Any]


def copied(value: Any, device: torch.device | None = None) -> Any:
    if isinstance(value, Tensor):
        return value.to(device or value.device, copy=True)
    if isinstance(value, dict):
        return {key: copied(item, device) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(copied(item, device) for item in value)
    return value


class Saved:
    """Saves the attributes named in `saved`. Those names are part of the checkpoint format."""

    saved: ClassVar[tuple[str, ...]] = ()

    def state_dict(self) -> State:
        values = {name: getattr(self, name) for name in self.saved}
        return {
            name: value.state_dict() if isinstance(value, Saved) else copied(value)
            for name, value in values.items()
        }

    def load_state_dict(self, state: State, device: torch.device) -> None:
        for name in self.saved:
            current = getattr(self, name)
            if isinstance(current, Saved):
                current.load_state_dict(state[name], device)
            else:
                setattr(self, name, copied(state[name], device))
