"""A short race against torch.optim.LBFGS on one device."""

import argparse
import time

import torch

from .methods import Subspace, TorchLBFGS
from .networks import helmholtz, wide_fit
from .pages import table
from .runners import run


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.device", description=__doc__)
    parser.add_argument("device", type=torch.device)
    parser.add_argument("--evaluations", type=int, default=300)
    arguments = parser.parse_args()
    torch.set_default_device(arguments.device)

    def clock() -> float:
        if arguments.device.type != "cpu":
            torch.get_device_module(arguments.device).synchronize()
        return time.perf_counter()

    rows = []
    for build in (helmholtz, wide_fit):
        for name, method in (("SubspaceBFGS", Subspace()), ("torch (100)", TorchLBFGS())):
            run(method, build(0, torch.float32), 10)  # loads the kernels
            trace = run(method, build(0, torch.float32), arguments.evaluations, clock=clock)
            figures = f"{trace.lowest:.1e}", f"{trace.error:.1e}", f"{trace.seconds[-1]:.1f}"
            rows.append([build.__name__, f"{trace.n:,}", name, *figures])
    print(table(["", "n", "Method", "Loss", "Error", "Seconds"], rows))


if __name__ == "__main__":
    main()
