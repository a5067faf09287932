"""Fit a decay curve to every pixel of an image series, as in MRI's T2 mapping."""

import argparse

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torch_subspace_qn import minimize_batch, uncertainty_batch

ECHO_TIMES = torch.arange(10.0, 170.0, 10.0)  # ms


def signal(parameters: Tensor) -> Tensor:
    amplitude, t2 = parameters[:, :1], parameters[:, 1:]
    return amplitude * (-ECHO_TIMES / t2).exp()


def misfit(parameters: Tensor, measured: Tensor) -> Tensor:
    """One loss for each pixel."""
    return (signal(parameters) - measured).square().sum(1)


def phantom(side: int) -> Tensor:
    """Each pixel's amplitude and T2: three discs on a graded ground."""
    x, y = torch.cartesian_prod(*[torch.linspace(-1, 1, side)] * 2).T
    truth = torch.stack([600 + 150 * x, 70 + 15 * y], 1)
    for centre_x, centre_y, *values in (
        (-0.4, -0.4, 1000, 40),
        (-0.3, 0.45, 400, 110),
        (0.45, 0, 900, 150),
    ):
        truth[(x - centre_x) ** 2 + (y - centre_y) ** 2 < 0.1] = torch.tensor(values).float()
    return truth


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=128)
    parser.add_argument("--output", default="decay_maps.png")
    arguments = parser.parse_args()
    torch.manual_seed(0)
    truth = phantom(arguments.side)
    measured = signal(truth) + 10 * torch.randn(len(truth), len(ECHO_TIMES))

    start = torch.stack([measured[:, 0], torch.full_like(measured[:, 0], 80)], 1)
    bounds = torch.tensor([0.0, 5.0]), torch.tensor([5000.0, 500.0])
    result = minimize_batch(misfit, start, args=(measured,), bounds=bounds, progress=True)
    print(result)
    errors = uncertainty_batch(misfit, result.x, (measured,), bounds, residuals=len(ECHO_TIMES))
    print(errors)
    covered = ((result.x - truth).abs() <= errors.standard_errors)[errors.valid]
    print(f"within one standard error {covered.float().mean():.3f}")
    print(f"median error {(result.x / truth - 1).abs().median():.2e}")

    figure = Figure(figsize=(10, 5.8), layout="constrained")
    maps = {
        "amplitude": result.x[:, 0],
        "T2, ms": result.x[:, 1],
        "evaluations": result.n_evals,
        "amplitude, standard error": errors.standard_errors[:, 0],
        "T2, standard error in ms": errors.standard_errors[:, 1],
        "their correlation": errors.correlation[:, 0, 1],
    }
    for axes, (title, values) in zip(figure.subplots(2, 3).flat, maps.items(), strict=True):
        figure.colorbar(axes.imshow(values.view(arguments.side, -1)))
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(arguments.output, dpi=100)
    print(f"Saved {arguments.output}")


if __name__ == "__main__":
    main()
