"""`weight_decay` is the L2 term that a user would otherwise write."""

import pickle

import pytest
import torch
from torch.testing import assert_close

from torch_subspace_qn import SubspaceBFGS

from ..problems import F64, Run, closure_for, flat, gradient_of, random_vector, regression
from ..sampling.fits import Linear


@pytest.mark.parametrize("sign", [1, -1])
def test_each_group_takes_the_steps_of_its_own_l2_term(sign):
    (ours, x, y), (by_hand, _, _) = regression(), regression()
    groups = [{"params": ours[0].parameters()}, {"params": ours[2].parameters(), "weight_decay": 0}]
    optimizer = SubspaceBFGS(groups, weight_decay=0.1, maximize=sign < 0)
    twin, untrained = SubspaceBFGS(by_hand.parameters()), (ours(x) - y).square().mean()
    first = optimizer.step(closure_for(lambda: sign * (ours(x) - y).square().mean()))

    def penalised():
        squares = sum(p.square().sum() for p in by_hand[0].parameters())
        return (by_hand(x) - y).square().mean() + 0.05 * squares

    twin.step(closure_for(penalised))
    assert first == sign * untrained
    assert_close(flat(ours.parameters()), flat(by_hand.parameters()))
    assert_close(sign * ours[0].weight.grad, by_hand[0].weight.grad)
    assert sign * optimizer.result.loss == pytest.approx(twin.result.loss)


def test_it_ends_where_sgd_with_the_same_decay_stands_still():
    def loss(x):
        return (x - 2).pow(4).sum()

    run = Run(loss, random_vector(3), weight_decay=0.5)
    end = (run.minimize(), run.point)[1]
    run.x.grad = gradient_of(loss, end)
    torch.optim.SGD([run.x], lr=1, weight_decay=0.5).step()
    assert_close(run.point, end)


def test_a_parameter_without_a_gradient_is_spared():
    used, unused = (torch.ones(2, dtype=F64, requires_grad=True) for _ in range(2))
    optimizer = SubspaceBFGS([used, unused], weight_decay=2)
    assert optimizer.minimize(closure_for(lambda: (used - 4).square().sum())).loss == 16
    assert (unused.tolist(), unused.grad) == ([1, 1], None)


def test_samples_and_their_estimates_have_it_too():
    fit = Linear(weight_decay=0.2)
    early = fit.optimizer.minimize(fit.loss, 5)
    penalised = fit.losses(fit.x, fit.y).mean() + 0.1 * fit.w.square().sum()
    assert early.loss == pytest.approx(penalised.item(), rel=0.05)
    assert fit.optimizer.minimize(fit.loss).converged
    assert_close(fit.w.data, fit.solution(ridge=0.1))


def test_error_bars_have_it_as_a_prior():
    run = Run(lambda x: (x - 1).square().sum() / 2, random_vector(2), weight_decay=3)
    run.minimize()
    errors = run.optimizer.uncertainty(run.closure).standard_errors
    assert_close(errors, torch.full_like(errors, 0.5))


def test_an_edit_takes_effect_and_is_saved():
    run = Run(lambda x: (x - 3).square().sum() / 2, random_vector(2), callback=None)
    assert "weight_decay" not in run.optimizer.state_dict()["param_groups"][0]
    run.minimize()
    run.optimizer.param_groups[0]["weight_decay"] = 2
    other = Run(run.function, run.point)
    other.optimizer.load_state_dict(run.optimizer.state_dict())
    assert pickle.loads(pickle.dumps(run.optimizer)).param_groups[0]["weight_decay"] == 2
    for each in (run, other):
        each.minimize()
        assert_close(each.point, torch.ones(2, dtype=F64))


@pytest.mark.parametrize("rate", [-1, float("nan"), "0.1", [0.1]])
def test_a_bad_rate_is_named(rate):
    with pytest.raises(ValueError, match="weight_decay"):
        SubspaceBFGS([torch.ones(1, requires_grad=True)], weight_decay=rate)
