"""The receiver: its band, pulse and antenna array."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

SPEED_OF_LIGHT = 299_792_458.0


def as_tensor(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """A tensor as it is, or a copy of anything else that holds numbers, at its own precision."""
    if isinstance(value, Tensor):
        return value
    try:
        array = np.asarray(value)
        return torch.as_tensor(array.astype(array.dtype.newbyteorder("="), order="C"), device=device)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of numbers, not {type(value).__name__}") from error


def phasor(turns: Tensor) -> Tensor:
    """exp(j 2π turns)."""
    angle = 2 * math.pi * turns
    return torch.complex(angle.cos(), angle.sin())


class Radio:
    """What turns a path into samples.

    A path with delay τ and direction u has the response

        h[f, a] = spectrum[f] exp(-j2π frequencies[f] τ) · antenna_gains[a] exp(+j2π u·antenna_positions[a] / λ).

    Each argument becomes an attribute. Tensors are kept, not copied, so gradients reach them and later changes count.

    Args:
        frequencies: [F] baseband frequencies in Hz, in any order and spacing.
        carrier_frequency: c / λ in Hz.
        antenna_positions: [A, d] metres in the array's frame, d = 2 or 3.
        spectrum: [F] real or complex, used as given. The default is flat with unit energy.
        antenna_gains: [A] real or complex. The default is ones.
    """

    def __init__(
        self,
        frequencies: Any,
        carrier_frequency: float,
        antenna_positions: Any,
        spectrum: Any = None,
        antenna_gains: Any = None,
    ) -> None:
        given = (frequencies, antenna_positions, spectrum, antenna_gains)
        devices = [x.device for x in given if isinstance(x, Tensor)]
        device = devices[0] if devices else None
        self.frequencies = as_tensor("frequencies", frequencies, device)
        self.antenna_positions = as_tensor("antenna_positions", antenna_positions, device)
        try:
            self.carrier_frequency = float(carrier_frequency)
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(f"carrier_frequency must be one real number, not {carrier_frequency!r}") from error
        device = self.frequencies.device
        dtype = torch.complex64 if device.type == "mps" else torch.complex128
        if spectrum is None:
            spectrum = torch.ones(self.frequencies.shape, dtype=dtype, device=device) / self.frequencies.numel() ** 0.5
        if antenna_gains is None:
            antenna_gains = torch.ones(self.antenna_positions.shape[:1], dtype=dtype, device=device)
        self.spectrum = as_tensor("spectrum", spectrum, device)
        self.antenna_gains = as_tensor("antenna_gains", antenna_gains, device)
        self._check()

    def _check(self) -> None:
        bins, array = self.frequencies.shape, self.antenna_positions.shape
        if len(bins) != 1 or bins[0] == 0:
            raise ValueError(f"frequencies must have shape [F] with F >= 1, not {list(bins)}")
        if len(array) != 2 or array[0] == 0 or array[1] not in (2, 3):
            raise ValueError(f"antenna_positions must have shape [A, 2] or [A, 3] with A >= 1, not {list(array)}")
        if self.spectrum.shape != bins:
            raise ValueError(f"spectrum must have shape {list(bins)} like frequencies, not {list(self.spectrum.shape)}")
        if self.antenna_gains.shape != array[:1]:
            raise ValueError(f"antenna_gains must have shape [{array[0]}], not {list(self.antenna_gains.shape)}")
        if not 0 < self.carrier_frequency < math.inf:
            raise ValueError(f"carrier_frequency must be positive and finite, not {self.carrier_frequency}")
        for name in ("frequencies", "antenna_positions"):
            if getattr(self, name).is_complex():
                raise TypeError(f"{name} must be real")
        for name in ("antenna_positions", "spectrum", "antenna_gains"):
            device = getattr(self, name).device
            if device != self.frequencies.device:
                raise ValueError(f"{name} is on {device}, but frequencies is on {self.frequencies.device}")

    @property
    def wavelength(self) -> float:
        """λ in metres."""
        return SPEED_OF_LIGHT / self.carrier_frequency

    def to(self, device: torch.device | str) -> "Radio":
        """The same radio on another device."""
        tensors = (x.to(device) for x in (self.antenna_positions, self.spectrum, self.antenna_gains))
        return Radio(self.frequencies.to(device), self.carrier_frequency, *tensors)

    def response(self, delays: Tensor, directions: Tensor) -> Tensor:
        """h as [..., F, A], for delays [...] in seconds and directions [..., d], at the precision of `delays`."""
        return frequency_response(self, delays)[..., :, None] * array_response(self, directions)[..., None, :]


def frequency_response(radio: Radio, delays: Tensor) -> Tensor:
    """[..., F] for delays [...] in seconds."""
    turn = phasor(-radio.frequencies.to(delays.dtype) * delays[..., None])
    return radio.spectrum.to(turn.dtype) * turn


def array_response(radio: Radio, directions: Tensor) -> Tensor:
    """[..., A] for directions [..., d]."""
    positions = radio.antenna_positions.to(directions.dtype) / radio.wavelength
    turn = phasor((directions[..., None, :] * positions).sum(-1))
    return radio.antenna_gains.to(turn.dtype) * turn


def beamform(radio: Radio, directions: Tensor, samples: Tensor) -> Tensor:
    """[...] aᴴx / |a| for the array's response a to directions [..., d], and samples x [..., A]."""
    positions = (radio.antenna_positions / radio.wavelength).to(directions.dtype)
    gains = (radio.antenna_gains / radio.antenna_gains.norm()).to(samples.dtype)
    return (phasor(directions @ -positions.T) * samples) @ gains.conj()


def energy(radio: Radio) -> Tensor:
    """|h|², which is the same for every path."""
    return (radio.spectrum.norm() * radio.antenna_gains.norm()).square()


def rms_bandwidth(radio: Radio) -> float:
    """The standard deviation of frequency under |spectrum|², in Hz."""
    power = radio.spectrum.detach().abs().double().square()
    power, frequencies = power / power.sum(), radio.frequencies.double()
    return float((power * (frequencies - (power * frequencies).sum()).square()).sum().sqrt())


def pulse_width(radio: Radio) -> float:
    """c over the width of the flat band with the same RMS bandwidth, in metres."""
    return SPEED_OF_LIGHT / (math.sqrt(12) * rms_bandwidth(radio))


def unambiguous_range(radio: Radio) -> float:
    """c over the usual spacing of the frequencies, in metres."""
    return SPEED_OF_LIGHT / float(radio.frequencies.unique().diff().double().median())


class Calibration(nn.Module):
    """Learnable corrections χ to a radio. Calling it gives the corrected `Radio`.

        spectrum'[f] = spectrum[f] exp(w[f] - j2π frequencies[f] delay)
        antenna_gains'[a] = antenna_gains[a] exp(g[a])
        antenna_positions'[a] = antenna_positions[a] + λ offsets[a]

    The gauge is fixed: w, g and the offsets have zero mean, since a common gain belongs to the path variances and a
    common phase or shift changes no covariance. w has no phase slope, which is `delay`. The offsets hold no rotation
    of the whole array, and `delay` stays as it is, unless `supervised`: without known positions both trade against
    the track.

    Args:
        radio: the nominal radio.
        supervised: whether the delay and the array's rotation are free.
        knots: w is piecewise linear over the band, with at most this many knots.
    """

    def __init__(self, radio: Radio, supervised: bool = False, knots: int = 24) -> None:
        super().__init__()
        self.radio, self.supervised = radio, supervised
        frequencies, array = radio.frequencies.double(), radio.antenna_positions.double()
        knots = max(2, min(knots, len(frequencies)))
        place = (frequencies - frequencies.min()) / (frequencies.max() - frequencies.min()) * (knots - 1)
        self._hats = (1 - (place[:, None] - torch.arange(knots, device=place.device)).abs()).clamp(min=0)
        self._width = pulse_width(radio) / SPEED_OF_LIGHT
        self.weights = nn.Parameter(array.new_zeros(knots, 2))  # log magnitude, phase
        self.gains = nn.Parameter(array.new_zeros(len(array), 2))  # log magnitude, phase
        self.offsets = nn.Parameter(torch.zeros_like(array))  # wavelengths
        self.lag = nn.Parameter(array.new_zeros(()), requires_grad=supervised)  # pulse widths

    @property
    def delay(self) -> Tensor:
        """The delay that the hardware adds to every path, in seconds."""
        return self.lag * self._width

    def forward(self) -> Radio:
        radio = self.radio
        frequencies, array = radio.frequencies.double(), radio.antenna_positions.double()
        power = radio.spectrum.abs().double().square()
        power = power / power.sum()
        centred = frequencies - power @ frequencies
        weights = self._hats @ self.weights
        magnitude, phase = (weights - power @ weights).unbind(-1)
        phase = phase - centred * ((power * centred) @ phase) / (power @ centred.square())
        spectrum = radio.spectrum * torch.complex(magnitude, phase - 2 * math.pi * centred * self.delay).exp()
        gains = radio.antenna_gains * torch.view_as_complex(self.gains - self.gains.mean(0)).exp()
        offsets = self.offsets - self.offsets.mean(0)
        if not self.supervised and len(array) > 1:
            x, y = (array - array.mean(0)).unbind(-1)[:2]
            turn = torch.stack([-y, x, 0 * x][: array.shape[1]], -1)
            turn = turn / turn.norm().clamp(min=1e-12)
            offsets = offsets - turn * (turn * offsets).sum()
        return Radio(radio.frequencies, radio.carrier_frequency, array + radio.wavelength * offsets, spectrum, gains)
