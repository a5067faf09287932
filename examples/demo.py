"""Race SubspaceBFGS against torch.optim.LBFGS on Kovasznay flow, with four layers of 50."""

import argparse
import math
import sys
import time
from itertools import accumulate, pairwise

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from tqdm import tqdm

from torch_subspace_qn import SubspaceBFGS

VISCOSITY = 1 / 20
LOW, HIGH = torch.tensor([-0.5, -0.5]), torch.tensor([1.0, 1.5])


def exact(points: Tensor) -> Tensor:
    """Kovasznay's velocity (u, v) and pressure p."""
    rate = 0.5 / VISCOSITY - math.sqrt(0.25 / VISCOSITY**2 + 4 * math.pi**2)
    decay, angle = (rate * points[:, 0]).exp(), 2 * math.pi * points[:, 1]
    v = rate / (2 * math.pi) * decay * angle.sin()
    return torch.stack([1 - decay * angle.cos(), v, (1 - decay**2) / 2], 1)


def navier_stokes(model: nn.Module, points: Tensor) -> Tensor:
    """The mean square residual of the steady equations."""

    def gradient(field: Tensor) -> Tensor:
        return torch.autograd.grad(field.sum(), points, create_graph=True)[0]

    flow = model(points)
    du, dv, dp = map(gradient, flow.unbind(1))
    residuals = [du[:, 0] + dv[:, 1]]
    for axis, slope in enumerate((du, dv)):
        laplacian = gradient(slope[:, 0])[:, 0] + gradient(slope[:, 1])[:, 1]
        residuals.append((flow[:, :2] * slope).sum(1) + dp[:, axis] - VISCOSITY * laplacian)
    return torch.stack(residuals).square().mean()


def megabytes(state: object) -> float:
    if isinstance(state, dict | list | tuple):
        return sum(map(megabytes, state.values() if isinstance(state, dict) else state))
    return state.nbytes / 1e6 if isinstance(state, Tensor) else 0.0


def train(kind: type, name: str, **options) -> tuple[list[float], list[float], str]:
    """The time and loss of every evaluation, and a line of results."""
    torch.manual_seed(0)
    layers = [nn.Linear(a, b) for a, b in pairwise([2, 50, 50, 50, 50, 3])]
    for layer in layers:
        nn.init.xavier_normal_(layer.weight)
        nn.init.zeros_(layer.bias)
    model = nn.Sequential(*[part for layer in layers for part in (layer, nn.Tanh())][:-1])
    inside = (LOW + (HIGH - LOW) * torch.rand(1000, 2)).requires_grad_()
    x, y = (torch.linspace(low, high, 50) for low, high in zip(LOW, HIGH, strict=True))
    edge = torch.cat([torch.cartesian_prod(x, y[[0, -1]]), torch.cartesian_prod(x[[0, -1]], y)])

    optimizer = kind(model.parameters(), **options)
    seconds, losses, start = [], [], time.perf_counter()

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = navier_stokes(model, inside) + nn.functional.mse_loss(model(edge), exact(edge))
        loss.backward()
        seconds.append(time.perf_counter() - start)
        losses.append(loss.item())
        bar.update()
        return loss

    pause = 0.1 if sys.stderr.isatty() else 60  # in a log, each update is a line
    pace = {"mininterval": pause, "maxinterval": pause}
    with tqdm(total=options["max_eval"], desc=name, unit="eval", **pace) as bar:
        optimizer.step(closure)
    grid = torch.cartesian_prod(x, y)
    error = (model(grid) - exact(grid)).norm() / exact(grid).norm()
    line = f"{name:18}{min(losses):9.1e}{error:9.1e}{len(losses):13}{seconds[-1]:9.1f}"
    return seconds, losses, f"{line}{megabytes(optimizer.state_dict()):11.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--evaluations", type=int, default=1000)
    parser.add_argument("--output", default="demo.png", help="the plot")
    arguments = parser.parse_args()
    budget = {"max_iter": arguments.evaluations, "max_eval": arguments.evaluations}
    # torch's defaults have no line search, and tolerances that would stop it early.
    at_its_best = {"line_search_fn": "strong_wolfe", "tolerance_grad": 0, "tolerance_change": 0}
    runs = {
        "torch.optim.LBFGS": train(torch.optim.LBFGS, "torch.optim.LBFGS", **budget, **at_its_best),
        "SubspaceBFGS": train(SubspaceBFGS, "SubspaceBFGS", **budget),
    }

    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.add_subplot(xlabel="seconds", ylabel="loss", yscale="log")
    axes.set_title("Kovasznay flow, 7,953 parameters")
    print(f"\n{'':18}{'loss':>9}{'error':>9}{'evaluations':>13}{'seconds':>9}{'state, MB':>11}")
    for (name, (seconds, losses, line)), colour in zip(runs.items(), ("C1", "C0"), strict=True):
        axes.plot(seconds, list(accumulate(losses, min)), colour, label=name)
        print(line)
    axes.grid(alpha=0.25)
    axes.legend()
    figure.savefig(arguments.output, dpi=100)
    print(f"The error is relative, against the exact flow. Saved {arguments.output}")


if __name__ == "__main__":
    main()
