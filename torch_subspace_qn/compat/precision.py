"""The precision of float32 matrix products: one setting before torch 2.9, and a tree since."""

from collections.abc import Callable
from functools import partial

import torch

from .internals import lookup

# These devices multiply through oneDNN. Any other follows CUDA's setting, or has no such products.
_ONEDNN = ("cpu", "xpu")
# torch.backends has no way to tell a setting from an inherited one, nor to reach every level.
_get = lookup("torch._C", "_get_fp32_precision_getter")
_set = lookup("torch._C", "_set_fp32_precision_setter")


def use_full_precision(device_type: str) -> Callable[[], object] | None:
    """Turn off TF32 and bfloat16 products. Returns what turns them on again, if they were on."""
    backend = "mkldnn" if device_type in _ONEDNN else "cuda"
    if not (_get and _set):
        before = torch.get_float32_matmul_precision()
        if before == "highest":
            return None
        torch.set_float32_matmul_precision("highest")
        return partial(torch.set_float32_matmul_precision, before)
    if _get(backend, "matmul") in ("none", "ieee"):
        return None
    before = _own_setting(backend)
    _set(backend, "matmul", "ieee")
    return partial(_set, backend, "matmul", before)


def _own_setting(backend: str) -> str:
    """The precision that is set for matrix products themselves: "none" if they inherit it."""
    above = []
    for level in ("generic", backend):
        above.append((level, _get(level, "all")))
        _set(level, "all", "none")
    setting = _get(backend, "matmul")
    for level, precision in above:
        _set(level, "all", precision)
    return setting
