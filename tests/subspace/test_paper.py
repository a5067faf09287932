"""The numbered algorithms are the paper's."""

from itertools import pairwise

import pytest
import torch
from torch.testing import assert_close

from benchmarks.baselines import Dense, Nocedal, on_our_search

from ..problems import F64, Run, convex, gradient_of, quadratic, random_vector
from .dense import DenseAlgorithm, broyden, projector

EXACT = {"c2": 1e-9}


@pytest.mark.parametrize("psi", [0.0, 0.5])
@pytest.mark.parametrize("algorithm", [3, 4, 5, 6, 7, 8, 9])
def test_steps_follow_the_dense_restatement(algorithm, psi):
    function, memory, threshold = convex(40), 5, 0.6
    options = {"history_size": memory, "span_threshold": threshold, "psi": psi}
    run = Run(function, random_vector(40), algorithm=algorithm, **options)
    result = run.minimize(max_iter=40)
    dense = DenseAlgorithm(
        algorithm, gradient_of(function, run.iterates[0]), memory, threshold, psi
    )
    for before, after in pairwise(run.iterates):
        step, direction = after - before, dense.direction()
        assert_close(step / step.norm(), direction / direction.norm(), rtol=0, atol=1e-6)
        dense.update(step, gradient_of(function, after))
    assert result.n_iter == 40
    assert dense.events["rejection"] > 0
    assert (dense.events["deletion"] > 0) == (algorithm >= 6)
    assert result.n_restarts == dense.events["restart"]
    assert (result.n_restarts > 0) == (algorithm == 8)
    basis = run.basis()
    assert_close(basis @ basis.T @ run.inverse_hessian(), dense.H, rtol=0, atol=1e-6)


@pytest.mark.parametrize("psi", [-0.5, 0.0, 0.5, 1.0])
@pytest.mark.parametrize("algorithm", [2, 3, "3hh", 4])
def test_full_memory_algorithms_give_the_iterates_of_algorithm_1(algorithm, psi):
    function, start = convex(60), random_vector(60)
    ours = Run(function, start, algorithm=algorithm, psi=psi, span_threshold=0, c2=0.1)
    dense = Run(function, start, on_our_search(Dense), psi=psi, c2=0.1)
    assert ours.step().subspace_size == 21  # no gradient was rejected, and the store has grown
    dense.step()
    assert_close(ours.iterates, dense.iterates, rtol=0, atol=1e-7)


@pytest.mark.parametrize("algorithm", [2, "3hh"])
def test_the_basis_stops_growing_at_n(algorithm):
    ours = Run(convex(6), random_vector(6), algorithm=algorithm)
    dense = Run(convex(6), random_vector(6), on_our_search(Dense))
    assert ours.step().subspace_size == 6
    dense.step()
    assert_close(ours.iterates, dense.iterates, rtol=0, atol=1e-9)


@pytest.mark.parametrize("psi", [0.0, 0.7])
def test_lemma_1(psi):
    function = convex(30)
    run = Run(function, random_vector(30), on_our_search(Dense), psi=psi, max_iter=6)
    run.step()
    gradients = [gradient_of(function, x) for x in run.iterates]
    for k, (before, after) in enumerate(pairwise(run.iterates)):
        assert_close(projector(gradients[: k + 1]) @ (after - before), after - before)
    inside, H = projector(gradients), run.inverse_hessian()
    outside = torch.eye(30) - inside
    assert_close(inside @ H @ inside, H @ inside)
    assert_close(H @ outside, run.model.scale * outside)


@pytest.mark.parametrize("algorithm", [6, 7])
def test_deletion_leaves_the_inverse_hessian_unchanged_on_what_is_kept(algorithm):
    """Identity (4.8): the first deletion, beside a run that has room for one more."""
    small, large = (
        Run(convex(30), random_vector(30), algorithm=algorithm, history_size=m, max_iter=5, c2=0.1)
        for m in (5, 6)
    )
    assert (small.step().subspace_size, large.step().subspace_size) == (5, 6)
    kept = small.basis()
    assert_close(kept.T @ small.inverse_hessian() @ kept, kept.T @ large.inverse_hessian() @ kept)
    assert not torch.allclose(small.inverse_hessian(), large.inverse_hessian())


@pytest.mark.parametrize("memory", [2, 4])
@pytest.mark.parametrize("algorithm", [7, 8, 9])
def test_theorem_1_as_many_iterations_as_distinct_eigenvalues(algorithm, memory):
    function = quadratic(torch.tensor([1.0, 2, 5, 9, 14, 20, 31]).repeat(6))[0]
    run = Run(function, random_vector(42), algorithm=algorithm, history_size=memory, **EXACT)
    run.minimize(max_iter=7)
    assert run.iterates[7].norm() < 1e-8 < 1e-3 < run.iterates[6].norm()


def test_algorithm_7_is_conjugate_gradients():
    function, hessian = quadratic(torch.linspace(1, 50, 40))
    run = Run(function, random_vector(40), algorithm=7, history_size=3, **EXACT)
    run.minimize(max_iter=15)
    x = run.iterates[0]
    direction = -hessian @ x
    for iterate in run.iterates[1:]:
        gradient = hessian @ x
        x = x - (gradient @ direction) / (direction @ hessian @ direction) * direction
        direction = (hessian @ x).square().sum() / gradient.square().sum() * direction - hessian @ x
        assert_close(iterate, x, rtol=0, atol=1e-8)


@pytest.mark.parametrize("psi", [5.0, 1e3])
@pytest.mark.parametrize("algorithm", [3, 9])
def test_a_psi_that_would_lose_definiteness_is_made_safe(algorithm, psi):
    run = Run(convex(12), random_vector(12), algorithm=algorithm, psi=psi, max_iter=1)
    for _ in range(15):
        run.step()
        assert torch.linalg.eigvalsh(run.inverse_hessian())[0] > 0
    assert run.minimize().grad_norm < 1e-6


@pytest.mark.parametrize("algorithm", [3, 8, 9])
def test_lost_orthogonality_leads_to_a_restart(algorithm):
    run = Run(convex(30), random_vector(30), algorithm=algorithm, max_iter=4)
    run.step()
    run.model.basis.store.rows[1:4] *= 1.5
    assert run.step().n_restarts >= 1
    assert run.orthogonality_error() < 1e-10
    assert run.minimize().converged


@pytest.mark.parametrize("scaling", [None, "usual", "mean"])
def test_nocedal_baseline_is_bfgs_on_the_newest_pairs(scaling):
    function = convex(20)
    run = Run(function, random_vector(20), on_our_search(Nocedal, scaling=scaling), history_size=3)
    run.minimize(max_iter=8)
    pairs = [
        (b - a, gradient_of(function, b) - gradient_of(function, a))
        for a, b in pairwise(run.iterates)
    ]
    ratios, (s, y) = torch.stack([s @ s / (s @ y) for s, y in pairs]), pairs[-1]
    tau = {None: ratios[0], "usual": s @ y / (y @ y), "mean": ratios.log().mean().exp()}[scaling]
    H = tau * torch.eye(20, dtype=F64)
    for s, y in pairs[-3:]:
        H = broyden(H, s, y, 0.0)
    assert_close(run.inverse_hessian(), H)
