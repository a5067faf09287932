"""Trains a compiled DeepXDE model by Gauss-Newton steps on fresh points."""

from importlib.util import find_spec

if find_spec("deepxde") is None:
    raise ImportError('This module needs DeepXDE: pip install "torch_subspace_qn[deepxde]"')

from .loss import mean_square
from .training import train

__all__ = ["mean_square", "train"]
