"""Find the diffusivity D and the growth rate k in uₜ = D uₓₓ + k u, from noisy readings of u."""

import argparse
import math

import torch
from torch import Tensor, nn

from torch_subspace_qn import MeanSquare, SubspaceBFGS

DIFFUSIVITY, RATE, NOISE = 0.05, 0.8, 1e-3
F64 = torch.float64

torch.manual_seed(0)
hidden = [layer for n in (2, 24) for layer in (nn.Linear(n, 24), nn.Tanh())]
model = nn.Sequential(*hidden, nn.Linear(24, 1)).to(F64)
log_diffusivity = nn.Parameter(torch.tensor(math.log(0.3), dtype=F64))
rate = nn.Parameter(torch.tensor(0.0, dtype=F64))


def draw(n: int) -> Tensor:
    """Return points (x, t) of the unit square."""
    return torch.rand(n, 2, dtype=F64)


def measure(points: Tensor) -> Tensor:
    """Return readings of a solution with two modes, whose decays tell D from k."""
    x, t = points.unbind(1)
    modes = (
        ((RATE - DIFFUSIVITY * w * w) * t).exp() * (w * x).sin() for w in (math.pi, 2 * math.pi)
    )
    return sum(modes) + NOISE * torch.randn_like(x)


def equation(points: Tensor) -> Tensor:
    u = model(points.requires_grad_())[:, 0]
    u_x, u_t = torch.autograd.grad(u.sum(), points, create_graph=True)[0].unbind(1)
    u_xx = torch.autograd.grad(u_x.sum(), points, create_graph=True)[0][:, 0]
    return u_t - log_diffusivity.exp() * u_xx - rate * u


def misfit(points: Tensor, readings: Tensor) -> Tensor:
    return model(points)[:, 0] - readings


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--iterations", type=int, default=400)
    sensors = draw(300)

    loss = MeanSquare(equation, draw) + MeanSquare(misfit, (sensors, measure(sensors)))
    optimizer = SubspaceBFGS([*model.parameters(), log_diffusivity, rate])
    result = optimizer.minimize(loss, parser.parse_args().iterations, progress=True)
    print(f"The loss is {result.loss:.2e}, of which the noise makes about {NOISE**2:.0e}.")
    print(
        f"Found the diffusivity {log_diffusivity.exp().item():.5f} and the rate {rate.item():.5f}."
    )
    print(f"The truth is {DIFFUSIVITY} and {RATE}.")
