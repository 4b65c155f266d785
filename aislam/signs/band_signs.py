"""Signs that z's bins, or `spectrum`, are not those of `frequencies`. Each is a sentence, or None."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..data import Recording
from ..spectra import gamma_peak, wrapped
from .first_paths import FEWEST_STEPS, spread_steps

LEAST_BINS = 16
MOST_STEPS = 64
MOST_STATIONS = 4  # of a step
MOST_COLUMNS = 8  # pairs of antennas
MOST_SAMPLES = 1 << 22
MOST_SLOTS = 2  # times the bins, of their even grid

HOLLOW = 0.25  # the power in a band's middle, over that at its ends
PARTS = 8  # of the band, of which the middle and the two ends together are one each
WINDOWS = 40  # in the band, that are compared across a cut
MOST_NULLS = 7  # bins about DC that may have been dropped
LEAST_JOIN = 0.25  # of neighbouring windows anywhere, for a cut to show
JOINED = 0.7  # of that usual join
BROKEN = 0.5
STANDARD_ERRORS = 3.5

SPARSER = 3.0  # times the concentration over delay
CHANCE = 1e-3  # that noise passes for a path
TONE_SHARE = 0.05  # of the bins
TAILS = 2.5  # pulse widths
IN_ONE_LOBE = 0.82  # share of a tone's power in three bins, wherever between two it lies
MOST_LEFT = 0.2  # of the variance of the bins' powers


@dataclass(frozen=True)
class _Band:
    """S heard snapshots, each of unit mean power, on the even grid of G slots that the frequencies lie on.

    Attributes:
        z: [S, G, M], with zeros in the slots that are not used.
        spectrum: [G], likewise, or None.
        slots: [F] of the bins.
    """

    z: np.ndarray
    spectrum: np.ndarray | None
    slots: np.ndarray

    @cached_property
    def powers(self) -> np.ndarray:
        """[G] the mean over snapshots and antennas."""
        return (np.abs(self.z) ** 2).mean((0, 2))


def band_sign(recording: Recording) -> str | None:
    """The first that applies: taps in place of bins, bins in another order, or a spectrum that is not z's."""
    band = _band_of(recording)
    return None if band is None else _taps(band) or _order(band) or _spectrum_in_decibels(band)


def _band_of(recording: Recording) -> _Band | None:
    frequencies = recording.frequencies
    places = (frequencies - frequencies.min()) / np.median(np.diff(np.sort(frequencies)))
    is_even = np.abs(places - places.round()).max() < 0.01 and places.max() < MOST_SLOTS * len(places)
    if len(places) < LEAST_BINS or not is_even:
        return None
    slots = places.round().astype(int)
    snapshots: list[np.ndarray] = []
    for step in spread_steps(recording, MOST_STEPS):
        z = recording.z[step]
        z = z.reshape(*z.shape[:2], -1)[..., :: math.ceil(z[0, 0].size / MOST_COLUMNS)]
        heard = np.flatnonzero(np.isfinite(z).all((1, 2)) & z.any((1, 2)))
        snapshots.extend(z[heard[:MOST_STATIONS]])
    if not snapshots:
        return None
    kept = np.array(snapshots[:: math.ceil(len(snapshots) * snapshots[0].size / MOST_SAMPLES)], complex)
    kept /= np.abs(kept).max((1, 2), keepdims=True)
    z = np.zeros((len(kept), slots.max() + 1, kept.shape[2]), complex)
    z[:, slots] = kept / np.sqrt((np.abs(kept) ** 2).mean((1, 2), keepdims=True))
    if recording.spectrum is None:
        return _Band(z, None, slots)
    spectrum = np.zeros(z.shape[1], complex)
    spectrum[slots] = recording.spectrum
    return _Band(z, spectrum, slots)


def _concentration(values: np.ndarray) -> np.ndarray:
    """[S] G Σp² / (Σp)² of the powers p of values [S, G, M]: 1 if they are even, and G if one has it all."""
    powers = (np.abs(values) ** 2).sum(2)
    return powers.shape[1] * (powers**2).sum(1) / np.maximum(powers.sum(1) ** 2, 1e-300)


def _taps(band: _Band) -> str | None:
    """Paths fill the band and are sparse in delay. Taps that are taken for bins are the other way about.

    So is a tone, but without its bins a path remains. Without their peaks, taps leave only a pulse's tails, whose
    signs look like a path at zero delay or at half the unambiguous range.
    """
    z = band.z if band.spectrum is None else band.z * np.sign(np.abs(band.spectrum))[:, None]
    _, count, columns = z.shape
    over_band = _concentration(z)
    over_delay = _concentration(np.fft.ifft(z, axis=1))
    is_sparse = over_band > SPARSER * over_delay
    if band.spectrum is not None:
        is_sparse &= over_band > _concentration(band.spectrum[None, :, None])

    powers = (np.abs(z) ** 2).sum(2, keepdims=True)
    rest = z * (powers < np.quantile(powers, 1 - TONE_SHARE, axis=1, keepdims=True))
    profiles = (np.abs(np.fft.ifft(rest, axis=1)) ** 2).sum(2)
    has_peak = profiles.max(1) > gamma_peak(columns, CHANCE / count) * profiles.mean(1)
    has_path = has_peak & (np.abs(wrapped(profiles.argmax(1), count / 2)) > TAILS)
    like_taps = np.mean(is_sparse & ~has_path)
    if like_taps < max(1 / 4, 2 * np.mean(has_path)) or _is_one_tone(powers[is_sparse].mean((0, 2))):
        return None
    return (
        "z's power lies in a few bins, and no path stands out in delay. If z holds time-domain taps, use --domain taps"
        " with their sample_rate; if it holds frequency bins, leave --domain taps out, or use --domain fft"
    )


def _is_one_tone(powers: np.ndarray) -> bool:
    """Whether what powers [G] have over their floor is as narrow as a tone. Paths move, and have echoes."""
    excess = powers - np.median(powers)
    return bool(np.roll(excess, 1 - excess.argmax())[:3].sum() > IN_ONE_LOBE * excess.sum())


def _is_hollow(powers: np.ndarray) -> bool:
    """Whether powers [G] are much less in the middle than at the ends, as a pulse's are in FFT order."""
    reach = max(1, len(powers) // (2 * PARTS))
    middle = np.roll(powers, reach - len(powers) // 2)[: 2 * reach]
    ends = np.roll(powers, reach)[: 2 * reach]
    return bool(middle.mean() < HOLLOW * ends.mean())


def _order(band: _Band) -> str | None:
    """FFT order swaps the band's two halves."""
    is_hollow = _is_hollow(band.powers)
    has_hollow_pulse = has_plain_pulse = False
    if band.spectrum is not None:
        pulse = np.abs(band.spectrum) ** 2
        has_hollow_pulse = _is_hollow(pulse)
        has_plain_pulse = _is_hollow(np.fft.ifftshift(pulse))
    if not ((is_hollow and has_plain_pulse) or _ends_join(band, is_hollow)):
        if has_hollow_pulse and _fits_swapped_pulse(band):
            return (
                "spectrum is weak in the band's middle, and z is not: spectrum seems to have its halves swapped. It"
                " must be in the order of frequencies, or in FFT order with --domain taps or fft; see np.fft.fftshift"
            )
        return None
    message = (
        "z seems to have the halves of its band swapped. If its bins are in FFT order and frequencies are sorted, use"
        " --bin-order fft; if they are sorted and frequencies or --domain say FFT order, use --bin-order ascending"
    )
    is_pulse_swapped = has_hollow_pulse and len(band.slots) == len(band.powers)
    return message + (". spectrum is swapped too, and must be in the order of frequencies" if is_pulse_swapped else "")


def _fits_swapped_pulse(band: _Band) -> bool:
    """A spectrum may also be weak in the middle to mask interference. Swapped, that is not the shape of z's power."""
    assert band.spectrum is not None
    return _left_over(band.powers, np.fft.fftshift(np.abs(band.spectrum / np.abs(band.spectrum).max()) ** 2)) < 1 / 2


def _ends_join(band: _Band, is_hollow: bool) -> bool:
    """Whether the band's last bins go on into its first, while its middle is hollow or broken.

    With the strongest path's delay τ taken out, neighbouring bins are alike. Across the true ends of a band of width W
    the phase leaps by 2πWτ, which takes every value once the paths have moved by a pulse width.
    """
    count = band.z.shape[1]
    turns = _phase_steps(band.z)
    moved = np.abs(np.angle(np.exp(1j * (turns - turns[:, None])))) * count / (2 * np.pi)  # in pulse widths
    if len(turns) < FEWEST_STEPS or np.median(moved) < 0.25:
        return False
    level = band.z[:, np.sort(band.slots)] * np.exp(-1j * np.outer(turns, np.sort(band.slots)))[..., None]
    bins = level.shape[1]
    width = max(1, bins // WINDOWS)

    def window(first: int) -> np.ndarray:
        return level[:, first : first + width].sum(1)

    def joins_at(cut: int) -> np.ndarray:
        return _joins(window(cut - width), window(cut))

    usual = np.mean([joins_at(cut) for cut in (2 * width, bins // PARTS, bins - bins // PARTS, bins - 2 * width)])
    nulls = range(MOST_NULLS + 1 if bins < count else 1)
    next_turn = [np.exp(-1j * turns * (count + own))[:, None] for own in nulls]
    of_ends = max((_joins(window(bins - width), window(0) * turn) for turn in next_turn), key=np.mean)
    of_middle = min((joins_at(cut) for cut in range(bins // 2 - 1, bins // 2 + 3)), key=np.mean)
    do_ends_join = usual > LEAST_JOIN and of_ends.mean() > JOINED * usual and _is_clearly_positive(of_ends)
    is_broken = of_middle.mean() < BROKEN * usual and _is_clearly_positive(of_ends - of_middle)
    return bool(do_ends_join and (is_hollow or is_broken))


def _is_clearly_positive(values: np.ndarray) -> bool:
    """Whether the mean of values [S] is several standard errors above zero."""
    return bool(values.mean() > STANDARD_ERRORS * values.std(ddof=1) / math.sqrt(len(values)))


def _phase_steps(z: np.ndarray) -> np.ndarray:
    """[S] radians from bin to bin of the strongest path of z [S, G, M], by the two halves' own profiles."""
    cells = 1 << math.ceil(math.log2(4 * z.shape[1]))
    peaks = []
    for snapshot in z:
        profiles = [np.abs(np.fft.fft(half, cells, 0)) ** 2 for half in np.array_split(snapshot, 2)]
        peaks.append(np.sum(profiles, (0, 2)).argmax())
    return 2 * np.pi * np.array(peaks) / cells


def _joins(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """[S] 2 Re(uᴴv) / (|u|² + |v|²), for u and v [S, M]. It is 1 if they are equal."""
    energies = (np.abs(before) ** 2 + np.abs(after) ** 2).sum(1)
    return 2 * (before.conj() * after).real.sum(1) / np.maximum(energies, 1e-300)


def _spectrum_in_decibels(band: _Band) -> str | None:
    """Decibels above zero pass for amplitudes, but z's power then follows 10^(s/10), and not s²."""
    if band.spectrum is None or band.spectrum.imag.any():
        return None
    values = band.spectrum.real[band.slots]
    if np.ptp(values) < 6:  # too little to matter in decibels
        return None
    powers = band.powers[band.slots]
    left = _left_over(powers, 10 ** ((values - values.max()) / 10))
    if left > min(MOST_LEFT, _left_over(powers, (values / np.abs(values).max()) ** 2) / 2):
        return None
    return "z's power over the band fits spectrum if that is in decibels: use --unit spectrum=dB"


def _left_over(powers: np.ndarray, shape: np.ndarray) -> float:
    """The share of the powers' variance that is left by a · shape + noise, where neither is negative."""
    from scipy.optimize import nnls

    _, norm = nnls(np.column_stack([shape, np.ones_like(shape)]), powers)
    return float(norm**2 / max(len(powers) * powers.var(), 1e-300))
