"""What the tests need that differs between releases of torch."""

import pytest
import torch

from torch_subspace_qn.compat.internals import lookup

fully_shard = lookup("torch.distributed.fsdp", "fully_shard") or lookup(
    "torch.distributed._composable.fsdp", "fully_shard"
)
distribute_tensor = lookup("torch.distributed.tensor", "distribute_tensor") or lookup(
    "torch.distributed._tensor", "distribute_tensor"
)
FSDP2_ON_CPU = torch.__version__ >= "2.6"


def since(release, before):
    return pytest.mark.skipif(torch.__version__ < release, reason=f"this torch has {before}")
