"""Parameters that share memory."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from torch_subspace_qn import SubspaceBFGS

from ..problems import F64, closure_for, random_vector

VIEWS = {
    "transpose": lambda w: w.t(),
    "flat": lambda w: w.view(-1),
    "reshaped": lambda w: w.view(2, 3, 2).permute(2, 0, 1),
    "rows": lambda w: w[1:],
    "column": lambda w: w[:, 2],
    "expanded": lambda w: w[0].expand(2, 4),
}


def misfit(weight, view):
    target = random_vector(view.numel(), 1).view(view.shape)
    return (weight - 1).pow(4).sum() + (view - target).square().sum()


@pytest.mark.parametrize("view_comes_first", [False, True])
@pytest.mark.parametrize("name", VIEWS)
def test_a_view_on_the_same_memory_is_the_view_in_the_forward_pass(name, view_comes_first):
    weight, single = (nn.Parameter(random_vector(12).view(3, 4)) for _ in range(2))
    view = nn.Parameter(VIEWS[name](weight.detach()))
    optimizer = SubspaceBFGS([view, weight] if view_comes_first else [weight, view])
    assert optimizer.minimize(closure_for(lambda: misfit(weight, view))).converged
    SubspaceBFGS([single]).minimize(closure_for(lambda: misfit(single, VIEWS[name](single))))
    assert_close(weight, single, rtol=0, atol=1e-3)
    assert len(optimizer.inverse_hessian_product(torch.ones(12, dtype=F64))) == 12


def test_the_owner_need_not_have_a_gradient_of_its_own():
    weight = nn.Parameter(torch.zeros(2, 3))
    target, view = torch.randn(3, 2), nn.Parameter(weight.detach().t())
    SubspaceBFGS([weight, view]).minimize(closure_for(lambda: (view - target).square().sum()))
    assert_close(weight.data, target.t())


def test_views_that_interleave_are_separate():
    buffer = torch.zeros(3, 2)
    a, b = map(nn.Parameter, buffer.unbind(1))
    SubspaceBFGS([a, b]).minimize(closure_for(lambda: ((a - 1) ** 2 + (b - 2) ** 2).sum()))
    assert_close(buffer, torch.tensor([[1.0, 2.0]] * 3))


def test_a_partial_overlap_is_refused():
    buffer = torch.zeros(5)
    with pytest.raises(ValueError, match=r"Parameters \[0, 1\] overlap in memory"):
        SubspaceBFGS([nn.Parameter(buffer[:3]), nn.Parameter(buffer[2:])])


def test_clients_can_count_the_variables_as_with_torch():
    parameters = [nn.Parameter(torch.ones(2, 3)), nn.Parameter(torch.ones(4, dtype=torch.cfloat))]
    assert SubspaceBFGS(parameters)._numel() == torch.optim.LBFGS(parameters)._numel() == 14
