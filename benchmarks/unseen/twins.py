"""Pairs of models that start as one function: as users write it, and of plain `Linear` layers."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils.parametrizations import weight_norm

from ..networks import glorot_network
from . import equations
from .equations import F64, SQUARE, helmholtz_on
from .fields import Field
from .problem import Problem, Term

# The operators act on periodic functions with this many points.
_GRID = 32
# The Fourier layers keep this many modes.
_MODES = 8


class Partition(nn.Module):
    """Four subnetworks under a soft partition of the square, as in an FBPINN."""

    def __init__(self, seed: int, is_plain: bool) -> None:
        super().__init__()
        nets = [glorot_network([2, 20, 20, 1], 4 * seed + i, F64) for i in range(4)]
        self.centres = torch.cartesian_prod(*[torch.tensor([-0.5, 0.5], dtype=F64)] * 2)[:, None]
        self.nets = nn.ModuleList(nets if is_plain else [])
        layers = [] if is_plain else list(zip(*(net[::2] for net in nets), strict=True))
        self.weights = nn.ParameterList(torch.stack([a.weight.T for a in same]) for same in layers)
        self.biases = nn.ParameterList(torch.stack([a.bias[None] for a in same]) for same in layers)

    def forward(self, x: Tensor) -> Tensor:
        h = 2 * (x - self.centres)
        shares = (-h.square().sum(-1, keepdim=True)).softmax(0)
        if self.nets:
            h = torch.stack([net(own) for net, own in zip(self.nets, h, strict=True)])
        for depth, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            h = (h.tanh() if depth else h) @ weight + bias
        return (shares * h).sum(0)


def partition(seed: int, is_plain: bool) -> Problem:
    return helmholtz_on(Partition(seed, is_plain))


class Routed(nn.Module):
    """A network for each half of the square."""

    def __init__(self, seed: int) -> None:
        super().__init__()
        widths = [2, 24, 24, 24, 1]
        self.halves = nn.ModuleList(glorot_network(widths, 2 * seed + i, F64) for i in range(2))

    def forward(self, x: Tensor) -> Tensor:
        u = x.new_zeros(len(x), 1)
        is_right = x[:, 0] > 0
        u[~is_right] = self.halves[0](x[~is_right])
        u[is_right] = self.halves[1](x[is_right])
        return u


def subdomains(seed: int, is_plain: bool) -> Problem:
    net = Routed(seed)
    problem = helmholtz_on(net)

    def on_side(draw: Callable[[int], Tensor], sign: int, count: int) -> Tensor:
        points = draw(count)
        points[:, 0] = sign * points[:, 0].abs()
        return points

    def jumps(points: Tensor) -> list[Tensor]:
        left, right = (Field(half, points) for half in net.halves)
        return [left.values[0] - right.values[0], left.slope(0) - right.slope(0)]

    terms = problem.terms
    if is_plain:
        terms = [
            Term(term.residuals, partial(on_side, term.source, sign), term.weight / 2)
            for half, sign in zip(net.halves, (-1, 1), strict=True)
            for term in helmholtz_on(half).terms
        ]
    interface = Term(jumps, partial(equations.inside, ((0, 0), SQUARE[1]), F64), 100)
    return problem._replace(terms=[*terms, interface])


def normalised(seed: int, is_plain: bool) -> Problem:
    net = glorot_network([2, 96, 96, 96, 1], seed, F64)
    for layer in [] if is_plain else net[::2]:
        weight_norm(layer)
    return helmholtz_on(net)


class Factorised(nn.Module):
    """A layer under random weight factorisation, which starts as the given one."""

    def __init__(self, layer: nn.Linear) -> None:
        super().__init__()
        self.scales = nn.Parameter((1 + 0.1 * torch.randn_like(layer.bias)).exp())
        self.directions = nn.Parameter((layer.weight.T / self.scales).detach().contiguous())
        self.bias = layer.bias

    def forward(self, x: Tensor) -> Tensor:
        return x @ (self.scales * self.directions) + self.bias


class PirateNet(nn.Module):
    """Fourier features, two gates, and blocks of three layers that start as the identity."""

    def __init__(self, seed: int, is_plain: bool, width: int, blocks: int = 2) -> None:
        super().__init__()
        layers = glorot_network([width] * (3 * blocks + 3) + [1], seed, F64)[::2]
        self.frequencies = 2 * torch.randn(2, width // 2, dtype=F64)
        self.layers = nn.ModuleList(layers if is_plain else map(Factorised, layers))
        self.shares = nn.Parameter(torch.zeros(blocks, dtype=F64))

    def forward(self, x: Tensor) -> Tensor:
        angles = x @ self.frequencies
        h = torch.cat([angles.cos(), angles.sin()], 1)
        layers = iter(self.layers)
        u, v = (next(layers)(h).tanh() for _ in range(2))
        for share in self.shares:
            z = h
            for _ in range(2):
                z = torch.lerp(v, u, next(layers)(z).tanh())
            h = share * next(layers)(z).tanh() + (1 - share) * h
        return next(layers)(h)


def pirate(seed: int, is_plain: bool, width: int) -> Problem:
    return helmholtz_on(PirateNet(seed, is_plain, width))


def _functions(count: int) -> Tensor:
    """Draw smooth periodic functions, as a batch with one channel."""
    spectrum = torch.randn(count, 1, 6, dtype=torch.complex128) / torch.arange(1, 7)
    return torch.fft.irfft(spectrum, _GRID) * _GRID / 4


def _operator(net: nn.Module, truth: Callable[[Tensor], Tensor]) -> Problem:
    @torch.no_grad()
    def error() -> float:
        unseen = _functions(2000)
        return float((net(unseen) - truth(unseen)).norm() / truth(unseen).norm())

    return Problem(net, [Term(lambda a: net(a) - truth(a), _functions)], error)


def _explicit_steps(u: Tensor) -> Tensor:
    """Take three finite-difference steps of Burgers' equation."""
    for _ in range(3):
        left, right = u.roll(1, -1), u.roll(-1, -1)
        u = u + 0.2 * (left - 2 * u + right) - 0.2 * u * (right - left)
    return u


class Unfolded(nn.Module):
    """A periodic convolution by `unfold` and `Linear`."""

    def __init__(self, layer: nn.Conv1d) -> None:
        super().__init__()
        self.size = layer.kernel_size[0]
        self.weight = nn.Parameter(layer.weight.detach().flatten(1))
        self.bias = layer.bias

    def forward(self, x: Tensor) -> Tensor:
        padded = functional.pad(x, (self.size // 2,) * 2, "circular")
        patches = padded.unfold(2, self.size, 1).transpose(1, 2).flatten(2)
        return functional.linear(patches, self.weight, self.bias).mT


def convolutional(seed: int, is_plain: bool) -> Problem:
    torch.manual_seed(seed)
    layers = []
    for channels in ((1, 16), (16, 16), (16, 1)):
        layer = nn.Conv1d(*channels, 5, padding=2, padding_mode="circular", dtype=F64)
        layers += [Unfolded(layer) if is_plain else layer, nn.Tanh()]
    return _operator(nn.Sequential(*layers[:-1]), _explicit_steps)


class FourierLayer(nn.Module):
    """A complex matrix for each mode, or else two real ones, beside a pointwise layer."""

    def __init__(self, width: int, is_plain: bool) -> None:
        super().__init__()
        weights = torch.randn(width, width, _MODES, dtype=torch.complex128) / width
        parts = torch.view_as_real(weights).permute(2, 3, 1, 0).flatten(0, 1)
        self.weights = None if is_plain else nn.Parameter(weights)
        self.parts = nn.ParameterList(part.contiguous() for part in parts if is_plain)
        self.pointwise = _pointwise(width, width, is_plain)

    def forward(self, x: Tensor) -> Tensor:
        modes = torch.fft.rfft(x)[..., :_MODES]
        if self.weights is None:
            mixed = torch.stack([self._mixed(modes[..., k], k) for k in range(_MODES)], -1)
        else:
            mixed = torch.einsum("bix,iox->box", modes, self.weights)
        return functional.gelu(torch.fft.irfft(mixed, _GRID) + self.pointwise(x))

    def _mixed(self, z: Tensor, mode: int) -> Tensor:
        both = torch.view_as_real(z).mT
        a, b = (functional.linear(both, self.parts[2 * mode + i]) for i in range(2))
        return torch.complex(a[:, 0] - b[:, 1], a[:, 1] + b[:, 0])


def _pointwise(inputs: int, outputs: int, is_plain: bool) -> nn.Module:
    layer = nn.Conv1d(inputs, outputs, 1, dtype=F64)
    return Unfolded(layer) if is_plain else layer


def _reaction_diffusion(u: Tensor) -> Tensor:
    """Take three split steps of the Allen-Cahn equation."""
    decay = (-0.04 * torch.arange(_GRID // 2 + 1, dtype=F64) ** 2).exp()
    for _ in range(3):
        u = u / (u * u + (1 - u * u) * math.exp(-0.5)).sqrt()
        u = torch.fft.irfft(torch.fft.rfft(u) * decay)
    return u


def fourier_operator(seed: int, is_plain: bool, width: int = 12) -> Problem:
    torch.manual_seed(seed)
    layers = [FourierLayer(width, is_plain) for _ in range(3)]
    net = nn.Sequential(_pointwise(1, width, is_plain), *layers, _pointwise(width, 1, is_plain))
    return _operator(net, _reaction_diffusion)


TWINS: dict[str, Callable[[int, bool], Problem]] = {
    "Four subnetworks in a batched product": partition,
    "Two subdomains, routed by a mask": subdomains,
    "`weight_norm`, three layers of 96": normalised,
    "PirateNet of width 32, factorised": partial(pirate, width=32),
    "PirateNet of width 128, factorised": partial(pirate, width=128),
    "`Conv1d` operator": convolutional,
    "Fourier neural operator, complex": fourier_operator,
}
