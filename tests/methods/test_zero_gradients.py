"""Entries without a gradient keep their bits, and cost the metric little."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from torch_subspace_qn import Status
from torch_subspace_qn.preconditioner import completion

from ..problems import F32, F64, Fit, Run, every_algorithm, flat, random_vector, rosenbrock


def bits(tensor):
    return tensor.detach().view(torch.int32 if tensor.dtype == F32 else torch.int64).clone()


@pytest.mark.parametrize(("share", "dtype"), [(0.1, F64), (0.5, F32), (0.7, F64)])
def test_pruned_weights_stay_and_the_metric_still_gains(share, dtype):
    losses = []
    for preconditioner in ("auto", None):
        fit = Fit(dtype, width=24, preconditioner=preconditioner)
        pruned, weight = ~fit.prune(share), fit.net[2].weight
        before = bits(weight)[pruned]  # both kinds of zero
        losses.append(fit.minimize(160).loss)
        assert torch.equal(bits(weight)[pruned], before)
    assert losses[0] < losses[1] / 15


def test_they_stay_in_a_layer_too_large_to_complete(monkeypatch):
    monkeypatch.setattr(completion, "_MOST_ENTRIES", 100)
    fit = Fit()
    pruned = ~fit.prune()
    assert fit.minimize(40).loss < 0.02
    assert not fit.net[2].weight[pruned].any()


def test_weights_can_be_pruned_and_woken_between_steps():
    fit = Fit(F32)
    fit.minimize(30)
    mask, weight = fit.prune(), fit.net[2].weight
    pruned, before = ~mask, fit.loss()
    assert fit.minimize(40).loss < before / 20
    assert not weight[pruned].any()
    mask.fill_(True)
    fit.minimize(1)
    assert weight[pruned].all()


def test_an_entry_that_wakes_up_within_a_run_learns():
    fit = Fit()
    mask, weight = fit.prune(), fit.net[2].weight
    pruned = ~mask

    def wake(now):
        if now.n_iter == 30:
            assert not weight[pruned].any()
            mask.fill_(True)

    fit.optimizer.callback = wake
    assert fit.minimize(100).loss < 1e-3
    assert weight[pruned].all()


@every_algorithm
def test_no_trial_of_any_algorithm_moves_them(algorithm):
    start = torch.tensor([-0.0, 1e7, -1.0, -1.2, 1.0])  # a run that measures its scales
    run = Run(lambda x: 3 * x[1] ** 2 + rosenbrock(x[3:]), start, algorithm=algorithm)
    run.minimize(max_eval=200)
    assert (bits(torch.stack(run.calls))[:, [0, 2]] == bits(start)[[0, 2]]).all()


def test_an_orthogonal_layer_keeps_its_signs():
    fit = Fit(F32, width=32)
    nn.utils.parametrizations.orthogonal(fit.net[2], orthogonal_map="householder")
    fit.optimize()
    signs = fit.net[2].parametrizations.weight.original.diagonal()
    before, result = signs.clone(), fit.minimize(100)
    assert torch.equal(signs, before)
    assert (result.status, result.loss < 5e-3) == (Status.MAX_ITER, True)


def test_a_resume_changes_no_bit_and_the_product_is_what_a_step_uses():
    straight, split = Fit(span_threshold=0), Fit(span_threshold=0)
    for fit in (straight, split):
        fit.prune()
    straight.minimize(22)
    for count in (9, 13):
        split.minimize(count)
        split.optimizer.load_state_dict(split.optimizer.state_dict())
    product, (u, v) = split.optimizer.inverse_hessian_product, random_vector(1002).view(2, 501)
    assert_close(u @ product(v), v @ product(u))
    assert (product((split.point == 0).double())[split.point == 0] > 0).all()
    expected = split.point - 1e-3 * product(flat(p.grad for p in split.net.parameters()))
    for fit in (straight, split):
        fit.optimizer.param_groups[0].update(line_search_fn=None, lr=1e-3)
        fit.minimize(1)
    assert torch.equal(split.point, straight.point)
    assert_close(split.point, expected)
