"""Each private name is there on this release, and its absence costs only its own feature."""

from types import SimpleNamespace

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from torch_subspace_qn.compat import distributed, internals, precision, trainers

from .. import modules
from ..processes import python


def test_the_fast_paths_are_there():
    assert internals.lookup("torch._compile", "_disable_dynamo")
    assert internals.lookup("torch", "_foreach_copy_")
    assert internals.set_grad_enabled is not torch.set_grad_enabled
    assert bool(precision._get and precision._set) == (torch.__version__ >= "2.9")
    assert hasattr(DistributedDataParallel, "_get_active_ddp_module")
    assert hasattr(dist.Reducer, "_reset_state")


def test_the_optimizer_does_without_them(tmp_path):
    program = """
import torch
torch.optim.SGD([torch.zeros(1)])  # torch's own imports need some of these
hidden = [(torch._compile, "_disable_dynamo"), (torch._C, "_set_grad_enabled")]
hidden += [(torch._C, "_get_fp32_precision_getter")]
values = [vars(owner).pop(name, None) for owner, name in hidden]
from tests.problems import *
for (owner, name), value in zip(hidden, values):
    setattr(owner, name, value)
del torch._foreach_copy_
torch.set_float32_matmul_precision("high")
result = Run(rosenbrock, rosenbrock_start(2)).minimize()
print(result.converged, torch.get_float32_matmul_precision())
"""
    assert python("-c", program, cwd=tmp_path).endswith("True high\n")


def test_a_missing_part_names_its_feature_and_the_release():
    with pytest.raises(RuntimeError, match="exception in a chunk") as error:
        distributed.abandon_reduction(SimpleNamespace(reducer=object()))
    assert torch.__version__ in str(error.value)


def test_a_write_of_zeros_is_counted():
    zeros = torch.zeros(2)
    assert internals.write_count(zeros) != internals.write_count(zeros.zero_())


def test_notes_add_up():
    error = ValueError()
    for note in "ab":
        internals.add_note(error, note)
    assert error.__notes__ == ["a", "b"]


def test_wrappers_are_seen_through():
    from lightning.fabric import Fabric

    net = nn.Linear(1, 1)
    assert (
        distributed.unwrapped(Fabric(accelerator="cpu").setup(torch.compile(net, backend="eager")))
        is net
    )


def test_a_modules_trainer_is_found():
    import lightning.pytorch as package

    model, trainer = modules.module(package), modules.trainer(package, 1)
    assert trainers.trainer_of(model) is trainers.trainer_of(model.net) is None
    trainer.fit(model)
    assert trainers.trainer_of(model) is trainer
