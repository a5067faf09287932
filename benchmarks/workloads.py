"""Training problems. Each builder takes a seed and a dtype, and needs no download."""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np
import torch
from scipy.integrate import solve_ivp
from sklearn import datasets
from torch import Tensor, nn
from torch.nn import functional

from .task import Task


def tanh_network(widths: list[int], seed: int, dtype: torch.dtype) -> nn.Sequential:
    """Seeds torch too, so that the points drawn next follow from the seed."""
    torch.manual_seed(seed)
    layers = [layer for a, b in pairwise(widths) for layer in (nn.Linear(a, b), nn.Tanh())]
    return nn.Sequential(*layers[:-1]).to(dtype)


def derivative(u: Tensor, points: Tensor) -> Tensor:
    return torch.autograd.grad(u.sum(), points, create_graph=True)[0]


def uniform(count: int, low: list[float], high: list[float], dtype: torch.dtype) -> Tensor:
    start, end = torch.tensor(low), torch.tensor(high)
    return (start + (end - start) * torch.rand(count, len(low))).to(dtype)


def relative_error(model: Callable, points: Tensor, truth: Callable[[], Tensor]) -> Callable:
    @torch.no_grad()
    def error() -> float:
        exact = truth()
        return float((model(points).flatten() - exact).norm() / exact.norm())

    return error


def grid(first: tuple[float, float], second: tuple[float, float], dtype: torch.dtype) -> Tensor:
    axes = torch.linspace(*first, 129, dtype=dtype), torch.linspace(*second, 41, dtype=dtype)
    return torch.cartesian_prod(*axes)


def function_fit(seed: int, dtype: torch.dtype) -> Task:
    """sin 4x cos 3y on [−1, 1]²."""
    net = tanh_network([2, 24, 24, 1], seed, dtype)
    points, test = uniform(500, [-1, -1], [1, 1], dtype), grid((-1, 1), (-1, 1), dtype)

    def truth(at: Tensor) -> Tensor:
        return (4 * at[:, 0]).sin() * (3 * at[:, 1]).cos()

    target = truth(points)
    return Task.from_loss(
        net.parameters(),
        lambda: functional.mse_loss(net(points)[:, 0], target),
        error=relative_error(net, test, lambda: truth(test)),
    )


def poisson(seed: int, dtype: torch.dtype) -> Task:
    """−Δu = 2π² sin πx sin πy on the unit square, with u = 0 on its edge."""
    net = tanh_network([2, 20, 20, 20, 1], seed, dtype)
    points = uniform(400, [0, 0], [1, 1], dtype).requires_grad_()
    along, side = torch.linspace(0, 1, 25, dtype=dtype), torch.tensor([0, 1], dtype=dtype)
    edge = torch.cat([torch.cartesian_prod(along, side), torch.cartesian_prod(side, along)])
    test = grid((0, 1), (0, 1), dtype)

    def truth(at: Tensor) -> Tensor:
        return (math.pi * at).sin().prod(1)

    source = 2 * math.pi**2 * truth(points.detach())

    def residuals() -> list[Tensor]:
        slope = derivative(net(points), points)
        laplacian = sum(derivative(slope[:, i], points)[:, i] for i in range(2))
        return [laplacian + source, net(edge)[:, 0]]

    return Task.from_residuals(net, residuals, relative_error(net, test, lambda: truth(test)))


def _evolution(
    seed: int, dtype: torch.dtype, count: int, initial: Callable, rate: Callable, truth: Callable
) -> Task:
    """uₜ = rate(u, uₓ, uₓₓ) on [−1, 1] × [0, 1], with the ends held at their initial values."""
    net = tanh_network([2, 20, 20, 20, 1], seed, dtype)
    points = uniform(count, [-1, 0], [1, 1], dtype).requires_grad_()
    x, t = torch.linspace(-1, 1, 100, dtype=dtype), torch.linspace(0, 1, 25, dtype=dtype)
    known = torch.cat([torch.cartesian_prod(x, t[:1]), torch.cartesian_prod(x[[0, -1]], t)])
    values, test = initial(known[:, 0]), grid((-1, 1), (0, 1), dtype)

    def loss() -> Tensor:
        u = net(points)[:, 0]
        u_x, u_t = derivative(u, points).unbind(1)
        residual = u_t - rate(u, u_x, derivative(u_x, points)[:, 0])
        return residual.square().mean() + functional.mse_loss(net(known)[:, 0], values)

    error = relative_error(net, test, lambda: truth(test.double()))
    return Task.from_loss(net.parameters(), loss, error=error)


def cole_hopf(at: Tensor, nu: float) -> Tensor:
    """The solution of Burgers' equation from −sin πx."""
    z = torch.linspace(-12, 12, 1201, dtype=torch.float64)
    y = math.pi * (at[:, :1] - (4 * nu * at[:, 1:]).sqrt() * z)
    weights = torch.softmax(-z * z - y.cos() / (2 * math.pi * nu), 1)
    return -(weights * y.sin()).sum(1)


def burgers(seed: int, dtype: torch.dtype, nu: float = 0.05 / math.pi, count: int = 1000) -> Task:
    return _evolution(
        seed,
        dtype,
        count,
        initial=lambda x: -(math.pi * x).sin(),
        rate=lambda u, u_x, u_xx: nu * u_xx - u * u_x,
        truth=lambda at: cole_hopf(at, nu),
    )


def allen_cahn(seed: int, dtype: torch.dtype) -> Task:
    """uₜ = 0.01 uₓₓ + 2(u − u³) from x² cos πx, checked against finite differences."""

    def initial(x: Tensor) -> Tensor:
        return x * x * (math.pi * x).cos()

    def rate(u, u_x, u_xx):
        return 0.01 * u_xx + 2 * (u - u**3)

    def method_of_lines(_: Tensor) -> Tensor:
        x = torch.linspace(-1, 1, 1025, dtype=torch.float64)
        solution = solve_ivp(
            lambda t, u: np.pad(rate(u[1:-1], None, np.diff(u, 2) * 512**2), 1),
            (0, 1),
            initial(x).numpy(),
            t_eval=np.linspace(0, 1, 41),
            rtol=1e-8,
            atol=1e-10,
        )
        return torch.tensor(solution.y[::8]).flatten()

    return _evolution(seed, dtype, 1000, initial, rate, method_of_lines)


def _digits(dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    images, labels = datasets.load_digits(return_X_y=True)
    return torch.tensor(images / 16, dtype=dtype), torch.tensor(labels)


def _classification(model: nn.Module, features: Tensor, labels: Tensor, decay: float) -> Task:
    order = torch.randperm(len(labels))
    train, test = order[len(order) // 5 :], order[: len(order) // 5]
    x, y = features[train], labels[train]
    weights = [p for p in model.parameters() if p.ndim > 1]

    def loss() -> Tensor:
        penalty = sum(w.square().sum() for w in weights)
        return functional.cross_entropy(model(x), y) + decay / 2 * penalty

    @torch.no_grad()
    def error() -> float:
        return float((model(features[test]).argmax(1) != labels[test]).float().mean())

    return Task.from_loss(model.parameters(), loss, error=error)


def logistic(seed: int, dtype: torch.dtype) -> Task:
    return _classification(tanh_network([64, 10], seed, dtype), *_digits(dtype), decay=1e-4)


def logistic_unscaled(seed: int, dtype: torch.dtype) -> Task:
    """The breast cancer data as it comes, with features from 1e-3 to 4e3."""
    features, labels = datasets.load_breast_cancer(return_X_y=True)
    model = tanh_network([30, 2], seed, dtype)
    return _classification(model, torch.tensor(features, dtype=dtype), torch.tensor(labels), 1e-3)


def classifier(seed: int, dtype: torch.dtype) -> Task:
    return _classification(tanh_network([64, 32, 10], seed, dtype), *_digits(dtype), decay=1e-4)


def wide_classifier(seed: int, dtype: torch.dtype) -> Task:
    net = tanh_network([64, 100, 100, 10], seed, dtype)
    return _classification(net, *_digits(dtype), decay=1e-3)


def convolutional(seed: int, dtype: torch.dtype) -> Task:
    torch.manual_seed(seed)
    net = nn.Sequential(
        *(nn.Unflatten(1, (1, 8, 8)), nn.Conv2d(1, 12, 3), nn.Tanh()),
        *(nn.Conv2d(12, 24, 3, stride=2), nn.Tanh(), nn.Flatten(), nn.Linear(96, 10)),
    )
    return _classification(net.to(dtype), *(part[:750] for part in _digits(dtype)), decay=1e-3)


def diabetes(seed: int, dtype: torch.dtype) -> Task:
    """A softplus network with weight decay. The error is the held-out mean square."""
    torch.manual_seed(seed)
    net = nn.Sequential(
        nn.Linear(10, 64), nn.Softplus(), nn.Linear(64, 64), nn.Softplus(), nn.Linear(64, 1)
    ).to(dtype)
    table = torch.tensor(np.column_stack(datasets.load_diabetes(return_X_y=True)), dtype=dtype)
    table = ((table - table.mean(0)) / table.std(0))[torch.randperm(len(table))]

    def misfit(rows: Tensor) -> Tensor:
        return functional.mse_loss(net(rows[:, :-1]), rows[:, -1:])

    return Task.from_loss(
        net.parameters(),
        lambda: misfit(table[88:]) + 1e-3 * sum(p.square().sum() for p in net.parameters()),
        error=lambda: misfit(table[:88]).item(),
    )


def autoencoder(seed: int, dtype: torch.dtype) -> Task:
    net, images = tanh_network([64, 32, 8, 32, 64], seed, dtype), _digits(dtype)[0][:1000]
    return Task.from_loss(net.parameters(), lambda: functional.mse_loss(net(images), images))


def factorisation(seed: int, dtype: torch.dtype) -> Task:
    """A fifth of the entries of a noisy 400 × 300 matrix of rank 10, with decaying factors."""
    torch.manual_seed(seed)
    matrix = (torch.randn(400, 10) * torch.logspace(0, -1.5, 10)) @ torch.randn(10, 300)
    matrix = (matrix + 0.01 * torch.randn_like(matrix)).to(dtype)
    seen = (torch.rand(400, 300) < 0.2).to(dtype)
    u, v = ((0.1 * torch.randn(rows, 10)).to(dtype).requires_grad_() for rows in (400, 300))

    def loss() -> Tensor:
        penalty = u.square().sum() + v.square().sum()
        return (((u @ v.T - matrix) * seen).square().sum() + 0.01 * penalty) / seen.sum()

    return Task.from_loss([u, v], loss)


def _scene(seed: int, dtype: torch.dtype, side: int) -> Tensor:
    """Discs on a black ground."""
    torch.manual_seed(seed)
    axis, image = torch.linspace(0, 1, side), torch.zeros(side, side)
    for x, y, size, brightness in torch.rand(60, 4):
        inside = (axis[:, None] - x) ** 2 + (axis - y) ** 2 < (0.005 + 0.06 * size**2) ** 2
        image[inside] = 0.3 + 0.7 * brightness
    return image.to(dtype)


def inpainting(seed: int, dtype: torch.dtype) -> Task:
    """n = 1e6: smoothed total variation, with a tenth of the pixels seen."""
    scene = _scene(seed, dtype, 1000)
    seen = (torch.rand_like(scene) < 0.1).to(dtype)
    image = (scene * seen).requires_grad_()

    def loss() -> Tensor:
        variation = sum((image.diff(dim=d).square() + 1e-3).sqrt().mean() for d in (0, 1))
        return ((image - scene) * seen).square().mean() + 0.05 * variation

    return Task.from_loss([image], loss, error=relative_error(lambda _: image, seen, scene.flatten))


def deblurring(seed: int, dtype: torch.dtype, side: int = 1000) -> Task:
    """Non-negative least squares under a Gaussian blur of 4 pixels, with noise of 0.01."""
    scene = _scene(seed, dtype, side)
    frequencies = torch.fft.fftfreq(side)[:, None] ** 2 + torch.fft.rfftfreq(side) ** 2
    transfer = torch.exp(-2 * (math.pi * 4) ** 2 * frequencies).to(dtype)

    def blur(image: Tensor) -> Tensor:
        return torch.fft.irfft2(torch.fft.rfft2(image) * transfer)

    observed = blur(scene) + 0.01 * torch.randn_like(scene)
    image = observed.clamp(min=0).requires_grad_()
    return Task.from_loss(
        [image],
        lambda: (blur(image) - observed).square().sum() + 1e-4 * image.square().sum(),
        error=relative_error(lambda _: image, observed, scene.flatten),
        bounds=(scene.new_zeros(side**2), scene.new_full((side**2,), math.inf)),
    )
