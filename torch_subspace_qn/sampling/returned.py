"""Checks of what a term's function returns for a batch."""

from typing import Any

from torch import Tensor


def checked_losses(losses: Any, count: int, name: str) -> list[Tensor]:
    """Return the one tensor of a SampleMean's losses, in a list."""
    advice = " Do not average or sum over them: use reduction='none'."
    _check(losses, count, f"The losses of {name}", "one loss per sample", advice)
    return [losses]


def checked_residuals(residuals: Any, count: int, name: str) -> list[Tensor]:
    """Return a MeanSquare's residuals, with a tensor for each equation."""
    parts = list(residuals) if isinstance(residuals, list | tuple) and residuals else [residuals]
    for index, part in enumerate(parts):
        subject = f"The residuals of {name}" + f" for equation {index}" * (len(parts) > 1)
        advice = " Return them as they are, with no square, mean or sum over the samples."
        if isinstance(part, Tensor) and part.is_complex():
            raise TypeError(f"{subject} are complex. Return torch.view_as_real of them.")
        _check(part, count, subject, "a sample axis, with one entry per sample", advice)
        if not part.requires_grad:
            raise ValueError(
                f"{subject} have no graph, so no gradient can reach the parameters. Look for "
                "detach, no_grad, or a call of autograd.grad without create_graph=True."
            )
    return parts


def square_parts(returned: Any, count: int) -> set[int]:
    """Return which of the returned tensors have a further axis as long as the batch."""
    parts = returned if isinstance(returned, list | tuple) else [returned]
    return {i for i, part in enumerate(parts) if count in getattr(part, "shape", ())[1:]}


def broadcast_error(shape: tuple[int, ...], name: str) -> ValueError:
    """Return the error for a tensor with two axes that both grow with the batch."""
    return ValueError(
        f"{name} returns the shape {shape} for {shape[0]} samples, with an entry for each pair of "
        "them. Most likely a tensor of shape (n, 1) has been broadcast against one of shape (n,): "
        "give both the same shape. If pairs are meant, average over the second axis yourself."
    )


def _check(value: Any, count: int, subject: str, layout: str, if_reduced: str) -> None:
    if not isinstance(value, Tensor) or not value.is_floating_point():
        found = value.dtype if isinstance(value, Tensor) else type(value).__name__
        raise TypeError(f"{subject} must be a real tensor, got {found}")
    if value.shape[:1] != (count,) or not value.numel():
        raise ValueError(
            f"{subject} must have {layout} along the first axis, but have the shape "
            f"{tuple(value.shape)} for {count} samples.{if_reduced * (value.numel() == 1)}"
        )
