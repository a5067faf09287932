"""What matters on an accelerator, and needs none to be checked. `tests/device` has the rest."""

import re
from pathlib import Path

import pytest
import torch
import torchgen
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

from torch_subspace_qn import SubspaceBFGS
from torch_subspace_qn.preconditioner import moments
from torch_subspace_qn.subspace import guarded_basis, space

from ..problems import F32, Run, closure_for, rosenbrock, rosenbrock_start
from ..releases import since

VARIANTS = [{"algorithm": a} for a in ("auto", 2, "3hh", 4, 8, 9)] + [
    {"bounds": (-1.1, 0.7)},
    {"preconditioner": "kronecker"},
]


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


@since("2.9", "one precision for all backends")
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


def ops_without_mps_kernels():
    """By name, from the dispatch table that ships with torch."""
    table = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    entries = {entry.split("(")[0]: entry for entry in table.read_text().split("\n- func: ")}

    def has_kernel(entry):
        delegate = re.search(r"structured_delegate: (\S+)", entry)
        if re.search(r"\bMPS\b|Composite", entry) or not (delegate or "dispatch:" in entry):
            return True
        return delegate and has_kernel(entries[delegate[1]])

    return {name for name, entry in entries.items() if not has_kernel(entry)}


@since("2.9", "too few MPS kernels for the default method")
@pytest.mark.parametrize("options", [*VARIANTS, {"algorithm": 6}], ids=str)
def test_long_runs_use_only_what_mps_has(options, monkeypatch):
    """With float32 small matrices, and with the decompositions excused as they go to the CPU."""
    used = set()

    class Trace(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            used.add(func.name().removeprefix("aten::"))
            from_host = func is torch.ops.aten.lift_fresh.default
            dtypes = {getattr(t, "dtype", F32) for t in tree_leaves(result)}
            assert from_host or torch.float64 not in dtypes, func
            return result

    def excused(function, *tensors):
        with _disable_current_modes():
            return list(function(*tensors))

    monkeypatch.setattr(space, "widest_dtype", lambda _: F32)
    for module in (guarded_basis, moments):
        monkeypatch.setattr(module, "on_host", excused)
    run = Run(rosenbrock, torch.linspace(-1.1, 0.5, 30), history_size=10, **options)
    with Trace():
        assert run.minimize(max_iter=150).loss < rosenbrock(run.iterates[0]) / 50
    missing = ops_without_mps_kernels()
    assert len(missing) > 100
    assert not used & missing

    state, expected = run.optimizer.state_dict(), run.inverse_hessian()
    monkeypatch.undo()
    run.optimizer.load_state_dict(state)
    assert_close(run.inverse_hessian(), expected, rtol=1e-2, atol=1e-4)
    run.function = lambda x: rosenbrock(x + 0.1)
    assert run.step().n_iter > 3


def test_fused_copies_never_mix_dtypes(monkeypatch):
    lists, copy = [], torch._foreach_copy_
    monkeypatch.setattr(torch, "_foreach_copy_", lambda *both: lists.extend(both) or copy(*both))
    parameters = [torch.ones(2, dtype=d, requires_grad=True) for d in (F32, torch.half, F32)]
    SubspaceBFGS(parameters).step(closure_for(lambda: sum(p.square().sum() for p in parameters)))
    assert {len({t.dtype for t in tensors}) for tensors in lists} == {1}
