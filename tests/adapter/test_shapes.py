"""Layers that lie in flat vectors."""

import pickle

import numpy as np
import pytest
import scipy.optimize
import torch
import torch.distributed.checkpoint as dcp
from torch.func import functional_call
from torch.testing import assert_close

from torch_subspace_qn import SubspaceBFGS
from torch_subspace_qn.scipy import subspace_bfgs

from ..problems import F64, Fit, Run, gradient_of, rosenbrock


def flattened(fit):
    """The fit's loss as a function of one vector, and the shapes that lie in that."""
    net, named = fit.net, dict(fit.net.named_parameters())
    shapes = [p.shape for p in named.values()]

    def loss(x):
        pieces = zip(named, x.split([shape.numel() for shape in shapes]), shapes, strict=True)
        weights = {name: piece.view(shape) for name, piece, shape in pieces}
        fit.net = lambda inputs: functional_call(net, weights, (inputs,))
        return fit.loss()

    return loss, shapes


@pytest.mark.parametrize("lowest", [None, -0.05], ids=["free", "last bias bounded"])
def test_a_flat_vector_takes_the_steps_of_real_layers(lowest):
    layers = Fit(bounds=lowest and ([None] * 5 + [lowest], None))
    loss, shapes = flattened(Fit())
    lower = torch.tensor([-torch.inf] * 500 + [lowest or 0], dtype=F64)
    run = Run(loss, layers.point, shapes=[shapes], bounds=lowest and (lower, None))
    layers.minimize(12)
    run.minimize(max_iter=12)
    run.optimizer = pickle.loads(pickle.dumps(without_callback(run.optimizer)))
    (run.x,) = run.optimizer.param_groups[0]["params"]
    layers.minimize(12)
    run.minimize(max_iter=12)
    assert layers.preconditioner.matrix
    assert_close(run.point, layers.point)


def without_callback(optimizer):
    optimizer.callback = None
    return optimizer


def test_the_scipy_method_takes_one_list():
    start, (loss, shapes) = Fit().point.numpy(), flattened(Fit())

    def solve(**options):
        return scipy.optimize.minimize(
            lambda x: loss(torch.tensor(x)).item(),
            start,
            jac=lambda x: gradient_of(loss, torch.tensor(x)).numpy(),
            method=subspace_bfgs,
            options={"maxiter": 110, "gtol": 0, "ftol": 0, **options},
        )

    assert solve(shapes=[np.array(shape).tolist() for shape in shapes]).fun < solve().fun / 20
    with pytest.raises(ValueError, match="hold 500 entries in all, but it has 501"):
        solve(shapes=shapes[:-1])


@pytest.mark.parametrize(
    ("shapes", "message"),
    [
        ([[(3, 3)], None], "parameter 0 hold 9 entries in all, but it has 12"),
        ([[(3, 4)]], "one entry for each of the 2 parameters"),
        ([(3, 4), (5,)], "list of the shapes"),
        ([[(-1, 4)], None], "list of the shapes"),
        ([[(3.0, 4)], None], "list of the shapes"),
        ("12", "list of the shapes"),
    ],
)
def test_shapes_that_do_not_fit_are_refused(shapes, message):
    with pytest.raises(ValueError, match=message):
        SubspaceBFGS([torch.zeros(n, requires_grad=True) for n in (12, 5)], shapes=shapes)


def test_the_table_shows_what_was_guessed():
    frozen, flat, gain, image = (torch.zeros(shape) for shape in (3, 651, 30, (90, 90)))
    complex_flat = torch.zeros(12, dtype=torch.complex64)
    groups = [{"params": [frozen, flat, gain]}, {"params": [image, complex_flat]}]
    for p in (flat, gain, image, complex_flat):
        p.requires_grad_()
    shapes = [None, [(20, 2), (20,), (30, 19), (21,)], None, None, [(3, 4)]]
    rows = [
        " ".join(row.split())
        for row in SubspaceBFGS(groups, shapes=shapes).describe_metric().splitlines()
    ]
    assert rows == [
        "parameter 1[0:40] (20, 2) block 0: 20 × 3 with its bias",
        "parameter 1[40:60] (20,) block 0: the bias of parameter 1[0:40]",
        "parameter 1[60:630] (30, 19) block 1: 30 × 19",
        "parameter 1[630:651] (21,) one scale",
        "parameter 2 (30,) block 2: 30",
        "parameter 3 (90, 90) one scale",
        "parameter 4[0:12] (3, 4, 2) block 3: 3 × 4 × 2",
    ]
    assert "pass shapes=" in SubspaceBFGS([flat]).describe_metric()


@pytest.mark.filterwarnings("ignore")
def test_distributed_checkpoints_need_no_key_for_it_but_keep_one(tmp_path):
    assert "shapes" not in Run(rosenbrock, torch.zeros(6)).optimizer.state_dict()["param_groups"][0]
    options = {"preconditioner": "kronecker", "shapes": [[(2, 2), (2,)]], "max_iter": 7}
    run = Run(rosenbrock, torch.zeros(6), **options)
    run.step()
    resumed = Run(rosenbrock, run.point, **options)
    dcp.save({"optimizer": run.optimizer}, checkpoint_id=tmp_path)
    dcp.load({"optimizer": resumed.optimizer}, checkpoint_id=tmp_path)
    assert resumed.step() == run.step()
