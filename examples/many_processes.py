"""Full-batch training on data split over processes, and in chunks on each.

Run: torchrun --standalone --nproc-per-node=2 examples/many_processes.py
"""

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, TensorDataset

from torch_subspace_qn import SubspaceBFGS, chunked_closure


def main() -> None:
    torch.manual_seed(dist.get_rank())  # each rank has its own data; DDP evens out the weights
    x = torch.rand(1000, 3) * 2 - 1
    loader = DataLoader(TensorDataset(x, torch.sin(2 * x).prod(1, keepdim=True)), batch_size=400)
    model = DistributedDataParallel(nn.Sequential(nn.Linear(3, 32), nn.Tanh(), nn.Linear(32, 1)))

    def loss(batch: list[torch.Tensor]) -> torch.Tensor:
        return nn.functional.mse_loss(model(batch[0]), batch[1])

    optimizer = SubspaceBFGS(model.parameters())
    closure = chunked_closure(model, loader, loss)
    result = optimizer.minimize(closure, max_iter=100, progress=dist.get_rank() == 0)
    if dist.get_rank() == 0:
        print(f"loss {result.loss:.2e}")


if __name__ == "__main__":
    dist.init_process_group("gloo")
    main()
    dist.barrier()
    dist.destroy_process_group()
