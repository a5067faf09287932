"""Burgers' equation uₜ + u uₓ = ν uₓₓ in Lightning: Adam first, then SubspaceBFGS."""

import argparse
import math

import lightning
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.utils.data import DataLoader

from torch_subspace_qn.lightning import SubspaceHandover, SubspaceMonitor

NU = 0.02 / math.pi


def derivative(u: Tensor, points: Tensor) -> Tensor:
    return torch.autograd.grad(u.sum(), points, create_graph=True)[0]


class Burgers(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        hidden = [layer for n in (2, 20, 20) for layer in (nn.Linear(n, 20), nn.Tanh())]
        self.net = nn.Sequential(*hidden, nn.Linear(20, 1))

    def forward(self, points: Tensor) -> Tensor:
        """This form meets u(x, 0) = −sin πx and u(±1, t) = 0 exactly."""
        x, t = points.unbind(1)
        return t * (1 - x * x) * self.net(points)[:, 0] - torch.sin(math.pi * x)

    def train_dataloader(self) -> DataLoader:
        # Points are drawn here, between steps. training_step runs many times in one step.
        points = torch.rand(3000, 2)
        points[:, 0] = 2 * points[:, 0] - 1
        points[:1000, 0] *= 0.15  # more where the shock forms
        return DataLoader([points], batch_size=None)

    def training_step(self, points: Tensor) -> Tensor:
        u = self(points.requires_grad_())
        u_x, u_t = derivative(u, points).unbind(1)
        return (u_t + u * u_x - NU * derivative(u_x, points)[:, 0]).square().mean()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=3e-3)


@torch.no_grad()
def plot(model: Burgers, path: str) -> None:
    x, t = torch.linspace(-1, 1, 401), torch.linspace(0, 1, 101)
    u = model(torch.cartesian_prod(x, t)).view(401, 101)
    figure = Figure(figsize=(9, 3.3), layout="constrained")
    field, slices = figure.subplots(1, 2)
    figure.colorbar(field.pcolormesh(t, x, u, cmap="RdBu_r"), label="u")
    field.set(xlabel="t", ylabel="x")
    for index in (0, 25, 50, 100):
        slices.plot(x, u[:, index], label=f"t = {t[index]:.2f}")
    slices.set(xlabel="x", ylabel="u")
    slices.legend()
    figure.savefig(path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--adam-epochs", type=int, default=300)
    parser.add_argument("--subspace-epochs", type=int, default=40)
    arguments = parser.parse_args()

    lightning.seed_everything(0)
    model = Burgers()
    trainer = lightning.Trainer(
        max_epochs=arguments.adam_epochs + arguments.subspace_epochs,
        # The points change, so converging on one set is no reason to stop.
        callbacks=[
            SubspaceHandover(arguments.adam_epochs, max_iter=50),
            SubspaceMonitor(stop=False),
        ],
        reload_dataloaders_every_n_epochs=10,
        devices=1,
        logger=False,
        enable_checkpointing=False,
    )
    trainer.fit(model)
    plot(model.cpu(), "burgers.png")
    print(f"Saved burgers.png, with loss {trainer.callback_metrics['subspace_loss']:.2e}")
