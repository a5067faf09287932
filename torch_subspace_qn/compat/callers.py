"""Parts of torch.distributed that call an optimizer without saying who they are."""

import sys
from collections.abc import Iterator
from enum import Enum, auto
from types import FrameType
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from .distributed import sending_objects_from

_CHECKPOINT = "torch.distributed.checkpoint"


def _frames(package: str) -> Iterator[FrameType]:
    """The calls in progress in a package, innermost first."""
    frame: FrameType | None = sys._getframe(1) if package in sys.modules else None
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith(package):
            yield frame
        frame = frame.f_back


def checkpoint_frames() -> Iterator[FrameType]:
    return _frames(_CHECKPOINT)


def refuse_zero_redundancy() -> None:
    if any(_frames("torch.distributed.optim.zero_redundancy_optimizer")):
        raise ValueError(
            "SubspaceBFGS does not support ZeroRedundancyOptimizer, which would have each rank "
            "search over a part of the parameters. Use it directly: under DDP it already shares "
            "its history out over the ranks."
        )


def _refuse_flattening(options: Any) -> None:
    if getattr(options, "flatten_optimizer_state_dict", False):
        raise ValueError(
            "SubspaceBFGS does not support flatten_optimizer_state_dict=True, which takes only "
            "numbers and tensors that belong to one parameter each. Its state spans all "
            "parameters, and reshards without that option."
        )


class Purpose(Enum):
    """Why `state_dict` is being called."""

    OWN_SHARE = auto()
    TEMPLATE = auto()
    """To be filled from a checkpoint."""
    WHOLE_ON_FIRST = auto()
    WHOLE_ON_ALL = auto()


def state_dict_purpose() -> Purpose:
    """For a full state_dict torch gathers just DTensors, so the optimizer must gather its own."""
    purpose = Purpose.OWN_SHARE
    for frame in checkpoint_frames():
        name = frame.f_code.co_name
        options = frame.f_locals.get("info")
        _refuse_flattening(options)
        if name in ("load", "_load_optim_state_dict"):
            return Purpose.TEMPLATE
        if name == "_get_optim_state_dict" and getattr(options, "full_state_dict", False):
            offloaded = getattr(options, "cpu_offload", False)
            purpose = Purpose.WHOLE_ON_FIRST if offloaded else Purpose.WHOLE_ON_ALL
    return purpose


class StateDictLoad(NamedTuple):
    """A call of `set_state_dict`.

    With a full state_dict it copies leaf by leaf into the optimizer's own, which must have
    the same structure, and drops empty lists on the way. So our entry is taken from its
    argument instead.
    """

    entry: dict[str, Any] | None
    broadcasts: bool

    @classmethod
    def in_progress(cls, parameters: list[Tensor]) -> "StateDictLoad | None":
        shapes = [tuple(p.shape) for p in parameters]
        for frame in checkpoint_frames():
            if frame.f_code.co_name == "_load_optim_state_dict":
                _refuse_flattening(frame.f_locals["info"])
                states = frame.f_locals["state_dict"].get("state", {}).values()
                ours = (
                    s
                    for s in states
                    if isinstance(s, dict) and list(map(tuple, s.get("shapes", ()))) == shapes
                )
                return cls(next(ours, None), frame.f_locals["info"].broadcast_from_rank0)
        return None

    def mended(self, state_dict: dict[str, Any], device: torch.device) -> dict[str, Any]:
        box = [self.entry]
        if self.broadcasts:
            with sending_objects_from(device):
                dist.broadcast_object_list(box, src=0)
        states = state_dict["state"].items()
        mended = {key: box[0] if box[0] and "shapes" in state else state for key, state in states}
        return {**state_dict, "state": mended}
