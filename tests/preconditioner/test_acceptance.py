"""The metric is used only where it helps."""

import pytest
import torch

from torch_subspace_qn import SubspaceBFGS

from ..problems import F64, Fit


def evaluations(hessian_times, shape, count, preconditioner):
    """To lower a quadratic in many tensors by 1e-10, with a checkpoint on the way."""
    torch.manual_seed(1)
    tensors = list(torch.randn(count, *shape, dtype=F64))

    def closure():
        x = torch.stack(tensors)
        for tensor, gradient in zip(tensors, gradients := hessian_times(x), strict=True):
            tensor.grad = gradient
        return (x * gradients).sum() / 2

    target = 1e-10 * closure()
    optimizer = SubspaceBFGS(
        tensors, preconditioner=preconditioner, callback=lambda now: now.loss < target
    )
    first = optimizer.minimize(closure, 22).n_evals
    optimizer.load_state_dict(optimizer.state_dict())
    return first + optimizer.minimize(closure).n_evals


def ratio(hessian_times, shape, count):
    learned, plain = (evaluations(hessian_times, shape, count, p) for p in ("auto", None))
    return learned / plain


@pytest.mark.parametrize(("shape", "count", "spread"), [((3, 4), 300, 6), ((16, 16), 10, 8)])
def test_it_is_set_aside_where_tensors_have_no_structure(shape, count, spread):
    weights = (spread * torch.rand(count, *shape, dtype=F64)).exp()
    assert ratio(lambda x: weights * x, shape, count) <= 1.2


def test_it_is_kept_on_a_quadratic_with_structure():
    rotations = torch.linalg.qr(torch.randn(2, 4, 16, 16, dtype=F64)).Q
    left, right = rotations * (5 * torch.rand(2, 4, 1, 16, dtype=F64)).exp() @ rotations.mT
    assert ratio(lambda x: left @ x @ right, (16, 16), 4) < 0.5


def test_blocks_whose_factors_do_harm_keep_their_scales():
    weights = (8 * torch.rand(100, 1, 1, dtype=F64)).exp()
    assert ratio(lambda x: weights * x, (3, 4), 100) < 0.5


def test_it_comes_back_when_the_hessian_changes():
    fit = Fit()
    network, weights = fit.loss, (6 * torch.rand(501, dtype=F64)).exp()
    centre = fit.point + 0.1 * torch.randn(501, dtype=F64)

    def bowl():
        x = torch.cat([p.flatten() for p in fit.net.parameters()])
        return 1e-3 * (weights * (x - centre).square()).sum()

    fit.loss = bowl
    fit.minimize(40)
    assert fit.preconditioner.matrix is None
    fit.loss = network
    assert fit.minimize(150).loss < 1e-4
    assert fit.preconditioner.matrix
