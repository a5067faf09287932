import copy
import io
import pickle

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torch_subspace_qn import SubspaceBFGS

from ..problems import ALGORITHMS, F32, F64, Run, closure_for, rosenbrock, rosenbrock_start

VARIANTS = {
    **{str(algorithm): {"algorithm": algorithm} for algorithm in ALGORITHMS},
    "bounded": {"bounds": (-1.1, 0.7)},
    "preconditioned": {"initial_hessian": np.arange(1.0, 13), "lr": np.float64(0.9)},
    "metric": {"preconditioner": "kronecker"},
    "shapes": {"preconditioner": "kronecker", "shapes": [[(3, 3), (3,)]]},
    "mid-search": {"max_eval": 2, "lr": 30},
}


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    file.seek(0)
    return torch.load(file, weights_only=True, map_location="cpu")


def start(name, dtype=F64):
    run = Run(rosenbrock, rosenbrock_start(12, dtype), max_iter=3, history_size=5, **VARIANTS[name])
    run.step(3)
    return run


@pytest.mark.parametrize("dtype", [F32, F64, torch.bfloat16], ids=str)
@pytest.mark.parametrize("name", VARIANTS)
def test_a_resume_is_exact(name, dtype):
    original = start(name, dtype)
    state, resumed = original.optimizer.state_dict(), Run(rosenbrock, original.point)
    original.step(6)  # must not reach into the state already taken
    resumed.optimizer.load_state_dict(through_a_file(state))
    resumed.optimizer.load_state_dict(resumed.optimizer.state_dict())
    assert resumed.step(6) == original.optimizer.result
    assert torch.equal(resumed.point, original.point)
    assert resumed.optimizer.state[resumed.x] == original.optimizer.state[original.x]


@pytest.mark.parametrize("history_size", [40, 70])
def test_a_resume_is_exact_with_tiles_and_a_growing_or_wrapped_memory(history_size):
    original = Run(rosenbrock, torch.randn(9001), max_iter=50, history_size=history_size)
    original.step()
    resumed = Run(rosenbrock, original.point)
    resumed.optimizer.load_state_dict(through_a_file(original.optimizer.state_dict()))
    assert resumed.step() == original.step()
    assert torch.equal(resumed.point, original.point)


@pytest.mark.parametrize("history_size", [3, 9])
@pytest.mark.parametrize("name", ["auto", "9", "bounded"])
def test_history_size_can_be_edited_right_after_loading(name, history_size):
    original = start(name)
    resumed = Run(rosenbrock, original.point)
    resumed.optimizer.load_state_dict(original.optimizer.state_dict())
    for run in (original, resumed):
        run.optimizer.param_groups[0]["history_size"] = history_size
        run.step(3)
    assert_close(resumed.point, original.point)


def test_one_state_can_be_loaded_again_and_again():
    run = start("auto")
    state, point, ends = run.optimizer.state_dict(), run.point, []
    for _ in range(2):
        run.x.data.copy_(point)
        run.optimizer.load_state_dict(state)
        ends.append(run.step(3))
    assert ends[0] == ends[1]


def test_a_state_from_before_the_first_step():
    run, fresh = start("auto"), Run(rosenbrock, rosenbrock_start(12), algorithm=8)
    run.x.data.copy_(fresh.point)
    run.optimizer.load_state_dict(through_a_file(fresh.optimizer.state_dict()))
    assert run.step() == fresh.step()


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda o: pickle.loads(pickle.dumps(o))])
def test_copies_go_on_alone_and_alike(duplicate):
    run = start("auto")
    run.optimizer.callback = None
    twin = duplicate(run.optimizer)
    (x,) = twin.param_groups[0]["params"]
    assert twin.result == run.optimizer.result
    run.step()
    twin.step(closure_for(lambda: rosenbrock(x)))
    assert x is not run.x
    assert torch.equal(x, run.x)


def foreign_state(kind):
    x = rosenbrock_start(12).requires_grad_()
    optimizer = kind([x])
    optimizer.step(closure_for(lambda: rosenbrock(x)))
    return optimizer.state_dict()


def edited_state(edit):
    state = start("auto").optimizer.state_dict()
    edit(state)
    return state


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: foreign_state(torch.optim.Adam), "not saved by SubspaceBFGS"),
        (dict, "not saved by SubspaceBFGS"),
        (lambda: SubspaceBFGS([torch.zeros(3, 4, requires_grad=True)]).state_dict(), "shapes"),
        (lambda: edited_state(lambda s: s["state"][0].update(format_version=99)), "newer"),
        (lambda: edited_state(lambda s: s["param_groups"][0].pop("params")), "lacks params"),
        (lambda: edited_state(lambda s: s["param_groups"][0].update(lr=-1)), "lr"),
    ],
)
def test_a_state_that_does_not_fit_is_refused_and_ours_is_untouched(make, message):
    run, calm = start("auto"), start("auto")
    with pytest.raises(ValueError, match=message):
        run.optimizer.load_state_dict(make())
    assert run.step() == calm.step()


def test_the_hooks_of_the_base_class_see_the_whole_state():
    run, seen = start("auto"), []
    run.optimizer.register_state_dict_post_hook(lambda _, s: seen.append(set(s["state"][0])))
    run.optimizer.register_load_state_dict_pre_hook(lambda _, s: seen.append(set(s["state"][0])))
    run.optimizer.load_state_dict(run.optimizer.state_dict())
    assert seen[0] == seen[1] >= {"format_version", "n_iter"}


def test_a_state_of_torchs_lbfgs_gives_its_options_and_counters():
    x = rosenbrock_start(12).requires_grad_()
    theirs = torch.optim.LBFGS([x], lr=0.5, max_iter=1, line_search_fn="strong_wolfe")
    for _ in range(3):
        theirs.step(closure_for(lambda: theirs.zero_grad() or rosenbrock(x)))
    run = Run(rosenbrock, x.detach())
    with pytest.warns(UserWarning, match="curvature starts afresh"):
        run.optimizer.load_state_dict(theirs.state_dict())
    assert run.step().loss < rosenbrock(x)
    assert (run.optimizer.param_groups[0]["lr"], run.optimizer.state[run.x]["n_iter"]) == (0.5, 4)
    with pytest.raises(ValueError, match="for 12 variables, not 3"):
        Run(rosenbrock, torch.zeros(3)).optimizer.load_state_dict(theirs.state_dict())


def test_an_option_that_a_state_lacks_keeps_its_value():
    run = Run(rosenbrock, rosenbrock_start(12), c2=0.5)
    run.optimizer.load_state_dict(edited_state(lambda s: s["param_groups"][0].pop("c2")))
    assert (run.optimizer.param_groups[0]["c2"], run.step().n_iter) == (0.5, 3)


def test_what_others_add_to_the_state_survives():
    def build():
        parameters = [torch.ones(2, requires_grad=True) for _ in range(2)]
        return SubspaceBFGS(parameters), parameters

    optimizer, (a, b) = build()
    optimizer.step(closure_for(lambda: rosenbrock(a - b)))
    optimizer.state[a]["note"], optimizer.state["epoch"] = "warm", 7
    optimizer.state[b]["mean"] = torch.ones(2, dtype=F64)
    resumed, (a, b) = build()
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    assert set(resumed.state[a]) == {"n_iter", "func_evals", "prev_loss", "note"}
    assert (resumed.state[a]["note"], resumed.state["epoch"]) == ("warm", 7)
    assert_close(resumed.state[b], {"mean": torch.ones(2, dtype=F64)})
