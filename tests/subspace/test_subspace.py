"""Properties of the inverse Hessian and its basis."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torch_subspace_qn.subspace.givens import Sweep
from torch_subspace_qn.subspace.guarded_basis import _svd_of_cosines
from torch_subspace_qn.subspace.space import Space
from torch_subspace_qn.subspace.store import VectorStore

from ..problems import (
    ALGORITHMS,
    F32,
    F64,
    Run,
    convex,
    every_algorithm,
    gradient_of,
    random_vector,
    rosenbrock,
    rosenbrock_start,
)

seeds, algorithms = st.integers(0, 1000), st.sampled_from(ALGORITHMS)


@pytest.mark.parametrize("repeats", [1, 65])
@given(
    st.lists(st.sampled_from([0.0, 1e-200, 1e-9, -0.3, 1.0, 7.0]), min_size=1, max_size=8).filter(
        any
    )
)
def test_a_sweep_is_a_rotation_of_hessenberg_form_onto_an_axis(repeats, entries):
    entries = entries * repeats
    v, identity = torch.tensor(entries, dtype=F64), torch.eye(len(entries), dtype=F64)
    rotation, unit = Sweep(v)(identity), v / v.abs().max()
    assert_close(rotation @ rotation.T, identity)
    assert_close(rotation @ unit, unit.norm() * identity[0])
    assert not rotation.tril(-2).any()
    assert_close(Sweep(v, to_last=True)(identity) @ unit, unit.norm() * identity[-1])


@pytest.mark.parametrize("n", [7, 4096, 9001, 300_007])
def test_tiled_passes_are_plain_products(n):
    store = VectorStore(Space(n, n, F64, torch.get_default_device()), 12)
    rows, v, weights = torch.randn(9, n, dtype=F64), random_vector(n), random_vector(9)
    store.rows[:9], store.size = rows, 9
    assert_close(store.inner(v), torch.cat([rows @ v, (v @ v)[None]]))
    assert_close(store.combine(weights, torch.empty_like(v)), weights @ rows)
    normals = torch.randn(9, 2, dtype=F64)
    store.reflect(normals, 7)
    assert_close(store.rows[: store.size], (rows - normals @ (normals.T @ rows))[:7])


@given(seeds, algorithms, st.integers(2, 25), st.integers(1, 25))
def test_the_basis_is_orthonormal_and_the_model_positive_definite(seed, algorithm, m, iterations):
    run = Run(convex(20, seed), random_vector(20, seed), algorithm=algorithm, history_size=m)
    run.minimize(max_iter=iterations)
    H = run.inverse_hessian()
    assert run.orthogonality_error() < 1e-6
    assert_close(H, H.T)
    assert torch.linalg.eigvalsh(H)[0] > 0


@given(seeds, algorithms, st.integers(1, 8))
def test_the_secant_equation(seed, algorithm, iterations):
    function = convex(20, seed)
    run = Run(function, random_vector(20, seed), algorithm=algorithm, span_threshold=0)
    run.minimize(max_iter=iterations)
    before, after = run.iterates[-2:]
    change = gradient_of(function, after) - gradient_of(function, before)
    assert_close(run.optimizer.inverse_hessian_product(change), after - before, rtol=0, atol=1e-7)


def test_the_default_stays_orthonormal_in_float32_with_a_long_memory():
    curvatures, errors = torch.logspace(0, 5, 3000), []

    def check(progress):
        if progress.n_iter % 100 == 0:
            errors.append(run.orthogonality_error())

    options = {"history_size": 100, "tolerance_grad": 0, "tolerance_change": 0, "callback": check}
    run = Run(lambda x: (curvatures * x * x).sum(), random_vector(3000, dtype=F32), **options)
    result = run.minimize(max_iter=2000)
    assert (result.n_iter, result.n_restarts) == (2000, 0)
    assert max(errors) < 1e-3


def test_forgetting_keeps_the_hessian_on_what_remains():
    run = Run(convex(30), random_vector(30), history_size=20, max_iter=15)
    run.step()
    hessian = run.inverse_hessian().inverse()
    run.optimizer.param_groups[0]["history_size"] = 6
    shrunk, kept = run.inverse_hessian().inverse(), run.basis()
    assert kept.shape[1] == 6
    assert_close(kept.T @ shrunk @ kept, kept.T @ hessian @ kept)
    for v in (run.x.grad, run.iterates[-1] - run.iterates[-2]):
        assert_close(kept @ (kept.T @ v), v)


@every_algorithm
def test_a_fixed_step_is_the_inverse_hessian_times_the_gradient(algorithm):
    run = Run(convex(20), random_vector(20), algorithm=algorithm, max_iter=4, span_threshold=0)
    run.step()
    expected = run.point - run.optimizer.inverse_hessian_product([run.x.grad])[0]
    run.calls.clear()
    run.optimizer.param_groups[0].update(line_search_fn=None, max_iter=1)
    run.step()
    assert_close(run.calls[1], expected)


@pytest.mark.parametrize("line_search_fn", ["strong_wolfe", None])
@every_algorithm
def test_a_starting_hessian_equals_rescaling_the_variables(algorithm, line_search_fn):
    function, start, diagonal = convex(20), random_vector(20), (2 * random_vector(20, 1)).exp()
    root = diagonal.sqrt()
    options = {"algorithm": algorithm, "history_size": 6, "max_iter": 10, "lr": 0.5}
    given_ = Run(
        function, start, initial_hessian=[diagonal], line_search_fn=line_search_fn, **options
    )
    rescaled = Run(
        lambda z: function(z / root), start * root, line_search_fn=line_search_fn, **options
    )
    given_.step()
    rescaled.step()
    assert_close(given_.iterates, [z / root for z in rescaled.iterates])
    assert_close(given_.inverse_hessian(), rescaled.inverse_hessian() / torch.outer(root, root))


@pytest.mark.parametrize("algorithm", ["auto", 6, 7, 8, 9])
def test_history_size_can_change_between_steps(algorithm):
    run = Run(rosenbrock, rosenbrock_start(30), algorithm=algorithm, history_size=8)
    for size in (8, 3, 12):
        run.optimizer.param_groups[0]["history_size"] = size
        assert run.step().subspace_size <= size == len(run.model.basis.store.rows)
        assert run.orthogonality_error() < 1e-5
    run.optimizer.param_groups[0]["tolerance_grad"] = 1e-6
    run.function = convex(30, condition=10)
    assert run.minimize().grad_norm <= 1e-6


@pytest.mark.parametrize("side", [8, 27, 28])
def test_the_svd_repeats_its_bits(side):
    matrices, clutter = torch.linalg.qr(torch.randn(2, 60, side, dtype=F64)).Q[:, :side].clone(), []
    matrices[1, :2] = 0
    left, values, right = first = _svd_of_cosines(matrices)
    assert_close(left * values[:, None] @ right, matrices)
    assert_close(left @ left.mT, right @ right.mT)
    for count in range(30):
        clutter.append(torch.empty(37 * count))  # moves the work space
        assert all(map(torch.equal, first, _svd_of_cosines(matrices.clone())))
