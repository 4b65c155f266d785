"""Values with named fields that are indexed and joined as one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

# A formula that serves both. On the host, NumPy takes a few numbers several times faster than torch does.
Numbers = TypeVar("Numbers", Tensor, np.ndarray)


@dataclass(frozen=True, eq=False)
class Value:
    """A dataclass that never changes. Neither do its tensors, so an old value stays good when a new one is made.

    What follows from the fields alone may therefore be a `cached_property`.
    """

    def replace(self, **changes: Any) -> Self:
        """A copy with these fields changed."""
        own = vars(self)
        fields = {name: own[name] for name in self.__dataclass_fields__}
        if not changes.keys() <= fields.keys():
            raise TypeError(f"{type(self).__name__} has no field {min(changes.keys() - fields.keys())!r}")
        return type(self)(**fields | changes)


@dataclass(frozen=True, eq=False)
class Batch(Value):
    """A value whose fields share their leading axes. A field is a tensor, a dict of them, a batch, or None."""

    def __getitem__(self, index: Any) -> Self:
        """Indexes the leading axes of every tensor."""
        return each(lambda tensor: tensor[index], self)


def each(function: Callable[..., Tensor], first: Any, *others: Any) -> Any:
    """A value like the first, of `function` applied to the values' corresponding tensors.

    A value is a tensor or None, or else a dataclass, a dict or a tuple of values.
    """
    if isinstance(first, Tensor):
        return function(first, *others)
    if first is None:
        return None
    if isinstance(first, dict):
        return {name: each(function, value, *[other[name] for other in others]) for name, value in first.items()}
    if isinstance(first, tuple):
        parts = [each(function, *values) for values in zip(first, *others, strict=True)]
        return tuple(parts) if type(first) is tuple else type(first)(*parts)
    if not others:  # the common case, and worth its speed
        return type(first)(*[each(function, getattr(first, name)) for name in first.__dataclass_fields__])
    columns = [[getattr(own, name) for own in (first, *others)] for name in first.__dataclass_fields__]
    return type(first)(*[each(function, *column) for column in columns])


def join(batches: Sequence[Any]) -> Any:
    """One batch after the other, along the first axis."""
    return batches[0] if len(batches) == 1 else each(lambda *tensors: torch.cat(tensors), *batches)


def stacked(batches: Sequence[Any]) -> Any:
    """The batches along a new first axis."""
    return each(lambda *tensors: torch.stack(tensors), *batches)
