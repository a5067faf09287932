"""Seeing which modules a user's function runs, beside torch.compile."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import nn
from torch.nn.modules.module import register_module_forward_pre_hook

from .internals import lookup

# A compiled module warns that such a hook sees it twice, which does no harm here.
_HARMLESS = r"Using `torch.compile\(module\)` when there are global hooks"
# While torch 2.4 compiles, it also runs copies of the modules on tensors that have no values.
_fake_mode = lookup("torch._guards", "detect_fake_mode") or (lambda: None)


@contextmanager
def watching_modules(note: Callable[[nn.Module], object]) -> Iterator[None]:
    """Hand each module to `note` before its forward pass, except within compiled code."""

    def hook(module: nn.Module, _: Any) -> None:
        if not (torch.compiler.is_compiling() or _fake_mode()):
            note(module)

    # Adding a filter makes other warnings repeat, so it is done once.
    if not any(getattr(entry[1], "pattern", None) == _HARMLESS for entry in warnings.filters):
        warnings.filterwarnings("ignore", _HARMLESS)
    with register_module_forward_pre_hook(hook):
        yield


def uncompiled() -> AbstractContextManager[object]:
    """Return a context in which compiled code runs as written. Before torch 2.6 it does nothing."""
    set_stance = getattr(torch.compiler, "set_stance", None)
    is_in_use = "torch._dynamo" in sys.modules
    return set_stance("force_eager") if set_stance and is_in_use else nullcontext()
