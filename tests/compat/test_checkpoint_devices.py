"""torch.distributed.checkpoint, with devices that the loading machine does not have."""

import importlib
import io

import numpy as np
import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_optimizer_state_dict
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

from torch_subspace_qn import SubspaceBFGS
from torch_subspace_qn.compat import relocation

from ..problems import Fit

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


def on_a_missing_gpu(patch):
    patch.setattr(
        torch.serialization, "_package_registry", [*torch.serialization._package_registry]
    )
    torch.serialization.register_package(0, lambda storage: "cuda:63", lambda *_: None)


def test_a_checkpoint_from_a_missing_device_loads(tmp_path, monkeypatch):
    fit, resumed = (Fit(bounds=([None] * 5 + [torch.tensor([-3.0])], None)) for _ in "ab")
    fit.minimize(10)
    with monkeypatch.context() as patch:
        on_a_missing_gpu(patch)
        dcp.save({"optimizer": fit.optimizer}, checkpoint_id=tmp_path)
    dcp.load({"optimizer": resumed.optimizer}, checkpoint_id=tmp_path)
    products = (each.optimizer.inverse_hessian_product(fit.point) for each in (fit, resumed))
    assert_close(*products)


def test_other_files_are_left_to_torch(monkeypatch):
    file = io.BytesIO()
    with monkeypatch.context() as patch:
        on_a_missing_gpu(patch)
        torch.save(torch.ones(1), file)
    with pytest.raises(RuntimeError, match="CUDA"):
        torch.load(io.BytesIO(file.getvalue()))


def test_a_state_dict_has_only_plain_tensors_on_the_cpu():
    fit = Fit()
    fit.minimize(10)
    fit.optimizer.param_groups[0].update(bounds=(np.array([-9.0]), None), lr=np.float64(1))
    leaves = tree_leaves(fit.optimizer.state_dict())
    assert not any(isinstance(leaf, np.ndarray | np.generic) for leaf in leaves)
    assert {leaf.device.type for leaf in leaves if torch.is_tensor(leaf)} == {"cpu"}


def test_flattening_is_refused_with_the_cause():
    net = torch.nn.Linear(2, 2)
    options = StateDictOptions(flatten_optimizer_state_dict=True)
    with pytest.raises(ValueError, match="flatten_optimizer_state_dict=True, which takes only"):
        get_optimizer_state_dict(net, SubspaceBFGS(net.parameters()), options=options)


def test_the_hook_survives_a_reload(monkeypatch):
    registry = [*torch.serialization._package_registry]
    monkeypatch.setattr(torch.serialization, "_package_registry", registry)
    importlib.reload(relocation).register()
    assert registry[0][0] < registry[1][0] < 0
