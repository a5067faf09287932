"""Lightning's validation runs in inference mode, and every entry point must work there."""

import numpy as np
import pytest
import scipy.optimize
import torch
from torch.testing import assert_close

from torch_subspace_qn import (
    MeanSquare,
    SampleMean,
    SubspaceBFGS,
    chunked_closure,
    minimize_batch,
    uncertainty_batch,
)
from torch_subspace_qn.scipy import subspace_bfgs

from ..problems import F64, closure_for

X = torch.linspace(0, 1, 9, dtype=F64)[:, None]


@pytest.mark.parametrize("kind", ["closure", "chunks", "SampleMean", "MeanSquare"])
def test_the_optimizer(kind):
    net = torch.nn.Linear(1, 1, dtype=F64)

    def residuals(x):
        return net(x) - 2 * x - (9 * x).sin() / 100

    with torch.inference_mode():
        loss = {
            "closure": closure_for(lambda: residuals(X).square().mean()),
            "chunks": chunked_closure(net, X.split(4), lambda x: residuals(x).square().mean()),
            "SampleMean": SampleMean(lambda x: residuals(x).square(), X.clone()),
            "MeanSquare": MeanSquare(residuals, X.clone()),
        }[kind]
        optimizer = SubspaceBFGS(net.parameters(), max_iter=1, bounds=(torch.tensor(-9.0), None))
        optimizer.step(loss)
        optimizer.load_state_dict(optimizer.state_dict())
        assert optimizer.inverse_hessian_product(torch.ones(2, dtype=F64)).isfinite().all()
        assert optimizer.minimize(loss, validate=lambda: residuals(X).square().mean()).loss < 1e-3
        if kind != "SampleMean":
            assert optimizer.uncertainty(loss, 9).valid.all()
    assert optimizer.minimize(loss).converged


def test_the_batch():
    def fun(x, y):
        return (x * y - 1).square().sum(1)

    with torch.inference_mode():
        y = torch.tensor([[2.0], [4.0]])
        result = minimize_batch(fun, torch.zeros(2, 1), (y,), (torch.zeros(1), None))
        assert_close(result.x, 1 / y)
        assert uncertainty_batch(fun, result.x, (y,)).valid.all()


def test_scipy():
    with torch.inference_mode():
        result = scipy.optimize.minimize(
            scipy.optimize.rosen, np.zeros(2), jac=scipy.optimize.rosen_der, method=subspace_bfgs
        )
    assert result.x == pytest.approx(1, abs=1e-4)


def test_what_autograd_cannot_use_is_named():
    w = torch.ones(1, requires_grad=True)
    with torch.inference_mode():
        inside, data = torch.ones(1, requires_grad=True), torch.ones(1)
        with pytest.raises(ValueError, match="parameter was made in inference mode"):
            SubspaceBFGS([inside]).step(closure_for(lambda: inside.square().sum()))
        with pytest.raises(RuntimeError) as caught:
            SubspaceBFGS([w]).step(closure_for(lambda: (w * data).sum()))
    assert "inference_mode(False)" in caught.value.__notes__[0]
