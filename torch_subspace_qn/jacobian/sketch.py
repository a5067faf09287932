"""Sums of residuals with random signs, which stand for more of them than they number."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad


class Sketch(NamedTuple):
    """A linear map from residuals, with a row per sample and a column per equation, to a vector.

    Column e goes into the group e mod `groups`, and `fold` samples go into each entry of a group.
    With a group for each column and a fold of 1, nothing is summed and no sign matters.
    """

    weights: Tensor
    """The factor of each residual, with its sign."""
    groups: int
    fold: int

    @property
    def rows(self) -> int:
        return self.groups * -(-len(self.weights) // self.fold)

    def of(self, residuals: Tensor) -> Tensor:
        """Return the sketch of some residuals, one group after another."""
        columns = folded(
            (self.weights * residuals).T, -(-residuals.shape[1] // self.groups), self.groups
        )
        return folded(columns.T, self.fold).T.flatten()

    def transposed_times(self, v: Tensor) -> Tensor:
        """Return the factor that each residual has in v · `of(residuals)`."""
        count, width = self.weights.shape
        by_sample = v.view(self.groups, -1).repeat(1, self.fold)[:, :count]
        return self.weights * by_sample.T.repeat(1, -(-width // self.groups))[:, :width]

    def seeds(self) -> Iterator[Tensor]:
        """Yield the weights of each group, with zeros in the other columns."""
        for group in range(self.groups):
            seed = torch.zeros_like(self.weights)
            seed[:, group :: self.groups] = self.weights[:, group :: self.groups]
            yield seed


def layers_of(rows: Tensor, fold: int, length: int | None = None) -> Tensor:
    """Cut rows into `fold` runs of one length, along a new first axis. Zeros fill the last."""
    if missing := fold * (length or -(-len(rows) // fold)) - len(rows):
        rows = pad(rows, (0, 0) * (rows.ndim - 1) + (0, missing))
    return rows.unflatten(0, (fold, -1))


def folded(rows: Tensor, fold: int, length: int | None = None) -> Tensor:
    """Add up `fold` rows at a time, which lie far apart."""
    return rows if fold == 1 else layers_of(rows, fold, length).sum(0)
