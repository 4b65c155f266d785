"""The frequencies of a file's bins, at baseband and in order."""

import math
from typing import Any

import numpy as np

from .layout import Layout

LEAST_BAND = 1e4  # Hz. A narrower band, or a lower carrier, is taken for a slip of units.
WIDEST_BAND = 4  # times the carrier: twice what reaches down to 0 Hz, as taps may be oversampled


def settle_band(arrays: dict[str, Any], count: int, layout: Layout) -> np.ndarray:
    """Sorts `frequencies` and `spectrum`, and settles the carrier. Gives [F] the place in z of each sorted bin."""
    is_sampled = layout.domain in ("fft", "taps")
    rate = arrays.pop("sample_rate", None)
    if is_sampled and rate is not None:
        if rate.shape or not 0 < rate < math.inf:
            raise ValueError("sample_rate must be one positive number")
        _check_is_in_hertz("sample_rate", f"sample_rate is {rate:g} Hz; it", rate)
        listed = _places(layout.bin_order or "fft", count)
        arrays["frequencies"] = np.sort(np.fft.fftfreq(count, 1 / rate))
    else:
        frequencies = arrays["frequencies"]
        if frequencies.ndim != 1 or not np.isfinite(frequencies).all():
            raise ValueError("frequencies must be a vector of finite numbers")
        listed = np.argsort(frequencies, kind="stable")
        arrays["frequencies"] = frequencies[listed]
        spacings = np.diff(arrays["frequencies"])
        if is_sampled and spacings.size and np.ptp(spacings) > 1e-2 * spacings.mean():
            raise ValueError(f"--domain {layout.domain} needs a sample_rate, or frequencies that are evenly spaced")
    if "spectrum" in arrays and arrays["spectrum"].shape == (count,):  # `Recording` refuses another shape
        arrays["spectrum"] = arrays["spectrum"][listed]
    _settle_carrier(arrays)

    order = "fft" if layout.domain == "taps" else layout.bin_order or ("fft" if is_sampled else None)
    return listed if order is None else _places(order, count)


def _places(order: str, count: int) -> np.ndarray:
    """[F] where bins that are in this order have their lowest, their next, and so on."""
    places = np.arange(count)
    return {"ascending": places, "descending": places[::-1], "fft": np.fft.fftshift(places)}[order]


def _check_is_in_hertz(name: str, subject: str, hertz: float) -> None:
    if hertz < LEAST_BAND:
        raise ValueError(f"{subject} must be in Hz, not MHz or GHz, unless you say so: --unit {name}=MHz")


def _settle_carrier(arrays: dict[str, Any]) -> None:
    frequencies = arrays["frequencies"]
    lowest = frequencies[0]
    band = frequencies[-1] - lowest
    _check_is_in_hertz("frequencies", f"frequencies span only {band:g} Hz; they", band)
    is_absolute = lowest > band / 10
    if "carrier_frequency" not in arrays:
        if not is_absolute:
            raise ValueError("carrier_frequency is missing; give it with --value carrier_frequency=HZ, or use --name")
        arrays["carrier_frequency"] = np.asarray(lowest + band / 2)
    carrier = arrays["carrier_frequency"]
    if carrier.shape or not carrier > 0:  # `Recording` refuses it
        return
    _check_is_in_hertz("carrier_frequency", f"carrier_frequency is {carrier:g} Hz; it", carrier)
    if carrier < band / WIDEST_BAND or (is_absolute and carrier < lowest / 2):
        raise ValueError(
            f"carrier_frequency is {carrier:g} Hz, which cannot be that of frequencies from {lowest:g} to"
            f" {frequencies[-1]:g} Hz; give its unit, as with --unit carrier_frequency=MHz"
        )
    if is_absolute:
        arrays["frequencies"] = frequencies - carrier
