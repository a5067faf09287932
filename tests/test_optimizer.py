"""What libraries and scripts expect of torch.optim.LBFGS."""

import inspect
import math
import warnings
from unittest.mock import patch

import pytest
import torch
from torch.optim import lr_scheduler

from torch_subspace_qn import SubspaceBFGS

from .problems import Run, closure_for, convex, random_vector, rosenbrock, rosenbrock_start
from .processes import python

# Importing torch's test tools would freeze the flags of torch.backends for all other tests.
with patch("torch.backends.disable_global_flags"):
    from torch.testing._internal.common_optimizers import optim_db

(INFO,) = (info for info in optim_db if info.optim_cls is torch.optim.LBFGS)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128], ids=str)
@pytest.mark.parametrize("case", INFO.optim_inputs_func("cpu"), ids=lambda case: case.desc)
def test_torchs_own_inputs(case, dtype):
    weight, bias, x = (torch.randn(shape, dtype=dtype) for shape in ((10, 5), (10,), (5,)))
    optimizer = SubspaceBFGS([weight.requires_grad_(), bias.requires_grad_()], **case.kwargs)
    sign = -1 if case.kwargs.get("maximize") else 1
    closure = closure_for(lambda: sign * (weight @ x + bias).abs().square().sum())
    assert sign * optimizer.step(closure) > 10 * sign * optimizer.result.loss


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "case", INFO.optim_error_inputs_func("cpu", torch.float32), ids=lambda case: case.error_regex
)
def test_torchs_own_error_inputs(case):
    given = case.optimizer_error_input
    params = [torch.ones(1, requires_grad=True)] if given.params is None else given.params
    with pytest.raises(case.error_type, match=case.error_regex):
        SubspaceBFGS(params, **given.kwargs)


def test_trainers_can_tell_that_it_needs_a_closure():
    optimizer = Run(rosenbrock, rosenbrock_start()).optimizer
    assert isinstance(optimizer, torch.optim.LBFGS)
    assert inspect.signature(optimizer.step).parameters["closure"].default is inspect._empty


def test_the_class_can_be_replaced_before_or_after_our_import(tmp_path):
    program = """
import torch
torch.optim.LBFGS = lambda *a, **k: SubspaceBFGS(*a, **k)
from torch_subspace_qn import SubspaceBFGS
for _ in range(2):
    x = torch.zeros(1, requires_grad=True)
    torch.optim.LBFGS([x]).step(lambda: ((loss := (x - 3).square()).backward(), loss)[1])
    print(round(x.item()), end=" ")
    torch.optim.LBFGS = SubspaceBFGS
"""
    assert python("-c", program, cwd=tmp_path).endswith("3 3 ")


def test_the_closure_sees_the_counters_as_under_torch():
    seen = []
    run = Run(None, rosenbrock_start(), max_iter=4)
    state = run.optimizer.state[run.optimizer._params[0]]
    run.function = lambda x: seen.append((state["n_iter"], state["func_evals"])) or rosenbrock(x)
    run.step()
    assert list(dict.fromkeys(n_iter for n_iter, _ in seen)) == [0, 1, 2, 3, 4]
    assert [evaluations for _, evaluations in seen] == list(range(len(seen)))
    assert state["prev_loss"] == rosenbrock(run.iterates[-2])


@pytest.mark.parametrize(
    "clear", [lambda o: o.state.clear(), lambda o: o.state[o._params[0]].clear()]
)
def test_clearing_the_state_resets_the_optimizer(clear):
    run = Run(rosenbrock, rosenbrock_start())
    run.step()
    clear(run.optimizer)
    fresh = Run(rosenbrock, run.point)
    assert run.step() == fresh.step()
    assert run.optimizer.state[run.x] == fresh.optimizer.state[fresh.x]


@pytest.mark.parametrize(
    ("options", "iterations"),
    [
        ({"tolerance_grad": -1, "tolerance_change": -1}, 20),
        ({"history_size": 1}, 20),
        ({"max_iter": 0}, 0),
        ({"max_iter": 2.5, "max_eval": 12.5}, 3),
        ({"max_iter": torch.tensor(4), "max_eval": math.inf}, 4),
        ({"max_iter": math.inf, "tolerance_grad": math.inf}, 0),
    ],
    ids=str,
)
def test_values_that_torch_takes(options, iterations):
    assert Run(rosenbrock, rosenbrock_start(), **options).step().n_iter == iterations


@pytest.mark.parametrize("max_eval", [0, 1])
def test_a_budget_that_can_never_move_warns(max_eval):
    with pytest.warns(UserWarning, match="can never move"):
        assert Run(rosenbrock, rosenbrock_start(), max_eval=max_eval).step().n_evals == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "make",
    [
        lambda o: lr_scheduler.LinearLR(o, 1.0, 0.0, 3),
        lambda o: lr_scheduler.LambdaLR(o, lambda epoch: 1 - epoch / 3.5),
        lambda o: lr_scheduler.CosineAnnealingLR(o, 3),
        lambda o: lr_scheduler.OneCycleLR(o, 1, 7, anneal_strategy="linear", cycle_momentum=False),
    ],
)
def test_whatever_a_scheduler_sets_works_also_with_minimize(make):
    run = Run(convex(10), random_vector(10))
    scheduler, losses = make(run.optimizer), []
    for _ in range(7):
        losses.append(run.minimize(max_iter=2).loss)
        scheduler.step()
    run.optimizer.load_state_dict(run.optimizer.state_dict())
    assert losses[0] > losses[-1] >= run.step().loss


def test_minimize_is_a_step_to_hooks_and_subclasses():
    class Thorough(SubspaceBFGS):
        def step(self, closure):
            return self.minimize(closure)

    run, seen = Run(rosenbrock, rosenbrock_start()), []
    run.optimizer.register_step_pre_hook(lambda *_: seen.append(len(run.calls)))
    run.optimizer.register_step_post_hook(lambda *_: seen.append(len(run.calls)))
    assert seen == [] and [0, run.minimize().n_evals] == seen
    assert Run(rosenbrock, rosenbrock_start(), Thorough).step().converged


def test_a_compiled_step():
    plain, run = (Run(rosenbrock, rosenbrock_start()) for _ in range(2))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        torch.compile(lambda: run.optimizer.step(run.closure), backend="eager")()
        torch.compile(run.optimizer.step, backend="eager")(run.closure)
    plain.step(2)
    assert torch.equal(run.point, plain.point)
