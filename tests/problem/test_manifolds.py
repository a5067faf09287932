"""Parameters with an `add_` of their own."""

import pytest
import torch
from torch import nn

from torch_subspace_qn import MeanSquare, SubspaceBFGS

from ..problems import closure_for


class OnSphere(nn.Parameter):
    def add_(self, step, alpha=1):
        self.data = nn.functional.normalize(self.data + alpha * step, dim=0)
        return self


class InAlgebra(nn.Parameter):
    def add_(self, step, alpha=1):
        self.data += alpha * step
        return self


@pytest.mark.parametrize("is_closure", [True, False])
def test_one_on_a_manifold_is_refused_and_left_as_it_was(is_closure):
    p = OnSphere(torch.tensor([1.0, 0.0]))
    loss = closure_for(lambda: p[0] ** 2) if is_closure else MeanSquare(lambda y: p[0] - y, [0.0])
    with pytest.raises(TypeError, match="OnSphere whose add_"):
        SubspaceBFGS([p]).step(loss)
    assert p.tolist() == [1, 0]


def test_one_that_adds_plainly_is_optimized():
    p = InAlgebra(torch.zeros(2))
    SubspaceBFGS([p]).minimize(closure_for(lambda: (p - 2).square().sum()))
    assert p.tolist() == pytest.approx([2, 2])
