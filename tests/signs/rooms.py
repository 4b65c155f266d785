"""Recordings of a plain room, and ways to spoil and to mend them."""

import dataclasses
import functools

import numpy as np

from aislam import Recording, Settings, load_recording
from aislam.commands.arguments import build_parser, group
from aislam.commands.config import make_layout, make_settings
from aislam.evaluation import likely_cause
from aislam.evaluation.diagnosis import survey
from aislam.radio import SPEED_OF_LIGHT

from ..support import fields

STEPS = 48
CARRIER = 6e9
STATIONS = np.array([[-5, -3.0], [6, -2], [0.5, 5], [-4, 4], [5, 4.5], [1, -5]])
SQUARE = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) / 4  # wavelengths
PANEL = np.array([[x, y] for x in (-0.6, -0.2, 0.2, 0.6) for y in (-0.2, 0.2)])
LINE = np.array([[0, y] for y in (-0.6, -0.2, 0.2, 0.6)])
ARRAYS = {"square": SQUARE, "panel": PANEL, "one": np.zeros((1, 2)), "line": LINE}


@functools.cache
def room(stations=3, array="square", height=0.0, hidden=(), blocked=range(30, 38)):
    """An arc among stations that each have a wall 1.5 m behind them. The file gives no heights, and no truth."""
    rng = np.random.default_rng(0)
    frequencies = 1e7 * np.arange(-24, 25)
    phases = np.linspace(0.3, 4, STEPS)
    track = np.column_stack([3 * np.cos(phases), 2 * np.sin(phases)])
    headings = np.angle(np.gradient(track, axis=0) @ [1, 1j])
    places = STATIONS[:stations]
    images = places * (1 + 3 / np.linalg.norm(places, axis=1, keepdims=True))
    visible = np.ones((STEPS, stations))
    visible[list(blocked)] = 0
    visible[:, list(hidden)] = 0

    z = 3e-3 * (rng.standard_normal((STEPS, stations, 49, len(ARRAYS[array]), 2)) @ [1, 1j])
    for sources, gains in ((places, visible), (images, 0.4)):
        offsets = (sources - track[:, None]) @ [1, 1j]
        lengths = np.hypot(np.abs(offsets), height)
        arrivals = offsets * np.exp(-1j * headings[:, None]) / lengths
        over_band = np.exp(-2j * np.pi * (CARRIER + frequencies) * lengths[..., None] / SPEED_OF_LIGHT)
        over_array = np.exp(2j * np.pi * np.stack([arrivals.real, arrivals.imag], -1) @ ARRAYS[array].T)
        z += np.einsum("kj,kjf,kja->kjfa", gains / lengths, over_band, over_array)
    return Recording(
        z=z,
        frequencies=frequencies,
        carrier_frequency=CARRIER,
        antenna_positions=ARRAYS[array] * SPEED_OF_LIGHT / CARRIER,
        station_positions=places,
        times=0.2 * np.arange(STEPS),
        orientations=headings + rng.normal(0, 0.015, STEPS),
        initial_position=track[0] + 0.2,
    )


def spoilt(recording, **functions):
    return dataclasses.replace(recording, **{name: f(getattr(recording, name)) for name, f in functions.items()})


def later(recording, nanoseconds):
    """All paths come later, by times that broadcast to [K, J]."""
    turns = 1e-9 * np.broadcast_to(nanoseconds, recording.z.shape[:2])[..., None] * recording.frequencies
    return spoilt(recording, z=lambda z: z * np.exp(-2j * np.pi * turns)[..., None])


def moving(recording):
    """With the room's true `initial_velocity` and `odometry`."""
    phases = np.linspace(0.3, 4, STEPS)
    velocities = np.gradient(3 * np.cos(phases) + 2j * np.sin(phases), 0.2)
    odometry = np.column_stack([np.abs(velocities), np.zeros(STEPS)])
    return dataclasses.replace(recording, initial_velocity=[velocities[0].real, velocities[0].imag], odometry=odometry)


def without(recording, *names):
    return dataclasses.replace(recording, **dict.fromkeys(names))


def said(recording, settings=None):
    """All that `aislam run` says of it."""
    settings = settings or Settings()
    cause = likely_cause(recording, settings)
    signs = survey(recording, 30, settings.space, settings.clock).warnings_beside(cause)
    return signs if cause is None else [*signs, cause]


def mended(recording, flags, folder):
    """The recording and the settings that a run with these flags has."""
    np.savez(folder / "file.npz", **fields(recording))
    arguments = build_parser().parse_args(["run", "file.npz", "--out", "out", *flags])
    layout = make_layout({}, group(arguments, "input"))
    return load_recording(folder / "file.npz", layout), make_settings(group(arguments, "settings"))
