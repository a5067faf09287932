"""The kinds of value that a format is made of. Each can write a value, and read one with checks."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

import torch
from torch import Tensor


class Damaged(ValueError):
    """A saved value is not what the format says it should be."""

    def __init__(self, path: str, fault: str) -> None:
        super().__init__(f"This state_dict is damaged: {path} {fault}")


@dataclass
class ReadContext:
    """What the arrays of one rank's state must agree on."""

    dtype: torch.dtype = torch.float64
    sizes: dict[str, int] = field(default_factory=dict)
    """The length of each named axis. One that is not given is set where it is first met."""


class Kind:
    """A kind of value, which it can write and read back."""

    def write(self, value: Any) -> Any:
        return value

    def read(self, saved: Any, path: str, context: ReadContext) -> Any:
        raise NotImplementedError


class Plain(Kind):
    """A Python value of one of some types."""

    def __init__(self, *types: type) -> None:
        self._types = types

    def read(self, saved: Any, path: str, context: ReadContext) -> Any:
        if not isinstance(saved, self._types):
            raise Damaged(
                path, f"should be of type {self._types[0].__name__}, but is {saved!r:.60}"
            )
        return saved


FLOAT = Plain(float, int)
INTEGER = Plain(int)
FLAG = Plain(bool)
TEXT = Plain(str)


class Choice(Kind):
    """One of some values. `meanings` has what each saved one stands for."""

    def __init__(self, meanings: dict[Any, Any] | type[Enum]) -> None:
        self._meanings = meanings if isinstance(meanings, dict) else {m.value: m for m in meanings}

    def write(self, value: Any) -> Any:
        return next(saved for saved, meaning in self._meanings.items() if meaning == value)

    def read(self, saved: Any, path: str, context: ReadContext) -> Any:
        if not isinstance(saved, str | int) or saved not in self._meanings:
            raise Damaged(path, f"should be one of {list(self._meanings)}, but is {saved!r:.60}")
        return self._meanings[saved]


class Array(Kind):
    """A tensor of the problem's dtype, or of one of `dtypes`. Axes are numbers or names."""

    def __init__(self, *axes: int | str, dtypes: tuple[torch.dtype, ...] = ()) -> None:
        self.axes = axes
        self.dtypes = dtypes

    def read(self, saved: Any, path: str, context: ReadContext) -> Tensor:
        dtypes = self.dtypes or (context.dtype,)
        if not isinstance(saved, Tensor) or saved.dtype not in dtypes:
            found = getattr(saved, "dtype", type(saved).__name__)
            raise Damaged(path, f"should be a tensor of {dtypes[0]}, but is {found}")
        for axis, length in zip(self.axes, saved.shape, strict=False):
            if isinstance(axis, str):
                context.sizes.setdefault(axis, length)
        shape = tuple(context.sizes.get(a, a) if isinstance(a, str) else a for a in self.axes)
        if tuple(saved.shape) != shape:
            raise Damaged(path, f"should have the shape {shape}, but has {tuple(saved.shape)}")
        return saved


class SmallArray(Array):
    """A tensor in the widest dtype of its device. One in float64 is saved as its bits, in int64.

    Otherwise `torch.load` could not map a float32 model's file to a device that has no float64.
    """

    def __init__(self, *axes: int | str) -> None:
        super().__init__(*axes, dtypes=(torch.float64, torch.float32))

    def write(self, value: Tensor) -> Tensor:
        return value.view(torch.int64) if value.dtype == torch.float64 else value

    def read(self, saved: Any, path: str, context: ReadContext) -> Tensor:
        if isinstance(saved, Tensor) and saved.dtype == torch.int64:
            saved = saved.cpu().view(torch.float64)
        return super().read(saved, path, context)


class Maybe(Kind):
    """None, or a value of another kind."""

    def __init__(self, kind: Kind) -> None:
        self.kind = kind

    def write(self, value: Any) -> Any:
        return None if value is None else self.kind.write(value)

    def read(self, saved: Any, path: str, context: ReadContext) -> Any:
        return None if saved is None else self.kind.read(saved, path, context)


class Row(Kind):
    """A list with one entry of each kind, or with `repeated` any number of one kind."""

    def __init__(self, *kinds: Kind, repeated: bool = False) -> None:
        self._kinds = kinds
        self._repeated = repeated

    def kinds(self, length: int) -> tuple[Kind, ...]:
        return self._kinds * length if self._repeated else self._kinds

    def write(self, value: Any) -> list[Any]:
        return [kind.write(item) for kind, item in zip(self.kinds(len(value)), value, strict=True)]

    def read(self, saved: Any, path: str, context: ReadContext) -> list[Any]:
        if not isinstance(saved, list | tuple):
            raise Damaged(path, f"should be a list, but is {saved!r:.60}")
        kinds = self.kinds(len(saved))
        if len(kinds) != len(saved):
            raise Damaged(path, f"should have {len(kinds)} entries, but has {len(saved)}")
        return [kind.read(saved[i], f"{path}[{i}]", context) for i, kind in enumerate(kinds)]


def list_of(kind: Kind) -> Row:
    return Row(kind, repeated=True)


class Named(Kind):
    """A named tuple, saved as a list."""

    def __init__(self, make: Callable[..., Any], *kinds: Kind) -> None:
        self._make = make
        self._row = Row(*kinds)

    def write(self, value: Any) -> list[Any]:
        return self._row.write(value)

    def read(self, saved: Any, path: str, context: ReadContext) -> Any:
        return self._make(*self._row.read(saved, path, context))


Check = Callable[[dict[str, Any], dict[str, int]], bool]


class Record(Kind):
    """An object's snapshot. Each key has a kind, and the attribute's name if that is another.

    `check` gets the snapshot and the sizes, and says whether they fit together.
    """

    def __init__(self, check: Check | None = None, /, **keys: Kind | tuple[Kind, str]) -> None:
        self._check = check
        self.keys = {k: v if isinstance(v, tuple) else (v, k) for k, v in keys.items()}

    def write(self, value: dict[str, Any]) -> dict[str, Any]:
        assert len(value) == len(self.keys), f"{list(value)} are not all in the format"
        return {key: kind.write(value[name]) for key, (kind, name) in self.keys.items()}

    def read(self, saved: Any, path: str, context: ReadContext) -> dict[str, Any]:
        if not isinstance(saved, dict):
            raise Damaged(path, f"should be a dict, but is {saved!r:.60}")
        if missing := [key for key in self.keys if key not in saved]:
            raise Damaged(path, f"lacks {', '.join(missing)}")
        snapshot = {
            name: kind.read(saved[key], f"{path}.{key}", context)
            for key, (kind, name) in self.keys.items()
        }
        if self._check and not self._check(snapshot, context.sizes):
            raise Damaged(path, "has parts that do not fit together")
        return snapshot
