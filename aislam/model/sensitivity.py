"""How sharply a radio measures one path."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..radio import SPEED_OF_LIGHT, Radio, array_response, rms_bandwidth
from ..spectra import power
from .directions import ring
from .geometry import on_array


def sensitivity(radio: Radio) -> Tensor:
    """[4, 4] a path's Fisher information on its length and its arrival, for a weight of one.

    That on the length is (2π β / c)², with β the RMS bandwidth. That on the arrival is (2π / λ)² times the covariance
    of the antenna positions. With arrays at J stations it is [J, 7, 7], and that on the departure is likewise.
    """
    ranging = radio.frequencies.double().new_full((1, 1), (2 * math.pi * rms_bandwidth(radio) / SPEED_OF_LIGHT) ** 2)
    arrival = _aperture(radio, radio.antenna_positions) if radio.antenna_patterns is None else _patterned(radio)
    if radio.station_antenna_positions is None:
        return torch.block_diag(ranging, arrival)
    arrays = radio.station_antenna_positions
    return torch.stack([torch.block_diag(ranging, arrival, _aperture(radio, array)) for array in arrays])


def _aperture(radio: Radio, positions: Tensor) -> Tensor:
    """[3, 3] the information on a direction, for isotropic antennas at positions [A, d]."""
    phases = positions.double() * (2 * math.pi / radio.wavelength)
    centred = pad(phases - phases.mean(0), (0, 3 - phases.shape[1]))
    return centred.T @ centred / len(centred)


def _patterned(radio: Radio, azimuths: int = 72, nudge: float = 1e-5) -> Tensor:
    """[3, 3] the same under patterns: Σ Re(∂aᴴ Π ∂a) / Σ |a|² over level arrivals, where Π takes out the response a."""
    centre = radio.frequencies.double().new_zeros(3)
    arrivals = ring(centre, centre.new_ones(1), 0, azimuths)[0]
    nudges = nudge * torch.eye(4).to(centre)[:, 1:]  # first: none
    responses = array_response(radio, on_array(arrivals[:, None] + nudges, radio))  # [azimuths, 4, A]
    response = responses[:, :1]
    slopes = (responses[:, 1:] - response) / nudge
    energy = power(response).sum(-1, keepdim=True)
    across = slopes - (slopes @ response.mH) * response / energy.clamp(min=1e-30)
    return (across @ across.mH).real.sum(0) / energy.sum()
