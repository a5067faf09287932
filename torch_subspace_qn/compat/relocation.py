"""Lets torch.distributed.checkpoint load our states where the device that saved them is missing.

It calls `torch.load` on each rank's tuple with no `map_location`, and offers no hook for one. New
states are on the CPU, but those of format 1 and 2 may name any device.
"""

import re
from typing import Any

from torch.serialization import register_package

from .callers import checkpoint_frames

_OUR_KEY = re.compile(r"(.*\.)(?:ranks\.\d+|device|rank \d+ of world size \d+|bounds)")


def _keep_on_cpu(storage: Any, location: str) -> Any:
    """None leaves the storage to torch, as it does for everything that is not ours."""
    for frame in checkpoint_frames() if location != "cpu" else ():
        if frame.f_code.co_name == "load_bytes":
            item = frame.f_locals.get("read_item")
            planner = frame.f_locals.get("self")
            if item is not None and (match := _OUR_KEY.fullmatch(item.dest_index.fqn)):
                siblings = (match[1] + name for name in ("format_version", "span_threshold"))
                if any(key in getattr(planner, "state_dict", ()) for key in siblings):
                    return storage
    return None


def register() -> None:
    def tag(storage: Any) -> None:
        return None

    # Ahead of torch's own, and unique even after a reload, since equal priorities cannot be sorted.
    register_package(-id(tag), tag, _keep_on_cpu)
