"""Recordings from Sionna RT."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..heights import all_one
from .planar import in_plane_if_possible
from .recording import Recording

AZIMUTHS = 360  # N, at which the receive antenna's pattern is sampled. 3GPP's has a kink, where it meets its floor.


def from_sionna(
    paths: Any, scene: Any, frequencies: Any, times: Any, *, spectrum: Any = None, snr_db: float = 42.0, seed: int = 0
) -> Recording:
    """A recording from ray-traced paths. Each transmitter is a station, and each receiver is one step of the mobile.

    z = spectrum · `paths.cfr` + noise, with true delays. Both ends have a single-polarised array of any shape. With
    B > 1 transmit antennas z is [K, J, F, A, B], and each station's array is turned by its transmitter's orientation.
    Positions, heights and angles come from the scene. Receivers at one height give `mobile_height`; any others fly,
    and get three angles, as tilted ones do. The first receiver's position is the initial position, and all of them
    are the true positions.

    The receive antenna's pattern along its horizon becomes `antenna_patterns`, unless it is the same all round. Its
    change with elevation and the transmit antenna's pattern stay in z alone. They scale a path alike at all antennas.

    Args:
        paths: what `sionna.rt.PathSolver` returned for the scene, or several such results in a list, to be summed.
        scene: the `sionna.rt.Scene`, with its receivers in the order of `times`.
        frequencies: [F] baseband Hz.
        times: [K] seconds.
        spectrum: [F] pulse. The default is flat.
        snr_db: signal energy, summed over all pairs of antennas, over noise variance, for a free-space path of 1 m
            between isotropic antennas.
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
    response = np.sum([part.cfr(frequencies.astype(np.float32), **options) for part in parts], 0)  # [K, A, J, B, 1, F]
    array = _points(scene.rx_array.normalized_positions) * wavelength
    if response.shape[1] != len(array):
        raise ValueError("scene must have a single-polarised receive array")
    station_antennas = response.shape[3]
    station_arrays = None if station_antennas == 1 else _station_arrays(scene)
    if station_arrays is not None and station_arrays.shape[1] != station_antennas:
        raise ValueError("scene must have a single-polarised transmit array")

    pulse = np.full(len(frequencies), len(frequencies) ** -0.5) if spectrum is None else np.asarray(spectrum)
    if pulse.shape != frequencies.shape:
        raise ValueError(
            f"spectrum must have shape {list(frequencies.shape)} like frequencies, not {list(pulse.shape)}"
        )
    z = response[:, :, :, :, 0].transpose(0, 2, 4, 1, 3) * pulse[:, None, None]
    if station_arrays is None:
        z = z[..., 0]
    pairs = len(array) * station_antennas
    noise = (wavelength / (4 * np.pi)) ** 2 * pairs * np.sum(np.abs(pulse) ** 2) * 10 ** (-snr_db / 10)
    z = z + np.random.default_rng(seed).normal(0, np.sqrt(noise / 2), (*z.shape, 2)).view(complex)[..., 0]
    track = np.array([_floats(receiver.position) for receiver in receivers])
    angles = np.array([_floats(receiver.orientation) for receiver in receivers])
    level = all_one(track[:, 2])
    if level and np.abs(angles[:, 1:]).max() < 1e-6:
        angles = angles[:, 0]
    positions = track[:, :2] if level else track
    pattern = _horizontal_pattern(scene.rx_array)
    recording = Recording(
        z=z.astype(np.complex64),
        frequencies=frequencies,
        carrier_frequency=carrier,
        antenna_positions=array,
        station_positions=[_floats(transmitter.position) for transmitter in scene.transmitters.values()],
        times=times,
        spectrum=pulse,
        antenna_patterns=None if pattern is None else np.tile(pattern, (len(array), 1)),
        station_antenna_positions=station_arrays,
        mobile_height=track[0, 2] if level else None,
        orientations=angles,
        initial_position=positions[0],
        true_positions=positions,
        true_orientations=angles,
    )
    return in_plane_if_possible(recording)


def _station_arrays(scene: Any) -> np.ndarray:
    """[J, B, 3] metres from each transmitter to its antennas, along the world's axes."""
    transmitters = scene.transmitters.values()
    return np.stack([_points(scene.tx_array.rotate(scene.wavelength, own.orientation)) for own in transmitters])


def _horizontal_pattern(array: Any) -> np.ndarray | None:
    """[N] the gain of a receive array's elements along their horizon. None if it is constant, or is no one number.

    Sionna receives a field E as C(φ)ᴴ E, where C holds both polarisations. That is a gain conj(g(φ)) only if
    C(φ) = g(φ) e for one unit vector e, so that the table of C has rank one.
    """
    if not hasattr(array, "antenna_pattern"):
        return None
    import mitsuba

    azimuths = 2 * np.pi * np.fft.fftfreq(AZIMUTHS)  # from 0 round the circle, within ±π as Sionna gives them
    zeniths = np.full(AZIMUTHS, np.pi / 2)
    components = array.antenna_pattern.patterns[0](mitsuba.Float(zeniths), mitsuba.Float(azimuths))
    field = np.stack([np.broadcast_to(_floats(c.real) + 1j * _floats(c.imag), AZIMUTHS) for c in components], 1)
    strongest = field[np.linalg.norm(field, axis=1).argmax()]
    peak = np.linalg.norm(strongest)
    if np.allclose(field, strongest, rtol=0, atol=1e-4 * peak):
        return None
    main_phase = np.angle(strongest[np.abs(strongest).argmax()])
    polarisation = strongest / peak * np.exp(-1j * main_phase)  # real if it is linear, which leaves the phase to g
    gains = field @ polarisation.conj()
    if not np.allclose(field, np.outer(gains, polarisation), rtol=0, atol=1e-3 * peak):
        warnings.warn(
            "the receive antenna's polarisation changes with azimuth, which antenna_patterns cannot express;"
            " the recording takes the antenna as isotropic",
            stacklevel=3,
        )
        return None
    return gains.conj()


def _points(value: Any) -> np.ndarray:
    """[N, 3] of Mitsuba's points."""
    return np.array(value, float).reshape(3, -1).T


def _floats(value: Any) -> np.ndarray:
    return np.array(value, float).ravel()
