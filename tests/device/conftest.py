"""These tests run on the accelerator that `--device` names, while the default device is the CPU."""

import logging

import pytest
import torch

from torch_subspace_qn.device.rates import ONE_CORE

from .. import simulator
from ..simulator.library import NoCompiler


@pytest.fixture(scope="session")
def device(request):
    """The last device of its kind, so that with two it is not the current one."""
    kind = request.config.getoption("--device")
    if kind == "cpu":
        pytest.skip("needs a process of its own, with --device sim or --device cuda")
    if kind == "sim":
        try:
            simulator.install()
        except NoCompiler as reason:
            pytest.skip(str(reason))
    return torch.device(kind, torch.get_device_module(kind).device_count() - 1)


@pytest.fixture(autouse=True)
def _on_device(device):
    torch.set_default_device(None)
    torch.manual_seed(0)
    if device.type != "sim":
        yield
        return
    with simulator.with_rates(ONE_CORE):  # so that no test depends on a clock
        yield


@pytest.fixture
def simulated(device):
    """The device, for a test that needs the simulator's switches or counts."""
    if device.type != "sim":
        pytest.skip("needs the simulated device")
    return device


@pytest.fixture
def log(caplog):
    caplog.set_level(logging.INFO, "torch_subspace_qn")
    return caplog
