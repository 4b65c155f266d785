"""Chooses what the preparation kernel is compiled for."""

import math

from torch import Tensor
from triton.language import constexpr
from triton.runtime.jit import TensorWrapper

from .. import gpu_arguments
from . import interpreted, preparation, preparation_arguments
from .language import coded
from .launch import Launch, aligned, numbered, or_else, target_of

THREADS = 128  # of a program
TABLE_BINS = 4  # whose threads share a cell of the table
INTERPRETED_CELLS = 1 << 12  # of a program. The interpreter's time goes by the program more than by its width
MOST_AXES = 3  # after the frequency


class Reals(TensorWrapper):
    """A tensor as a pointer to real numbers. Unlike a view, or `triton.reinterpret`, it takes no torch operation."""

    def __init__(self, base: Tensor) -> None:
        self.base = base
        self.dtype = base.dtype.to_real()


def plan(given: gpu_arguments.Preparation) -> Launch:
    """A program for each item, and then enough for the table's gaps from 0 to cells / 2."""
    unused = given.scales
    table_cells = INTERPRETED_CELLS if interpreted() else THREADS // TABLE_BINS
    inputs = preparation_arguments.Preparation(
        band=_axis(given.band, unused),
        axes=tuple(_axis(axis, unused) for axis in given.axes),
        matched=given.matched,
        matched_odd=given.matched_odd,
        lengths=given.lengths,
        scales=given.scales,
        frequencies=given.frequencies,
        power=given.power,
        table=given.table,
        bins=coded(given.bins),
        cells=coded(given.cells),
        tile=constexpr(given.tile),
        terms=constexpr(given.terms),
        orders=numbered(given.terms),
        block=constexpr(THREADS),
        table_cells=constexpr(table_cells),
        table_bins=constexpr(TABLE_BINS),
    )
    scales = [float(axis.scale) for axis in given.axes] + [0.0] * (MOST_AXES - len(given.axes))
    return Launch(
        kernel=preparation.prepare,
        device=given.z.device,
        programs=given.batch + math.ceil((given.cells // 2 + 1) / table_cells),
        warps=THREADS // target_of(given.z.device).warp_size,
        arguments=(inputs, Reals(given.z), given.batch, given.samples, *scales),
    )


def _axis(given: gpu_arguments.RadioAxis, unused: Tensor) -> preparation_arguments.RadioAxis:
    gains = aligned(or_else(given.gains, unused))
    return preparation_arguments.RadioAxis(
        positions=aligned(or_else(given.positions, unused)),
        gains=Reals(gains),
        elements=or_else(given.elements, unused),
        length=coded(given.length),
        stride=coded(given.stride),
        per_item=coded(given.per_item),
        complex_gains=coded(gains.is_complex()),
        dims=constexpr(given.dims),
    )
