"""Learnable corrections to a radio."""

import math

import torch
from torch import Tensor, nn

from .figures import pulse_width
from .receiver import SPEED_OF_LIGHT, Radio, changed


class Calibration(nn.Module):
    """Learnable corrections χ to a radio. Calling it gives the corrected `Radio`.

        spectrum'[f] = spectrum[f] exp(w[f] - j2π frequencies[f] delay)
        antenna_gains'[a] = antenna_gains[a] exp(g[a])
        antenna_positions'[a] = antenna_positions[a] + λ offsets[a]

    The gauge is fixed: w, g and the offsets have zero mean, since a common gain belongs to the path variances and a
    common phase or shift changes no covariance. w has no phase slope, which is `delay`. The offsets hold no rotation
    of the whole array, and `delay` stays as it is, unless `supervised`: without known positions both trade against
    the track.

    The corrected radio is on the parameters' device. It is computed in float64, whatever their type.

    Args:
        radio: the nominal radio.
        supervised: whether the delay and the array's rotation are free.
        knots: w is piecewise linear over the band, with at most this many knots.

    Attributes:
        weights, gains: [knots, 2] and [A, 2] w and g, in nepers and radians, before the gauge is fixed.
        offsets: [A, d] wavelengths, likewise.
        lag: the delay, in pulse widths.
    """

    def __init__(self, radio: Radio, supervised: bool = False, knots: int = 24) -> None:
        super().__init__()
        self.radio = radio
        self.supervised = bool(supervised)
        frequencies, array = radio.frequencies.double(), radio.antenna_positions.double()
        knots = max(2, min(knots, len(frequencies)))
        place = (frequencies - frequencies.min()) / (frequencies.max() - frequencies.min()) * (knots - 1)
        self._hats = (1 - (place[:, None] - torch.arange(knots, device=place.device)).abs()).clamp(min=0)
        self._width = pulse_width(radio) / SPEED_OF_LIGHT
        self.weights = nn.Parameter(array.new_zeros(knots, 2))  # log magnitude, phase
        self.gains = nn.Parameter(array.new_zeros(len(array), 2))  # log magnitude, phase
        self.offsets = nn.Parameter(torch.zeros_like(array))  # wavelengths
        self.lag = nn.Parameter(array.new_zeros(()), requires_grad=self.supervised)  # pulse widths

    @property
    def delay(self) -> Tensor:
        """The delay that the hardware adds to every path, in seconds."""
        return self.lag.double() * self._width

    def forward(self) -> Radio:
        """The corrected radio, whose tensors have gradients in the parameters."""
        device = self.weights.device
        radio = self.radio if self.radio.frequencies.device == device else self.radio.to(device)
        frequencies, array = radio.frequencies.double(), radio.antenna_positions.double()
        power = radio.spectrum.abs().double().square()
        power = power / power.sum()
        centred = frequencies - power @ frequencies
        weights = self._hats.to(device) @ self.weights.double()
        magnitude, phase = (weights - power @ weights).unbind(-1)
        phase = phase - centred * ((power * centred) @ phase) / (power @ centred.square())
        spectrum = radio.spectrum * torch.complex(magnitude, phase - 2 * math.pi * centred * self.delay).exp()
        log_gains = self.gains.double()
        gains = radio.antenna_gains * torch.view_as_complex(log_gains - log_gains.mean(0)).exp()
        offsets = self.offsets.double()
        offsets = offsets - offsets.mean(0)
        if not self.supervised and len(array) > 1:
            x, y = (array - array.mean(0)).unbind(-1)[:2]
            turn = torch.stack([-y, x, 0 * x][: array.shape[1]], -1)
            turn = turn / turn.norm().clamp(min=1e-12)
            offsets = offsets - turn * (turn * offsets).sum()
        positions = array + radio.wavelength * offsets
        return changed(radio, antenna_positions=positions, spectrum=spectrum, antenna_gains=gains)
