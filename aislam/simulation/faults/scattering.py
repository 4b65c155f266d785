"""Disturbances by paths that no map of fixed points can hold: a passer-by, and dense multipath."""

import numpy as np
import torch

from ...axes import phasor
from ...data.recording import three_angles
from ...model.geometry import Sources, path_loss, trace
from ...model.state import Pose
from ...radio import SPEED_OF_LIGHT, changed, frequency_response
from ..signals import Link, received, shifted
from .scene import Outcome, Scene, draw_noise

PASSER_GAIN_DB = (-9.0, -3.0)  # against free space over the same length
PASSER_SPEED = (0.6, 1.5)  # m/s
PASSER_GAP = (1.0, 3.0)  # metres from its line to where the mobile is as it passes
TAIL_ENERGY = (1.0, 6.0)  # over that of the LOS
TAIL_DECAY = (10e-9, 20e-9)  # seconds
TAIL_RISE = 2e-9  # seconds
TAIL_LENGTH = 5  # decays
TAIL_TAPS = 200


def passer_by(scene: Scene, rng: np.random.Generator) -> Outcome:
    """A reflector walks past the mobile in a straight line. No wall hides it, and it hides nothing."""
    step = int(scene.steps * rng.uniform(0.25, 0.75))
    course = rng.uniform(-np.pi, np.pi)
    speed = rng.uniform(*PASSER_SPEED)
    gap = rng.uniform(*PASSER_GAP)
    gain_db = rng.uniform(*PASSER_GAIN_DB)

    ahead = np.array([np.cos(course), np.sin(course), 0])
    aside = np.array([-np.sin(course), np.cos(course), 0])
    elapsed = scene.interval * (np.arange(scene.steps) - step)  # with no pause, in which it would leave the scene
    places = scene.positions[step] + gap * aside + speed * elapsed[:, None] * ahead
    echoes = [_echo(scene, station, places) for station in range(scene.station_count)]
    added = 10 ** (gain_db / 20) * shifted(np.stack(echoes, 1), scene.shifts, scene.recording.radio())
    details = {
        "passes_at_step": step,
        "gap_metres": gap,
        "metres_a_second": speed,
        "course_degrees": float(np.degrees(course)),
        "gain_db": gain_db,
    }
    return scene.with_samples(np.asarray(scene.recording.z) + added), details


def diffuse_tail(scene: Scene, rng: np.random.Generator) -> Outcome:
    """Rayleigh taps behind each station's direct delay, independent from step to step and from antenna to antenna.

    At the excess delay τ their power is ∝ (1 - exp(-τ / rise)) exp(-τ / decay). The tail stays when the LOS is blocked.
    """
    ratio = rng.uniform(*TAIL_ENERGY)
    decay = rng.uniform(*TAIL_DECAY)
    excess = np.linspace(0, TAIL_LENGTH * decay, TAIL_TAPS)
    profile = -np.expm1(-excess / TAIL_RISE) * np.exp(-excess / decay)

    z = scene.samples()
    radio = scene.recording.radio()
    antenna_pairs = z[0, 0, 0].size
    taps = frequency_response(radio, torch.from_numpy(excess)).numpy().T * np.sqrt(profile)  # [F, N]
    taps /= np.linalg.norm(taps) * np.sqrt(antenna_pairs)  # so that a snapshot's mean energy is 1
    gains = draw_noise((scene.steps, scene.station_count, TAIL_TAPS, antenna_pairs), 1.0, rng)
    tails = np.sqrt(ratio * scene.los_energies)[..., None, None] * (taps @ gains)  # [K, J, F, A·B]
    starts = scene.distances / SPEED_OF_LIGHT + scene.shifts
    z += shifted(tails, starts, radio).reshape(z.shape)
    return scene.with_samples(z), {"times_the_los": ratio, "decay_ns": 1e9 * decay}


def _echo(scene: Scene, station: int, places: np.ndarray) -> np.ndarray:
    """[K, F, A] or [K, F, A, B] of the path from a station by way of `places` [K, 3], with α = exp(-j2π d/λ) / d."""
    radio = scene.recording.radio()
    if radio.station_antenna_positions is not None:
        radio = changed(radio, station_antenna_positions=radio.station_antenna_positions[station])
    reflectors = torch.from_numpy(places)[:, None]  # [K, 1, 3]
    outward = reflectors - torch.from_numpy(scene.stations[station])
    angles = three_angles(scene.recording.true_orientations)
    pose = Pose(torch.from_numpy(scene.positions), torch.from_numpy(angles))
    paths = trace(pose, Sources(reflectors, outward.norm(dim=-1)))
    amplitudes = path_loss(paths.length).sqrt() * phasor(-paths.length / radio.wavelength)
    departures = torch.nn.functional.normalize(outward, dim=-1)
    return received(Link(amplitudes, paths.delay, paths.arrival, departures), radio)
