"""Subspace quasi-Newton optimizers for PyTorch."""

from .chunks import chunked_closure
from .optimizer import SubspaceBFGS
from .result import Progress, Result, Status

__all__ = ["Progress", "Result", "Status", "SubspaceBFGS", "chunked_closure"]
