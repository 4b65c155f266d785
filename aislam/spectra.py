"""Delay profiles of raw snapshots."""

import torch
from torch import Tensor

from .radio import SPEED_OF_LIGHT, Radio, frequency_response, phasor, pulse_width, unambiguous_range

MOST_LENGTHS = 2048


def length_grid(radio: Radio, fineness: float = 0.25) -> Tensor:
    """[T] path lengths in metres over the unambiguous range, `fineness` pulse widths apart where T allows."""
    reach = unambiguous_range(radio)
    count = max(2, min(MOST_LENGTHS, round(reach / (fineness * pulse_width(radio)))))
    return torch.arange(count, dtype=torch.float64, device=radio.frequencies.device) * (reach / count)


def matched_filters(radio: Radio, lengths: Tensor) -> Tensor:
    """[T, F] rows of unit norm. Times a snapshot [F, A], they give each antenna's correlation at each length."""
    return (frequency_response(radio, lengths / SPEED_OF_LIGHT) / radio.spectrum.norm()).conj().resolve_conj()


def delay_profile(z: Tensor, radio: Radio, lengths: Tensor) -> Tensor:
    """[..., T] matched-filter power, averaged over antennas. White noise gives its variance."""
    return (matched_filters(radio, lengths).to(z.dtype) @ z).abs().square().mean(-1)


def noise_floor(z: Tensor, radio: Radio) -> Tensor:
    """[...] noise variance per sample, from the quiet quarter of a Hann-tapered delay profile of z [..., F, A]."""
    frequencies = radio.frequencies.double()
    place = (frequencies - frequencies.min()) / (frequencies.max() - frequencies.min())
    taper = (torch.pi * (place * (len(place) - 1) + 1) / (len(place) + 1)).sin().square()
    filters = phasor(length_grid(radio, 0.5)[:, None] / SPEED_OF_LIGHT * frequencies) * (taper / taper.norm())
    profile = (filters @ z.to(filters.dtype)).abs().square().mean(-1)
    shape = 9 * z.shape[-1]
    quartile = (1 - 1 / shape - 0.6745 / shape**0.5) ** 3  # of a mean of A unit exponentials, by Wilson and Hilferty
    return profile.sort(-1).values[..., profile.shape[-1] // 4] / quartile
