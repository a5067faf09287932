"""Networks of the sizes that people train. All derivatives are by ordinary autograd."""

import math
from collections.abc import Callable
from functools import cache
from itertools import pairwise

import torch
from sklearn import datasets
from torch import Tensor, nn
from torch.nn import functional

from .task import Task
from .workloads import cole_hopf, derivative, grid, relative_error, uniform

ADAM_STEPS = 200


def glorot_network(widths: list[int], seed: int, dtype: torch.dtype) -> nn.Sequential:
    """Tanh layers that start as DeepXDE's do. Seeds the points that are drawn next, too."""
    torch.manual_seed(seed)
    layers = []
    for inputs, outputs in pairwise(widths):
        layer = nn.Linear(inputs, outputs)
        nn.init.xavier_normal_(layer.weight)
        nn.init.zeros_(layer.bias)
        layers += [layer, nn.Tanh()]
    return nn.Sequential(*layers[:-1]).to(dtype)


def _after_adam(task: Task) -> Task:
    adam = torch.optim.Adam(task.parameters, 1e-3)
    for _ in range(ADAM_STEPS):
        adam.step(task.evaluate)
    return task


def _edge(count: int, low: list[float], high: list[float], dtype: torch.dtype) -> Tensor:
    """`count` points on each side of a rectangle."""
    x, y = (torch.linspace(a, b, count, dtype=dtype) for a, b in zip(low, high, strict=True))
    return torch.cat([torch.cartesian_prod(x, y[[0, -1]]), torch.cartesian_prod(x[[0, -1]], y)])


def _laplacian(slope: Tensor, points: Tensor) -> Tensor:
    return sum(derivative(slope[:, i], points)[:, i] for i in range(2))


def helmholtz(seed: int, dtype: torch.dtype) -> Task:
    """Δu + u = f on [−1, 1]², with u = sin πx sin 3πy."""
    net = glorot_network([2, 50, 50, 50, 1], seed, dtype)
    points, edge = uniform(1000, [-1, -1], [1, 1], dtype), _edge(50, [-1, -1], [1, 1], dtype)
    test = grid((-1, 1), (-1, 1), dtype)

    def truth(at: Tensor) -> Tensor:
        return (math.pi * at[:, 0]).sin() * (3 * math.pi * at[:, 1]).sin()

    def interior(u: Callable, at: Tensor) -> Tensor:
        at = at.detach().requires_grad_()
        value = u(at)[:, 0]
        return _laplacian(derivative(value, at), at) + value - (1 - 10 * math.pi**2) * truth(at)

    def residuals() -> list[Tensor]:
        return [interior(net, points), 10 * net(edge)[:, 0]]

    return Task.from_residuals(net, residuals, relative_error(net, test, lambda: truth(test)))


def _burgers_terms(net: nn.Module, points: Tensor, viscosity: Tensor | float) -> Tensor:
    u = net(points)[:, 0]
    u_x, u_t = derivative(u, points).unbind(1)
    return u_t + u * u_x - viscosity * derivative(u_x, points)[:, 0]


def deep_burgers(seed: int, dtype: torch.dtype) -> Task:
    """Raissi's eight layers of 20, with ν = 0.03/π."""
    net, nu = glorot_network([2, *[20] * 8, 1], seed, dtype), 0.03 / math.pi
    points = uniform(1500, [-1, 0], [1, 1], dtype).requires_grad_()
    edge = _edge(100, [-1, 0], [1, 1], dtype)
    known, test = edge[edge[:, 1] < 1], grid((-1, 1), (0, 1), dtype)
    values = -(math.pi * known[:, 0]).sin()
    return Task.from_residuals(
        net,
        lambda: [_burgers_terms(net, points, nu), net(known)[:, 0] - values],
        relative_error(net, test, lambda: cole_hopf(test.double(), nu)),
    )


def inverse_burgers(seed: int, dtype: torch.dtype) -> Task:
    """The viscosity, 0.1/π, from 1,000 values of u. The error is the viscosity's."""
    net, nu = glorot_network([2, 40, 40, 40, 1], seed, dtype), 0.1 / math.pi
    points = uniform(1000, [-1, 0], [1, 1], dtype)
    observed = cole_hopf(points.double(), nu).to(dtype)
    net.viscosity = nn.Parameter(torch.tensor(0.2, dtype=dtype))
    at = points.clone().requires_grad_()
    task = Task.from_residuals(
        net,
        lambda: [_burgers_terms(net, at, net.viscosity), net(points)[:, 0] - observed],
        lambda: abs(net.viscosity.item() / nu - 1),
    )
    return _after_adam(task)


def kovasznay(seed: int, dtype: torch.dtype) -> Task:
    """Navier-Stokes at Re = 20 for (u, v, p), on DeepXDE's four layers of 50."""
    net, nu = glorot_network([2, *[50] * 4, 3], seed, dtype), 1 / 20
    low, high = [-0.5, -0.5], [1.0, 1.5]
    points, edge = uniform(500, low, high, dtype).requires_grad_(), _edge(40, low, high, dtype)
    test, rate = grid((-0.5, 1), (-0.5, 1.5), dtype), 10 - math.sqrt(100 + 4 * math.pi**2)

    def truth(at: Tensor) -> Tensor:
        decay, angle = (rate * at[:, 0]).exp(), 2 * math.pi * at[:, 1]
        v = rate / (2 * math.pi) * decay * angle.sin()
        return torch.stack([1 - decay * angle.cos(), v, (1 - decay**2) / 2], 1)

    values = truth(edge)

    def residuals() -> list[Tensor]:
        flow = net(points)
        du, dv, dp = (derivative(field, points) for field in flow.unbind(1))
        momentum = [
            (flow[:, :2] * slope).sum(1) + dp[:, i] - nu * _laplacian(slope, points)
            for i, slope in enumerate((du, dv))
        ]
        return [*momentum, du[:, 0] + dv[:, 1], *(net(edge) - values).unbind(1)]

    error = relative_error(net, test, lambda: truth(test).flatten())
    return _after_adam(Task.from_residuals(net, residuals, error))


def schroedinger(seed: int, dtype: torch.dtype) -> Task:
    """ihₜ + hₓₓ/2 + |h|²h = 0 for a moving soliton, on Raissi's four layers of 100."""
    net = glorot_network([2, *[100] * 4, 2], seed, dtype)
    low, high = [-5.0, 0.0], [5.0, math.pi / 2]
    points, edge = uniform(500, low, high, dtype).requires_grad_(), _edge(50, low, high, dtype)
    known, test = edge[edge[:, 1] < 1.57], grid((-5, 5), (0, math.pi / 2), dtype)

    def truth(at: Tensor) -> Tensor:
        x, t = at.unbind(1)
        return torch.view_as_real(torch.polar(1.5 / (1.5 * (x - t)).cosh(), x + 0.625 * t))

    values = truth(known)

    def residuals() -> list[Tensor]:
        u, v = net(points).unbind(1)
        (u_x, u_t), (v_x, v_t) = (derivative(w, points).unbind(1) for w in (u, v))
        u_xx, v_xx = (derivative(w, points)[:, 0] for w in (u_x, v_x))
        square = u * u + v * v
        equations = [u_t + v_xx / 2 + square * v, v_t - u_xx / 2 - square * u]
        return [*equations, *(net(known) - values).unbind(1)]

    return Task.from_residuals(
        net, residuals, relative_error(net, test, lambda: truth(test).flatten())
    )


def convection(seed: int, dtype: torch.dtype) -> Task:
    """uₜ + 15uₓ = 0 from sin x, periodic, on PINNacle's five layers of 100."""
    net = glorot_network([2, *[100] * 5, 1], seed, dtype)
    points = uniform(700, [0, 0], [2 * math.pi, 1], dtype).requires_grad_()
    x, t = torch.linspace(0, 2 * math.pi, 100, dtype=dtype), torch.linspace(0, 1, 50, dtype=dtype)
    known = torch.cat([torch.cartesian_prod(x, t[:1]), torch.cartesian_prod(x[[0, -1]], t)])
    test = grid((0, 2 * math.pi), (0, 1), dtype)

    def residuals() -> list[Tensor]:
        u_x, u_t = derivative(net(points), points).unbind(1)
        start, left, right = net(known)[:, 0].split([100, 50, 50])
        return [u_t + 15 * u_x, start - x.sin(), left - right]

    error = relative_error(net, test, lambda: (test[:, 0] - 15 * test[:, 1]).sin())
    return _after_adam(Task.from_residuals(net, residuals, error))


def _fit(net: nn.Module, truth: Callable, inputs: int, count: int, dtype: torch.dtype) -> Task:
    points, test = (uniform(k, [-1] * inputs, [1] * inputs, dtype) for k in (count, 5000))
    target = truth(points)
    return Task.from_residuals(
        net, lambda: [net(points)[:, 0] - target], relative_error(net, test, lambda: truth(test))
    )


def wide_fit(seed: int, dtype: torch.dtype) -> Task:
    """sin 4x cos 3y on three layers of 256."""
    net = glorot_network([2, 256, 256, 256, 1], seed, dtype)
    return _fit(net, lambda at: (4 * at[:, 0]).sin() * (3 * at[:, 1]).cos(), 2, 700, dtype)


class _KanLayer(nn.Module):
    """A learned function on each edge: SiLU plus eight Gaussian bumps, as in FastKAN."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.base = nn.Linear(inputs, outputs)
        self.coefficients = nn.Parameter(0.1 * torch.randn(inputs, outputs, 8) / inputs**0.5)
        self.register_buffer("centres", torch.linspace(-2, 2, 8))

    def forward(self, x: Tensor) -> Tensor:
        bumps = (-(1.75 * (x[..., None] - self.centres)).square()).exp()
        return self.base(functional.silu(x)) + torch.einsum("bik,iok->bo", bumps, self.coefficients)


def kan(seed: int, dtype: torch.dtype) -> Task:
    """exp(sin πx + y²) cos 2z on a Kolmogorov-Arnold network of 3-18-18-1."""
    torch.manual_seed(seed)
    net = nn.Sequential(*(_KanLayer(a, b) for a, b in pairwise([3, 18, 18, 1]))).to(dtype)

    def truth(at: Tensor) -> Tensor:
        return ((math.pi * at[:, 0]).sin() + at[:, 1] ** 2).exp() * (2 * at[:, 2]).cos()

    return _fit(net, truth, 3, 2000, dtype)


class _Sine(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return (30 * x).sin()


@cache
def _photograph() -> Tensor:
    """scikit-learn's china.jpg (danielbuechele, CC BY 2.0), in grey at 48 × 48."""
    pixels = torch.tensor(datasets.load_sample_image("china.jpg")[:, :427].mean(2) / 127.5 - 1)
    return functional.adaptive_avg_pool2d(pixels[None], 48).flatten()


def photograph(seed: int, dtype: torch.dtype) -> Task:
    """A sine network that starts as Sitzmann et al.'s. The error is on the pixels that it fits."""
    net = glorot_network([2, 64, 64, 64, 1], seed, dtype)
    for index, layer in enumerate(net):
        if isinstance(layer, nn.Tanh):
            net[index] = _Sine()
        else:
            inputs = layer.in_features
            limit = math.sqrt(6 / inputs) / 30 if index else 1 / inputs
            nn.init.uniform_(layer.weight, -limit, limit)
            nn.init.uniform_(layer.bias, -(inputs**-0.5), inputs**-0.5)
    axis, grey = torch.linspace(-1, 1, 48, dtype=dtype), _photograph().to(dtype)
    pixels = torch.cartesian_prod(axis, axis)
    return Task.from_residuals(
        net, lambda: [net(pixels)[:, 0] - grey], relative_error(net, pixels, lambda: grey)
    )


NETWORKS = {
    build.__name__: build
    for build in (
        deep_burgers,
        inverse_burgers,
        kan,
        helmholtz,
        kovasznay,
        photograph,
        schroedinger,
        convection,
        wide_fit,
    )
}
