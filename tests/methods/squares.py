"""Problems for the tests of MeanSquare."""

import math

import torch
from torch import nn

from torch_subspace_qn import MeanSquare, SubspaceBFGS

from ..problems import F64, flat

SKETCHED = "sketched Gauss-Newton"


def slope(u, x):
    return torch.autograd.grad(u.sum(), x, create_graph=True)[0]


class Oscillator:
    """u″ + 4u = 0 on [0, 1] from u = 1 at rest, with a network of 321 parameters."""

    def __init__(self, dtype=F64, wrap=lambda net: net, **options):
        torch.manual_seed(0)
        layers = nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 1)
        self.net, self.dtype = wrap(nn.Sequential(*layers).to(dtype)), dtype
        self.optimizer = SubspaceBFGS(self.net.parameters(), **options)
        self.terms = [
            MeanSquare(self.residual, self.draw),
            MeanSquare(self.start, torch.zeros(1, 1, dtype=dtype)),
        ]
        self.loss = sum(self.terms)

    def draw(self, count):
        return torch.rand(count, 1, dtype=self.dtype)

    def residual(self, t):
        u = self.net(t.requires_grad_())
        return slope(slope(u, t), t) + 4 * u

    def start(self, t):
        u = self.net(t.requires_grad_())
        return u - 1, slope(u, t)

    def error(self):
        t = torch.linspace(0, 1, 100, dtype=self.dtype)[:, None]
        return (self.net(t) - (2 * t).cos()).abs().max().item()

    def lead_with_gauss_newton(self):
        """Train until sketched steps have won their trial."""
        methods = []

        def has_won(now):
            methods.append(now.method)
            return methods[-6:] == [SKETCHED] * 6

        result = self.optimizer.minimize(self.loss, 160, callback=has_won)
        assert result.method == SKETCHED
        return self

    @property
    def state(self):
        return self.optimizer._session.state.squares

    @property
    def point(self):
        return flat(self.net.parameters())


class Decay:
    """A noisy curve with three parameters, which are in the given units."""

    def __init__(self, rows=50, dtype=F64, units=(1.0, 1.0, 1.0), **options):
        torch.manual_seed(0)
        self.t, self.units = (
            torch.linspace(0, 5, rows, dtype=dtype),
            torch.tensor(units, dtype=dtype),
        )
        self.y = 2 * (-0.7 * self.t).exp() + 0.3 + 0.02 * torch.randn(rows, dtype=dtype)
        self.p, self.calls = (self.units * torch.tensor([1, 0.3, 0.1])).requires_grad_(), 0
        self.optimizer = SubspaceBFGS([self.p], **options)
        self.loss = MeanSquare(self.residuals, (self.t, self.y))

    def residuals(self, t, y):
        self.calls += 1
        height, rate, level = self.p / self.units
        return height * (-rate * t).exp() + level - y

    def by_scipy(self, bounds=(-math.inf, math.inf)):
        from scipy.optimize import curve_fit

        t, y = self.t.double().numpy(), self.y.double().numpy()
        tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-14)
        curve = lambda t, a, b, c: a * math.e ** (-b * t) + c  # noqa: E731
        return map(torch.tensor, curve_fit(curve, t, y, [1, 0.3, 0.1], bounds=bounds, **tight))
