"""Launches and waits, which decide the speed on a GPU."""

import pytest
import torch

from benchmarks import launches
from torch_subspace_qn import minimize_batch

from .. import simulator

pytestmark = pytest.mark.usefixtures("simulated")


def test_the_simulator_counts_kernels_and_transfers_but_no_views(device):
    matrix = torch.eye(3).to(device)
    with simulator.counting() as counts:
        doubled = matrix.T[1:] * 2
        doubled.sum().item()
        doubled.new_tensor([1.0])
    assert counts == simulator.Counts(launches=2, waits=2)


@pytest.mark.parametrize("algorithm", [8, 9])
def test_the_papers_algorithms_launch_less_than_torch_at_any_history(algorithm):
    theirs = launches.quasi_newton(torch.optim.LBFGS, 40, history_size=10)
    for history_size in (10, 25):
        ours = launches.quasi_newton(iterations=40, algorithm=algorithm, history_size=history_size)
        assert ours.launches <= theirs.launches
        assert ours.waits <= 6


def test_the_default_method_waits_seldom():
    assert launches.quasi_newton(iterations=150).waits <= 7


@pytest.mark.parametrize("widths", [[2, 24, 24, 1], [2, *[16] * 6, 1]], ids=["shallow", "deep"])
def test_a_gauss_newton_step_waits_at_most_30_times(widths):
    assert launches.gauss_newton(widths).waits <= 30


def test_a_batchs_counts_do_not_grow_with_it(device):
    assert launches.batch_round(1) == launches.batch_round(100)
    assert launches.batch_round().launches <= 300
    with simulator.counting() as counts:
        minimize_batch(lambda x: x.cosh().sum(1), torch.ones(9, 3, device=device), bounds=(0.5, 2))
    assert counts.waits <= 40
