"""What a GPU's kernels do differently: rounding, fusing, error codes and generators."""

import threading

import pytest
import torch
from torch import nn

from torch_subspace_qn import MeanSquare, SubspaceBFGS
from torch_subspace_qn.device.linalg import cholesky

from ..problems import F64, closure_for
from .fits import Wave, tf32


def test_an_end_under_tf32_names_it(simulated):
    fit = Wave(simulated, width=32)
    with tf32():
        result = fit.optimizer.minimize(fit.closure, 1000)
    assert "set_float32_matmul_precision('highest')" in result.message
    assert "autocast" not in result.message.lower()
    assert fit.optimizer.minimize(fit.closure, 100).loss < result.loss / 3


def test_an_end_under_autocast_names_it(device):
    fit = Wave(device)
    with torch.autocast(device.type, torch.bfloat16, cache_enabled=False):
        result = fit.optimizer.minimize(fit.closure, 1000)
    assert "Autocast is on" in result.message


@pytest.mark.parametrize("in_place", [False, True])
def test_a_factor_with_nan_has_failed(device, in_place):
    matrix = torch.eye(4, device=device)
    assert not cholesky(matrix.clone(), in_place)[1]
    matrix[2, 1] = matrix[1, 2] = torch.nan
    assert cholesky(matrix, in_place)[1]


class Unrolled(nn.Module):
    def __init__(self, cell):
        super().__init__()
        self.cell = cell

    def forward(self, x):
        state = self.cell(x, self.cell(x.sin()))
        return state[0] + state[1] if isinstance(state, tuple) else state


@pytest.mark.parametrize("layer", ["RMSNorm", "LSTMCell", "GRUCell"])
def test_fused_layers_have_a_fast_jacobian(device, layer, log):
    middle = nn.RMSNorm(6) if layer == "RMSNorm" else Unrolled(getattr(nn, layer)(6, 6))
    net = nn.Sequential(nn.Linear(1, 6), middle, nn.Linear(6, 1)).to(device, F64)
    loss = MeanSquare(lambda x: net(x) - x.sin(), torch.linspace(-2, 2, 50, dtype=F64)[:, None])
    result = SubspaceBFGS(net.parameters()).minimize(loss, 15)
    assert "Jacobian:" not in log.text
    assert (result.method, result.loss < 1e-2) == ("Levenberg-Marquardt", True)


def test_draws_from_the_devices_own_generator_repeat_beside_a_thread(device):
    generator = torch.get_device_module(device).default_generators[device.index]
    x = torch.ones(3, device=device, requires_grad=True)
    targets = []

    def loss():
        targets.append(torch.rand(3, device=device, generator=generator))
        return (x - targets[-1]).cosh().sum()

    done = threading.Event()
    threading.Thread(target=done.wait).start()
    try:
        SubspaceBFGS([x]).step(closure_for(loss))
    finally:
        done.set()
    assert len(targets) > 2
    assert all(torch.equal(target, targets[0]) for target in targets)
