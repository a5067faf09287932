"""What the scenarios for several processes have in common."""

import pytest
import torch
import torch.distributed as dist
from torch.distributed.device_mesh import init_device_mesh
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

from torch_subspace_qn import SubspaceBFGS

from ..problems import ALGORITHMS, closure_for, flat, regression
from ..releases import FSDP2_ON_CPU, distribute_tensor, fully_shard

SCENARIOS = {}
ITERATIONS = 11  # enough to fill the history, forget some, and refit the preconditioner twice
VARIANTS = [
    *({"algorithm": algorithm} for algorithm in ALGORITHMS),
    {"bounds": (-0.4, 0.5)},
    {"weight_decay": 0.1},
    {"algorithm": 8, "preconditioner": "kronecker"},
    {"preconditioner": "kronecker"},
    {"preconditioner": "kronecker", "bounds": ([None, None, -0.1, None], None)},
    {"preconditioner": "kronecker", "bounds": ([-0.4, -0.4, None, None], None)},
    {"preconditioner": "kronecker", "shapes": [[(2, 3), (15,)], None, [(3, 2), ()], None]},
    {"initial_hessian": [1.0, 2.0, torch.arange(1.0, 8), 0.5]},
]


def scenario(*wrappings):
    def register(function):
        for how in wrappings:
            if how == "fsdp" and not FSDP2_ON_CPU:
                continue
            SCENARIOS[f"{function.__name__}[{how}]"] = lambda folder, how=how: function(how, folder)

    return register


class Job:
    """The regression, "alone", or with half the data each under "ddp", "fsdp" or "bare"."""

    def __init__(self, how, **options):
        self.net, *self.whole = regression()
        self.data = self.whole if how == "alone" else [t[dist.get_rank() :: 2] for t in self.whole]
        if how == "ddp":
            self.net = DistributedDataParallel(self.net)
        if how == "fsdp":  # the last layer has one row, so rank 1's shard of it is empty
            for part in (self.net[0], self.net):
                fully_shard(part, mesh=init_device_mesh("cpu", (2,)))
        if how == "bare":
            options["process_group"] = dist.group.WORLD
        options = {"history_size": 8, "max_iter": ITERATIONS} | options
        self.optimizer = SubspaceBFGS(self.net.parameters(), **options)
        self.model = self.net
        self.closure = closure_for(lambda: self.loss(self.data))

    def loss(self, batch):
        return (self.model(batch[0]) - batch[1]).square().mean()

    def step(self, closure=None):
        self.optimizer.step(closure or self.closure)
        return self.optimizer.result

    def point(self):
        return whole(self.net.parameters())

    @torch.no_grad()
    def move_to(self, x):
        parameters = list(self.net.parameters())
        for p, piece in zip(parameters, x.split([p.numel() for p in parameters]), strict=True):
            piece = piece.view(p.shape)
            sharded = hasattr(p, "device_mesh")
            p.copy_(distribute_tensor(piece, p.device_mesh, p.placements) if sharded else piece)

    def row_sums(self):
        ones = [torch.ones_like(p) for p in self.net.parameters()]
        return whole(self.optimizer.inverse_hessian_product(ones))


def whole(tensors):
    return flat(t.full_tensor() if hasattr(t, "full_tensor") else t for t in tensors)


def assert_same(job, alone):
    assert_close(job.point(), alone.point(), rtol=0, atol=1e-8)
    assert job.optimizer.result.n_evals == alone.optimizer.result.n_evals
    assert job.optimizer.result.loss == pytest.approx(alone.optimizer.result.loss)
    results = [None, None]
    dist.all_gather_object(results, job.optimizer.result)
    assert results[0] == results[1]
