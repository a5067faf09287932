"""`mean_square` is DeepXDE's own loss, on fresh points."""

import gc
import inspect

import numpy as np
import pytest
import torch

from torch_subspace_qn import SubspaceBFGS

from . import models
from .models import compiled, on_boundary, poisson

pytestmark = pytest.mark.xdist_group("deepxde")


@pytest.fixture
def mean_square(dde):
    from torch_subspace_qn.deepxde import mean_square

    return mean_square


def losses_of(term, *batch):
    return [term.weight * residual.square().mean().item() for residual in term.losses(*batch)]


def own_losses(model):
    return model.outputs_losses_train(*model.data.train_next_batch())[1].tolist()


@pytest.mark.parametrize("build", [models.with_every_condition, models.with_interface])
def test_on_the_same_points_each_term_is_deepxdes_own(dde, mean_square, build):
    model = build(dde)
    data = model.data
    terms = list(mean_square(model).terms)
    *points, inside = torch.tensor(data.train_x).tensor_split(np.cumsum(data.num_bcs).tolist())
    found = losses_of(terms.pop(0), inside) if data.pde else []
    for term, condition, own in zip(terms, data.bcs, points, strict=True):
        if isinstance(condition, dde.icbc.PeriodicBC | dde.icbc.Interface2DBC):
            found += losses_of(term, torch.stack(own.chunk(2), 1))
        elif callable(term.source):
            found += losses_of(term, own)
        else:
            rows = condition.batch_indices if condition.batch_size else slice(None)
            found += losses_of(term, *(column[rows] for column in term.source))
    assert found == pytest.approx(own_losses(model), rel=1e-12)


def test_each_condition_draws_fresh_points_where_it_holds(dde, mean_square):
    model = models.with_every_condition(dde)
    for term, condition in zip(mean_square(model).terms[1:8], model.data.bcs, strict=False):
        drawn = torch.cat([term.source(50), term.source(50)]).numpy()
        points = drawn[:, 0] if drawn.ndim == 3 else drawn
        assert len(np.unique(condition.filter(points), axis=0)) > 80


def test_an_interface_draws_pairs_that_match_as_the_scripts_do(dde, mean_square):
    pairs = mean_square(models.with_interface(dde)).terms[0].source(50)
    assert len(pairs.unique(dim=0)) > 40
    assert pairs[:, :, 0].unique(dim=0).tolist() == [[0, 1]]
    assert (pairs[:, 0, 1] + pairs[:, 1, 1]).std() < 1e-12 or pairs[:, :, 1].diff().std() < 1e-12


def test_targets_are_never_stale_and_nothing_piles_up(dde, mean_square):
    square = dde.geometry.Rectangle([0, 0], [1, 1])
    condition = dde.icbc.DirichletBC(square, models.target, on_boundary)
    model = compiled(dde, dde.data.PDE(square, None, condition, 0, 10, "pseudo"))
    (term,) = mean_square(model).terms
    for _ in range(30):
        points = term.source(10)
        expected = model.net(points) - torch.tensor(models.target(points.numpy()))
        assert torch.equal(term.losses(points)[0], expected)
    del term
    gc.collect()
    assert not inspect.getclosurevars(condition.func).nonlocals["cache"]


def test_a_few_points_are_taken_once_with_the_scripts_weight(dde, mean_square):
    model = compiled(dde, poisson(dde, num_boundary=1001, train_distribution="pseudo"))
    equation, ends = mean_square(model).terms
    assert ends.source[0].tolist() == [[0], [1]]
    assert losses_of(ends, *ends.source) == pytest.approx(own_losses(model)[1:])
    assert len(equation.source(500).unique()) == 500


def test_anchors_keep_their_share_and_exclusions_are_never_drawn(dde, mean_square):
    anchors = np.array([[0.25], [0.5], [0.75], [0.125]])
    model = compiled(dde, poisson(dde, anchors=anchors, exclusions=[[0.5], [1.0]]))
    equation, ends = mean_square(model).terms
    drawn = equation.source(3000).numpy()
    assert np.isin(drawn, anchors).mean() == pytest.approx(3 / 9, abs=0.04)
    assert (0.5 in drawn, ends.source[0].tolist()) == (False, [[0]])
    model.data.replace_with_anchors(anchors)
    assert mean_square(model).terms[0].source[0].tolist() == anchors.tolist()


def test_a_corner_that_only_the_scripts_points_hit_is_kept(dde, mean_square):
    square = dde.geometry.Rectangle([0, 0], [1, 1])
    pinned = dde.icbc.DirichletBC(square, lambda x: 1, lambda x, _: not x.any())
    model = compiled(dde, dde.data.PDE(square, None, pinned, 0, 8, "uniform"))
    assert mean_square(model).terms[0].source[0].tolist() == [[0, 0]]


@pytest.mark.parametrize("kind", ["l1", "l2"])
def test_a_regulariser_is_part_of_the_loss(dde, mean_square, kind):
    data = poisson(dde, num_domain=0, anchors=np.array([[0.3], [0.6]]))
    model = compiled(dde, data, regularization=[kind, 0.1], loss_weights=[2, 0])
    decay = 0.05 * sum(p.square().sum().item() for p in model.net.parameters())
    expected = sum(own_losses(model)) + (decay if kind == "l2" else 0)
    result = SubspaceBFGS(model.net.parameters()).minimize(mean_square(model), 0)
    assert result.loss == pytest.approx(expected)


def test_what_it_cannot_serve_is_refused_by_name(dde, mean_square, monkeypatch):
    with pytest.raises(ValueError, match="no mean square"):
        mean_square(compiled(dde, poisson(dde), loss=["MSE", "MAE"]))
    with pytest.raises(ValueError, match="DirichletBC 0 has no points"):
        mean_square(compiled(dde, poisson(dde, num_boundary=0)))
    model = compiled(dde, poisson(dde))
    with pytest.raises(ValueError, match="not compiled"):
        mean_square(dde.Model(model.data, model.net))
    monkeypatch.setattr(dde.backend, "backend_name", "jax")
    with pytest.raises(RuntimeError, match="DDE_BACKEND=pytorch"):
        mean_square(model)
