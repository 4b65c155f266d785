"""From a scenario to samples."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..axes import phasor
from ..data import Recording
from ..heights import at_height
from ..model.geometry import Sources, on_array, path_loss, trace
from ..model.mirrors import DIRECT
from ..model.state import Pose
from ..radio import Radio, array_response, changed, energy, frequency_response, station_axis_of
from .clocks import Timing
from .floorplan import clear, segments
from .scenarios import Scenario
from .sensors import Walk, during, measured_odometry, measured_orientations
from .sources import Source, feature_truth, scatterers, specular

STEPS_AT_ONCE = 64
DETECTION_DB = 10.0  # the least SNR of a path to which a chip aligns its response


@dataclass(frozen=True)
class Link:
    """R paths between one station and the mobile, at K steps."""

    amplitudes: Tensor  # [K, R] complex, and zero where a path is not seen
    delays: Tensor  # [K, R] seconds
    arrivals: Tensor  # [K, R, 3] towards each source, in the mobile's frame
    departures: Tensor  # [K, R, 3] from the station out along each path, in the world's frame


def simulate(scenario: Scenario, seed: int) -> Recording:
    """z[k, j] = Σₙ αₙ hₙ + noise, with αₙ = sqrt(γₙ) exp(-j2π dₙ/λ) / dₙ for each visible path of length dₙ.

    h is `Radio.response`, so z is [K, J, F, A], or [K, J, F, A, B] with arrays at the stations. γ is 1 for the LOS.
    A clock that is b seconds off multiplies z by exp(-j2π (carrier + f) b). Walls are upright and of any height.

    The recording holds the true track, angles, visibility, clock offsets, walls and specular features. Its initial
    velocity is off by 0.1 m/s along each axis, as a standard deviation.
    """
    rng = np.random.default_rng(seed)
    (clock_rng,) = rng.spawn(1)  # so that the choice of clock changes no other draw
    walk = Walk.of(scenario)
    radio = scenario.radio
    given_stations = np.atleast_2d(np.asarray(scenario.stations, float))
    given_stations = given_stations if given_stations.shape[1] == 3 else given_stations.reshape(-1, 2)
    stations = at_height(given_stations, walk.level)
    hardware = _of_each_station(_impaired(scenario, rng), len(stations), scenario.phase_error, rng)
    visible = clear(scenario.plan, walk.positions[:, None, :2], stations[:, :2], direct=True)
    visible &= ~during(scenario.blockage, walk.times)[:, None] | np.isin(range(len(stations)), scenario.spared)
    visible &= walk.times[:, None] >= np.asarray(scenario.hidden_until)

    images = [specular(scenario, station, walk, visible[:, j]) for j, station in enumerate(stations)]
    scattered = [scatterers(scenario, station, walk, rng) for station in stations]
    clean = []
    first_delays = []
    for j, station in enumerate(stations):
        link = _link(scenario, station, images[j] + scattered[j], walk, rng)
        clean.append(received(link, hardware[j]))
        first_delays.append(_first_delays(link, scenario.snr_db))

    silent = during(scenario.silence, walk.times)
    timing = Timing.of(scenario, np.where(silent[:, None], np.nan, np.stack(first_delays, 1)), clock_rng)
    z = shifted(np.stack(clean, 1), timing.shifts, radio)
    noise = float(energy(radio)) * 10 ** (-scenario.snr_db / 10)
    z += rng.normal(0, np.sqrt(noise / 2), (*z.shape, 2)).view(complex)[..., 0]
    z[silent] = np.nan

    plan = scenario.plan
    axes = 3 if walk.flies else 2
    has_heights = scenario.mobile_height is not None or given_stations.shape[1] == 3
    station_arrays = None
    if radio.station_antenna_positions is not None:
        station_arrays = radio.station_antenna_positions.expand(len(stations), -1, -1).numpy()
    return Recording(
        z=z.astype(np.complex64),
        frequencies=radio.frequencies.numpy(),
        carrier_frequency=radio.carrier_frequency,
        antenna_positions=radio.antenna_positions.numpy(),
        station_positions=stations if walk.flies else given_stations,
        times=walk.times,
        spectrum=radio.spectrum.numpy(),
        antenna_patterns=None if radio.antenna_patterns is None else radio.antenna_patterns.numpy(),
        station_antenna_positions=station_arrays,
        delay_offsets=timing.delay_offsets,
        mobile_height=walk.level if has_heights and not walk.flies else None,
        orientations=measured_orientations(scenario, walk, rng),
        initial_position=walk.positions[0, :axes] + rng.normal(0, scenario.start_error, axes),
        initial_velocity=walk.velocities[0, :axes] + rng.normal(0, 0.1, axes),
        odometry=measured_odometry(scenario, walk, rng),
        true_positions=walk.positions[:, :axes],
        true_orientations=walk.reported_angles,
        true_visible=visible,
        true_clock_offsets=timing.lateness,
        walls=np.concatenate([segments(lines) for lines in (plan.walls, plan.obstacles, plan.screens)]),
        true_noise_variance=noise,
        **feature_truth([own[1:] for own in images], walk, radio),
    )


def _link(scenario: Scenario, station: np.ndarray, own: list[Source], walk: Walk, rng: np.random.Generator) -> Link:
    """The paths from a station [3] by way of its sources."""
    positions = torch.from_numpy(np.stack([source.position for source in own]))
    excess_lengths = positions.new_tensor([source.excess_length for source in own])
    mirrors = positions.new_tensor([source.mirror or DIRECT for source in own])
    pose = Pose(torch.from_numpy(walk.positions), torch.from_numpy(walk.angles))
    paths = trace(pose, Sources(positions, excess_lengths, mirrors))
    assert paths.departure is not None

    # A scattered path leaves towards its scatterer, wherever the mobile is.
    scatters = torch.tensor([source.mirror is None for source in own])
    aims = torch.nn.functional.normalize(positions - torch.from_numpy(station), dim=-1)
    departures = torch.where(scatters[:, None], aims, paths.departure)

    gains = np.stack([source.seen * np.sqrt(source.variance) for source in own], 1).astype(complex)
    if scenario.fading:
        gains *= rng.normal(0, np.sqrt(0.5), (*gains.shape, 2)).view(complex)[..., 0]
    carrier = phasor(-paths.length / scenario.radio.wavelength)
    amplitudes = torch.from_numpy(gains) * path_loss(paths.length).sqrt() * carrier
    return Link(amplitudes, paths.delay, paths.arrival, departures)


def received(link: Link, radio: Radio) -> np.ndarray:
    """[K, F, A] or [K, F, A, B] one station's samples, without noise."""
    array = radio.station_antenna_positions
    parts = []
    for start in range(0, len(link.delays), STEPS_AT_ONCE):
        steps = slice(start, start + STEPS_AT_ONCE)
        over_antennas = link.amplitudes[steps, :, None] * array_response(radio, on_array(link.arrivals[steps], radio))
        if array is not None:
            departures = link.departures[steps, :, : array.shape[-1]]
            at_station = station_axis_of(radio, departures, array).factor(departures.dtype)
            over_antennas = (over_antennas[..., None] * at_station[..., None, :]).flatten(-2)
        parts.append(frequency_response(radio, link.delays[steps]).mT @ over_antennas)
    return torch.cat(parts).unflatten(-1, radio.snapshot_shape[1 : 2 if array is None else 3]).numpy()


def _first_delays(link: Link, snr_db: float) -> np.ndarray:
    """[K] seconds of the first path that is strong enough to detect, or NaN if none is."""
    detected = link.amplitudes.abs().square() >= 10 ** ((DETECTION_DB - snr_db) / 10)
    first = torch.where(detected, link.delays, torch.inf).amin(1)
    return torch.where(detected.any(1), first, torch.nan).numpy()


def shifted(z: np.ndarray, seconds: np.ndarray, radio: Radio) -> np.ndarray:
    """z [K, J, F, ...] with every path later by `seconds` [K, J]: z exp(-j2π (carrier + f) τ)."""
    cycles = seconds[..., None] * (radio.carrier_frequency + radio.frequencies.double().numpy())
    antenna_axes = tuple(range(3, z.ndim))
    return np.asarray(z * np.expand_dims(np.exp(-2j * np.pi * cycles), antenna_axes))


def _impaired(scenario: Scenario, rng: np.random.Generator) -> Radio:
    """The radio as it really is. The draws are made even for perfect hardware, so that the noise stays the same."""
    radio = scenario.radio
    frequencies = radio.frequencies.numpy()
    angles = 2 * np.pi * np.arange(2, 5) * (frequencies / np.ptp(frequencies))[:, None]
    magnitude, phase = np.cos(angles + rng.uniform(0, 2 * np.pi, (2, 1, 3))).sum(-1) / np.sqrt(1.5)
    spectrum = radio.spectrum.numpy() * np.exp(scenario.ripple * (magnitude + 1j * phase))
    gains = radio.antenna_gains.numpy() * np.exp(1j * scenario.phase_error * rng.normal(size=len(radio.antenna_gains)))
    return changed(radio, spectrum=torch.from_numpy(spectrum), antenna_gains=torch.from_numpy(gains))


def _of_each_station(radio: Radio, count: int, phase_error: float, rng: np.random.Generator) -> list[Radio]:
    """The radio with each station's own array [B, d], whose antennas have unreported phases too."""
    arrays = radio.station_antenna_positions
    if arrays is None or radio.station_antenna_gains is None:
        return [radio] * count
    if arrays.dim() == 3 and len(arrays) not in (1, count):
        raise ValueError(f"station_antenna_positions has {len(arrays)} arrays, but there are {count} stations")
    phases = phase_error * rng.normal(size=(count, arrays.shape[-2]))
    gains = radio.station_antenna_gains * torch.from_numpy(np.exp(1j * phases))
    return [
        changed(radio, station_antenna_positions=array, station_antenna_gains=own_gains)
        for array, own_gains in zip(arrays.expand(count, -1, -1), gains, strict=True)
    ]
