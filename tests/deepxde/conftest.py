import pytest
import torch


@pytest.fixture
def dde():
    """Importing DeepXDE takes seconds and may change torch's defaults, so only its tests do it."""
    device = torch.get_default_device()
    import deepxde

    if torch.get_default_device() != device:
        torch.set_default_device(device)
    deepxde.config.set_default_float("float64")
    deepxde.config.set_random_seed(0)
    yield deepxde
    deepxde.config.set_default_float("float32")
