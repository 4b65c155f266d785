"""From a scenario to samples."""

import copy
import functools
import math
from collections.abc import Iterator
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
from ..pieces import pieces
from ..radio import Radio, array_response, changed, energy, frequency_response, station_axis_of
from ..scalars import whole_number
from .clocks import Timing
from .floorplan import clear
from .limits import check_samples, check_scenario, most_paths
from .lines import segments
from .scenarios import Scenario
from .sensors import Walk, during, measured_odometry, measured_orientations
from .sources import Source, check_scatterers, feature_truth, scatterers, specular

PER_PATH = 8  # values that a `Link` has for a path at a step
DETECTION_DB = 10.0  # the least SNR of a path to which a chip aligns its response


@dataclass(frozen=True)
class Link:
    """R paths between one station and the mobile, at K steps."""

    amplitudes: Tensor  # [K, R] complex, and zero where a path is not seen
    delays: Tensor  # [K, R] seconds
    arrivals: Tensor  # [K, R, 3] towards each source, in the mobile's frame
    departures: Tensor  # [K, R, 3] from the station out along each path, in the world's frame


def checked_counts(scenario: Scenario) -> tuple[int, int]:
    """K and J. Refuses a scenario that is past a limit, as far as that shows before its paths are traced."""
    check_scenario(scenario)
    steps = len(np.atleast_1d(scenario.track))
    stations = len(_stations_of(scenario))
    check_samples(steps, stations, scenario.radio)
    check_scatterers(scenario, most_paths(steps, stations))
    return steps, stations


def _stations_of(scenario: Scenario) -> np.ndarray:
    """[J, 2], or [J, 3] with heights."""
    stations = np.atleast_2d(np.asarray(scenario.stations, float))
    return stations if stations.shape[1] == 3 else stations.reshape(-1, 2)


def simulate(scenario: Scenario, seed: int) -> Recording:
    """z[k, j] = Σₙ αₙ hₙ + noise, with αₙ = sqrt(γₙ) exp(-j2π dₙ/λ) / dₙ for each visible path of length dₙ.

    h is `Radio.response`, so z is [K, J, F, A], or [K, J, F, A, B] with arrays at the stations. γ is 1 for the LOS.
    A clock that is b seconds off multiplies z by exp(-j2π (carrier + f) b). Walls are upright and of any height.

    The recording holds the true track, angles, visibility, clock offsets, walls and specular features. Its initial
    velocity is off by 0.1 m/s along each axis, as a standard deviation. docs/simulator.md has the limits on its size.
    """
    most = most_paths(*checked_counts(scenario))
    radio = scenario.radio
    given_stations = _stations_of(scenario)

    rng = np.random.default_rng(whole_number("seed", seed, 0) if np.isscalar(seed) else seed)
    (clock_rng,) = rng.spawn(1)  # so that the choice of clock changes no other draw
    walk = Walk.of(scenario)
    stations = at_height(given_stations, walk.level)
    hardware = _of_each_station(_impaired(scenario, rng), len(stations), scenario.phase_error, rng)
    visible = clear(scenario.plan, walk.positions[:, None, :2], stations[:, :2], direct=True)
    visible &= ~during(scenario.blockage, walk.times)[:, None] | np.isin(range(len(stations)), scenario.spared)
    visible &= walk.times[:, None] >= np.asarray(scenario.hidden_until)

    images = [specular(scenario, station, walk, visible[:, j], most) for j, station in enumerate(stations)]
    scattered = [scatterers(scenario, station, walk, rng) for station in stations]
    senders = [_Sender.of(scenario, *own, walk, rng) for own in zip(stations, images, scattered, strict=True)]

    silent = during(scenario.silence, walk.times)
    first_delays = np.full(visible.shape, np.nan)
    if scenario.aligned:
        first_delays[~silent] = np.stack([sender.first_delays() for sender in senders], 1)[~silent]
    timing = Timing.of(scenario, first_delays, clock_rng)
    noise = float(energy(radio)) * 10 ** (-scenario.snr_db / 10)
    z = _samples(senders, hardware, timing.shifts, noise, rng)
    z[silent] = np.nan

    plan = scenario.plan
    axes = 3 if walk.flies else 2
    has_heights = scenario.mobile_height is not None or given_stations.shape[1] == 3
    station_arrays = None
    if radio.station_antenna_positions is not None:
        station_arrays = radio.station_antenna_positions.expand(len(stations), -1, -1).numpy()
    return Recording(
        z=z,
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


@dataclass(frozen=True)
class _Sender:
    """A station [3] and its sources. `fading` is the generator as it stands before their amplitudes are drawn."""

    scenario: Scenario
    station: np.ndarray
    sources: list[Source]
    walk: Walk
    fading: np.random.Generator

    @staticmethod
    def of(
        scenario: Scenario,
        station: np.ndarray,
        images: list[Source],
        scattered: list[Source],
        walk: Walk,
        rng: np.random.Generator,
    ) -> "_Sender":
        """The generator passes over the amplitudes, which are drawn again whenever they are needed."""
        sender = _Sender(scenario, station, images + scattered, walk, copy.deepcopy(rng))
        for _ in sender.sources if scenario.fading else ():
            rng.normal(size=2 * len(walk.times))
        return sender

    def links(self, stretches: list[slice]) -> Iterator[Link]:
        """The paths of each of these stretches, which follow one another from the first step."""
        rng = copy.deepcopy(self.fading)
        for steps in stretches:
            yield self._link(steps, rng)

    def first_delays(self) -> np.ndarray:
        """[K] as `_first_delays` gives them."""
        links = self.links(pieces(len(self.walk.times), PER_PATH * len(self.sources)))
        return np.concatenate([_first_delays(link, self.scenario.snr_db) for link in links])

    def _link(self, steps: slice, rng: np.random.Generator) -> Link:
        own = self.sources
        positions = torch.from_numpy(np.stack([source.position for source in own]))
        excess_lengths = positions.new_tensor([source.excess_length for source in own])
        mirrors = positions.new_tensor([source.mirror or DIRECT for source in own])
        pose = Pose(torch.from_numpy(self.walk.positions[steps]), torch.from_numpy(self.walk.angles[steps]))
        paths = trace(pose, Sources(positions, excess_lengths, mirrors))
        assert paths.departure is not None

        # A scattered path leaves towards its scatterer, wherever the mobile is.
        scatters = torch.tensor([source.mirror is None for source in own])
        aims = torch.nn.functional.normalize(positions - torch.from_numpy(self.station), dim=-1)
        departures = torch.where(scatters[:, None], aims, paths.departure)

        gains = np.stack([source.seen[steps] * np.sqrt(source.variance) for source in own], 1).astype(complex)
        if self.scenario.fading:
            gains *= rng.normal(0, np.sqrt(0.5), (*gains.shape, 2)).view(complex)[..., 0]
        carrier = phasor(-paths.length / self.scenario.radio.wavelength)
        amplitudes = torch.from_numpy(gains) * path_loss(paths.length).sqrt() * carrier
        return Link(amplitudes, paths.delay, paths.arrival, departures)


def _samples(
    senders: list[_Sender], hardware: list[Radio], shifts: np.ndarray, noise: float, rng: np.random.Generator
) -> np.ndarray:
    """z in complex64, for shifts [K, J] in seconds and a noise variance. It is made in float64, a stretch at a time."""
    z = np.empty((*shifts.shape, *hardware[0].snapshot_shape), np.complex64)
    paths = max(len(sender.sources) for sender in senders)
    stretches = pieces(len(z), max(z[0].size, PER_PATH * paths))
    links = [sender.links(stretches) for sender in senders]
    for steps in stretches:
        clean = np.stack([received(next(own), radio) for own, radio in zip(links, hardware, strict=True)], 1)
        part = shifted(clean, shifts[steps], hardware[0])
        part += rng.normal(0, np.sqrt(noise / 2), (*part.shape, 2)).view(complex)[..., 0]
        z[steps] = part
    return z


def received(link: Link, radio: Radio) -> np.ndarray:
    """[K, F, A] or [K, F, A, B] one station's samples, without noise."""
    count, paths = link.delays.shape
    bins, *antennas = radio.snapshot_shape
    per_path = bins + math.prod(antennas)
    parts = []
    groups = pieces(paths, per_path)
    for steps in pieces(count, paths * per_path):
        parts.append(functools.reduce(torch.add, (_summed(link, radio, steps, group) for group in groups)))
    return torch.cat(parts).unflatten(-1, antennas).numpy()


def _summed(link: Link, radio: Radio, steps: slice, paths: slice) -> Tensor:
    """[k, F, A B] the sum over some paths, at some steps."""
    chosen = steps, paths
    arrivals = on_array(link.arrivals[chosen], radio)
    over_antennas = link.amplitudes[chosen][..., None] * array_response(radio, arrivals)
    if (array := radio.station_antenna_positions) is not None:
        departures = link.departures[chosen][..., : array.shape[-1]]
        at_station = station_axis_of(radio, departures, array).factor(departures.dtype)
        over_antennas = (over_antennas[..., None] * at_station[..., None, :]).flatten(-2)
    return frequency_response(radio, link.delays[chosen]).mT @ over_antennas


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
