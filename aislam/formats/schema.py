"""The arrays of today's formats, by their stored names. No name here follows that of an attribute.

Each entry gives a type and the axes. Axes of one letter have one size throughout a file: J stations, D features, F
frequencies, A antennas, M pairs of antennas, d the array's dimensions, P particles, N places, T delays, n free clocks,
C constants, m coordinates of a feature (4, or 5 if the stations have arrays), and V = C + m J D variables.
Lengths are in metres in the stations' coordinates, angles in radians, and variances in the units of the snapshots once
these are divided by `scale`.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

Arrays = Mapping[str, np.ndarray]
Schema = dict[str, str]

ATLAS: Schema = {
    "atlas.positions": "float64 J D 3",
    "atlas.excess_lengths": "float64 J D",
    "atlas.variances": "float64 J D",  # at 1 m, in `atlas.units`
    "atlas.units": "float64 J",
    "atlas.signed": "bool",  # the lift is the elevation, and not its square
    "atlas.used": "bool J D",
    "atlas.born": "int64 J D",
    "atlas.gains": "float64 J D",  # nats
    "atlas.poles": "float64 J D 3",
    "atlas.covariance": "float64 3 3",
    "places.positions": "float64 N 3",
    "places.powers": "float64 N J D",
    "places.leverages": "float64 N J D",
    "retired.constants": "float64 C",
    "retired.coordinates": "float64 J D m",  # about the poles: length, azimuth, lift, excess length, departure
    "retired.hessian": "float64 V V",
    "retired.gradient": "float64 V",
    "retired.weight": "float64",
}

# Beside an atlas so large that `retired.hessian` has rows for some features only. Without it, all have rows.
HELD: Schema = {"retired.held": "bool J D"}

# In a state whose run began with a map, while some station is still to be heard.
MAP_SCALE: Schema = {"scale_of_map": "float64 J"}

# Beside the atlas, if the stations have arrays.
MIRRORS: Schema = {"atlas.mirrors": "float64 J D 3"}  # turn, parity and flip, as in `Features`

# In a map, its walls. In a state, those of the map that its run began with. W lines have S stretches of wall.
WALLS: Schema = {
    "walls.pivots": "float64 W 2",  # a point of each line
    "walls.normals": "float64 W 2",  # into the wall, away from the side that was heard
    "walls.covariances": "float64 W 2 2",  # of a shift along the normal, and a turn about the pivot
    "walls.reflectivities": "float64 W",  # shares of power
    "walls.stretch_lines": "int64 S",
    "walls.stretch_extents": "float64 S 2",  # from the pivot, along the normal turned by +90°
    "walls.viewpoints": "float64 viewpoints 2",  # places from which they were heard
}

CALIBRATION: Schema = {
    "calibration.weights": "float64 knots 2",
    "calibration.gains": "float64 A 2",
    "calibration.offsets": "float64 A d",
    "calibration.lag": "float64",
    "calibration.supervised": "bool",
}

# A map also holds the atlas, the walls and the calibration. `features` and `walls` are there for other programs.
MAP: Schema = {
    "station_positions": "float64 J given",  # with two columns if all are at the mobile's level
    "mobile_height": "float64",  # NaN if the mobile flew
    "features": "float64 J D 5",  # x, y, height, bias and variance, as in `Features`
    "walls": "float64 S 4",  # x1, y1, x2 and y2, as in `Slam.walls`
    "frequencies": "float64 F",
    "antenna_positions": "float64 A d",
    "usual_los": "float64 J",
}

# A state also holds the atlas, the walls and the calibration, and where the run has them, the groups below.
STATE: Schema = {
    "angles": "int64",  # how many a step measures at the most
    "station_positions": "float64 J 3",
    "mobile_height": "float64",
    "generator": "uint8 bytes",
    "scale": "float64 J",
    "step": "int64",
    "time": "float64",
    "first_time": "float64",
    "pinned_step": "int64",
    "oriented": "bool",
}

# In a state: how its track fares, and what it has learned of the receiver.
HEALTH: Schema = {
    "usual_los": "float64 J",
    "sighted_step": "int64",
    "lost": "bool",
    "margin": "float64",  # nats
    "vouched": "bool",
    "adrift": "bool",
    "widening": "float64 3 3",
    "testimony.strengths": "float64 J",
    "testimony.lags": "float64 J",
    "testimony.shadowed": "bool J",
    "testimony.followed": "bool J",
    "testimony.objections": "float64 J",
    "residuals.lags": "float64 J",
    "residuals.turns": "float64 J",
    "residuals.wavefronts": "complex128 J M",
    "residuals.squares": "float64 3 J",
    "residuals.weight": "float64 J",
    "residuals.unsighted": "float64",
}

RECEPTION: Schema = {
    "reception.dead_odds": "float64 A",
    "reception.dead": "bool A",
    "reception.excess": "float64 J T",
    "reception.tails": "float64 J T",
    "reception.tail_shares": "float64 J",
    "reception.tailed": "bool J",
}

# Beside these, "belief.extra.NAME" is [P, size] for each extra state.
BELIEF: Schema = {
    "belief.positions": "float64 P 3",
    "belief.angles": "float64 P 3",
    "belief.velocities": "float64 P 3",
    "belief.los": "float32 J P",
    "belief.noise": "float32 J P",
    "belief.visibility": "float32 J",
}

# Beside the belief, if the clock is free. Its offsets and drifts are extra state, in metres and m/s.
CLOCKS: Schema = {"belief.clock_covariances": "float64 n 2 2"}


def steps_schema(group: str) -> Schema:
    """Of the group "window" or "waiting", with Q particles a step.

    Beside these, "GROUP.extra.NAME" is [steps, Q, size] for each extra state, and "GROUP.input.NAME" [steps, size] for
    each extra measurement. With a free clock, "GROUP.turned_back" [steps, J] is the offset taken out of z.
    """
    each_step = {
        "steps": "int64 *",
        "times": "float64 *",
        "z": "complex128 * J F M",
        "heard": "bool * J",
        "intervals": "float64 * 1",
        "orientations": "float64 * 3",
        "odometry": "float64 * 3",
        "known_positions": "float64 * 3",
        "rough_positions": "float64 * 3",
        "rough_velocities": "float64 * 3",
        "first_paths": "float64 * J",
        "first_is_los": "bool * J",
        "positions": "float64 * Q 3",
        "angles": "float64 * Q 3",
        "velocities": "float64 * Q 3",
        "los": "float64 * J Q",
        "noise": "float64 * J Q",
        "visibility": "float64 * J",
    }
    return {f"{group}.{name}": form.replace("*", group) for name, form in each_step.items()}


def rays_schema(group: str) -> Schema:
    """Beside a group of steps, if single bounces are a factor. Each of a station's rays has several readings."""
    return {
        f"{group}.rays.lengths": f"float64 {group} J rays",
        f"{group}.rays.arrivals": f"float64 {group} J rays readings",
        f"{group}.rays.departures": f"float64 {group} J rays readings",
        f"{group}.rays.precisions": f"float64 {group} J rays",  # 1/m²
    }


EVIDENCE: Schema = {
    "window.variances": "float64 window J D",
    "window.powers": "float64 window J paths",  # paths = 1 + D, with the LOS first
    "window.leverages": "float64 window J paths",
    "window.gains": "float64 window J paths",
    "window.weights": "float64 window J paths",
}

# In a result, and under "track." in a checkpoint. The smoothed rows are x, y and heading.
TRACK: Schema = {
    "times": "float64 K",
    "positions": "float64 K 2",
    "velocities": "float64 K 2",
    "orientations": "float64 K",
    "covariances": "float64 K 2 2",
    "visibility": "float64 K J",
    "lost": "bool K",
    "smoothed": "float64 K 3",
    "heights": "float64 K",
    "vertical_velocities": "float64 K",
    "height_variances": "float64 K",
    "compass_biases": "float64 K",
    "rotations": "float64 K 3 3",
    "smoothed_heights": "float64 K",
    "smoothed_rotations": "float64 K 3 3",
    "clock_offsets": "float64 K J",  # seconds
    "smoothed_clock_offsets": "float64 K J",
    "log_evidence": "float64 K",  # nats
    "fit": "float64 K J",
}

# The parameters of the built-in maps, by their keys in `state_dict`. Those of a user's module go under "module.KEY".
PARAMETERS = {
    "geometry": "points.geometry",
    "variance": "points.variance",
    **{
        f"{network}.{index}.{kind}": f"network.{network}.{kind}_{layer}"
        for network in ("geometry", "variance")
        for layer, index in enumerate((0, 2, 4), start=1)
        for kind in ("weight", "bias")
    },
}


def to_array(value: object) -> np.ndarray:
    """A copy on the host. NumPy has no bfloat16, which float32 holds exactly."""
    if isinstance(value, Tensor) and value.dtype == torch.bfloat16:
        value = value.float()
    return np.array(value.detach().cpu().resolve_conj().numpy() if isinstance(value, Tensor) else value)


def typed(schema: Schema, values: Mapping[str, object]) -> dict[str, np.ndarray]:
    """A copy of each value that the schema names, in its stored type."""
    return {name: to_array(values[name]).astype(form.split()[0], copy=False) for name, form in schema.items()}


@dataclass
class Reader:
    """Hands out stored arrays as tensors, once they are found to be as a schema says.

    Attributes:
        source: what messages call the arrays.
        sizes: of the axes, as the run needs them and as the arrays have shown them so far.
    """

    arrays: Arrays
    source: object
    device: torch.device
    sizes: dict[str, int]

    def check(self, schema: Schema) -> None:
        """Raises unless every array of the schema is there, with its type and shape."""
        for name, form in schema.items():
            if name not in self.arrays:
                raise ValueError(f"{self.source}: the field {name} is missing")
            kind, *axes = form.split()
            array = np.asarray(self.arrays[name])
            shown = dict(zip(axes, array.shape, strict=False)) | self.sizes
            wanted = [int(axis) if axis.isdigit() else shown.get(axis, axis) for axis in axes]
            if list(array.shape) != wanted or array.dtype.kind != np.dtype(kind).kind:
                found = f"{array.dtype} {list(array.shape)}"
                raise ValueError(f"{self.source}: the field {name} is {found}, but this run needs {kind} {wanted}")
            self.sizes |= {axis: shown[axis] for axis in axes if not axis.isdigit()}

    def __getitem__(self, name: str) -> Tensor:
        return torch.tensor(self.arrays[name], device=self.device)

    def group(self, prefix: str, sizes: Mapping[str, int], leading: str) -> dict[str, Tensor]:
        """The arrays [leading axes, size] under a prefix, which must be those that `sizes` names."""
        stored = {name.removeprefix(prefix) for name in self.arrays if name.startswith(prefix)}
        if stored != set(sizes):
            raise ValueError(
                f"{self.source}: it holds {prefix}{sorted(stored)}, but this run has {sorted(sizes)};"
                " use the settings, motion and factors that it was made with"
            )
        self.check({prefix + name: f"float64 {leading} {size}" for name, size in sizes.items()})
        return {name: self[prefix + name] for name in sizes}
