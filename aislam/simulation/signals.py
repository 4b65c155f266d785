"""From a scenario to samples."""

from dataclasses import dataclass

import numpy as np
import torch

from ..axes import phasor
from ..data import Recording
from ..heights import all_one, at_height, heights_of
from ..model.geometry import Sources, path_loss, trace
from ..model.likelihood import on_array
from ..model.state import Pose
from ..radio import Radio, array_response, energy, frequency_response
from .floorplan import clear, image_sources, segments
from .scenarios import Scenario
from .sensors import Walk, during, measured_odometry, measured_orientations

SCATTERERS_PER_METRE = 3
STEPS_AT_ONCE = 64


@dataclass(frozen=True)
class Source:
    """What sends one path."""

    position: np.ndarray  # [3] metres
    variance: float  # at 1 m
    seen: np.ndarray  # [K] bool
    excess_length: float = 0.0  # metres


def simulate(scenario: Scenario, seed: int) -> Recording:
    """z[k, j] = Σₙ αₙ hₙ + noise, with αₙ = sqrt(γₙ) exp(-j2π dₙ/λ) / dₙ for each visible path of length dₙ.

    γ is 1 for the LOS. Walls are upright and of any height. The recording holds the true track, angles, visibility,
    walls and specular features. Its initial velocity is off by 0.1 m/s along each axis, as a standard deviation.
    """
    rng = np.random.default_rng(seed)
    walk = Walk.of(scenario)
    given_stations = np.atleast_2d(np.asarray(scenario.stations, float))
    given_stations = given_stations if given_stations.shape[1] == 3 else given_stations.reshape(-1, 2)
    stations = at_height(given_stations, walk.level)
    hardware = _impaired(scenario, rng)
    visible = clear(scenario.plan, walk.positions[:, None, :2], stations[:, :2], direct=True)
    visible &= ~during(scenario.blockage, walk.times)[:, None] | np.isin(range(len(stations)), scenario.spared)

    specular = [_specular(scenario, station, walk, visible[:, j]) for j, station in enumerate(stations)]
    scattered = [_scatterers(scenario, station, walk, rng) for station in stations]
    sources = [own + more for own, more in zip(specular, scattered, strict=True)]
    z = np.stack([_received(own, walk, hardware, scenario.fading, rng) for own in sources], 1)
    noise = float(energy(scenario.radio)) * 10 ** (-scenario.snr_db / 10)
    z += rng.normal(0, np.sqrt(noise / 2), (*z.shape, 2)).view(complex)[..., 0]
    z[during(scenario.silence, walk.times)] = np.nan

    features, seen = _feature_table([own[1:] for own in specular], walk, scenario.radio)
    plan = scenario.plan
    radio = scenario.radio
    axes = 3 if walk.flies else 2
    has_heights = scenario.mobile_height is not None or given_stations.shape[1] == 3
    return Recording(
        z=z.astype(np.complex64),
        frequencies=radio.frequencies.numpy(),
        carrier_frequency=radio.carrier_frequency,
        antenna_positions=radio.antenna_positions.numpy(),
        station_positions=stations if walk.flies else given_stations,
        times=walk.times,
        spectrum=radio.spectrum.numpy(),
        mobile_height=walk.level if has_heights and not walk.flies else None,
        orientations=measured_orientations(scenario, walk, rng),
        initial_position=walk.positions[0, :axes] + rng.normal(0, scenario.start_error, axes),
        initial_velocity=walk.velocities[0, :axes] + rng.normal(0, 0.1, axes),
        odometry=measured_odometry(scenario, walk, rng),
        true_positions=walk.positions[:, :axes],
        true_orientations=walk.reported_angles,
        true_visible=visible,
        walls=np.concatenate([segments(lines) for lines in (plan.walls, plan.obstacles, plan.screens)]),
        true_features=features,
        true_features_visible=seen,
        true_noise_variance=noise,
    )


def _specular(scenario: Scenario, station: np.ndarray, walk: Walk, visible: np.ndarray) -> list[Source]:
    """The LOS first. Every path with a bounce to spare also comes by way of the floor, and of the ceiling."""
    loss = 10 ** (-scenario.bounce_loss_db / 10)
    images = image_sources(scenario.plan, station[:2], walk.positions[:, :2], scenario.bounces)
    upright = [(station[:2], 0, visible), *images]
    sources = [Source(np.append(place, station[2]), loss**order, seen) for place, order, seen in upright]
    for index, distance in enumerate(scenario.floor_and_ceiling):
        surface = walk.level + (distance if index else -distance)
        for place, order, seen in upright:
            if order < scenario.bounces:
                sources.append(Source(np.append(place, 2 * surface - station[2]), loss ** (order + 1), seen))
    return sources


def _scatterers(scenario: Scenario, station: np.ndarray, walk: Walk, rng: np.random.Generator) -> list[Source]:
    """Random points on the walls, at the mobile's level. Each passes on a share of the power on its stretch of wall."""
    sources = []
    for wall in segments(scenario.plan.walls) if scenario.diffuse else ():
        side = wall[2:] - wall[:2]
        for along in rng.random(round(SCATTERERS_PER_METRE * float(np.linalg.norm(side)))):
            point = wall[:2] + along * side
            position = np.append(point, walk.level)
            lead = float(np.linalg.norm(position - station))
            share = min(1, 1 / (np.pi * lead * SCATTERERS_PER_METRE))
            variance = scenario.diffuse * 10 ** (-scenario.bounce_loss_db / 10) * share * rng.exponential()
            seen = clear(scenario.plan, station[:2], point) & clear(scenario.plan, walk.positions[:, :2], point)
            sources.append(Source(position, variance, seen, lead))
    return sources


def _feature_table(features: list[list[Source]], walk: Walk, radio: Radio) -> tuple[np.ndarray, np.ndarray]:
    """`true_features` [J, D, 5] and `true_features_visible` [K, J, D], with heights as `Features` counts them."""
    count = max(map(len, features))
    table = np.zeros((len(features), count, 5))
    seen = np.zeros((len(walk.times), len(features), count), bool)
    signed = walk.reported_angles.ndim == 2 or not all_one(heights_of(radio.antenna_positions.numpy()))
    for j, own in enumerate(features):
        for n, source in enumerate(own):
            x, y, z = source.position
            height = z if walk.flies else z - walk.level
            table[j, n] = x, y, height if signed else abs(height), source.excess_length, source.variance
            seen[:, j, n] = source.seen
    return table, seen


def _received(own: list[Source], walk: Walk, radio: Radio, fading: bool, rng: np.random.Generator) -> np.ndarray:
    """[K, F, A] one station's samples, without noise."""
    positions = torch.from_numpy(np.stack([source.position for source in own]))
    sources = Sources(positions, positions.new_tensor([source.excess_length for source in own]))
    gains = np.stack([source.seen * np.sqrt(source.variance) for source in own], 1).astype(complex)
    if fading:
        gains *= rng.normal(0, np.sqrt(0.5), (*gains.shape, 2)).view(complex)[..., 0]
    pose = Pose(torch.from_numpy(walk.positions), torch.from_numpy(walk.angles))
    parts = []
    for start in range(0, len(gains), STEPS_AT_ONCE):
        steps = slice(start, start + STEPS_AT_ONCE)
        paths = trace(pose[steps], sources)
        carrier = phasor(-paths.length / radio.wavelength)
        amplitudes = torch.from_numpy(gains[steps]) * path_loss(paths.length).sqrt() * carrier
        over_antennas = amplitudes[..., None] * array_response(radio, on_array(paths.arrival, radio))
        parts.append(frequency_response(radio, paths.delay).mT @ over_antennas)
    return torch.cat(parts).numpy()


def _impaired(scenario: Scenario, rng: np.random.Generator) -> Radio:
    """The radio as it really is. The draws are made even for perfect hardware, so that the noise stays the same."""
    radio = scenario.radio
    frequencies = radio.frequencies.numpy()
    angles = 2 * np.pi * np.arange(2, 5) * (frequencies / np.ptp(frequencies))[:, None]
    magnitude, phase = np.cos(angles + rng.uniform(0, 2 * np.pi, (2, 1, 3))).sum(-1) / np.sqrt(1.5)
    spectrum = radio.spectrum.numpy() * np.exp(scenario.ripple * (magnitude + 1j * phase))
    gains = radio.antenna_gains.numpy() * np.exp(1j * scenario.phase_error * rng.normal(size=len(radio.antenna_gains)))
    return Radio(frequencies, radio.carrier_frequency, radio.antenna_positions.numpy(), spectrum, gains)
