"""From a scenario to samples."""

import numpy as np
import torch

from ..data import Recording
from ..geometry import path_loss, rays
from ..radio import SPEED_OF_LIGHT, Radio, array_response, energy, frequency_response, phasor
from .floorplan import clear, image_sources, segments
from .scenarios import Scenario

SCATTERERS_PER_METRE = 3
Source = tuple[np.ndarray, np.ndarray]  # (x, y, height, bias, variance), and visibility [K]


def simulate(scenario: Scenario, seed: int) -> Recording:
    """z[k, j] = Σₙ αₙ hₙ + noise, with αₙ = sqrt(γₙ) exp(-j2π dₙ/λ) / dₙ for each visible path of length dₙ.

    γ is 1 for the LOS. The recording holds the true track, visibility, walls and specular features. Its initial
    position and velocity are off by 0.5 m and 0.1 m/s in each axis, as standard deviations.
    """
    rng = np.random.default_rng(seed)
    track, stations = np.asarray(scenario.track, float), np.asarray(scenario.stations, float).reshape(-1, 2)
    times = scenario.interval * np.arange(len(track))
    velocity = np.gradient(track, scenario.interval, axis=0)
    headings = np.arctan2(velocity[:, 1], velocity[:, 0])
    hardware = _impaired(scenario, rng)
    visible = clear(scenario.plan, track[:, None], stations, direct=True)
    if scenario.blockage is not None:
        visible[(times >= scenario.blockage[0]) & (times <= scenario.blockage[1])] = False

    specular = [_specular(scenario, station, track, visible[:, j]) for j, station in enumerate(stations)]
    sources = [
        own + _scatterers(scenario, station, track, rng) for own, station in zip(specular, stations, strict=True)
    ]
    z = np.stack([_received(own, track, headings, hardware, scenario.fading, rng) for own in sources], 1)
    noise = float(energy(scenario.radio)) * 10 ** (-scenario.snr_db / 10)
    z += rng.normal(0, np.sqrt(noise / 2), (*z.shape, 2)).view(complex)[..., 0]

    count = max(map(len, specular)) - 1
    features, seen = np.zeros((len(stations), count, 5)), np.zeros((len(track), len(stations), count), bool)
    for j, own in enumerate(specular):
        for n, (row, where) in enumerate(own[1:]):
            features[j, n], seen[:, j, n] = row, where
    plan, radio = scenario.plan, scenario.radio
    return Recording(
        z=z.astype(np.complex64),
        frequencies=radio.frequencies.numpy(),
        carrier_frequency=radio.carrier_frequency,
        antenna_positions=radio.antenna_positions.numpy(),
        station_positions=stations,
        times=times,
        spectrum=radio.spectrum.numpy(),
        orientations=headings + rng.normal(0, scenario.heading_noise, len(track)),
        initial_position=track[0] + rng.normal(0, 0.5, 2),
        initial_velocity=velocity[0] + rng.normal(0, 0.1, 2),
        true_positions=track,
        true_visible=visible,
        walls=np.concatenate([segments(lines) for lines in (plan.walls, plan.obstacles, plan.screens)]),
        true_features=features,
        true_features_visible=seen,
        true_noise_variance=noise,
    )


def _specular(scenario: Scenario, station: np.ndarray, track: np.ndarray, visible: np.ndarray) -> list[Source]:
    """The LOS first. Every path with a bounce to spare also comes by way of the floor, and of the ceiling."""
    loss = 10 ** (-scenario.bounce_loss_db / 10)
    flat = [(station, 0, visible), *image_sources(scenario.plan, station, track, scenario.bounces)]
    sources = [(np.array([*place, 0, 0, loss**order]), seen) for place, order, seen in flat]
    for distance in scenario.floor_and_ceiling:
        raised = [entry for entry in flat if entry[1] < scenario.bounces]
        sources += [(np.array([*place, 2 * distance, 0, loss ** (order + 1)]), seen) for place, order, seen in raised]
    return sources


def _scatterers(scenario: Scenario, station: np.ndarray, track: np.ndarray, rng: np.random.Generator) -> list[Source]:
    """Random points on the walls. Each passes on a share of the power that falls on its stretch of wall."""
    sources = []
    for wall in segments(scenario.plan.walls) if scenario.diffuse else ():
        side = wall[2:] - wall[:2]
        for along in rng.random(round(SCATTERERS_PER_METRE * float(np.linalg.norm(side)))):
            point = wall[:2] + along * side
            lead = np.linalg.norm(point - station)
            share = min(1, 1 / (np.pi * lead * SCATTERERS_PER_METRE))
            variance = scenario.diffuse * 10 ** (-scenario.bounce_loss_db / 10) * share * rng.exponential()
            seen = clear(scenario.plan, station, point) & clear(scenario.plan, track, point)
            sources.append((np.array([*point, 0, lead, variance]), seen))
    return sources


def _received(
    sources: list[Source], track: np.ndarray, headings: np.ndarray, radio: Radio, fading: bool, rng: np.random.Generator
) -> np.ndarray:
    table = torch.from_numpy(np.stack([row for row, _ in sources]))
    gains = np.stack([seen for _, seen in sources], 1).astype(complex)
    if fading:
        gains *= rng.normal(0, np.sqrt(0.5), (*gains.shape, 2)).view(complex)[..., 0]
    parts = []
    for place, heading, gain in zip(*(torch.from_numpy(x).split(64) for x in (track, headings, gains)), strict=True):
        distances, directions = rays(table[:, :2] - place[:, None], table[:, 2] ** 2, heading[:, None])
        lengths = distances + table[:, 3]
        amplitudes = gain * (table[:, 4] * path_loss(lengths)).sqrt() * phasor(-lengths / radio.wavelength)
        over_f = frequency_response(radio, lengths / SPEED_OF_LIGHT)
        parts.append(over_f.mT @ (amplitudes[..., None] * array_response(radio, directions)))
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
