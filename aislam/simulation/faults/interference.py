"""Disturbances from other transmitters: bursts and tones."""

import numpy as np
import torch

from ...data.recording import three_angles
from ...model.geometry import on_array
from ...model.state import rotation_matrix
from ...radio import SPEED_OF_LIGHT, array_response, unambiguous_range
from .scene import Outcome, Scene, draw_noise, draw_phasors

MOST_BURSTS = 4
BURST_DB = (25.0, 55.0)  # over the noise
BURST_IN_THE_FIRST = 0.4  # probability
MOST_TONES = 2
TONE_DB = (-3.0, 12.0)  # a tone's energy over that of the median LOS


def bursts(scene: Scene, rng: np.random.Generator) -> Outcome:
    """Strong white noise in one or a few snapshots, of all stations."""
    count = int(rng.integers(1, MOST_BURSTS + 1))
    steps = np.sort(rng.choice(int(0.8 * scene.steps), count, replace=False))
    if rng.random() < BURST_IN_THE_FIRST:
        steps[0] = 0
    level_db = rng.uniform(*BURST_DB)
    variance = scene.recording.true_noise_variance * 10 ** (level_db / 10)
    z = scene.samples()
    z[steps] += draw_noise(z[steps].shape, variance, rng)
    return scene.with_samples(z), {"at_steps": steps.tolist(), "over_noise_db": level_db}


def tone(scene: Scene, rng: np.random.Generator) -> Outcome:
    """One or two carriers of one transmitter, throughout, in the samples of one station or of all.

    z[k, j, f, a] += level · sinc((f - f₀) / Δf) · response[a](u) · exp(jφ[k, j]), with a new phase in each snapshot.
    A carrier between two bins leaks into the others. The direction u is fixed in the world, or rides on the mobile.
    """
    recording = scene.recording
    everyone = list(range(scene.station_count))
    stations = everyone if rng.random() < 0.5 else [int(rng.choice(everyone))]
    frame = "world" if rng.random() < 0.5 else "mobile"
    azimuth = rng.uniform(-np.pi, np.pi)
    level_db = rng.uniform(*TONE_DB)

    # The carriers fall where the pulse has its power.
    spacing = SPEED_OF_LIGHT / unambiguous_range(recording.radio())
    power = recording.radio().spectrum.abs().square().numpy()
    count = int(rng.integers(1, MOST_TONES + 1))
    carriers = rng.choice(recording.frequencies, count, replace=False, p=power / power.sum())
    if rng.random() < 0.5:
        carriers += spacing * rng.uniform(-0.5, 0.5, count)

    z = scene.samples()
    over_mobile = _plane_wave(scene, azimuth, frame)  # [K, A]
    for station in stations:
        over_station = draw_phasors(z.shape[4], rng)  # [B]
        wanted_energy = 10 ** (level_db / 10) * np.median(scene.los_energies[:, station])
        for carrier in carriers:
            over_bins = np.sinc((recording.frequencies - carrier) / spacing)  # [F]
            over_steps = draw_phasors(scene.steps, rng)  # [K]
            wave = np.einsum("k,f,ka,b->kfab", over_steps, over_bins, over_mobile, over_station)
            mean_energy = np.sum(np.abs(wave) ** 2) / scene.steps
            z[:, station] += np.sqrt(wanted_energy / mean_energy) * wave
    details = {
        "stations": stations,
        "frequencies_mhz": (carriers / 1e6).tolist(),
        "over_los_db": level_db,
        "azimuth_degrees": float(np.degrees(azimuth)),
        "frame": frame,
    }
    return scene.with_samples(z), details


def _plane_wave(scene: Scene, azimuth: float, frame: str) -> np.ndarray:
    """[K, A] the mobile's response to a level wave from this azimuth, in the frame of the "world" or the "mobile"."""
    radio = scene.recording.radio()
    towards = torch.tensor([np.cos(azimuth), np.sin(azimuth), 0.0], dtype=torch.float64)
    arrivals = towards.expand(scene.steps, 3)
    if frame == "world":
        angles = torch.from_numpy(three_angles(scene.recording.true_orientations))
        arrivals = towards @ rotation_matrix(angles)  # Rᵀ u
    return array_response(radio, on_array(arrivals, radio)).numpy()
