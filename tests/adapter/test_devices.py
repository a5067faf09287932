"""What decides correctness and speed on a GPU, checked without one where that is possible."""

import pytest
import torch
from torch.testing import assert_close

from benchmarks.counting import CallCounter

from ..problems import F32, Run, every_algorithm, rosenbrock, rosenbrock_start

cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
VARIANTS = [{"algorithm": a} for a in ("auto", 2, "3hh", 4, 8, 9)] + [
    {"bounds": (-1.1, 0.7)},
    {"preconditioner": "kronecker"},
]


@pytest.mark.parametrize("options", VARIANTS, ids=str)
def test_no_tensor_is_made_on_the_default_device(options):
    plain, other = (Run(rosenbrock, rosenbrock_start(30), history_size=6, **options) for _ in "ab")
    plain.step(2)
    with torch.device("meta"), CallCounter() as counter:
        other.step()
        other.optimizer.load_state_dict(other.optimizer.state_dict())
        other.step()
    assert counter.devices == {"cpu"}
    assert torch.equal(other.point, plain.point)


@pytest.mark.parametrize("algorithm", ["auto", 8, 9])
def test_host_reads_and_calls_do_not_grow_with_the_history(algorithm):
    curvatures, counts = torch.logspace(0, 4, 500), []
    for size in (10, 60):
        options = {"algorithm": algorithm, "history_size": size, "max_iter": 60}
        run = Run(lambda x: (curvatures * x * x).sum(), torch.ones(500), **options)
        run.step()
        with CallCounter() as counter:
            run.step()
        counts.append(counter)
        assert counter.host_reads <= 60 * 10
    assert counts[1].calls < 1.2 * counts[0].calls


@pytest.mark.parametrize("algorithm", [8, 9])
def test_the_papers_algorithms_pass_over_g_twice_per_iteration(algorithm, monkeypatch):
    run, passes = Run(rosenbrock, rosenbrock_start(100), algorithm=algorithm), []
    run.step()
    store = run.model.basis.store
    for name in ("inner", "combine"):
        method = getattr(store, name)
        monkeypatch.setattr(store, name, lambda *a, method=method: passes.append(1) or method(*a))
    result = run.step()
    assert len(passes) == 2 * result.n_iter + result.n_restarts


def test_reduced_matmul_precision_reaches_only_the_closure():
    plain, other = (Run(rosenbrock, torch.linspace(-1, 1, 5000), max_iter=60) for _ in "ab")
    plain.step()
    seen = set()
    other.function = lambda x: seen.add(torch.get_float32_matmul_precision()) or rosenbrock(x)
    torch.set_float32_matmul_precision("medium")
    try:
        other.step()
        assert seen == {torch.get_float32_matmul_precision()} == {"medium"}
    finally:
        torch.set_float32_matmul_precision("highest")
    assert torch.equal(other.point, plain.point)


@cuda
@every_algorithm
def test_cuda_follows_the_cpu(algorithm):
    runs = [
        Run(rosenbrock, rosenbrock_start(30).to(device), algorithm=algorithm, history_size=6)
        for device in ("cpu", "cuda")
    ]
    for run in runs:
        run.step()
    assert runs[1].model.basis.store.rows.is_cuda
    assert_close(runs[1].point.cpu(), runs[0].point, rtol=0, atol=1e-6)


@cuda
def test_curvature_follows_the_parameters_to_cuda():
    run = Run(rosenbrock, rosenbrock_start(30, F32), bounds=(-2, 0.9))
    run.step()
    before = run.inverse_hessian()
    run.x.grad, run.x.data = None, run.x.data.cuda()
    assert_close(run.inverse_hessian().cpu(), before)
    assert run.minimize().converged


@pytest.mark.parametrize("own", ["none", "bf16"])
def test_an_inherited_precision_stays_inherited(own):
    matmul = torch.backends.mkldnn.matmul
    before, matmul.fp32_precision = matmul.fp32_precision, own
    try:
        torch.backends.fp32_precision = "tf32"
        Run(rosenbrock, rosenbrock_start()).step()
        assert matmul.fp32_precision == own.replace("none", "tf32")
        torch.backends.fp32_precision = "ieee"
        assert matmul.fp32_precision == own.replace("none", "ieee")
    finally:
        torch.backends.fp32_precision, matmul.fp32_precision = "none", before
