"""Recordings from Sionna RT."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..heights import all_one
from .planar import in_plane_if_possible
from .recording import Recording


def from_sionna(
    paths: Any, scene: Any, frequencies: Any, times: Any, *, spectrum: Any = None, snr_db: float = 42.0, seed: int = 0
) -> Recording:
    """A recording from ray-traced paths. Each transmitter is a station, and each receiver is one step of the mobile.

    z = spectrum · `paths.cfr` + noise, with true delays. The receivers have a single-polarised array of any shape, and
    the transmitters one antenna. Positions, heights and angles come from the scene. Receivers at one height give
    `mobile_height`; any others fly, and get three angles, as tilted ones do. The first receiver's position is the
    initial position, and all of them are the true positions.

    Args:
        paths: what `sionna.rt.PathSolver` returned for the scene, or several such results in a list, to be summed.
        scene: the `sionna.rt.Scene`, with its receivers in the order of `times`.
        frequencies: [F] baseband Hz.
        times: [K] seconds.
        spectrum: [F] pulse. The default is flat.
        snr_db: signal energy over noise variance for a free-space path of 1 m between isotropic antennas.
        seed: of the noise.
    """
    frequencies = np.asarray(frequencies, float)
    carrier = _floats(scene.frequency)[0]
    wavelength = _floats(scene.wavelength)[0]
    receivers = list(scene.receivers.values())
    if len(receivers) != np.size(times):
        raise ValueError(f"times has {np.size(times)} entries, but the scene has {len(receivers)} receivers")
    options = {"normalize_delays": False, "normalize": False, "out_type": "numpy"}
    parts = paths if isinstance(paths, Iterable) else [paths]
    response = np.sum([part.cfr(frequencies.astype(np.float32), **options) for part in parts], 0)
    array = np.array(scene.rx_array.normalized_positions, float).reshape(3, -1).T * wavelength
    if response.shape[3] != 1 or response.shape[1] != len(array):
        raise ValueError("scene must have one transmit antenna and a single-polarised receive array")

    pulse = np.full(len(frequencies), len(frequencies) ** -0.5) if spectrum is None else np.asarray(spectrum)
    if pulse.shape != frequencies.shape:
        raise ValueError(
            f"spectrum must have shape {list(frequencies.shape)} like frequencies, not {list(pulse.shape)}"
        )
    z = response[:, :, :, 0, 0].transpose(0, 2, 3, 1) * pulse[:, None]
    noise = (wavelength / (4 * np.pi)) ** 2 * len(array) * np.sum(np.abs(pulse) ** 2) * 10 ** (-snr_db / 10)
    z = z + np.random.default_rng(seed).normal(0, np.sqrt(noise / 2), (*z.shape, 2)).view(complex)[..., 0]
    track = np.array([_floats(receiver.position) for receiver in receivers])
    angles = np.array([_floats(receiver.orientation) for receiver in receivers])
    level = all_one(track[:, 2])
    if level and np.abs(angles[:, 1:]).max() < 1e-6:
        angles = angles[:, 0]
    positions = track[:, :2] if level else track
    recording = Recording(
        z=z.astype(np.complex64),
        frequencies=frequencies,
        carrier_frequency=carrier,
        antenna_positions=array,
        station_positions=[_floats(transmitter.position) for transmitter in scene.transmitters.values()],
        times=times,
        spectrum=pulse,
        mobile_height=track[0, 2] if level else None,
        orientations=angles,
        initial_position=positions[0],
        true_positions=positions,
        true_orientations=angles,
    )
    return in_plane_if_possible(recording)


def _floats(value: Any) -> np.ndarray:
    return np.array(value, float).ravel()
