"""What the preparation kernel receives. `gpu_arguments.py` gives each array's shape and meaning.

A field that is a `tl.constexpr` is compiled in. An array that is absent points at some other array.
"""

from typing import NamedTuple

import triton.language as tl

from .language import Coded, Flag


class RadioAxis(NamedTuple):
    positions: tl.tensor
    gains: tl.tensor
    elements: tl.tensor
    length: Coded
    stride: Coded
    per_item: Flag
    complex_gains: Flag
    dims: tl.constexpr  # 0 where the responses are given


class Preparation(NamedTuple):
    band: RadioAxis
    axes: tuple[RadioAxis, ...]
    matched: tl.tensor
    matched_odd: tl.tensor
    lengths: tl.tensor
    scales: tl.tensor
    frequencies: tl.tensor
    power: tl.tensor
    table: tl.tensor
    bins: Coded
    cells: Coded
    tile: tl.constexpr
    terms: tl.constexpr
    orders: tuple[tl.constexpr, ...]  # 0, 1, ... up to the terms, for comprehensions
    block: tl.constexpr  # numbers that a program takes at a time
    table_cells: tl.constexpr  # that a program makes
    table_bins: tl.constexpr  # that it takes at a time
