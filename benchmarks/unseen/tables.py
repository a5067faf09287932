"""Large tables of data. The error is the mean square on other rows, against clean labels."""

import math

import torch
from sklearn import datasets
from torch import Tensor, nn
from torch.nn import functional

from ..networks import glorot_network
from .problem import Problem, Term


def _regression(
    net: nn.Module, train: tuple[Tensor, Tensor], test: tuple[Tensor, Tensor]
) -> Problem:
    term = Term(lambda x, y: net(x) - y, train)
    return Problem(net, [term], torch.no_grad()(lambda: term.losses(*test).mean().item()))


def six_variables(x: Tensor) -> Tensor:
    a, b, c, d, e, f = x.unbind(1)
    bump = (-2 * (d * d + e * e)).exp()
    return ((math.pi * a * b).sin() + (2 * c + f).cos() * bump + e * f / (2 + a))[:, None]


def surrogate(seed: int, noise: float = 0.0, width: int = 64) -> Problem:
    """200,000 rows of a function of six variables, and three hidden layers."""
    net = glorot_network([6, width, width, width, 1], seed, torch.float32)
    x, test = (2 * torch.rand(count, 6) - 1 for count in (200_000, 20_000))
    y = six_variables(x) + noise * torch.randn(len(x), 1)
    return _regression(net, (x, y), (test, six_variables(test)))


def noisy_surrogate(seed: int) -> Problem:
    return surrogate(seed, noise=0.05)


def wide_surrogate(seed: int) -> Problem:
    return surrogate(seed, width=128)


def photograph(seed: int) -> Problem:
    """All but 20,000 of the 273,280 pixels of scikit-learn's china.jpg, from Fourier features."""
    net = glorot_network([64, 64, 64, 64, 3], seed, torch.float32)
    image = torch.tensor(datasets.load_sample_image("china.jpg").copy()) / 255
    pixels = torch.cartesian_prod(*(torch.linspace(0, 1, side) for side in image.shape[:2]))
    angles, order = pixels @ (40 * torch.randn(2, 32)), torch.randperm(len(pixels))
    x, y = torch.cat([angles.sin(), angles.cos()], 1)[order], image.view(-1, 3)[order]
    return _regression(net, (x[20_000:], y[20_000:]), (x[:20_000], y[:20_000]))


class _CrossEntropy(Term):
    """Its `residuals` are the losses themselves."""

    def losses(self, *batch: Tensor) -> Tensor:
        return self.residuals(*batch)


def logistic(seed: int, rows: int = 1_000_000) -> Problem:
    """50 correlated features, whose scales span a factor of 30. The error is the training loss."""
    torch.manual_seed(seed)
    mixing = torch.linalg.qr(torch.randn(50, 50)).Q * torch.logspace(0, -1.5, 50)
    x = torch.randn(rows, 50) @ mixing.T
    y = torch.bernoulli((x @ torch.randn(50, 1)).sigmoid())
    net = nn.Linear(50, 1)

    def losses(x: Tensor, y: Tensor) -> Tensor:
        return functional.binary_cross_entropy_with_logits(net(x), y, reduction="none")

    error = torch.no_grad()(lambda: losses(x, y).double().mean().item())
    return Problem(net, [_CrossEntropy(losses, (x, y))], error)
