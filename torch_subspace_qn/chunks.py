"""The full-batch loss and gradient, in the memory of one chunk."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from .compat.containers import tensors_in
from .compat.distributed import abandon_reduction, unwrapped
from .compat.trainers import trainer_of
from .device.linalg import widest_dtype
from .problem.parameters import Parameters
from .ranks.discovery import DdpWatch, find_ranks, world_size
from .ranks.vote import local_backward


def chunked_closure(
    model: nn.Module,
    loader: Iterable[Any],
    loss_fn: Callable[[Any], Tensor],
    *,
    count: Callable[[Any], int] | None = None,
) -> Callable[[], Tensor]:
    """Make a closure for the mean loss over a whole loader, in the memory of one batch.

    It reads the loader once now, to count the samples. If the model has several ranks, all must
    call this, and the mean is over all of them.

    Args:
        model: The module as it is trained: plain, wrapped in DDP or FSDP2 (also by Fabric or
            Accelerate), or a LightningModule with manual optimization.
        loader: Yields the same samples on every pass, in any order.
        loss_fn: Returns the mean loss over one batch.
        count: Returns the number of samples in a batch. By default, that is the length of its
            first tensor.

    Returns:
        A closure for `step` or `minimize`, which reduces gradients over ranks once in each call.

    Raises:
        TypeError: `model` is no module, or `loader` can be read only once.
        ValueError: `loader` is empty.
        RuntimeError: During a run: the loader's number of samples has changed.

    Examples:
        >>> model = torch.nn.Linear(1, 1)
        >>> chunks = torch.linspace(0, 1, 100)[:, None].split(30)
        >>> closure = chunked_closure(model, chunks, lambda x: (model(x) - 2 * x).square().mean())
        >>> result = SubspaceBFGS(model.parameters()).minimize(closure)
        >>> round(model.weight.item(), 3)
        2.0
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got a {type(model).__name__}")
    if isinstance(loader, Iterator):
        raise TypeError("loader is read at every evaluation, so it cannot be a one-shot iterator")
    measure = count or _first_length
    sizes = [measure(batch) for batch in loader]

    trainer = trainer_of(model)
    wrapper = unwrapped(model if trainer is None else trainer.strategy.model)
    group = wrapper.process_group if isinstance(wrapper, DistributedDataParallel) else None
    ranks = find_ranks(Parameters(model.parameters()).tensors, group)
    samples = [row[0] for row in ranks.gather_rows(torch.tensor([sum(sizes)], device=ranks.device))]
    if not all(samples):
        where = " on some rank" if ranks.size > 1 else ""
        raise ValueError(f"loader yields no samples{where}")
    # DDP and FSDP divide the sum of the ranks' gradients by their number.
    weight = ranks.size / sum(samples)
    final_backward: Any = Tensor.backward if trainer is None else model.manual_backward

    @torch.enable_grad()
    def closure() -> Tensor:
        model.zero_grad()
        total = torch.zeros((), dtype=widest_dtype(ranks.device), device=ranks.device)
        chunks = 0
        seen = 0
        for chunks, batch in enumerate(loader, 1):
            size = measure(batch)
            last = chunks == len(sizes)
            with _reducing(wrapper, last):
                loss = loss_fn(batch)
                if not isinstance(loss, Tensor) or loss.numel() != 1:
                    raise TypeError("loss_fn must return the batch's mean loss as one tensor value")
                (final_backward if last else local_backward)(loss * (size * weight))
            total.add_(loss.detach().reshape(()), alpha=size * weight)
            seen += size
        if (chunks, seen) != (len(sizes), sum(sizes)):
            raise RuntimeError(
                f"loader gave {seen} samples in {chunks} batches, but {sum(sizes)} in {len(sizes)} "
                "when the closure was built. Build a new closure when the data changes."
            )
        return (ranks.total(total) / ranks.size).to(loss.dtype)

    if ranks.size > 1 or world_size() == 1:
        return closure

    def watched_closure() -> Tensor:
        watch = DdpWatch(list(model.parameters()))
        loss = watch.call(closure, may_fail=False)
        if watch.group is not None and watch.group.size() > 1:
            raise ValueError(
                "loss_fn runs a DistributedDataParallel module, but chunked_closure was given the "
                "module inside it, and would take the mean of the ranks' means. Pass the wrapper."
            )
        return loss

    return watched_closure


@contextmanager
def _reducing(wrapper: Any, wanted: bool) -> Iterator[None]:
    """Hold back the reduction of gradients over ranks, unless it is wanted."""
    if isinstance(wrapper, DistributedDataParallel):
        try:
            with nullcontext() if wanted else wrapper.no_sync():
                yield
        except Exception:
            # Ranks stop at different chunks. One that was ready to reduce would do so at its next
            # backward pass, alone.
            abandon_reduction(wrapper)
            raise
    elif not wanted and hasattr(wrapper, "set_requires_gradient_sync"):
        wrapper.set_requires_gradient_sync(False)
        try:
            yield
        finally:
            wrapper.set_requires_gradient_sync(True)
    else:
        yield


def _first_length(batch: Any) -> int:
    for tensor in tensors_in(batch):
        if tensor.ndim:
            return len(tensor)
    raise TypeError("A batch holds no tensor to count its samples by: pass count=")
