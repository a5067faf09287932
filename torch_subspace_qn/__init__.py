"""Subspace quasi-Newton optimizers for PyTorch."""

from .batch.minimize import minimize_batch
from .chunks import chunked_closure
from .optimizer import SubspaceBFGS
from .result import BatchResult, Progress, Result, Status
from .sampling.mean import SampleMean

__all__ = [
    "BatchResult",
    "Progress",
    "Result",
    "SampleMean",
    "Status",
    "SubspaceBFGS",
    "chunked_closure",
    "minimize_batch",
]
