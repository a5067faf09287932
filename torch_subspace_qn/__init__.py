"""Subspace quasi-Newton optimizers for PyTorch."""

from .batch.error_bars import uncertainty_batch
from .batch.minimize import minimize_batch
from .chunks import chunked_closure
from .optimizer import SubspaceBFGS
from .result import BatchResult, Progress, Result, Status
from .sampling.mean import MeanSquare, SampleMean
from .uncertainty.report import Uncertainty

__version__ = "0.1.0"

__all__ = [
    "BatchResult",
    "MeanSquare",
    "Progress",
    "Result",
    "SampleMean",
    "Status",
    "SubspaceBFGS",
    "Uncertainty",
    "chunked_closure",
    "minimize_batch",
    "uncertainty_batch",
]
