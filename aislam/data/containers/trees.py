"""Structs and cells, or dicts and lists, as named arrays.

A struct's member becomes "struct/member". Cells of one shape become one array, with the cells' axes first. So an
array of structs, or a list of dicts, becomes one array for each member.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from .content import Content, Index, Shape, Unreadable, view
from .field import Field

DEEPEST = 16  # levels of structs and cells
FIRST_CELLS = 32  # whose structs show which members there are. Deep within others, only the first does.
MOST_NAMES = 100_000  # that one variable may unfold into


@dataclass(frozen=True)
class Struct:
    """Named members, each unread until it is called."""

    members: Mapping[str, Callable[[], "Node"]]


@dataclass(frozen=True)
class Cells:
    """An array of anything. `cell(n)` reads the header of the n-th, counted with the first axis fastest."""

    shape: Shape
    cell: Callable[[int], "Node"]


Node = Content | Struct | Cells | None


def fields_under(path: Path, name: str, describe: Callable[[], Node]) -> Iterator[Field]:
    """The arrays of a variable. One that cannot be read is listed too, and says why if it is ever needed."""
    waiting = [(name, describe, 0, False)]
    for own_name, own_describe, depth, is_in_cells in waiting:
        try:
            node = own_describe()
            is_in_cells |= isinstance(node, Cells)
            members = _members(node, depth)
        except Exception:  # the field raises it again, under its name
            members = None
        if members is None or len(waiting) > MOST_NAMES:
            yield Field(path, own_name, partial(_described, own_describe), is_remote=is_in_cells)
            continue
        for key, member in members.items():
            waiting.append((f"{own_name}/{key}".lstrip("/"), member, depth + 1, is_in_cells))


def _described(describe: Callable[[], Node]) -> Content | None:
    return content_of(describe())


def _members(node: Node, depth: int) -> Mapping[str, Callable[[], Node]] | None:
    """Those of a struct, or those that the first few cells have, if they hold structs."""
    if depth >= DEEPEST or not isinstance(node, Struct | Cells):
        return None
    if isinstance(node, Struct):
        return node.members
    keys: dict[str, object] = {}
    for number in range(min(math.prod(node.shape), 1 if depth > 2 else FIRST_CELLS)):
        if (cell := node.cell(number)) is None:
            continue
        if (own := _members(cell, depth + 1)) is None:
            break
        keys |= own
    return {key: partial(Cells, node.shape, partial(_member_of_cell, node, key, depth)) for key in keys} or None


def _member_of_cell(cells: Cells, key: str, depth: int, number: int) -> Node:
    member = (_members(cells.cell(number), depth + 1) or {}).get(key)
    return None if member is None else member()


def content_of(node: Node, depth: int = 0) -> Content | None:
    """A node as one array."""
    if isinstance(node, Struct):
        raise Unreadable(f"holds a struct of {', '.join(node.members)}, and not an array")
    if depth >= DEEPEST:
        raise Unreadable(f"has cells more than {DEEPEST} deep")
    return _stacked(node, depth) if isinstance(node, Cells) else node


def _stacked(cells: Cells, depth: int) -> Content | None:
    """An empty cell gives NaN, as for a snapshot that was missed."""

    def cell(number: int) -> Content | None:
        return content_of(cells.cell(number), depth + 1)

    first = None
    types = {np.dtype(np.float32)}
    for number in range(math.prod(cells.shape)):
        if (content := cell(number)) is None:
            continue
        first = first or content
        if content.dtype.kind not in "biufc":
            raise Unreadable(f"holds cells of {content.dtype}, and not of numbers")
        if content.shape != first.shape:
            raise Unreadable(
                f"holds cells of different shapes: cell {number + 1} is {list(content.shape)}, and those before it"
                f" are {list(first.shape)}"
            )
        types.add(content.dtype)
    if first is None:
        return None
    outer = len(cells.shape)

    def fill(out: np.ndarray, index: Index) -> None:
        for backwards in itertools.product(*(range(part.start, part.stop) for part in index[:outer][::-1])):
            place = backwards[::-1]  # in the order of the file
            target = view(out, tuple(at - part.start for at, part in zip(place, index, strict=False)))
            content = cell(int(np.ravel_multi_index(place, cells.shape, order="F")))
            if content is None:
                target[...] = np.nan
            else:
                content.fill(target, index[outer:])

    chunks = first.chunks and (1,) * outer + first.chunks
    shape = cells.shape + first.shape
    dtype = np.result_type(*types)
    return dataclasses.replace(first, shape=shape, dtype=dtype, fill=fill, chunks=chunks, cells=outer + first.cells)
