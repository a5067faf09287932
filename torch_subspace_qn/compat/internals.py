"""Private or recent parts of torch's core, and of Python."""

from collections.abc import Callable
from functools import reduce
from importlib import import_module
from typing import Any, TypeVar

import torch
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])


def lookup(module: str, path: str) -> Any:
    """The attribute at a dotted path in a module, or None if this release lacks either."""
    try:
        return reduce(getattr, path.split("."), import_module(module))
    except (ImportError, AttributeError):
        return None


def required(owner: Any, name: str, feature: str) -> Any:
    if not hasattr(owner, name):
        raise RuntimeError(
            f"{feature} needs torch's {name}, which torch {torch.__version__} does not have. "
            "docs/compatibility.md lists the releases that have been tested."
        )
    return getattr(owner, name)


def not_compiled(function: Function) -> Function:
    """Have torch.compile run it as it is. The public form imports dynamo, which takes seconds."""
    return (lookup("torch._compile", "_disable_dynamo") or torch.compiler.disable)(function)


# The public one is a context manager, which costs a tiny problem several percent.
set_grad_enabled: Callable[[bool], object] = (
    lookup("torch._C", "_set_grad_enabled") or torch.set_grad_enabled
)


def copy_each(targets: list[Tensor], sources: list[Tensor]) -> None:
    """A fused copy per pair of dtypes: CUDA has got mixed lists wrong (PyTorch PR 173531)."""
    fused = getattr(torch, "_foreach_copy_", None)
    if fused and len({tensor.dtype for tensor in (*targets, *sources)}) == 1:  # the usual case
        fused(targets, sources)
        return
    groups: dict[tuple[torch.dtype, torch.dtype], tuple[list[Tensor], list[Tensor]]] = {}
    for target, source in zip(targets, sources, strict=True):
        if fused is None:
            target.copy_(source)
        else:
            group = groups.setdefault((target.dtype, source.dtype), ([], []))
            group[0].append(target)
            group[1].append(source)
    for group in groups.values():
        torch._foreach_copy_(*group)


def write_count(tensor: Tensor) -> int:
    """Rises with every write in place, even of zeros. Nothing public tells that."""
    return 0 if tensor.is_inference() else getattr(tensor, "_version", 0)


def add_note(error: BaseException, note: str) -> None:
    """As in Python 3.11. In 3.10 the note is kept, but only some tracebacks show it."""
    error.__notes__ = [*getattr(error, "__notes__", ()), note]  # type: ignore[attr-defined,unused-ignore]


LinAlgError: type[Exception] = torch.linalg.LinAlgError  # type: ignore[attr-defined,unused-ignore]
