"""Small problems, and a harness that runs the optimizer on a function of one vector."""

import pytest
import torch

from torch_subspace_qn import SubspaceBFGS

F32, F64 = torch.float32, torch.float64
ALGORITHMS = ["auto", 2, 3, "3hh", 4, 5, 6, 7, 8, 9]
every_algorithm = pytest.mark.parametrize("algorithm", ALGORITHMS)
both_dtypes = pytest.mark.parametrize("dtype", [F32, F64], ids=["float32", "float64"])


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def rosenbrock_start(n=10, dtype=F64):
    return torch.full((n,), -1.2, dtype=dtype)


def random_vector(n, seed=0, dtype=F64):
    return torch.randn(
        n, dtype=F64, generator=torch.Generator().manual_seed(seed), device="cpu"
    ).to(torch.get_default_device(), dtype)


def quadratic(eigenvalues, seed=0):
    """A rotated quadratic with its minimum at 0, and its Hessian."""
    n = len(eigenvalues)
    rotation = torch.linalg.qr(random_vector(n * n, seed + 1000).view(n, n)).Q
    hessian = rotation * eigenvalues.double() @ rotation.T
    return lambda x: 0.5 * x @ (hessian.to(x.dtype) @ x), hessian


def convex(n, seed=0, condition=100.0):
    bowl = quadratic(condition ** torch.linspace(0, 1, n), seed)[0]
    return lambda x: bowl(x - 1) + 0.25 * x.pow(4).sum()


def gradient_of(function, x):
    x = x.detach().clone().requires_grad_()
    return torch.autograd.grad(function(x), x)[0]


def regression(dtype=F64, samples=40):
    """A small network and its data, the same every time."""
    torch.manual_seed(1)
    net = torch.nn.Sequential(torch.nn.Linear(3, 7), torch.nn.Tanh(), torch.nn.Linear(7, 1))
    inputs = torch.randn(samples, 3, dtype=dtype)
    return net.to(dtype), inputs, inputs.sum(1, keepdim=True).sin()


def closure_for(loss):
    def closure():
        value = loss()
        value.backward()
        return value

    return closure


def flat(parameters):
    return torch.cat([p.detach().flatten() for p in parameters])


class Fit:
    """A network that is large enough for the learned metric, on sin 3x cos 2y."""

    def __init__(self, dtype=F64, width=20, **options):
        torch.manual_seed(2)
        nn = torch.nn
        layers = nn.Linear(2, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh()
        self.net = nn.Sequential(*layers, nn.Linear(width, 1)).to(dtype)
        self.inputs, self.weight = (2 * torch.rand(200, 2) - 1).to(dtype), 1.0
        self.optimize(**options)

    def prune(self, share=0.5):
        """Zero some of the middle weight, and their gradient. Edits of the mask take effect."""
        weight, generator = self.net[2].weight, torch.Generator().manual_seed(0)
        mask = torch.rand(weight.shape, generator=generator, device="cpu").to(weight.device) > share
        weight.data *= mask
        weight.register_hook(lambda gradient: gradient * mask)
        return mask

    def optimize(self, extra=(), **options):
        self.optimizer = SubspaceBFGS([*self.net.parameters(), *extra], **options)

    @property
    def point(self):
        return flat(self.net.parameters())

    @property
    def preconditioner(self):
        return self.optimizer._session.state.run.quasi_newton.hessian.variables.preconditioner

    def loss(self):
        x, y = self.inputs.unbind(1)
        misfit = self.net(self.inputs)[:, 0] - (3 * x).sin() * (2 * y).cos()
        return self.weight * misfit.square().mean()

    def minimize(self, max_iter, **budget):
        return self.optimizer.minimize(closure_for(self.loss), max_iter, **budget)


class Run:
    """Records where the closure was called (`calls`) and the accepted points (`iterates`)."""

    def __init__(self, function, start, kind=SubspaceBFGS, **options):
        self.function, self.x = function, start.clone().requires_grad_()
        self.calls, self.iterates = [], [start.clone()]
        options.setdefault("callback", lambda _: self.iterates.append(self.point))
        self.optimizer = kind([self.x], **options)

    @property
    def point(self):
        return self.x.detach().clone()

    @property
    def model(self):
        return self.optimizer._session.state.run.quasi_newton.hessian.model

    def closure(self):
        self.calls.append(self.point)
        loss = self.function(self.x)
        loss.backward()
        return loss

    def step(self, times=1):
        for _ in range(times):
            self.optimizer.step(self.closure)
        return self.optimizer.result

    def minimize(self, **budgets):
        return self.optimizer.minimize(self.closure, **budgets)

    def inverse_hessian(self):
        identity = torch.eye(len(self.x), dtype=self.x.dtype)
        return torch.stack([self.optimizer.inverse_hessian_product(e) for e in identity])

    def basis(self):
        """Q, formed through the basis's own product."""
        basis, size = self.model.basis, self.model.size
        width = len(basis.r_inverse) if hasattr(basis, "r_inverse") else size
        units = torch.eye(width, dtype=F64)[:size]
        return torch.stack(
            [basis.expand(e, torch.empty_like(self.point)) for e in units], 1
        ).double()

    def orthogonality_error(self):
        basis = self.basis()
        return float((basis.T @ basis - torch.eye(basis.shape[1])).abs().max())
