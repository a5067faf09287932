"""States cut for other worlds, without starting them."""

import pytest
import torch
from torch.testing import assert_close

from torch_subspace_qn.checkpoints import format, packing
from torch_subspace_qn.checkpoints.resharding import shard_for
from torch_subspace_qn.ranks.partition import Partition

from ..problems import Fit


@pytest.mark.parametrize("options", [{}, {"algorithm": "3hh"}, {"bounds": (-2, 2)}], ids=str)
def test_a_state_survives_a_tour_of_worlds(options):
    fit = Fit(initial_hessian=2.0, **options)
    fit.prune()
    fit.minimize(25)
    state, parameters = fit.optimizer.state_dict(), list(fit.net.parameters())
    v = torch.randn_like(fit.point)
    expected, shards = (
        fit.optimizer.inverse_hessian_product(v),
        packing.unpack(state, parameters).shards,
    )
    shapes = shards[0].partition.shapes
    for size, axes in ((3, None), (7, (0,) * 6), (2, (1, 0) * 3), (70, None), (4, (0,) * 6)):
        cut = [shard_for(shards, Partition(shapes, size, axes), rank) for rank in range(size)]
        shards = [format.read(format.write(shard), "") for shard in cut]
    state["state"][0] |= packing.write_entry(parameters, shards, 0)
    fit.optimizer.load_state_dict(state)
    assert_close(fit.optimizer.inverse_hessian_product(v), expected)

    state["state"][0] |= packing.write_entry(parameters, shards[1:], 0)
    with pytest.raises(ValueError, match=r"only ranks \[1, 2, 3\] of world size 4"):
        fit.optimizer.load_state_dict(state)
