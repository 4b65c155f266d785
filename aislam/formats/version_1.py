"""From the formats of version 1 to those of version 2.

Version 1 was planar. Its coordinates counted from an origin that only maps stored, and it held a feature as x, y, the
square of its height, and its bias. Its names were those of the attributes of the day.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from ..model.geometry import Sources
from ..model.polar import COORDINATES, Polar
from ..model.state import Extra, rotation_matrix
from .schema import PARAMETERS, Arrays

TRACK = ("times", "positions", "velocities", "orientations", "covariances", "visibility", "lost", "smoothed")

# What a run of version 1 did in the matters that have since become settings.
SETTINGS = {"compass_bias_scale": 0.0, "mismatch": 0.0}


@dataclass(frozen=True)
class Context:
    """What a state did not store, and the run that goes on from it knows.

    Attributes:
        stations: [J, 3] metres.
        origin: [3] metres. Its height is the mobile's.
        extras, inputs: the run's extra state, which starts at zero, and the sizes of its extra measurements.
    """

    stations: np.ndarray
    origin: np.ndarray
    extras: Sequence[Extra]
    inputs: Mapping[str, int]


def migrate_map(old: Arrays, level: float, built_in: bool) -> dict[str, np.ndarray]:
    """A map, for a mobile at this level in metres. `built_in`: whether the run's map module is one of aislam's."""
    origin = np.append(old["origin"], level)
    table = old["table"]
    new = {name: old[name] for name in ("station_positions", "features", "frequencies", "antenna_positions")}
    new |= {"mobile_height": np.array(float(level)), "usual_los": old["usual"]}
    new |= _learned(old, origin, 0, built_in)
    sources = {"atlas.positions": table[..., :3] + origin, "atlas.excess_lengths": table[..., 3]}
    return new | sources | {"atlas.variances": table[..., 4]}


def migrate_state(old: Arrays, run: Context, built_in: bool) -> dict[str, np.ndarray]:
    """A state. Its features are left at zero, since the map's parameters give them."""
    started = old["progress.step"] >= 0
    new = {
        "angles": np.array(1),
        "station_positions": run.stations,
        "mobile_height": run.origin[2],
        "generator": old["generator"],
        "scale": old["scale"],
        "step": old["progress.step"],
        "time": old["progress.time"],
        "first_time": np.array(_first_time(old) if started else np.nan),
        "pinned_step": old["progress.pinned"],
        "oriented": np.array(True),
        "usual_los": old["usual"],
        "sighted_step": old["progress.sighted"],
        "failed_audits": old["progress.adrift"],
        "lost": old["progress.lost"],
    }
    new |= _learned(old, run.origin, sum(extra.size for extra in run.extras if extra.constant), built_in)
    if "belief.mobile" in old:
        position, velocity, heading = np.split(old["belief.mobile"].astype(float), [2, 4], 1)
        new |= _mobile("belief", position, heading, velocity, run)
        new |= {f"belief.{name}": old[f"belief.{name}"] for name in ("los", "noise", "visibility")}
    for group in ("window", "waiting"):
        if len(old.get(f"{group}.steps", ())):
            new |= _steps(old, group, run)
    if "window.steps" in new:
        renamed = {"powers": "power", "leverages": "freedom", "gains": "gain", "weights": "information"}
        new |= {f"window.{name}": old[f"evidence.{was}"] for name, was in renamed.items()}
        new["window.variances"] = old["window.variances"]
    return new


def migrate_track(old: Arrays, level: float) -> dict[str, np.ndarray]:
    """The fields that a track has gained, for a mobile at this level in metres."""
    zero = 0 * old["orientations"]  # NaN in the rows that have no estimate
    return {
        "heights": zero + level,
        "vertical_velocities": zero,
        "height_variances": zero,
        "compass_biases": zero,
        "rotations": _rotations(old["orientations"]),
        "smoothed_heights": zero + level,
        "smoothed_rotations": _rotations(old["smoothed"][:, 2]),
    }


def _rotations(headings: np.ndarray) -> np.ndarray:
    return rotation_matrix(torch.from_numpy(_padded(headings[:, None], 3))).numpy()


def _padded(array: np.ndarray, size: int, value: float = 0) -> np.ndarray:
    """The array with its last axis filled up to this size."""
    return np.concatenate([array, np.full((*array.shape[:-1], size - array.shape[-1]), value, float)], -1)


def _first_time(old: Arrays) -> float:
    """The earliest time that the state shows. It serves only to tell a young run from an old one."""
    groups = [old[name] for name in ("track.times", "window.times", "waiting.times") if name in old]
    return float(np.concatenate([*groups, old["progress.time"][None]]).min())


def _learned(old: Arrays, origin: np.ndarray, constants: int, built_in: bool) -> dict[str, np.ndarray]:
    """The atlas but for its features, the calibration, and the map's parameters."""

    def memory(name: str) -> np.ndarray:
        return old[f"learner.memory.{name}"]

    # The places were a ring, in which `cursor` was the oldest and the vacant ones were infinite.
    order = np.roll(np.arange(len(memory("places"))), -int(memory("cursor")))
    order = order[np.isfinite(memory("places")[order, 0])]
    places = _padded(memory("places")[order], 3) + origin
    shape = memory("used").shape
    poles = np.broadcast_to(places.mean(0) if len(places) else np.full(3, np.nan), (*shape, 3))
    new = {
        "atlas.positions": np.zeros((*shape, 3)),
        "atlas.excess_lengths": np.zeros(shape),
        "atlas.variances": np.zeros(shape),
        "atlas.units": memory("unit"),
        "atlas.signed": np.array(False),
        "atlas.used": memory("used"),
        "atlas.born": memory("born"),
        "atlas.gains": memory("merit"),
        "atlas.covariance": np.pad(memory("covariance"), (0, 1)),
        "places.positions": places,
        "places.powers": memory("heard")[order, ..., 0],
        "places.leverages": memory("heard")[order, ..., 1],
        "retired.constants": np.zeros(constants),
        "retired.weight": old["learner.earlier"],
        "calibration.supervised": old["supervised"],
    }
    if not len(places) and memory("information").any():  # a map of many recordings kept no places
        poles = np.broadcast_to(origin, poles.shape)
    new["atlas.poles"] = poles.copy()
    new |= _in_polar(memory("anchors"), memory("information"), memory("slope"), poles - origin, constants)
    new |= {
        f"calibration.{name}": old[f"learner.calibration.{name}"] for name in ("weights", "gains", "offsets", "lag")
    }
    for name, array in old.items():
        if name.startswith("learner.map."):
            key = name.removeprefix("learner.map.")
            new[PARAMETERS.get(key, name) if built_in else f"module.{key}"] = array
    return new


def _in_polar(
    anchors: np.ndarray, hessian: np.ndarray, gradient: np.ndarray, poles: np.ndarray, constants: int
) -> dict[str, np.ndarray]:
    """The retired steps' cost in polar coordinates: H' = JᵀHJ and g' = Jᵀg, with J taken at the anchors."""
    polar = Polar(signed=False)
    position = np.concatenate([anchors[..., :2], np.sqrt(anchors[..., 2:3])], -1)
    pole = torch.from_numpy(np.nan_to_num(poles))
    coordinates = polar.coordinates(Sources(torch.from_numpy(position), torch.from_numpy(anchors[..., 3])), pole)
    jacobians = polar.jacobian(coordinates)
    jacobians[..., 2, :] *= 2 * polar.sources(coordinates, pole).position[..., 2:]  # the height's square
    jacobian = torch.block_diag(*jacobians.reshape(-1, COORDINATES, COORDINATES)).numpy()
    return {
        "retired.coordinates": coordinates.numpy(),
        "retired.hessian": np.pad(jacobian.T @ hessian @ jacobian, (constants, 0)),
        "retired.gradient": np.pad(jacobian.T @ gradient, (constants, 0)),
    }


def _mobile(
    group: str, position: np.ndarray, heading: np.ndarray, velocity: np.ndarray, run: Context
) -> dict[str, np.ndarray]:
    new = {
        f"{group}.positions": _padded(position, 3) + run.origin,
        f"{group}.angles": _padded(heading, 3),
        f"{group}.velocities": _padded(velocity, 3),
    }
    return new | {f"{group}.extra.{extra.name}": np.zeros((*heading.shape[:-1], extra.size)) for extra in run.extras}


def _steps(old: Arrays, group: str, run: Context) -> dict[str, np.ndarray]:
    """The steps had no velocities, so these come from their positions."""
    new = {f"{group}.{name}": old[f"{group}.{name}"] for name in ("steps", "times", "z", "heard", "los", "noise")}
    times = old[f"{group}.times"]
    position, heading = np.split(old[f"{group}.poses"], [2], -1)
    velocity = np.gradient(position, times, axis=0) if len(times) > 1 else np.zeros_like(position)
    new |= _mobile(group, position, heading, velocity, run)

    def unmeasured(size: int) -> np.ndarray:
        return np.full((len(times), size), np.nan)

    known = np.where(old[f"{group}.known"][:, None], position[:, 0] + run.origin[:2], np.nan)
    visibility = old[f"{group}.visibility"]
    aiding = {
        "visibility": visibility,
        "intervals": np.diff(times, prepend=np.nan)[:, None],
        "orientations": _padded(old[f"{group}.headings"][:, None], 3, np.nan),
        "odometry": unmeasured(3),
        "known_positions": _padded(known, 3, np.nan),
        "rough_positions": unmeasured(3),
        "rough_velocities": unmeasured(3),
        "first_paths": unmeasured(visibility.shape[1]),
    }
    aiding |= {f"input.{name}": unmeasured(size) for name, size in run.inputs.items()}
    return new | {f"{group}.{name}": array for name, array in aiding.items()}
