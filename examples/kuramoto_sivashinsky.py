"""Solve the chaotic Kuramoto-Sivashinsky equation by windows in time, beside a spectral solution.

The equation is uₜ + αuuₓ + βuₓₓ + γuₓₓₓₓ = 0 on a circle, from u = cos x (1 + sin x).
"""

import argparse
import copy
import math
from collections.abc import Callable

import torch
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from torch import Tensor, nn

from torch_subspace_qn import MeanSquare, SubspaceBFGS

F64 = torch.float64
ALPHA = 100 / 16
BETA = 100 / 16**2
GAMMA = 100 / 16**4
# The length of a window in time.
WINDOW = 0.1
# The network sees this many Fourier modes of x, which makes it periodic.
MODES = 6
# The spectral solution has this many points on the circle.
GRID = 512
# It is kept this many times in each window.
FRAMES = 25
# It takes this many steps from one of those times to the next.
SUBSTEPS = 40


class Window(nn.Module):
    """The solution in one window, in which time runs from 0 to 1."""

    def __init__(self) -> None:
        super().__init__()
        hidden = [layer for n in (2 * MODES + 1, 32, 32) for layer in (nn.Linear(n, 32), nn.Tanh())]
        self.layers = nn.Sequential(*hidden, nn.Linear(32, 1)).to(F64)

    def forward(self, x: Tensor, time: Tensor) -> Tensor:
        angles = x * torch.arange(1, MODES + 1)
        return self.layers(torch.cat([angles.cos(), angles.sin(), 2 * time - 1], 1))


def initial(x: Tensor) -> Tensor:
    return x.cos() * (1 + x.sin())


def on_circle(n: int) -> Tensor:
    return 2 * math.pi * torch.rand(n, 1, dtype=F64)


def in_window(n: int) -> tuple[Tensor, Tensor]:
    return on_circle(n), torch.rand(n, 1, dtype=F64)


def derivative(u: Tensor, x: Tensor) -> Tensor:
    return torch.autograd.grad(u.sum(), x, create_graph=True)[0]


def solve_window(net: Window, start: Callable[[Tensor], Tensor], seconds: float) -> None:
    def equation(x: Tensor, time: Tensor) -> Tensor:
        u = net(x.requires_grad_(), time.requires_grad_())
        u_x, u_t = torch.autograd.grad(u.sum(), (x, time), create_graph=True)
        u_xx = derivative(u_x, x)
        u_xxxx = derivative(derivative(u_xx, x), x)
        return u_t / WINDOW + ALPHA * u * u_x + BETA * u_xx + GAMMA * u_xxxx

    def at_start(x: Tensor) -> Tensor:
        return net(x, torch.zeros_like(x)) - start(x)

    loss = MeanSquare(equation, in_window) + MeanSquare(at_start, on_circle)
    SubspaceBFGS(net.parameters()).minimize(loss, max_time=seconds, balance=True, progress=True)


def end_of(net: Window) -> Callable[[Tensor], Tensor]:
    frozen = copy.deepcopy(net).requires_grad_(False)
    return lambda x: frozen(x, torch.ones_like(x))


def spectral(x: Tensor, frames: int) -> Tensor:
    """Take classical Runge-Kutta steps on the Fourier modes, with an integrating factor."""
    k = torch.arange(GRID // 2 + 1, dtype=F64)
    step = WINDOW / FRAMES / SUBSTEPS
    half = (step / 2 * (BETA * k**2 - GAMMA * k**4)).exp()

    def advection(modes: Tensor) -> Tensor:
        return -0.5j * step * ALPHA * k * torch.fft.rfft(torch.fft.irfft(modes) ** 2)

    modes = torch.fft.rfft(initial(x))
    kept = []
    for _ in range(frames):
        for _ in range(SUBSTEPS):
            a = advection(modes)
            b = advection(half * (modes + a / 2))
            c = advection(half * modes + b / 2)
            d = advection(half * (half * modes + c))
            modes = half * (half * (modes + a / 6) + (b + c) / 3) + d / 6
        kept.append(torch.fft.irfft(modes))
    return torch.stack(kept, 1)


def plot(x: Tensor, u: Tensor, truth: Tensor, path: str) -> None:
    t = WINDOW / FRAMES * torch.arange(1, u.shape[1] + 1)
    figure = Figure(figsize=(11, 3.3), layout="constrained")
    ours, theirs, error = figure.subplots(1, 3, sharex=True, sharey=True)
    colours = {"cmap": "RdBu_r", "vmin": -truth.abs().max(), "vmax": truth.abs().max()}
    ours.pcolormesh(t, x, u, **colours)
    figure.colorbar(theirs.pcolormesh(t, x, truth, **colours))
    figure.colorbar(error.pcolormesh(t, x, (u - truth).abs(), norm=LogNorm(1e-8, 1, clip=True)))
    ours.set(title="The networks", xlabel="t", ylabel="x")
    theirs.set(title="The spectral solution", xlabel="t")
    error.set(title="Error", xlabel="t")
    figure.savefig(path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--windows", type=int, default=4)
    parser.add_argument("--seconds", type=float, default=100, help="for each window")
    arguments = parser.parse_args()

    torch.manual_seed(0)
    x = 2 * math.pi / GRID * torch.arange(GRID, dtype=F64)
    grid = torch.cartesian_prod(x, torch.arange(1, FRAMES + 1, dtype=F64) / FRAMES)
    net = Window()
    start = initial
    pieces = []
    for _ in range(arguments.windows):
        solve_window(net, start, arguments.seconds)
        start = end_of(net)
        pieces.append(net(*grid.split(1, 1)).detach().view(GRID, FRAMES))

    u = torch.cat(pieces, 1)
    truth = spectral(x, u.shape[1])
    plot(x, u, truth, "kuramoto_sivashinsky.png")
    print(f"Saved kuramoto_sivashinsky.png, with error {(u - truth).norm() / truth.norm():.1e}")
