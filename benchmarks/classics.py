"""Least-squares problems, as residuals. Each takes its variables as columns of shape (b, 1).

`CLASSICS` are from Moré, Garbow and Hillstrom, "Testing unconstrained optimization software", ACM
Transactions on Mathematical Software 7, 1981, with their starting points.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

F64 = torch.float64


class Problem(NamedTuple):
    residuals: Callable[..., Tensor]
    start: list[float]
    truth: list[float] | None = None
    """Of a curve, whose data are its values near these variables, with noise."""
    noise: float = 0.0
    bounds: tuple[list[float], list[float]] | None = None


def _count(like: Tensor, m: int) -> Tensor:
    return torch.arange(1, m + 1).to(like)


def _row(*residuals: Tensor) -> Tensor:
    return torch.cat(residuals, 1)


def _numbers(like: Tensor, text: str) -> Tensor:
    return like.new_tensor([float(word) for word in text.split()])


def _helical_valley(a, b, c):
    turn = (b / a).atan() / (2 * math.pi) + 0.5 * (a < 0)
    return _row(10 * (c - 10 * turn), 10 * (a.hypot(b) - 1), c)


def _bard(a, b, c):
    y = _numbers(a, ".14 .18 .22 .25 .29 .32 .35 .39 .37 .58 .73 .96 1.34 2.1 4.39")
    u = _count(a, 15)
    return y - a - u / ((16 - u) * b + u.minimum(16 - u) * c)


def _gaussian(a, b, c):
    half = _numbers(a, ".0009 .0044 .0175 .054 .1295 .242 .3521 .3989")
    y = torch.cat([half, half[:-1].flip(0)])
    return a * (-b * ((8 - _count(a, 15)) / 2 - c) ** 2 / 2).exp() - y


def _meyer(a, b, c):
    y = "34780 28610 23650 19630 16370 13720 11540 9744 8261 7030 6005 5147 4427 3820 3307 2872"
    return a * (b / (45 + 5 * _count(a, 16) + c)).exp() - _numbers(a, y)


def _gulf(a, b, c):
    t = _count(a, 99) / 100
    return (-((25 + (-50 * t.log()) ** (2 / 3) - b).abs() ** c) / a).exp() - t


def _box(a, b, c):
    t = _count(a, 10) / 10
    return (-t * a).exp() - (-t * b).exp() - c * ((-t).exp() - (-10 * t).exp())


def _wood(a, b, c, d):
    valleys = 10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c
    return _row(*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5)


def _kowalik_osborne(a, b, c, d):
    y = _numbers(a, ".1957 .1947 .1735 .16 .0844 .0627 .0456 .0342 .0323 .0235 .0246")
    u = _numbers(a, "4 2 1 .5 .25 .167 .125 .1 .0833 .0714 .0625")
    return y - a * u * (u + b) / (u * (u + c) + d)


def _brown_dennis(a, b, c, d):
    t = _count(a, 20) / 5
    return (a + t * b - t.exp()) ** 2 + (c + d * t.sin() - t.cos()) ** 2


def _osborne(a, b, c, d, e):
    y = """.844 .908 .932 .936 .925 .908 .881 .85 .818 .784 .751 .718 .685 .658 .628 .603 .58 .558
    .538 .522 .506 .49 .478 .467 .457 .448 .438 .431 .424 .42 .414 .411 .406"""
    t = 10 * (_count(a, 33) - 1)
    return _numbers(a, y) - a - b * (-t * d).exp() - c * (-t * e).exp()


def _biggs(a, b, c, d, e, f):
    t = _count(a, 13) / 10
    y = (-t).exp() - 5 * (-10 * t).exp() + 3 * (-4 * t).exp()
    return c * (-t * a).exp() - d * (-t * b).exp() + f * (-t * e).exp() - y


def _watson(*columns):
    x = _row(*columns)
    powers, degrees = torch.linalg.vander(_count(x, 29) / 29).T, _count(x, len(columns) - 1)
    slopes = x[:, 1:] * degrees @ powers[: len(degrees)]
    values = x @ powers[: len(columns)]
    return _row(slopes - values**2 - 1, columns[0], columns[1] - columns[0] ** 2 - 1)


def _penalty(*columns):
    x = _row(*columns)
    return _row(1e-5**0.5 * (x - 1), x.square().sum(1, True) - 0.25)


def _variably_dimensioned(*columns):
    x = _row(*columns)
    total = (_count(x, len(columns)) * (x - 1)).sum(1, True)
    return _row(x - 1, total, total**2)


def _trigonometric(*columns):
    x = _row(*columns)
    return len(columns) - x.cos().sum(1, True) + _count(x, len(columns)) * (1 - x.cos()) - x.sin()


def _brown_almost_linear(*columns):
    x = _row(*columns)
    return _row(x[:, :-1] + x.sum(1, True) - len(columns) - 1, math.prod(columns) - 1)


def _broyden_tridiagonal(*columns):
    x = torch.nn.functional.pad(_row(*columns), (1, 1))
    return (3 - 2 * x[:, 1:-1]) * x[:, 1:-1] - x[:, :-2] - 2 * x[:, 2:] + 1


def _jennrich_sampson(a, b):
    i = _count(a, 10)
    return 2 + 2 * i - (i * a).exp() - (i * b).exp()


CLASSICS = {
    "rosenbrock": Problem(lambda a, b: _row(10 * (b - a**2), 1 - a), [-1.2, 1]),
    "freudenstein": Problem(
        lambda a, b: _row(a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b),
        [0.5, -2],
    ),
    "powell badly scaled": Problem(
        lambda a, b: _row(1e4 * a * b - 1, (-a).exp() + (-b).exp() - 1.0001), [0, 1]
    ),
    "brown badly scaled": Problem(lambda a, b: _row(a - 1e6, b - 2e-6, a * b - 2), [1, 1]),
    "beale": Problem(
        lambda a, b: _numbers(a, "1.5 2.25 2.625") - a * (1 - _row(b, b**2, b**3)), [1, 1]
    ),
    "jennrich": Problem(_jennrich_sampson, [0.3, 0.4]),
    "helical valley": Problem(_helical_valley, [-1, 0, 0]),
    "bard": Problem(_bard, [1, 1, 1]),
    "gaussian": Problem(_gaussian, [0.4, 1, 0]),
    "meyer": Problem(_meyer, [0.02, 4000, 250]),
    "gulf": Problem(_gulf, [5, 2.5, 0.15]),
    "box": Problem(_box, [0, 10, 20]),
    "powell singular": Problem(
        lambda a, b, c, d: _row(
            a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2
        ),
        [3, -1, 0, 1],
    ),
    "wood": Problem(_wood, [-3, -1, -3, -1]),
    "kowalik": Problem(_kowalik_osborne, [0.25, 0.39, 0.415, 0.39]),
    "brown dennis": Problem(_brown_dennis, [25, 5, -5, -1]),
    "osborne": Problem(_osborne, [0.5, 1.5, -1, 0.01, 0.02]),
    "biggs": Problem(_biggs, [1, 2, 1, 1, 1, 1]),
    "watson": Problem(_watson, [0] * 6),
    "penalty": Problem(_penalty, [1, 2, 3, 4]),
    "variably dimensioned": Problem(_variably_dimensioned, [1 - j / 10 for j in range(1, 11)]),
    "trigonometric": Problem(_trigonometric, [0.1] * 10),
    "brown almost linear": Problem(_brown_almost_linear, [0.5] * 10),
    "broyden tridiagonal": Problem(_broyden_tridiagonal, [-1] * 10),
}


def _impedance(r, c, q, w):
    omega = 2 * math.pi * torch.logspace(math.log10(4), math.log10(5e4), 35).to(r)
    z = r + 1 / (1j * omega * c + 1 / (q + w * (1 - 1j) / omega.sqrt()))
    return _row(z.real, z.imag)


def _perfusion(signal, share, fast, slow):
    b = _numbers(signal, "0 10 20 30 50 80 100 150 200 400 600 800")
    return signal * (share * (-b * fast).exp() + (1 - share) * (-b * slow).exp())


def _line_shape(height, centre, width, level, slope):
    t = _count(height, 40) / 4
    return height / (1 + ((t - centre) / width) ** 2) + level + slope * t


def _ringing(size, decay, frequency, phase):
    t = _count(size, 40) / 10
    return size * (-decay * t).exp() * (frequency * t + phase).cos()


def _dose_response(bottom, top, middle, steepness):
    dose = torch.logspace(-9, -5, 12).to(top)
    return bottom + (top - bottom) / (1 + (middle / dose) ** steepness)


CURVES = {
    "impedance": Problem(_impedance, [50, 2e-6, 300, 800], [40, 3e-6, 400, 600], 2),
    "perfusion": Problem(
        _perfusion,
        [1000, 0.1, 0.02, 1e-3],
        [900, 0.15, 0.03, 1.2e-3],
        10,
        ([0, 0, 3e-3, 0], [5000, 1, 0.5, 3e-3]),
    ),
    "line shape": Problem(_line_shape, [1, 5, 1, 0, 0], [2, 5, 0.8, 0.3, 0.02], 0.03),
    "ringing": Problem(_ringing, [1, 0.3, 3, 0], [2, 0.5, 3, 0.4], 0.05),
    "dose response": Problem(_dose_response, [0, 100, 1e-7, 1], [5, 90, 2e-7, 1.3], 2),
}
