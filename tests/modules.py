"""The regression problem as a LightningModule, for either Lightning package."""

from torch.utils.data import DataLoader, TensorDataset

from torch_subspace_qn import MeanSquare, SampleMean, SubspaceBFGS, chunked_closure

from .problems import F64, closure_for, flat, regression
from .releases import fully_shard

OPTIONS = {"max_iter": 4, "history_size": 8}


def plain_loop(steps, **options):
    net, inputs, targets = regression()
    optimizer = SubspaceBFGS(net.parameters(), **OPTIONS, **options)
    for _ in range(steps):
        optimizer.step(closure_for(lambda: (net(inputs) - targets).square().mean()))
    return flat(net.parameters()), optimizer.result


def module(
    package,
    configure=lambda p: SubspaceBFGS(p, **OPTIONS),
    dtype=F64,
    chunk=None,
    method="step",
    sharded=False,
    sampled=False,
    squares=False,
):
    class Regression(package.LightningModule):
        def __init__(self):
            super().__init__()
            self.net, *self.data = regression(dtype)
            self.automatic_optimization = chunk is None

        def loader(self, batch_size):
            rank, size = self.global_rank, self.trainer.world_size
            return DataLoader(TensorDataset(*(t[rank::size] for t in self.data)), batch_size)

        def train_dataloader(self):
            return self.loader(len(self.data[0]))

        def loss(self, batch):
            return (self.net(batch[0]) - batch[1]).square().mean()

        def training_step(self, batch):
            if chunk is None:
                return self.loss(batch)
            if sampled:
                closure = SampleMean(lambda x, y: (self.net(x) - y).square(), batch)
            elif squares:
                closure = MeanSquare(lambda x, y: self.net(x) - y, batch)
            else:
                closure = chunked_closure(self, self.loader(chunk), self.loss)
            if method == "step":
                return self.optimizers().step(closure)
            self.optimizers().minimize(closure, OPTIONS["max_iter"])

        def configure_model(self):
            if sharded and not hasattr(self.net, "reshard"):
                fully_shard(self.net, mesh=self.device_mesh["data_parallel"])

        def configure_optimizers(self):
            return configure(self.parameters())

    return Regression()


def trainer(package, epochs, **options):
    quiet = {
        "accelerator": "cpu",
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "use_distributed_sampler": False,
    }
    return package.Trainer(max_epochs=epochs, **quiet | options)
