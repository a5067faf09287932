"""Ranks that each hold a shard of every parameter, as under FSDP2."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.nn.modules.module import register_module_forward_pre_hook

from .group import RankGroup, combined
from .interface import Measurement, Reading
from .partition import Partition


class Shards(RankGroup):
    """Every vector is sharded as the parameters are."""

    def __init__(self, partition: Partition, device: torch.device, group: Any) -> None:
        super().__init__(partition, device, group)
        self._modules: dict[Any, None] = {}
        """The FSDP2 modules that the closure runs, as seen during its first call."""

    def measure(self, sums: Sequence[Tensor], maxima: Sequence[Tensor]) -> list[float]:
        return combined(self.gather_rows(torch.stack([*sums, *maxima])), len(sums))

    def anywhere(self, found: Tensor | bool) -> bool:
        return self.anyone(super().anywhere(found))

    def held_positions(self) -> Tensor:
        return self.partition.positions(self.rank, self.device)

    def whole(self, held: Tensor) -> Tensor:
        return self.total(
            held.new_zeros(self.partition.n).index_copy_(0, self.held_positions(), held)
        )

    def read(self, measurement: Measurement, x: Tensor, g: Tensor) -> tuple[Reading, bool]:
        return self._combine(self._gather_scalars(*measurement())), False

    def call(self, closure: Callable[[], Any], may_fail: bool) -> Any:
        self._reshard()  # a callback may have run the model
        watching = nullcontext() if self._modules else register_module_forward_pre_hook(self._note)
        try:
            with watching:
                return super().call(closure, may_fail)
        finally:
            self._reshard()

    def _note(self, module: Any, _: Any) -> None:
        if hasattr(module, "reshard"):
            self._modules[module] = None

    def _reshard(self) -> None:
        """A forward pass with no backward pass leaves gathered parameters, which miss our steps."""
        for module in self._modules:
            module.reshard()
