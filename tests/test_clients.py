"""Libraries written for torch.optim.LBFGS, with the class swapped."""

import copy
import math

import pytest
import torch

from torch_subspace_qn import SubspaceBFGS

from .problems import closure_for, flat
from .processes import python, recipe

# In its own process, since importing DeepXDE changes torch's defaults.
DEEPXDE = """
import os, sys
os.environ["DDE_BACKEND"] = "pytorch"
import deepxde as dde, numpy as np, torch
from torch_subspace_qn import SubspaceBFGS

torch.optim.LBFGS = SubspaceBFGS
for dtype, gtol in (("float32", 1e-8), ("float64", 1e-5)):
    dde.config.set_default_float(dtype)
    dde.config.set_random_seed(0)
    dde.optimizers.set_LBFGS_options(gtol=gtol)
    line = dde.geometry.Interval(-1, 1)
    data = dde.data.PDE(
        line,
        lambda x, u: dde.grad.hessian(u, x) + np.pi**2 * torch.sin(np.pi * x),
        dde.icbc.DirichletBC(line, lambda x: 0, lambda _, on_boundary: on_boundary),
        num_domain=32,
        num_boundary=2,
    )
    model = dde.Model(data, dde.nn.FNN([1, 12, 12, 1], "tanh", "Glorot uniform"))
    model.compile("L-BFGS")
    model.train(verbose=0)
    x = np.linspace(-1, 1, 101)[:, None]
    error = np.abs(model.predict(x) - np.sin(np.pi * x)).max()
    print("outcome", model.train_state.step, error)
"""


def test_deepxde_ends_by_itself_with_a_good_solution(tmp_path):
    lines = python("-c", DEEPXDE, cwd=tmp_path).splitlines()
    outcomes = [line.split()[1:] for line in lines if line.startswith("outcome")]
    assert len(outcomes) == 2
    for iterations, error in outcomes:
        assert int(iterations) < 5000  # its own limit is 15,000
        assert float(error) < 1e-4


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.skipif(not hasattr(torch.jit, "script"), reason="GPyTorch needs torch.jit.script")
def test_gpytorch_fits_an_exact_gp():
    import gpytorch

    x = torch.linspace(0, 1, 200)
    truth = (2 * math.pi * x).sin()
    y = truth + 0.1 * torch.randn(200)

    class Model(gpytorch.models.ExactGP):
        def __init__(self):
            super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
            self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())

        def forward(self, at):
            return gpytorch.distributions.MultivariateNormal(torch.zeros(len(at)), self.kernel(at))

    model = Model()
    likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)

    def closure():
        loss = -likelihood(model(x), y)
        loss.backward()
        return loss

    assert SubspaceBFGS(model.parameters()).minimize(closure).converged
    assert model.likelihood.noise.sqrt().item() == pytest.approx(0.1, rel=0.15)
    assert (model.eval()(x[5::7]).mean - truth[5::7]).abs().max() < 0.08


@pytest.mark.filterwarnings("ignore")
@pytest.mark.skipif(not hasattr(torch.jit, "script"), reason="GPyTorch needs torch.jit.script")
@pytest.mark.parametrize("seed", [4, 7])
def test_no_trial_throws_a_sparse_gp_far_once_it_has_converged(seed):
    import gpytorch

    torch.manual_seed(seed)
    x, seen = 2 * torch.rand(600, 2) - 1, []
    y = (3 * x[:, 0]).sin() * (2 * x[:, 1]).cos() + 0.1 * torch.randn(600)

    class Sparse(gpytorch.models.ExactGP):
        def __init__(self):
            super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
            self.mean, kernels = gpytorch.means.ConstantMean(), gpytorch.kernels
            base = kernels.ScaleKernel(kernels.RBFKernel())
            self.kernel = kernels.InducingPointKernel(base, x[:80].clone(), self.likelihood)

        def forward(self, at):
            seen.append(flat(self.parameters()))
            return gpytorch.distributions.MultivariateNormal(self.mean(at), self.kernel(at))

    model = Sparse()
    evidence = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    SubspaceBFGS(model.parameters()).minimize(closure_for(lambda: -evidence(model(x), y)), 200)
    assert model.likelihood.noise.sqrt().item() == pytest.approx(0.1, rel=0.15)
    assert torch.stack(seen).diff(dim=0).norm(dim=1).max() < 100


NEURODIFFEQ = """
import torch
from neurodiffeq import diff
from neurodiffeq.conditions import IVP
from neurodiffeq.generators import Generator1D
from neurodiffeq.networks import FCNN
from neurodiffeq.solvers import Solver1D
from torch_subspace_qn import SubspaceBFGS

torch.manual_seed(0)
net = FCNN(hidden_units=(16, 16))
solver = Solver1D(
    lambda u, t: [diff(u, t) + u],
    [IVP(0.0, 1.0)],
    nets=[net],
    optimizer=SubspaceBFGS(net.parameters()),
    train_generator=Generator1D(32, 0.0, 2.0, "equally-spaced"),
    valid_generator=Generator1D(32, 0.0, 2.0, "equally-spaced"),
    n_batches_valid=1,
)
solver.fit(5, tqdm_file=None)
t = torch.linspace(0, 2, 50)
print("error", (solver.get_solution()(t) - (-t).exp()).abs().max().item())
"""


def test_neurodiffeq_takes_the_closure_path(tmp_path):
    assert float(python("-c", NEURODIFFEQ, cwd=tmp_path).split("error")[-1]) < 1e-5


@pytest.mark.filterwarnings("ignore")
@pytest.mark.skipif(not hasattr(torch.jit, "script"), reason="e3nn needs torch.jit.script")
def test_the_manuals_recipe_gives_e3nn_its_layers():
    from e3nn import o3

    hidden = "10x0e+10x1o"
    first = o3.Linear("3x0e+3x1o", hidden, biases=True)
    product = o3.FullyConnectedTensorProduct(hidden, hidden, "8x0e")
    model = torch.nn.ModuleList([first, product, o3.Linear("8x0e", "0e")])
    x = torch.randn(100, 12)
    target = (x[:, 3:6] * x[:, 6:9]).sum(1).tanh() + x[:, 0] * x[:, 1].sin()

    def loss():
        features = first(x)
        return (model[2](product(features, features).tanh())[:, 0] - target).square().mean()

    names = {"model": model, "SubspaceBFGS": SubspaceBFGS}
    exec(recipe("migrating.md", "e3nn"), names)
    table, start = names["optimizer"].describe_metric(), copy.deepcopy(model.state_dict())
    assert (table.count("10 × 10 × 8"), "bias" in table) == (2, False)
    with_shapes = names["optimizer"].minimize(closure_for(loss), 120).loss
    model.load_state_dict(start)
    assert with_shapes < SubspaceBFGS(model.parameters()).minimize(closure_for(loss), 120).loss / 3
