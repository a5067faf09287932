"""Physics-informed networks, with derivatives by ordinary autograd. The error is relative L²."""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor, nn

from ..networks import glorot_network
from ..workloads import cole_hopf, derivative
from .problem import Problem, Term

F32, F64 = torch.float32, torch.float64
Ranges = tuple[tuple[float, float], tuple[float, float]]
SQUARE, STRIP, CIRCLE = ((-1, 1), (-1, 1)), ((-1, 1), (0, 1)), ((0, 2 * math.pi), (0, 1))


def _inside(ranges: Ranges, dtype: torch.dtype, count: int) -> Tensor:
    low, high = torch.tensor(ranges, dtype=dtype).T
    return low + (high - low) * torch.rand(count, 2, dtype=dtype)


def _at_start(ranges: Ranges, dtype: torch.dtype, count: int) -> Tensor:
    return _inside((ranges[0], (0, 0)), dtype, count)


def _at_ends(ranges: Ranges, dtype: torch.dtype, count: int) -> Tensor:
    points = _inside(ranges, dtype, count)
    points[:, 0] = torch.tensor(ranges[0], dtype=dtype)[torch.randint(2, (count,))]
    return points


def _on_edge(dtype: torch.dtype, count: int) -> Tensor:
    points = _at_ends(SQUARE, dtype, count)
    return torch.where(torch.rand(count, 1) < 0.5, points, points.flip(1))


def _grid(ranges: Ranges) -> Tensor:
    axes = (torch.linspace(*r, k, dtype=F64) for r, k in zip(ranges, (257, 101), strict=True))
    return torch.cartesian_prod(*axes)


def _error(net: nn.Module, ranges: Ranges, truth: Callable[[Tensor], Tensor]) -> Callable:
    @torch.no_grad()
    def error() -> float:
        points = _grid(ranges)
        exact, dtype = truth(points), next(net.parameters()).dtype
        return float((net(points.to(dtype))[:, 0] - exact).norm() / exact.norm())

    return error


def _slopes(net: nn.Module, points: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The points as a leaf, u, and its derivatives along both axes."""
    points = points.detach().requires_grad_()
    u = net(points)[:, 0]
    return points, u, *derivative(u, points).unbind(1)


def _misfit(net: nn.Module, truth: Callable[[Tensor], Tensor]) -> Callable:
    return lambda points: (net(points)[:, 0] - truth(points)).square()


@cache
def _burgers_solution() -> Tensor:
    return torch.cat([cole_hopf(some, 0.01 / math.pi) for some in _grid(STRIP).split(1000)])


def burgers(seed: int, dtype: torch.dtype = F32) -> Problem:
    """uₜ + uuₓ = (0.01/π) uₓₓ from −sin πx, against the Cole-Hopf solution."""
    net = glorot_network([2, 40, 40, 40, 1], seed, dtype)

    def residual(points: Tensor) -> Tensor:
        points, u, u_x, u_t = _slopes(net, points)
        return (u_t + u * u_x - 0.01 / math.pi * derivative(u_x, points)[:, 0]).square()

    known = _misfit(net, lambda at: -(math.pi * at[:, 0]).sin())
    terms = [(residual, _inside), (known, _at_start), (known, _at_ends)]
    terms = [Term(losses, partial(draw, STRIP, dtype)) for losses, draw in terms]
    return Problem(net, terms, _error(net, STRIP, lambda _: _burgers_solution()))


@cache
def allen_cahn_solution(modes: int = 8192, substeps: int = 20) -> Tensor:
    """By Strang splitting, with both the diffusion and the reaction solved exactly."""
    x, dt = np.linspace(-1, 1, modes, endpoint=False), 0.01 / substeps
    decay = np.exp(-1e-4 * (np.pi * np.arange(modes // 2 + 1)) ** 2 * dt / 2)
    states = [x * x * np.cos(np.pi * x)]
    for _ in range(100 * substeps):
        u = np.fft.irfft(np.fft.rfft(states[-1]) * decay)
        u = u / np.sqrt(u * u + (1 - u * u) * np.exp(-10 * dt))
        states.append(np.fft.irfft(np.fft.rfft(u) * decay))
    u = np.array(states[::substeps])[:, :: modes // 256].T
    return torch.tensor(np.concatenate([u, u[:1]])).flatten()


class _Periodic(nn.Module):
    def forward(self, points: Tensor) -> Tensor:
        angle = math.pi * points[:, :1]
        return torch.cat([angle.cos(), angle.sin(), points[:, 1:]], 1)


def allen_cahn(seed: int, dtype: torch.dtype = F32) -> Problem:
    """uₜ = 1e-4 uₓₓ + 5(u − u³) from x² cos πx, with a network that is periodic in x."""
    net = nn.Sequential(_Periodic(), *glorot_network([3, 40, 40, 40, 1], seed, dtype))

    def residual(points: Tensor) -> Tensor:
        points, u, u_x, u_t = _slopes(net, points)
        return (u_t - 1e-4 * derivative(u_x, points)[:, 0] - 5 * (u - u**3)).square()

    start = _misfit(net, lambda at: at[:, 0] ** 2 * (math.pi * at[:, 0]).cos())
    terms = [
        Term(residual, partial(_inside, STRIP, dtype)),
        Term(start, partial(_at_start, STRIP, dtype), 100),
    ]
    return Problem(net, terms, _error(net, STRIP, lambda _: allen_cahn_solution()))


def _elliptic(
    seed: int, dtype: torch.dtype, truth: Callable, laplacian: Callable, shift: float, weight: float
) -> Problem:
    """Δu + shift · u = f on [−1, 1]², with the edge's term weighted."""
    net = glorot_network([2, 40, 40, 40, 1], seed, dtype)

    def residual(points: Tensor) -> Tensor:
        source = laplacian(points) + shift * truth(points)
        points, u, u_x, u_y = _slopes(net, points)
        curvature = derivative(u_x, points)[:, 0] + derivative(u_y, points)[:, 1]
        return (curvature + shift * u - source).square()

    terms = [
        Term(residual, partial(_inside, SQUARE, dtype)),
        Term(_misfit(net, truth), partial(_on_edge, dtype), weight),
    ]
    return Problem(net, terms, _error(net, SQUARE, truth))


def peak(seed: int, dtype: torch.dtype = F32) -> Problem:
    """Poisson's equation for u = exp(−1000 r²) around (½, ½)."""

    def square(at: Tensor) -> Tensor:
        return 1000 * (at - 0.5).square().sum(1)

    def truth(at: Tensor) -> Tensor:
        return (-square(at).clamp(max=60)).exp()

    return _elliptic(seed, dtype, truth, lambda at: 4000 * (square(at) - 1) * truth(at), 0, 1000)


def front(seed: int, dtype: torch.dtype = F32) -> Problem:
    """Poisson's equation for the circular layer u = tanh 30(r² − ¼)."""

    def truth(at: Tensor) -> Tensor:
        return (30 * (at.square().sum(1) - 0.25)).tanh()

    def laplacian(at: Tensor) -> Tensor:
        u = truth(at)
        return (1 - u * u) * (120 - 7200 * u * at.square().sum(1))

    return _elliptic(seed, dtype, truth, laplacian, 0, 1000)


def helmholtz(seed: int, dtype: torch.dtype = F32) -> Problem:
    """Δu + u = f for u = sin πx sin 4πy."""

    def truth(at: Tensor) -> Tensor:
        return (math.pi * at[:, 0]).sin() * (4 * math.pi * at[:, 1]).sin()

    return _elliptic(seed, dtype, truth, lambda at: -17 * math.pi**2 * truth(at), 1, 100)


def _periodic(seed: int, dtype: torch.dtype, residual: Callable, truth: Callable) -> Problem:
    """A first-order equation on [0, 2π] × [0, 1], with the terms of Rathore et al."""
    net = glorot_network([2, 50, 50, 50, 1], seed, dtype)

    def jump(points: Tensor) -> Tensor:
        return (net(points) - net(points + points.new_tensor([2 * math.pi, 0]))).square()

    terms = [
        Term(lambda at: residual(*_slopes(net, at)[1:]).square(), partial(_inside, CIRCLE, dtype)),
        Term(_misfit(net, truth), partial(_at_start, CIRCLE, dtype)),
        Term(jump, partial(_inside, ((0, 0), (0, 1)), dtype)),
    ]
    return Problem(net, terms, _error(net, CIRCLE, truth))


def convection(seed: int, dtype: torch.dtype = F32) -> Problem:
    """uₜ + 40uₓ = 0 from sin x."""
    return _periodic(
        seed, dtype, lambda u, u_x, u_t: u_t + 40 * u_x, lambda at: (at[:, 0] - 40 * at[:, 1]).sin()
    )


def reaction(seed: int, dtype: torch.dtype = F32) -> Problem:
    """uₜ = 5u(1 − u) from a Gaussian of width π/4."""

    def truth(at: Tensor) -> Tensor:
        start = (-8 * (at[:, 0] / math.pi - 1) ** 2).exp()
        grown = start * (5 * at[:, 1]).exp()
        return grown / (grown + 1 - start)

    return _periodic(seed, dtype, lambda u, u_x, u_t: u_t - 5 * u * (1 - u), truth)


def wave(seed: int, dtype: torch.dtype = F32, weight: float = 3000) -> Problem:
    """uₜₜ = 4uₓₓ on the unit square, from sin πx + ½ sin 5πx at rest.

    The residual is thousands of times stiffer than the conditions, hence their weight.
    """
    net, ranges = glorot_network([2, 50, 50, 50, 1], seed, dtype), ((0, 1), (0, 1))

    def truth(at: Tensor) -> Tensor:
        x, t = (math.pi * at).unbind(1)
        return x.sin() * (2 * t).cos() + (5 * x).sin() * (10 * t).cos() / 2

    def residual(points: Tensor) -> Tensor:
        points, _, u_x, u_t = _slopes(net, points)
        return (derivative(u_t, points)[:, 1] - 4 * derivative(u_x, points)[:, 0]).square()

    def start(points: Tensor) -> Tensor:
        _, u, _, u_t = _slopes(net, points)
        return (u - truth(points)).square() + u_t.square()

    terms = [
        Term(residual, partial(_inside, ranges, dtype)),
        Term(start, partial(_at_start, ranges, dtype), weight),
        Term(_misfit(net, truth), partial(_at_ends, ranges, dtype), weight),
    ]
    return Problem(net, terms, _error(net, ranges, truth))
