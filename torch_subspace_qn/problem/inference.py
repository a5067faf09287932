"""Inference mode, in which Lightning validates, and autograd records nothing."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from ..compat.internals import add_note

_ADVICE = "Make it under `with torch.inference_mode(False)`, or clone it there."


@contextmanager
def outside_inference_mode(parameters: Sequence[Tensor] = ()) -> Iterator[None]:
    """Leave inference mode, unless the parameters live in it and get their gradients by hand."""
    inside = [p for p in parameters if not is_lazy(p) and p.is_inference()]
    if any(p.requires_grad for p in inside):
        raise ValueError(
            f"A parameter was made in inference mode, so autograd gives it no gradient. {_ADVICE}"
        )
    try:
        if torch.is_inference_mode_enabled() and len(inside) < max(len(parameters), 1):
            with torch.inference_mode(False):
                yield
        else:
            yield
    except RuntimeError as error:
        if "inference tensor" in str(error).lower():
            add_note(error, f"The loss uses a tensor that was made in inference mode. {_ADVICE}")
        raise
