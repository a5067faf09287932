"""Race torch.optim.LBFGS, SubspaceBFGS and MeanSquare on Kovasznay flow, with four layers of 50."""

import argparse
import math
import sys
import time
from itertools import pairwise

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from tqdm import tqdm

from torch_subspace_qn import MeanSquare, SubspaceBFGS

VISCOSITY = 1 / 20
LOW, HIGH = torch.tensor([[-0.5, -0.5], [1.0, 1.5]], dtype=torch.float64)


def exact(points: Tensor) -> Tensor:
    """Kovasznay's velocity (u, v) and pressure p."""
    rate = 0.5 / VISCOSITY - math.sqrt(0.25 / VISCOSITY**2 + 4 * math.pi**2)
    decay, angle = (rate * points[:, 0]).exp(), 2 * math.pi * points[:, 1]
    v = rate / (2 * math.pi) * decay * angle.sin()
    return torch.stack([1 - decay * angle.cos(), v, (1 - decay**2) / 2], 1)


def navier_stokes(model: nn.Module, points: Tensor) -> Tensor:
    """Return the residuals of the three steady equations at each point."""
    points.requires_grad_()

    def gradient(field: Tensor) -> Tensor:
        return torch.autograd.grad(field.sum(), points, create_graph=True)[0]

    flow = model(points)
    du, dv, dp = map(gradient, flow.unbind(1))
    residuals = [du[:, 0] + dv[:, 1]]
    for axis, slope in enumerate((du, dv)):
        laplacian = gradient(slope[:, 0])[:, 0] + gradient(slope[:, 1])[:, 1]
        residuals.append((flow[:, :2] * slope).sum(1) + dp[:, axis] - VISCOSITY * laplacian)
    return torch.stack(residuals, 1)


def megabytes(state: object) -> float:
    if isinstance(state, dict | list | tuple):
        return sum(map(megabytes, state.values() if isinstance(state, dict) else state))
    return state.nbytes / 1e6 if isinstance(state, Tensor) else 0.0


def draw_inside(count: int) -> Tensor:
    return LOW + (HIGH - LOW) * torch.rand(count, 2)


def draw_edge(count: int) -> Tensor:
    shares = torch.rand(count, 2)
    shares[torch.arange(count), torch.randint(2, (count,))] = torch.rand(count).round()
    return LOW + (HIGH - LOW) * shares


class Race:
    """A fresh network, and its error over time. Measuring the error is not timed."""

    def __init__(self) -> None:
        torch.manual_seed(0)
        layers = [nn.Linear(a, b) for a, b in pairwise([2, 50, 50, 50, 50, 3])]
        for layer in layers:
            nn.init.xavier_normal_(layer.weight)
            nn.init.zeros_(layer.bias)
        self.model = nn.Sequential(*[part for layer in layers for part in (layer, nn.Tanh())][:-1])
        self.model.double()
        self.grid = LOW + (HIGH - LOW) * torch.cartesian_prod(*[torch.linspace(0, 1, 50)] * 2)
        self.seconds, self.errors = [], []
        self.restart()

    def restart(self) -> None:
        self.start = time.perf_counter()

    @torch.no_grad()
    def record(self, force: bool = False) -> None:
        now = time.perf_counter()
        if force or not self.seconds or now - self.start > self.seconds[-1] + 0.25:
            truth = exact(self.grid)
            self.errors.append(float((self.model(self.grid) - truth).norm() / truth.norm()))
            self.seconds.append(now - self.start)
            self.start += time.perf_counter() - now

    def finish(self, optimizer: torch.optim.Optimizer, loss: float, evaluations: object) -> None:
        self.record(force=True)
        self.line = f"{loss:9.1e}{self.errors[-1]:9.1e}{evaluations:>13}{self.seconds[-1]:9.1f}"
        self.line += f"{megabytes(optimizer.state_dict()):11.1f}"


def with_a_closure(kind: type, name: str, **options) -> Race:
    """Train on fixed points, by the same script for either optimizer."""
    race, losses = Race(), []
    model, inside, edge = race.model, draw_inside(1000), draw_edge(200)
    optimizer = kind(model.parameters(), **options)

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = navier_stokes(model, inside).square().mean()
        loss = loss + nn.functional.mse_loss(model(edge), exact(edge))
        loss.backward()
        losses.append(loss.item())
        if losses[-1] == min(losses):
            race.record()
        bar.update()
        return loss

    pause = 0.1 if sys.stderr.isatty() else 60  # in a log, each update is a line
    pace = {"mininterval": pause, "maxinterval": pause}
    with tqdm(total=options["max_eval"], desc=name, unit="eval", **pace) as bar:
        race.restart()
        optimizer.step(closure)
    race.finish(optimizer, min(losses), len(losses))
    return race


def with_residuals(seconds: float) -> Race:
    """Hand the optimizer the residuals, and let it choose the points."""
    race = Race()
    model = race.model
    loss = MeanSquare(lambda points: navier_stokes(model, points), draw_inside)
    loss += MeanSquare(lambda points: model(points) - exact(points), draw_edge)
    optimizer = SubspaceBFGS(model.parameters(), callback=lambda _: race.record())
    race.restart()
    result = optimizer.minimize(loss, max_time=seconds, progress=True)
    race.finish(optimizer, result.loss, "–")
    return race


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--evaluations", type=int, default=450, help="of each closure")
    parser.add_argument("--output", default="demo.png", help="the plot")
    arguments = parser.parse_args()
    budget = {"max_iter": arguments.evaluations, "max_eval": arguments.evaluations}
    # torch's defaults have no line search, and tolerances that would stop it early.
    at_its_best = {"line_search_fn": "strong_wolfe", "tolerance_grad": 0, "tolerance_change": 0}
    theirs = with_a_closure(torch.optim.LBFGS, "torch.optim.LBFGS", **budget, **at_its_best)
    ours = with_a_closure(SubspaceBFGS, "SubspaceBFGS", **budget)
    races = {
        "torch.optim.LBFGS": theirs,
        "SubspaceBFGS": ours,
        "with MeanSquare": with_residuals(ours.seconds[-1]),
    }

    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.add_subplot(xlabel="seconds", ylabel="relative error", yscale="log")
    axes.set_title("Kovasznay flow, 7,953 parameters, float64")
    print(f"\n{'':18}{'loss':>9}{'error':>9}{'evaluations':>13}{'seconds':>9}{'state, MB':>11}")
    for (name, race), colour in zip(races.items(), ("C1", "C0", "C2"), strict=True):
        axes.plot(race.seconds, race.errors, colour, label=name)
        print(f"{name:18}{race.line}")
    axes.grid(alpha=0.25)
    axes.legend()
    figure.savefig(arguments.output, dpi=100)
    print(f"The error is relative, against the exact flow. Saved {arguments.output}")


if __name__ == "__main__":
    main()
