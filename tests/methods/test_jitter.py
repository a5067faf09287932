"""Gradients that are summed in any order, as on a GPU."""

import pytest
import torch

from torch_subspace_qn import Status, SubspaceBFGS

from ..problems import Run, both_dtypes, convex, random_vector


class LeastSquares:
    def __init__(self, seed, dtype, shuffled, **options):
        self.matrix = random_vector(12_000, seed, dtype).view(400, 30)
        self.data, self.tilt = random_vector(400, seed + 50, dtype), 0.0
        self.x = torch.zeros(30, dtype=dtype, requires_grad=True)
        self.optimizer, self.shuffled = SubspaceBFGS([self.x], **options), shuffled
        self.generator = torch.Generator().manual_seed(seed)

    @torch.no_grad()
    def closure(self):
        rows = torch.randperm(400, generator=self.generator) if self.shuffled else slice(None)
        residuals = self.matrix[rows] @ self.x - self.data[rows]
        self.x.grad = (residuals[:, None] * self.matrix[rows]).sum(0) + self.tilt
        return residuals.square().sum() / 2 + self.tilt * (self.x - self.centre).sum()

    centre = 0.0

    def evaluations_to_the_end(self):
        count = 0
        for _ in range(200):
            self.optimizer.step(self.closure)
            count += self.optimizer.result.n_evals
            if self.optimizer.result.converged:
                return count
        pytest.fail("It never stopped")


@both_dtypes
@pytest.mark.parametrize("options", [{"max_iter": 1}, {"max_iter": 5}, {"max_eval": 2}], ids=str)
def test_a_shuffled_sum_costs_about_what_a_fixed_one_does(options, dtype):
    fixed, shuffled = (
        sum(
            LeastSquares(seed, dtype, how, **options).evaluations_to_the_end() for seed in range(16)
        )
        for how in (False, True)
    )
    assert shuffled < 1.25 * fixed


@both_dtypes
@pytest.mark.parametrize("shuffled", [False, True])
def test_a_small_change_that_leaves_the_loss_as_it_was_is_noticed(shuffled, dtype):
    fit = LeastSquares(0, dtype, shuffled, max_iter=5)
    fit.evaluations_to_the_end()
    for _ in range(3):
        fit.optimizer.step(fit.closure)
    assert (fit.optimizer.result.converged, fit.optimizer.result.n_evals) == (True, 1)
    fit.tilt, fit.centre = 1e5 * torch.finfo(dtype).eps, fit.x.detach().clone()
    fit.evaluations_to_the_end()
    assert fit.optimizer.result.grad_norm < fit.tilt / 30


@both_dtypes
def test_one_changed_bit_changes_no_iterate(dtype):
    calm, shaken = (Run(convex(10), random_vector(10, dtype=dtype), max_iter=2) for _ in "ab")
    first = []
    shaken.x.register_hook(lambda g: g.nextafter(2 * g) if first and first.pop() else g)
    for _ in range(3):
        assert shaken.step() == calm.step()
        first.append(True)
    assert torch.equal(shaken.point, calm.point)


def test_an_objective_that_keeps_changing_soon_stops_paying_for_the_check():
    bowl, run = convex(10), Run(None, random_vector(10), max_iter=0)
    counts = []
    for tilt in range(20):
        run.function = lambda x, tilt=tilt: bowl(x) + tilt * (x - x.detach()).sum()
        counts.append(run.step().n_evals)
    assert run.optimizer.result.status is Status.MAX_ITER
    assert sum(counts) <= 20 + 5
