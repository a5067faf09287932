"""Checkpoints and live state move between devices, and take no second copy on one."""

import io
import pickle

import pytest
import torch
from torch.testing import assert_close

from .. import simulator
from .fits import MIB, Wave, allocated, room_of


def trained(device, **options):
    fit = Wave(device, **options)
    fit.optimizer.minimize(fit.closure, 30)
    return fit


def curvature(fit):
    ones = torch.ones(len(fit.point), device=fit.net[0].weight.device)
    product = fit.optimizer.inverse_hessian_product(ones).cpu()
    return product / product.norm()


def resumed(fit, device, **options):
    file = io.BytesIO()
    torch.save([fit.net.state_dict(), fit.optimizer.state_dict()], file)
    file.seek(0)
    weights, state = torch.load(file, map_location=device, weights_only=True)
    other = Wave(device, **options)
    other.net.load_state_dict(weights)
    other.optimizer.load_state_dict(state)
    return other


def assert_goes_on(fit, expected):
    assert_close(curvature(fit), expected, rtol=0, atol=1e-3)
    before = fit.loss().item()
    assert fit.optimizer.minimize(fit.closure, 10).loss < before


@pytest.mark.parametrize("options", [{}, {"algorithm": 9}, {"bounds": (-3.0, 3.0)}], ids=str)
def test_a_checkpoint_goes_to_any_device_and_back(device, options):
    fit = trained(device, **options)
    expected = curvature(fit)
    for place in ("cpu", torch.device(device.type, 0), device):
        fit = resumed(fit, place, **options)
        assert_close(curvature(fit), expected, rtol=0, atol=1e-3)
    assert_goes_on(fit, expected)


def test_a_pickle_goes_on(device):
    fit = trained(device)
    expected = curvature(fit)
    fit.net, fit.optimizer = pickle.loads(pickle.dumps((fit.net, fit.optimizer)))
    assert_goes_on(fit, expected)


def test_saving_needs_no_room_on_the_device(device):
    fit = trained(device, width=300)
    with room_of(device, MIB // 4):
        state = fit.optimizer.state_dict()
    assert len(pickle.dumps(state)) > 2 * MIB


def test_the_state_follows_the_model(device):
    before = allocated(device)
    fit = trained(device, width=300)
    expected = curvature(fit)
    assert allocated(device) > before + 2 * MIB
    fit.net.cpu()
    assert allocated(device) < before + MIB // 64
    assert_close(curvature(fit), expected, rtol=0, atol=1e-3)
    fit.net.to(device)
    assert_goes_on(fit, expected)


def test_samples_leave_with_the_model_too(device):
    before = allocated(device)
    fit = Wave(device, rows=5000)
    fit.take_sketched_steps(2)
    fit.net.cpu()
    assert allocated(device) < before + 4096


def test_a_float32_model_moves_to_and_from_a_device_without_float64(simulated):
    fit = trained("cpu")
    expected = curvature(fit)
    with simulator.refusing_float64():
        fit = resumed(fit, simulated)
        assert_goes_on(fit, expected)
        expected = curvature(fit)
        fit.net.cpu()
        assert_goes_on(fit, expected)
