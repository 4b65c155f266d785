"""Delay profiles of raw snapshots."""

import copy
import functools
import math
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .axes import phasor
from .pieces import pieces
from .radio import SPEED_OF_LIGHT, Radio, pulse_width, unambiguous_range

MOST_DIRECT = 2048  # lengths, up to which the sums over an uneven band are taken directly
MOST_PHASORS = 1 << 23  # lengths × bins, that are then kept as one table
MOST_UNEVEN = 4  # lengths for each bin of an uneven band, past that
SERIES_TERMS = 12  # which leave (π/2)¹² / 12! = 5e-7 of a tap
MOST_OVERSAMPLING = 64  # of an FFT's length over the number of bins
LEAST_EQUALISED = 0.03  # ε, over the spectrum's greatest power
GUARD = 1.25  # the least of that over the band's span, so that the band's two edges stay apart


class DelayGrid:
    """Even path lengths over the unambiguous range, and a snapshot's correlation with a path of each.

    Args:
        radio: whose frequencies it serves. The spectrum may change later.
        spacing: between the lengths at the most, in pulse widths. Frequencies on no even grid get at most 2,048
            lengths, or about four for each bin if that is more.

    Attributes:
        lengths: [T] metres.
        reach, step: the unambiguous range and the spacing of the lengths, in metres.
        even: whether the frequencies lie on an even grid, which may have gaps.
    """

    def __init__(self, radio: Radio, spacing: float = 0.3) -> None:
        frequencies = radio.frequencies.detach().double()
        self.reach = unambiguous_range(radio)
        count = max(2, math.ceil(self.reach / (spacing * pulse_width(radio))))
        places = (frequencies - frequencies.min()) * (self.reach / SPEED_OF_LIGHT)  # in steps of the usual spacing
        whole = max(count, math.ceil(GUARD * float(places.max() + 1)))
        self.even = bool((places - places.round()).abs().max() < 1e-2) and whole <= MOST_OVERSAMPLING * len(frequencies)
        if self.even:
            count = _quick_length(whole)
        elif count > MOST_DIRECT:
            count = _quick_length(min(count, max(MOST_DIRECT, MOST_UNEVEN * len(frequencies))))
        self.step = self.reach / count
        self.lengths = torch.arange(count, dtype=torch.float64, device=frequencies.device) * self.step
        self._bins = places.round().long() % count
        self._in_order = torch.equal(self._bins, torch.arange(len(frequencies), device=frequencies.device))
        self._kernels: dict[float, np.ndarray] = {}
        self._phasors = self._offsets = None
        if not self.even and count <= MOST_DIRECT and count * len(frequencies) <= MOST_PHASORS:
            self._phasors = phasor(self.lengths[:, None] / SPEED_OF_LIGHT * frequencies)
        elif not self.even:
            self._offsets = places - places.round()

    def to(self, device: torch.device) -> "DelayGrid":
        """The same grid on a device."""
        moved = copy.copy(self)
        vars(moved).update({name: own.to(device) for name, own in vars(self).items() if isinstance(own, Tensor)})
        return moved

    def correlate(self, z: Tensor, spectrum: Tensor) -> Tensor:
        """[..., T, A] Σ_f conj(s[f]) exp(+j2π f τ) z[f, a] / |s|, up to a phase that all antennas share."""
        return self.filtered(z * matched_weights(spectrum).to(z.dtype)[:, None])

    def filtered(self, z: Tensor) -> Tensor:
        """[..., T, A] the same of samples that have been multiplied by their filter's weights."""
        if len(parts := self.parts(z)) == 1:
            return self._taps(z)
        rows = z.reshape(-1, *z.shape[-2:])
        taps = z.new_empty((len(rows), len(self.lengths), z.shape[-1]))
        for part in parts:
            taps[part] = self._taps(rows[part])
        return taps.view(*z.shape[:-2], *taps.shape[1:])

    def weighted(self, z: Tensor, weights: Tensor) -> Tensor:
        """z [J, F, A] with what arrives at each length multiplied by its weight [J, T]. The grid must be even."""
        result = torch.empty_like(z)
        for part in self.parts(z):
            taps = self._taps(z[part]) * weights[part[0], :, None]
            result[part] = torch.fft.fft(taps, dim=-2, norm="forward")[:, self._bins]
        return result

    def profile(self, z: Tensor, spectrum: Tensor) -> Tensor:
        """[..., T] matched-filter power of z [..., F, A], averaged over antennas. White noise gives its variance."""
        if len(parts := self.parts(z)) == 1:
            return power(self.correlate(z, spectrum)).mean(-1)
        rows = z.reshape(-1, *z.shape[-2:])
        sums = z.real.new_zeros((len(rows), len(self.lengths)))
        for part in parts:
            sums[part[0]] += power(self.correlate(rows[part], spectrum)).sum(-1)
        return sums.view(*z.shape[:-2], -1) / z.shape[-1]

    def parts(self, z: Tensor) -> list[tuple[slice, slice, slice]]:
        """Indices that cut samples [..., F, A], with their leading axes as one, into parts whose taps are few."""
        *leading, bins, antennas = z.shape
        cells = max(bins, len(self.lengths))
        of_rows = pieces(math.prod(leading), cells * antennas)
        return [(rows, slice(None), columns) for rows in of_rows for columns in pieces(antennas, cells)]

    def blurred(self, values: np.ndarray, spread: float) -> np.ndarray:
        """values [..., T] convolved, round the unambiguous range, with a Gaussian of this spread in metres."""
        if spread not in self._kernels:
            kernel = (-0.5 * (self.gaps(self.lengths, 0) / spread).square()).exp()
            self._kernels[spread] = torch.fft.rfft(kernel / kernel.sum()).numpy()
        return np.fft.irfft(np.fft.rfft(values) * self._kernels[spread], values.shape[-1])

    def _taps(self, z: Tensor) -> Tensor:
        if self._phasors is not None:
            return self._phasors.to(z.dtype) @ z
        return self._even_taps(z) if self._offsets is None else self._uneven_taps(z, self._offsets)

    def _even_taps(self, z: Tensor) -> Tensor:
        count = self.lengths.shape[0]
        if not self._in_order:
            z = z.new_zeros((*z.shape[:-2], count, z.shape[-1])).index_add_(-2, self._bins, z)
        return torch.fft.ifft(z, count, dim=-2, norm="forward")

    def _uneven_taps(self, z: Tensor, offsets: Tensor) -> Tensor:
        """For frequencies that lie δ [F] spacings off the even grid, with |δ| ≤ 1/2. Each term takes one FFT:

        exp(j2π δ t / T) = exp(jπ δ) Σ_n (δ x)ⁿ / n!,    x = j2π (t / T - 1/2).
        """
        x = (2j * math.pi * (self.lengths / self.reach - 0.5)).to(z.dtype)[:, None]
        centred = phasor(offsets / 2)
        taps = z.new_zeros(())
        for n in reversed(range(SERIES_TERMS)):  # by Horner's rule
            term = self._even_taps(z * (centred * offsets**n).to(z.dtype)[:, None])
            taps = torch.addcmul(term, taps, x / (n + 1))
        return taps

    def nearest(self, lengths: Tensor) -> Tensor:
        """The index on the grid of each length in metres, which may lie past the unambiguous range."""
        count = len(self.lengths)
        return (lengths * (count / self.reach)).round_().long() % count

    def gaps(self, lengths: Tensor, others: Tensor | float) -> Tensor:
        """Metres between lengths, the short way round the unambiguous range."""
        return wrapped(lengths - others, self.reach).abs()


def wrapped(values: Any, period: float) -> Any:
    """The values less whole periods, within half a period of zero."""
    return (values + period / 2) % period - period / 2


def _quick_length(least: int) -> int:
    """A length from `least` on whose FFT is quick."""
    return min(odd << max(0, math.ceil(math.log2(least / odd))) for odd in (1, 3, 5, 9, 15))


def delayed(z: Tensor, frequencies: Tensor, seconds: Tensor) -> Tensor:
    """z [..., F, M] with every path later by `seconds` [...]: z exp(-j2π f τ), with the phases in float64."""
    return z * phasor(-seconds.double()[..., None] * frequencies.double()).to(z.dtype)[..., None]


def power(values: Tensor) -> Tensor:
    """|values|², without the root that `abs` takes."""
    real, imaginary = torch.view_as_real(values.resolve_conj()).unbind(-1)
    return torch.addcmul(real * real, imaginary, imaginary)


def matched_weights(spectrum: Tensor) -> Tensor:
    """[F] conj(s) / |s|."""
    return spectrum.conj() / torch.linalg.vector_norm(spectrum)


def peaks(profile: Tensor) -> Tensor:
    """[..., T] whether each length is a local maximum of a delay profile."""
    return profile >= torch.maximum(profile.roll(1, -1), profile.roll(-1, -1))


def top(profile: Tensor, cell: Tensor) -> Tensor:
    """[...] in cells: the top of a parabola through the logarithms of profiles [..., T] about peaks [...]."""
    about = (cell[..., None] + torch.arange(-1, 2, device=cell.device)) % profile.shape[-1]
    return cell + vertex(*profile.gather(-1, about).log().unbind(-1))


def vertex(before: Any, at: Any, after: Any) -> Any:
    """Where the parabola through values at -1, 0 and 1 has its top, if that at 0 is the greatest."""
    curvature = before - 2 * at + after - 1e-9  # a flat top stays where it is
    return (before - after) / (2 * curvature)


def equaliser(radio: Radio, grid: DelayGrid) -> Tensor | None:
    """[F] weights on the matched filter of a pulse that rings, or None if they would not halve its highest sidelobe.

    An echo in the hardware gives the matched filter's output a peak before every path. The weights 1 / (|s|² + ε)
    remove it, at the cost of some noise.
    """
    spectrum = radio.spectrum.detach().to(torch.cdouble)
    weights = 1 / (power(spectrum) + LEAST_EQUALISED * power(spectrum).max())

    def sidelobe(pulse: Tensor) -> Tensor:
        profile = grid.profile(spectrum[:, None], pulse)
        return (profile * peaks(profile))[1:].max() / profile[0]

    return weights if sidelobe(spectrum * weights) < sidelobe(spectrum) / 2 else None


@functools.lru_cache(maxsize=64)
def gamma_peak(count: float, probability: float) -> float:
    """What the mean of `count` unit exponentials exceeds with this probability, by Wilson and Hilferty's cube."""
    variance = 1 / (9 * count)
    return (1 - variance + NormalDist().inv_cdf(1 - probability) * math.sqrt(variance)) ** 3


def taper(radio: Radio) -> Tensor:
    """[F] Hann's window over the band, which gives wider peaks and no far sidelobes."""
    frequencies = radio.frequencies.double()
    count = len(frequencies)
    place = (frequencies - frequencies.min()) / (frequencies.max() - frequencies.min())
    return (torch.pi * (place * (count - 1) + 1) / (count + 1)).sin().square()


def floor_of(tapered: np.ndarray, antennas: int) -> np.ndarray:
    """[...] noise variance per sample, from the quiet quarter of tapered profiles [..., T] over so many antennas."""
    quartile = gamma_peak(antennas, 3 / 4)
    rank = tapered.shape[-1] // 4
    return np.asarray(np.partition(tapered, rank)[..., rank] / quartile)


def noise_floor(z: Tensor, radio: Radio, grid: DelayGrid) -> Tensor:
    """[...] that of samples z [..., F, A]."""
    return torch.from_numpy(floor_of(grid.profile(z, taper(radio)).numpy(), z.shape[-1]))
