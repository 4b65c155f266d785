"""The receiver, and its response to a path."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..axes import Axis, find_station_axis, kronecker, phasor
from ..patterns import pattern_gains
from ..tensor_checks import broadcast, check_real, check_responses, describe

SPEED_OF_LIGHT = 299_792_458.0
COORDINATES = ("frequencies", "antenna_positions", "station_antenna_positions", "symbol_times")
TENSORS = (*COORDINATES, "spectrum", "antenna_gains", "antenna_patterns", "station_antenna_gains")  # a radio's


def as_tensor(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """A tensor as it is, or a copy of anything else that holds numbers, at its own precision. Masked ones are NaN."""
    if isinstance(value, Tensor):
        return value
    try:
        array = np.where(value.mask, np.nan, value.data) if np.ma.is_masked(value) else np.asarray(value)
        return torch.as_tensor(array.astype(array.dtype.newbyteorder("="), order="C"), device=device)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of numbers, not {type(value).__name__}") from error


class Radio:
    """What turns a path into samples.

    A path with delay τ and direction u has the response

        h[f, a] = spectrum[f] exp(-j2π frequencies[f] τ) · antenna_gains[a] exp(+j2π u·antenna_positions[a] / λ).

    Antenna patterns multiply that by each element's gain at the azimuth of u, at any elevation.

    An array at the station adds an axis b, with the factor station_antenna_gains[b] exp(+j2π w·positions[b] / λ) for
    the departure w. Symbol times then add an axis t, with the factor exp(+j2π ν symbol_times[t]) for the Doppler ν.

    Each argument becomes an attribute. Tensors are kept, not copied, so gradients reach them and later changes count.

    Args:
        frequencies: [F] baseband frequencies in Hz, in any order and spacing.
        carrier_frequency: c / λ in Hz.
        antenna_positions: [A, d] metres in the array's frame, d = 2 or 3.
        spectrum: [F] real or complex, used as given. The default is flat with unit energy.
        antenna_gains: [A] real or complex. The default is ones.
        antenna_patterns: [A, N] real or complex gains at N even azimuths from 0, counter-clockwise in the array's
            frame. Each element's phase is about its own position. The default is isotropic.
        station_antenna_positions: [B, d] metres, or [J, B, d] for J stations along a call's last batch axis.
        station_antenna_gains: [B] real or complex. The default is ones.
        symbol_times: [T] seconds within a snapshot.
    """

    # A radio that was pickled without these has none of them.
    antenna_patterns: Tensor | None = None
    station_antenna_positions: Tensor | None = None
    station_antenna_gains: Tensor | None = None
    symbol_times: Tensor | None = None

    def __init__(
        self,
        frequencies: Any,
        carrier_frequency: float,
        antenna_positions: Any,
        spectrum: Any = None,
        antenna_gains: Any = None,
        *,
        antenna_patterns: Any = None,
        station_antenna_positions: Any = None,
        station_antenna_gains: Any = None,
        symbol_times: Any = None,
    ) -> None:
        further = (antenna_patterns, station_antenna_positions, station_antenna_gains, symbol_times)
        given = (frequencies, antenna_positions, spectrum, antenna_gains, *further)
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
        if antenna_patterns is not None:
            self.antenna_patterns = as_tensor("antenna_patterns", antenna_patterns, device)
        if station_antenna_positions is not None:
            self.station_antenna_positions = as_tensor("station_antenna_positions", station_antenna_positions, device)
            if station_antenna_gains is None:
                count = self.station_antenna_positions.shape[-2:-1]
                station_antenna_gains = torch.ones(count, dtype=dtype, device=device)
        if station_antenna_gains is not None:
            self.station_antenna_gains = as_tensor("station_antenna_gains", station_antenna_gains, device)
        if symbol_times is not None:
            self.symbol_times = as_tensor("symbol_times", symbol_times, device)
        self._check()

    def _check(self) -> None:
        for name in TENSORS:
            tensor = getattr(self, name)
            if tensor is not None and not isinstance(tensor, Tensor):
                raise TypeError(f"{name} must be a tensor when it is set on a radio, not {describe(tensor)}")
        bins = self.frequencies.shape
        array = self.antenna_positions.shape
        if len(bins) != 1 or bins[0] == 0:
            raise ValueError(f"frequencies must have shape [F] with F >= 1, not {list(bins)}")
        if len(array) != 2 or array[0] == 0 or array[1] not in (2, 3):
            raise ValueError(f"antenna_positions must have shape [A, 2] or [A, 3] with A >= 1, not {list(array)}")
        if self.spectrum.shape != bins:
            raise ValueError(f"spectrum must have shape {list(bins)} like frequencies, not {list(self.spectrum.shape)}")
        if self.antenna_gains.shape != (array[0],):
            raise ValueError(f"antenna_gains must have shape [{array[0]}], not {list(self.antenna_gains.shape)}")
        if self.antenna_patterns is not None:
            table = list(self.antenna_patterns.shape)
            if len(table) != 2 or table[0] != array[0] or table[1] == 0:
                raise ValueError(f"antenna_patterns must have shape [A, N] with A = {array[0]}, not {table}")
        if not 0 < self.carrier_frequency < math.inf:
            raise ValueError(f"carrier_frequency must be positive and finite, not {self.carrier_frequency}")
        if self.station_antenna_positions is not None or self.station_antenna_gains is not None:
            self._check_station()
        if self.symbol_times is not None and (self.symbol_times.dim() != 1 or self.symbol_times.numel() == 0):
            raise ValueError(f"symbol_times must have shape [T] with T >= 1, not {list(self.symbol_times.shape)}")
        device = self.frequencies.device
        for name in TENSORS:
            tensor = getattr(self, name)
            if tensor is None:
                continue
            if name in COORDINATES and tensor.is_complex():
                raise TypeError(f"{name} must be real")
            if tensor.device != device:
                raise ValueError(f"{name} is on {tensor.device}, but frequencies is on {device}")

    def _check_station(self) -> None:
        if self.station_antenna_positions is None:
            raise ValueError("station_antenna_gains needs station_antenna_positions")
        array = list(self.station_antenna_positions.shape)
        if len(array) not in (2, 3) or 0 in array or array[-1] not in (2, 3):
            raise ValueError(f"station_antenna_positions must have shape [B, d] or [J, B, d], d = 2 or 3, not {array}")
        gains = None if self.station_antenna_gains is None else list(self.station_antenna_gains.shape)
        if gains != array[-2:-1]:
            raise ValueError(f"station_antenna_gains must have shape {array[-2:-1]}, not {gains}")

    @property
    def wavelength(self) -> float:
        """λ in metres."""
        return SPEED_OF_LIGHT / self.carrier_frequency

    @property
    def snapshot_shape(self) -> tuple[int, ...]:
        """(F, A), followed by B with an array at the station, and then by T with symbol times."""
        shape: tuple[int, ...] = (self.frequencies.shape[0], self.antenna_positions.shape[0])
        if self.station_antenna_positions is not None:
            shape += (self.station_antenna_positions.shape[-2],)
        if self.symbol_times is not None:
            shape += (self.symbol_times.shape[0],)
        return shape

    def to(self, device: torch.device | str) -> "Radio":
        """The same radio on another device. A dtype changes nothing, since a call takes its precision from z."""
        if isinstance(device, torch.dtype):  # a real type would drop the phases of the spectrum and the gains
            return self
        present = [name for name in TENSORS if getattr(self, name) is not None]
        return changed(self, **{name: getattr(self, name).to(device) for name in present})

    def response(
        self,
        delays: Tensor,
        directions: Tensor | None,
        *,
        departures: Tensor | None = None,
        dopplers: Tensor | None = None,
        array_responses: Tensor | None = None,
        station_axis: int | None = None,
    ) -> Tensor:
        """h as [..., *snapshot_shape], at the precision of its arguments, whose leading shapes broadcast.

        Args:
            delays: [...] seconds.
            directions: [..., d] towards the source. None with `array_responses`.
            departures: [..., d] from the station out along the path.
            dopplers: [...] Hz.
            array_responses: [..., A] in place of the plane wave and the patterns. `antenna_gains` still apply.
            station_axis: where J stations' arrays lie in the leading shape: -2 for [..., J, R] as in
                `MultipathNormal`, -3 for [..., J, P, R] as in `path_log_likelihood`, or -1. It is needed only if the
                shape has three axes or more, and fits both of the first two.
        """
        check_given(self, directions, departures, dopplers, array_responses)
        leading = _leading_shape(self, delays, directions, departures, dopplers, array_responses)
        # Each path is a model of its own, with R = 1.
        axes = axes_of(
            self,
            delays[..., None],
            None if directions is None else directions[..., None, :],
            None if departures is None else departures[..., None, :],
            None if dopplers is None else dopplers[..., None],
            None if array_responses is None else array_responses[..., None, :],
            inner_axes=-1 - find_station_axis(self.station_antenna_positions, leading, station_axis),
        )
        factors = [axis.precise_factor(torch.promote_types(axis.paths.real.dtype, torch.float32)) for axis in axes]
        return kronecker(factors)[..., 0, :].unflatten(-1, self.snapshot_shape)


def _leading_shape(
    radio: Radio,
    delays: Tensor,
    directions: Tensor | None,
    departures: Tensor | None,
    dopplers: Tensor | None,
    array_responses: Tensor | None,
) -> list[int]:
    """Of the arguments of `Radio.response`, which it checks."""
    device = radio.frequencies.device
    shapes = {}

    def add(name: str, x: Any, form: str, tail: tuple[int, ...] = ()) -> None:
        is_whole = isinstance(x, Tensor) and x.dtype in (torch.int32, torch.int64)
        check = check_responses if name == "array_responses" else check_real
        check(name, x.float() if is_whole else x, form, len(tail), device, tail)
        shapes[name] = x.shape[: x.dim() - len(tail)]

    add("delays", delays, "[...]")
    if directions is not None:
        add("directions", directions, "[..., d]", radio.antenna_positions.shape[1:])
    if array_responses is not None:
        add("array_responses", array_responses, "[..., A]", radio.antenna_positions.shape[:1])
    if radio.station_antenna_positions is not None:
        add("departures", departures, "[..., d]", radio.station_antenna_positions.shape[-1:])
    if dopplers is not None:
        add("dopplers", dopplers, "[...]")
    return broadcast(**shapes)


def changed(radio: Radio, **tensors: Tensor) -> Radio:
    """The radio with some of its tensors replaced."""
    kept = {name: getattr(radio, name) for name in TENSORS}
    return Radio(carrier_frequency=radio.carrier_frequency, **{**kept, **tensors})


def check_given(
    radio: Radio,
    directions: Tensor | None,
    departures: Tensor | None,
    dopplers: Tensor | None,
    array_responses: Tensor | None,
) -> None:
    """Raises unless the paths have one argument for each of the radio's axes."""
    if directions is None and array_responses is None:
        raise TypeError("directions must be a real floating-point tensor, unless array_responses is given")
    if directions is not None and array_responses is not None:
        raise ValueError("directions must be None when array_responses is given, which takes its place")
    if (departures is None) != (radio.station_antenna_positions is None):
        raise ValueError("departures must be given if the radio has station_antenna_positions, and only then")
    if (dopplers is None) != (radio.symbol_times is None):
        raise ValueError("dopplers must be given if the radio has symbol_times, and only then")


def check_plain(radio: Radio, user: str) -> None:
    """Raises unless the radio's snapshots are [F, A]."""
    if len(radio.snapshot_shape) > 2:
        raise ValueError(f"radio has station_antenna_positions or symbol_times, which {user} does not take")


def band_axis(radio: Radio, delays: Tensor) -> Axis:
    """spectrum[f] exp(-j2π f τ)."""
    return Axis(delays, radio.frequencies, radio.spectrum, -1.0)


def array_axis(radio: Radio, directions: Tensor) -> Axis:
    """antenna_gains[a] exp(+j2π u·a / λ). With patterns, the responses are made here and given to the op."""
    wave = Axis(directions, radio.antenna_positions, radio.antenna_gains, radio.carrier_frequency / SPEED_OF_LIGHT)
    if radio.antenna_patterns is None:
        return wave
    real = torch.promote_types(directions.dtype, torch.float32)
    finite = wave.harmless()
    responses = finite.factor(real) * pattern_gains(radio.antenna_patterns, finite.paths.to(real))
    return Axis(responses + 0 * directions.detach().sum(-1, keepdim=True))  # NaN again where a direction is not finite


def station_axis_of(radio: Radio, departures: Tensor, positions: Tensor) -> Axis:
    """station_antenna_gains[b] exp(+j2π w·b / λ), for some or all of the stations' antenna positions."""
    return Axis(departures, positions, radio.station_antenna_gains, radio.carrier_frequency / SPEED_OF_LIGHT)


def axes_of(
    radio: Radio,
    delays: Tensor,
    directions: Tensor | None,
    departures: Tensor | None,
    dopplers: Tensor | None,
    array_responses: Tensor | None,
    inner_axes: int,
) -> tuple[Axis, ...]:
    """The axes of paths that passed `check_given`. `inner_axes` leading axes follow that of the stations."""
    axes = [band_axis(radio, delays)]
    if directions is not None:
        axes.append(array_axis(radio, directions))
    elif array_responses is not None:
        axes.append(Axis(_times_gains(array_responses, radio.antenna_gains)))
    if departures is not None and radio.station_antenna_positions is not None:
        positions = radio.station_antenna_positions
        if positions.dim() == 3:
            positions = positions[(slice(None), *[None] * inner_axes)]
        axes.append(station_axis_of(radio, departures, positions))
    if dopplers is not None and radio.symbol_times is not None:
        axes.append(Axis(dopplers, radio.symbol_times, torch.ones_like(radio.symbol_times), 1.0))
    return tuple(axes)


def _times_gains(responses: Tensor, gains: Tensor) -> Tensor:
    """A response that is not finite stays so, and adds nothing to the gains' gradient."""
    responses = responses.contiguous()  # torch may round a strided complex product differently
    gains = gains.to(torch.promote_types(responses.dtype, torch.complex64)).contiguous()
    if not gains.requires_grad:
        return responses * gains
    finite = responses.isfinite()
    return torch.where(finite, torch.where(finite, responses, 0) * gains, math.nan)


def frequency_response(radio: Radio, delays: Tensor) -> Tensor:
    """[..., F] for delays [...] in seconds."""
    return band_axis(radio, delays).factor(delays.dtype)


def array_response(radio: Radio, directions: Tensor) -> Tensor:
    """[..., A] for directions [..., d]."""
    return array_axis(radio, directions).factor(directions.dtype)


def beamform(radio: Radio, directions: Tensor, samples: Tensor) -> Tensor:
    """[...] aᴴx / |a| for the array's response a to directions [..., d], and samples x [..., A]."""
    if radio.antenna_patterns is not None:
        response = array_response(radio, directions).to(samples.dtype)
        norm = torch.view_as_real(response).square().sum((-1, -2)).sqrt()
        return (response.conj() * samples).sum(-1) / norm.clamp(min=1e-15)
    positions = (radio.antenna_positions / radio.wavelength).to(directions.dtype)
    gains = (radio.antenna_gains / radio.antenna_gains.norm()).to(samples.dtype)
    return (phasor(directions @ -positions.T) * samples) @ gains.conj()
