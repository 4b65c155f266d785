"""From z as the file has it to complex [K, J, F, A] or [K, J, F, A, B], on sorted bins. It is copied only once."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from .containers.content import Content, whole
from .containers.field import MOST_BYTES
from .fills import without_fill_values
from .layout import Layout
from .shapes import PARTS, in_file_order
from .spool import Spool
from .stream import Stream

BLOCK_SAMPLES = 1 << 17  # that are converted at once, and that a stream holds if its chunks allow
MOST_HELD_BYTES = 1 << 26  # of a block of whole chunks. Longer chunks are spooled.
SPOOLED_BYTES = 1 << 23  # of a block from the spool
LOOKED_AT = 10  # heard snapshots that show the guard bands, and the antennas that were not recorded


class Stored:
    """The steps of z in the documented order of axes, with their values as they are stored.

    Args:
        order: the place in `content` of each long axis, by its letter.
        sizes: of all axes, in the documented order.
    """

    def __init__(self, content: Content, order: Mapping[str, int], sizes: Mapping[str, int]) -> None:
        self.shape = tuple(sizes.values())
        single = np.result_type(content.dtype, np.complex64) == np.complex64
        self.dtype = np.dtype(np.complex64 if single else np.complex128)
        self.streams = content.chunks is not None
        self._order = order
        self._axes = "".join(sizes)
        self._content = content

        step_samples = math.prod(self.shape[1:])
        step_bytes = step_samples * self.dtype.itemsize
        span = min(content.chunks[order["K"]], self.shape[0]) if content.chunks and "K" in order else 1
        if span > 1 and span * step_bytes > MOST_HELD_BYTES:
            self._content = Spool(content, order["K"]).content
            self.block = max(1, SPOOLED_BYTES // step_bytes)
        else:
            self.block = span * max(1, BLOCK_SAMPLES // (span * step_samples))
        if not self.streams and self.shape[0] * step_bytes > MOST_BYTES:
            raise ValueError(f"z of shape {list(content.shape)} is past the limit of 8 GiB; HDF5 and v7.3 have none")

    def read(self, start: int, stop: int) -> np.ndarray:
        """These steps. Unless z streams, they must be all."""
        block = np.empty((stop - start, *self.shape[1:]), self.dtype)
        index = list(whole(self._content.shape))
        if "K" in self._order:
            index[self._order["K"]] = slice(start, stop)
        values = block
        axes = self._axes
        if PARTS in self._order:
            values = block[..., None].view(block.real.dtype)
            axes += PARTS
        self._content.fill(in_file_order(values, axes, self._order, len(index)), tuple(index))
        return block


@dataclass(frozen=True)
class Conversion:
    """What is done to each snapshot.

    Attributes:
        bins: [F] for each bin of the result, its place in z, or in the FFT of z's taps.
        unrecorded: [J, 1, A] or [J, 1, A, B] the pairs of antennas whose NaN become zeros, if there are any.
    """

    layout: Layout
    bins: np.ndarray
    unrecorded: np.ndarray | None = None

    def __call__(self, block: np.ndarray) -> np.ndarray:
        """Converts steps [n, J, F, ...] within their own memory. No step grows, so none spoils a later one."""
        shape = (*block.shape[:2], len(self.bins), *block.shape[3:])
        converted = block.reshape(-1)[: math.prod(shape)].reshape(shape)
        count = max(1, BLOCK_SAMPLES // block[0].size)
        for start in range(0, len(block), count):
            converted[start : start + count] = self.of(block[start : start + count])
        return converted

    def of(self, steps: np.ndarray) -> np.ndarray:
        """A converted copy."""
        with np.errstate(all="ignore"):  # infinities become NaN, which is no measurement either
            steps = without_fill_values(steps)
            if self.layout.domain == "taps":
                steps = np.fft.fft(steps, axis=2, norm="ortho")
            if self.layout.conjugate:
                steps = steps.conj()
            if self.layout.first_tap:  # tap n is at the delay n + first_tap, so bin m gains exp(-j2π m first_tap / F)
                turns = np.fft.fftfreq(steps.shape[2]) * self.layout.first_tap
                steps = steps * np.exp(-2j * np.pi * turns).reshape(-1, *[1] * (steps.ndim - 3))
        steps = steps[:, :, self.bins]
        if self.unrecorded is not None:
            steps[self.unrecorded & np.isnan(steps)] = 0
        return steps


def converted(stored: Stored, layout: Layout, bins: np.ndarray) -> tuple[Callable[[int, int], np.ndarray], np.ndarray]:
    """A function that reads converted steps, and [F] which of `bins` it keeps. The others are guard bands."""
    if stored.streams:
        read = stored.read
        steps: Stream | np.ndarray = Stream(stored.shape, stored.dtype, read, stored.block)
    else:
        steps = stored.read(0, stored.shape[0])

        def read(start: int, stop: int) -> np.ndarray:
            return steps[start:stop]

    used, unrecorded = _first_look(steps, Conversion(layout, bins))
    conversion = Conversion(layout, bins[used], unrecorded if unrecorded.any() else None)
    return lambda start, stop: conversion(read(start, stop)), used


def _first_look(steps: Stream | np.ndarray, conversion: Conversion) -> tuple[np.ndarray, np.ndarray]:
    """[F] the bins that hold more than zeros and NaN, and [J, 1, A, ...] the pairs that hold NaN while others hear."""
    stations, bins, *antennas = steps.shape[1:]
    used = np.zeros(bins, bool)
    heard = np.zeros(stations, bool)
    recorded = np.zeros((stations, math.prod(antennas)), bool)
    for snapshot in itertools.islice(_heard_snapshots(steps, conversion), LOOKED_AT):
        samples = snapshot.reshape(stations, bins, -1)
        live = _is_live(samples)
        hears = np.asarray(live.any((1, 2)))
        used |= live.any((0, 2))
        heard |= hears
        recorded |= hears[:, None] & ~np.isnan(samples).all(1)
        if used.all() and recorded.all():
            break
    if not used.any():
        raise ValueError("z holds nothing but zeros and NaN")

    unrecorded = (heard[:, None] & ~recorded).reshape(stations, antennas[0], -1)
    of_mobile = np.asarray(unrecorded[heard].all((0, 2)))
    unrecorded |= of_mobile[:, None]  # at stations that are heard only later, too
    if unrecorded.any():
        warnings.warn(f"z is NaN at {_antennas(unrecorded, of_mobile)}, which is taken as dead", stacklevel=2)
    return used, unrecorded.reshape(stations, 1, *antennas)


def _is_live(samples: np.ndarray) -> np.ndarray:
    return np.isfinite(samples) & (samples != 0)


def _heard_snapshots(steps: Stream | np.ndarray, conversion: Conversion) -> Iterator[np.ndarray]:
    count = max(1, BLOCK_SAMPLES // math.prod(steps.shape[1:]))
    for start in range(0, len(steps), count):
        block = conversion.of(steps[start : start + count])
        for row in np.flatnonzero(_is_live(block).reshape(len(block), -1).any(1)):
            yield block[row]


def _antennas(unrecorded: np.ndarray, of_mobile: np.ndarray) -> str:
    """In words, the pairs [J, A, B] of which those of the mobile's antennas `of_mobile` [A] are a part."""
    if of_mobile.any():
        return f"antenna {', '.join(map(str, np.flatnonzero(of_mobile)))} of the mobile"
    station, antenna, own = np.argwhere(unrecorded)[0]
    if unrecorded[station, :, own].all():
        return f"antenna {own} of station {station}"
    return f"antenna {antenna} of the mobile for station {station}"
