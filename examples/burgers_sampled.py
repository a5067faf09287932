"""Burgers' equation uₜ + u uₓ = (0.01/π) uₓₓ, on points that the optimizer chooses."""

import argparse
import math

import torch
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from torch import Tensor, nn

from torch_subspace_qn import Progress, SampleMean, SubspaceBFGS

NU = 0.01 / math.pi

torch.manual_seed(0)
hidden = [layer for n in (2, 40, 40) for layer in (nn.Linear(n, 40), nn.Tanh())]
model = nn.Sequential(*hidden, nn.Linear(40, 1))
for layer in model[::2]:
    nn.init.xavier_normal_(layer.weight)
    nn.init.zeros_(layer.bias)
evaluated: list[Tensor] = []
fitted: list[Tensor] = []


def draw_interior(n: int) -> Tensor:
    return torch.stack([2 * torch.rand(n) - 1, torch.rand(n)], 1)


def draw_edge(n: int) -> Tensor:
    """Half at t = 0, and half at x = ±1."""
    x, t = draw_interior(n).unbind(1)
    at_start = torch.rand(n) < 0.5
    return torch.stack([torch.where(at_start, x, x.sign()), torch.where(at_start, 0, t)], 1)


def residual_squared(points: Tensor) -> Tensor:
    evaluated.append(points.detach())  # only for the picture
    u = model(points.requires_grad_())[:, 0]
    u_x, u_t = torch.autograd.grad(u.sum(), points, create_graph=True)[0].unbind(1)
    u_xx = torch.autograd.grad(u_x.sum(), points, create_graph=True)[0][:, 0]
    return (u_t + u * u_x - NU * u_xx).square()


def edge_error(points: Tensor) -> Tensor:
    return (model(points)[:, 0] + torch.sin(math.pi * points[:, 0])).square()


def note_points(now: Progress) -> None:
    """An iteration ends with an evaluation, whose chunks are the latest that make up one sample."""
    fitted.clear()
    while evaluated and sum(map(len, fitted + evaluated[-1:])) <= now.sample_sizes[0]:
        fitted.append(evaluated.pop())
    evaluated.clear()


def exact(x: Tensor, t: float) -> Tensor:
    """By the Cole-Hopf transformation."""
    z = torch.linspace(-12, 12, 1201, dtype=torch.float64)
    angle = math.pi * (x[:, None] - math.sqrt(4 * NU * t) * z)
    kernel = (-z * z - angle.cos() / (2 * math.pi * NU)).softmax(1)
    return -(kernel * angle.sin()).sum(1)


@torch.no_grad()
def plot(path: str) -> float:
    """Returns the relative error."""
    x, t = torch.linspace(-1, 1, 401), torch.linspace(0, 1, 101)
    u = model(torch.cartesian_prod(x, t)).view(401, 101)
    truth = torch.stack([exact(x, time) for time in t.tolist()], 1)
    figure = Figure(figsize=(11, 3.3), layout="constrained")
    solution, error, points = figure.subplots(1, 3, sharex=True, sharey=True)
    figure.colorbar(solution.pcolormesh(t, x, u, cmap="RdBu_r"))
    figure.colorbar(error.pcolormesh(t, x, (u - truth).abs(), norm=LogNorm(1e-6, 1e-1, clip=True)))
    points.scatter(*torch.cat(fitted).flip(1).T, s=1.5, color="black", linewidths=0)
    solution.set(title="Solution", xlabel="t", ylabel="x", xlim=(0, 1), ylim=(-1, 1))
    error.set(title="Error", xlabel="t")
    points.set(title="The last sample", xlabel="t")
    figure.savefig(path)
    return float((u - truth).norm() / truth.norm())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60)
    seconds = parser.parse_args().seconds

    loss = SampleMean(residual_squared, draw_interior) + SampleMean(edge_error, draw_edge)
    optimizer = SubspaceBFGS(model.parameters(), callback=note_points)
    result = optimizer.minimize(loss, max_time=seconds, progress=True)
    error = plot("burgers_sampled.png")
    print(f"Samples of {result.sample_sizes}, with a loss on fresh points of {result.loss:.1e}")
    print(f"Saved burgers_sampled.png, with error {error:.1e}")
