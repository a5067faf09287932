"""Families of independent problems, in float64."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

F64 = torch.float64
TIMES = torch.linspace(0, 4, 32, dtype=F64)


@dataclass
class Family:
    fun: Callable[..., Tensor]
    x0: Tensor
    args: tuple[Tensor, ...] = ()
    bounds: tuple[Tensor, Tensor] | None = None
    """The same for every problem."""

    def part(self, rows: slice) -> "Family":
        return replace(self, x0=self.x0[rows], args=tuple(arg[rows] for arg in self.args))


def _curve_fits(
    curve: Callable, count: int, seed: int, truths: list, start: list, box: list
) -> Family:
    """True parameters are uniform between two rows, and the noise is 0.02."""
    torch.manual_seed(seed)
    (low, high), (lower, upper) = torch.tensor(truths, dtype=F64), torch.tensor(box, dtype=F64)
    data = curve(*(low + (high - low) * torch.rand(count, len(low), dtype=F64)).T[..., None])
    return Family(
        lambda x, y: (curve(*x.T[..., None]) - y).square().sum(1),
        torch.tensor(start, dtype=F64).repeat(count, 1),
        (data + 0.02 * torch.randn_like(data),),
        (lower, upper),
    )


def decay(count: int, seed: int = 0) -> Family:
    """a·exp(−bt) + c. A fifth of the offsets end on their bound."""
    truths, box = [[0.5, 0.3, -0.05], [2, 3, 0.2]], [[0, 0.01, 0], [5, 10, 1]]
    return _curve_fits(
        lambda a, b, c: a * (-b * TIMES).exp() + c, count, seed, truths, [1, 1, 0.1], box
    )


def peak(count: int, seed: int = 0) -> Family:
    """A Gaussian peak on a parabola."""

    def curve(height, centre, width, a, b, c):
        bump = height * (-((TIMES - centre) / width).square() / 2).exp()
        return bump + a + b * (TIMES - 2) + c * (TIMES - 2) ** 2

    truths = [[0.7, 1.6, 0.2, 0, -0.1, -0.01], [2, 2.4, 0.5, 0.3, 0.1, 0.04]]
    box = [[0, 0.5, 0.1, 0, -1, 0], [5, 3.5, 1.5, 1, 1, 1]]
    return _curve_fits(curve, count, seed, truths, [1, 2, 0.4, 0.1, 0, 0], box)


def rosenbrock(count: int, seed: int = 0) -> Family:
    torch.manual_seed(seed)
    return Family(
        lambda x: (100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2).sum(1),
        4 * torch.rand(count, 20, dtype=F64) - 2,
    )


def clusters(count: int, seed: int = 0) -> Family:
    """Lennard-Jones clusters of 5 to 19 atoms, from a shaken face-centred cubic lattice."""
    torch.manual_seed(seed)
    sites = torch.cartesian_prod(*[torch.arange(-1, 2, dtype=F64)] * 3)
    sites = sites[sites.sum(1) % 2 == 0]
    sites = torch.cat(
        [sites[sites.norm(dim=1).argsort(stable=True)], 2 * torch.eye(3), -2 * torch.eye(3)]
    )
    atoms = torch.randint(5, 20, (count,))
    first, second = torch.triu_indices(19, 19, 1)

    def energy(x: Tensor, atoms: Tensor) -> Tensor:
        x, present = x.view(len(x), 19, 3), second < atoms[:, None]
        inverse = torch.where(present, (x[:, first] - x[:, second]).square().sum(2), 1) ** -3
        return (4 * inverse * (inverse - 1)).sum(1)

    start = 1.12 / math.sqrt(2) * sites + 0.05 * torch.randn(count, 19, 3, dtype=F64)
    return Family(energy, start.flatten(1), (atoms,))
