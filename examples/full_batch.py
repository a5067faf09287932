"""Fit a curve with a small network, in a plain full-batch loop."""

import torch
from torch import nn

from torch_subspace_qn import SubspaceBFGS

torch.manual_seed(0)
x = torch.linspace(-1, 1, 200)[:, None]
y = torch.sin(6 * x) * torch.exp(-x)
model = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 1))
optimizer = SubspaceBFGS(model.parameters(), max_iter=100)


def closure() -> torch.Tensor:
    optimizer.zero_grad()
    loss = nn.functional.mse_loss(model(x), y)
    loss.backward()
    return loss


for step in range(8):
    optimizer.step(closure)
    print(f"step {step}: loss {optimizer.result.loss:.2e}")
    if optimizer.result.converged:
        break
print(optimizer.result.message)
