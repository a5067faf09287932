"""Problems for the tests of SampleMean."""

import torch
from torch import nn

from torch_subspace_qn import SampleMean, SubspaceBFGS

from ..problems import F64, flat


class Linear:
    """Noisy least squares, whose exact solution is known."""

    def __init__(self, rows=30_000, dtype=F64, **options):
        torch.manual_seed(3)
        self.x = torch.randn(rows, 5, dtype=dtype) * torch.logspace(0, -1, 5)
        self.y = self.x.sum(1) + torch.randn(rows, dtype=dtype) / 10
        self.w, self.lengths = torch.zeros(5, dtype=dtype, requires_grad=True), []
        self.optimizer = SubspaceBFGS([self.w], **options)
        self.loss = SampleMean(self.losses, (self.x, self.y))

    def losses(self, x, y):
        self.lengths.append(len(x))
        return (x @ self.w - y).square()

    def solution(self, ridge=0.0):
        gram = self.x.T @ self.x / len(self.x) + ridge * torch.eye(5, dtype=self.x.dtype)
        return torch.linalg.solve(gram, self.x.T @ self.y / len(self.x))


class Network:
    """A function of six variables on 40,000 rows, which is streamed."""

    def __init__(self, seed=0, dropout=0.0, **options):
        torch.manual_seed(seed)
        layers = nn.Linear(6, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Dropout(dropout)
        self.net = nn.Sequential(*layers, nn.Linear(32, 1))
        self.data, self.test = self.draw(40_000), self.draw(5000)
        self.optimizer = SubspaceBFGS(self.net.parameters(), **options)
        self.loss = SampleMean(self.losses, self.data)

    @staticmethod
    def draw(count):
        x = 2 * torch.rand(count, 6) - 1
        return x, (2 * x[:, :3] * x[:, 3:]).sin().sum(1, keepdim=True)

    def losses(self, x, y):
        return (self.net(x) - y).square()

    def start_streaming(self, loss=None):
        for _ in range(40):
            self.optimizer.minimize(loss or self.loss, 25)
            if self.schedule.steps:
                return
        raise AssertionError("The first sample was never overfitted")

    def error(self):
        return self.losses(*self.test).mean().item()

    @property
    def point(self):
        return flat(self.net.parameters())

    @property
    def schedule(self):
        return self.optimizer._session.state.sampling.schedule
