"""Random fits of one to three variables, with poles, kinks, and domains outside which they raise.

Each function draws its data from torch's generator, and returns a start and a loss.
"""

import torch
from torch import distributions as d
from torch.nn.functional import cross_entropy


def between(low, high):
    return low * (high / low) ** torch.rand(()).item()


def likelihood(family, data):
    return lambda p: -family(*p).log_prob(data).mean()


def spread(dtype):
    data = between(0.1, 3) * torch.randn(100, dtype=dtype)
    return [1.0], likelihood(lambda sigma: d.Normal(0.0, sigma), data)


def mean_and_spread(dtype):
    data = torch.randn(()).item() + between(0.2, 3) * torch.randn(100, dtype=dtype)
    return [0.0, 1.0], likelihood(d.Normal, data)


def chance(dtype):
    data = (torch.arange(100) < torch.randint(20, 81, ())).to(dtype)
    return [0.5], likelihood(d.Bernoulli, data)


def rate(dtype):
    data = d.Exponential(between(0.2, 5)).sample((100,)).to(dtype)
    return [between(0.5, 2)], likelihood(d.Exponential, data)


def counts(dtype):
    data = d.Poisson(between(0.3, 10)).sample((100,)).to(dtype)
    return [1.0], likelihood(d.Poisson, data)


def shape_and_rate(dtype):
    data = d.Gamma(between(0.5, 4), between(0.5, 3)).sample((100,)).to(dtype)
    return [1.0, 1.0], likelihood(d.Gamma, data)


def correlation(dtype):
    def family(rho):
        identity = torch.eye(2, dtype=dtype)
        return d.MultivariateNormal(0 * identity[0], identity + rho * (1 - identity))

    return [0.0], likelihood(family, family(1.2 * torch.rand(()) - 0.6).sample((100,)))


def temperature(dtype):
    logits = 2 * torch.randn(100, 10, dtype=dtype)
    labels, scaled = d.Categorical(logits=logits).sample(), logits * between(0.01, 3)
    return [1.5], lambda t: cross_entropy(scaled / t, labels)


def saturation(dtype):
    doses = torch.logspace(-2, 1, 12, dtype=dtype)
    data = between(0.5, 5) * doses / (between(0.02, 2) + doses) + torch.randn(12) / 30
    return [1.0, 1.0], lambda p: (p[0] * doses / (p[1] + doses) - data).square().mean()


def root(dtype):
    weights = torch.tensor([between(0.1, 30) for _ in range(3)], dtype=dtype)
    return [1.0, 1.0, 1.0], lambda p: (weights * p - p.sqrt() - p.log() / 10).sum()


def median(dtype):
    x = torch.randn(21, dtype=dtype)
    data = between(0.1, 3) * x + torch.randn(21, dtype=dtype)
    return [0.0, 1.0], lambda p: (p[0] + p[1] * x - data).abs().mean()


def jumps(dtype):
    target, height = between(0.1, 3), between(1e-4, 0.1)
    return [2.0, -1.0], lambda p: (p - target).square().sum() - height * (9 * p).floor().cos().sum()


RAISING = [spread, mean_and_spread, chance, rate, counts, shape_and_rate, correlation]
AWKWARD = [temperature, saturation, root, median, jumps]
