"""Values with named fields that are indexed and joined as one."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Value:
    """A dataclass that never changes. Neither do its tensors, so an old value stays good when a new one is made."""

    def replace(self, **changes: Any) -> Self:
        """A copy with these fields changed."""
        return dataclasses.replace(self, **changes)


@dataclass(frozen=True, eq=False)
class Batch(Value):
    """A value whose fields share their leading axes. A field is a tensor, a dict of them, a batch, or None."""

    def __getitem__(self, index: Any) -> Self:
        """Indexes the leading axes of every tensor."""
        return each(lambda tensor: tensor[index], self)


def each(function: Callable[..., Tensor], first: Any, *others: Any) -> Any:
    """A batch like the first, of `function` applied to the batches' corresponding tensors."""
    if isinstance(first, Tensor):
        return function(first, *others)
    if first is None:
        return None
    if isinstance(first, dict):
        return {name: each(function, value, *[other[name] for other in others]) for name, value in first.items()}
    if not others:  # the common case, and worth its speed
        return type(first)(*[each(function, value) for value in vars(first).values()])
    return type(first)(**each(function, vars(first), *map(vars, others)))


def join(batches: Sequence[Any]) -> Any:
    """One batch after the other, along the first axis."""
    return each(lambda *tensors: torch.cat(tensors), *batches)
