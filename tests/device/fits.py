"""Problems on a device, and a cap on its memory."""

import gc
from contextlib import contextmanager

import torch
from torch import nn

from torch_subspace_qn import MeanSquare, SampleMean, SubspaceBFGS

from ..methods.squares import SKETCHED, slope
from ..problems import F32, closure_for, flat

MIB = 1 << 20


class Wave:
    """A network that fits sin 3x, by its values or by its slope."""

    def __init__(self, device, width=16, dtype=F32, rows=200, **options):
        torch.manual_seed(0)
        layers = nn.Linear(1, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh()
        self.net = nn.Sequential(*layers, nn.Linear(width, 1)).to(device, dtype)
        self.x = torch.linspace(-1, 1, rows, dtype=dtype)[:, None]
        self.optimizer = SubspaceBFGS(self.net.parameters(), **options)
        self.closure = closure_for(self.loss)
        self.mean = SampleMean(lambda x: self.misfit(x).square(), self.x)
        self.squares = MeanSquare(self.misfit, self.x)
        self.equation = MeanSquare(self.residual, self.draw) + MeanSquare(self.misfit, self.x[:1])

    def draw(self, count):
        return 2 * torch.rand(count, 1).to(self.net[0].weight) - 1

    def misfit(self, x):
        return self.net(x) - (3 * x).sin()

    def residual(self, x):
        return slope(self.misfit(x.requires_grad_()), x)

    def loss(self):
        return self.misfit(self.x.to(self.net[0].weight)).square().mean()

    def take_sketched_steps(self, count, **options):
        methods = []

        def has_enough(now):
            methods.append(now.method)
            return methods.count(SKETCHED) == count

        result = self.optimizer.minimize(self.equation, 300, callback=has_enough, **options)
        assert methods.count(SKETCHED) == count
        return result

    @property
    def point(self):
        return flat(self.net.parameters()).cpu()


def allocated(device):
    gc.collect()
    return torch.get_device_module(device).memory_allocated(device)


@contextmanager
def room_of(device, size):
    """Let the device hand out only this many more bytes."""
    used = allocated(device)
    if device.type == "sim":
        memory = torch.sim.state.memory[device.index]
        before = memory.capacity
        memory.capacity = used + size
        try:
            yield
        finally:
            memory.capacity = before
        return
    module = torch.get_device_module(device)
    module.empty_cache()
    total = module.mem_get_info(device)[1]
    module.set_per_process_memory_fraction((module.memory_reserved(device) + size) / total, device)
    try:
        yield
    finally:
        module.set_per_process_memory_fraction(1.0, device)


@contextmanager
def tf32():
    torch.set_float32_matmul_precision("high")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision("highest")
