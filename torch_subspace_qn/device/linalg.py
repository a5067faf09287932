"""Dense algebra on small matrices, which behaves alike on every device."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

HOST = torch.device("cpu")


def as_real(tensor: Tensor) -> Tensor:
    """Return a dense and real tensor, with a last axis of two for a complex one."""
    tensor = tensor if tensor.layout == torch.strided else tensor.to_dense()
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def widest_dtype(device: torch.device) -> torch.dtype:
    """Return float64, unless the device lacks it, as Apple's do."""
    if device.type not in ("cpu", "cuda"):
        try:
            torch.empty(0, dtype=torch.float64, device=device)
        except TypeError:
            return torch.float32
    return torch.float64


def on_host(function: Callable[..., Iterable[Tensor]], *tensors: Tensor) -> list[Tensor]:
    """Apply a function on the CPU to tensors of one dtype, with one transfer each way.

    It serves eigh, SVD and QR. MPS lacks their kernels. On CUDA the first two wait for the device
    anyway, a batch may run one matrix at a time, and eigh's workspace can take gigabytes.
    """
    device = tensors[0].device
    if device == HOST:
        return list(function(*tensors))
    return _sent(function(*_sent(tensors, HOST)), device)


def _sent(tensors: Iterable[Tensor], device: torch.device) -> list[Tensor]:
    tensors = list(tensors)
    packed = torch.cat([tensor.flatten() for tensor in tensors]).to(device)
    parts = packed.split([tensor.numel() for tensor in tensors])
    return [part.view(tensor.shape) for part, tensor in zip(parts, tensors, strict=True)]


def cholesky(matrix: Tensor, in_place: bool = False) -> tuple[Tensor, Tensor]:
    """Return the lower factor of a matrix or of a batch, and on the device whether any has failed.

    CUDA's own error code lets NaN pass, so the factor is looked at too.
    """
    if in_place:
        lower = matrix
        code = matrix.new_zeros(matrix.shape[:-2], dtype=torch.int32)
        torch.linalg.cholesky_ex(matrix.mT, upper=True, out=(matrix.mT, code))
    else:
        lower, code = torch.linalg.cholesky_ex(matrix)
    return lower, code.any() | ~lower.diagonal(dim1=-2, dim2=-1).sum().isfinite()
