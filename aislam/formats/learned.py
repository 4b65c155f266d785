"""What maps and states both hold: the atlas, the calibration and the map's parameters."""

import numpy as np
import torch
from torch import nn

from ..learning.atlas import Atlas, Places, Retired, Slots
from ..learning.information import Quadratic
from ..model.geometry import Sources
from ..model.maps import is_built_in
from ..model.polar import Polar
from ..pipeline import Pipeline
from ..radio import Calibration
from . import schema
from .schema import Arrays, Reader, to_array, typed


def reader_for(
    pipeline: Pipeline, arrays: Arrays, source: object, constants: int, stations: int | None = None
) -> Reader:
    """A reader that holds the arrays to the sizes of a run's map, with so many constants, and stations if given."""
    blank = pipeline.initial.knowledge.atlas
    if ("atlas.mirrors" in arrays) != blank.polar.departs:
        there, here = ("without", "has") if blank.polar.departs else ("with", "lacks")
        raise ValueError(f"{source}: it was made {there} station_antenna_positions, which this run {here}")
    stations = stations or len(blank.variances)
    features = blank.variances.shape[1]
    sizes = {"J": stations, "D": features, "paths": 1 + features, "m": blank.polar.size}
    held = np.count_nonzero(arrays["retired.held"]) if "retired.held" in arrays else stations * features
    sizes |= {"C": constants, "V": constants + blank.polar.size * int(held)}
    return Reader(arrays, source, pipeline.model.stations.device, sizes)


def encode_atlas(atlas: Atlas) -> dict[str, np.ndarray]:
    """The arrays of `schema.ATLAS`, and any of `schema.MIRRORS` and `schema.HELD`."""
    values = {
        "atlas.positions": atlas.sources.position,
        "atlas.excess_lengths": atlas.sources.excess_length,
        "atlas.mirrors": atlas.sources.mirror,
        "atlas.variances": atlas.variances,
        "atlas.units": atlas.unit,
        "atlas.signed": atlas.polar.signed,
        "atlas.used": atlas.slots.used,
        "atlas.born": atlas.slots.born,
        "atlas.gains": atlas.slots.retired_gain,
        "atlas.poles": atlas.slots.pole,
        "atlas.covariance": atlas.covariance,
        "places.positions": atlas.places.position,
        "places.powers": atlas.places.power,
        "places.leverages": atlas.places.leverage,
        "retired.constants": atlas.retired.constants,
        "retired.coordinates": atlas.retired.coordinates,
        "retired.hessian": atlas.retired.cost.hessian,
        "retired.gradient": atlas.retired.cost.gradient,
        "retired.weight": atlas.retired.weight,
        "retired.held": atlas.retired.held,
    }
    return typed(_atlas_schema(atlas.polar.departs, is_partial=not atlas.retired.held.all()), values)


def _atlas_schema(departs: bool, is_partial: bool) -> schema.Schema:
    return schema.ATLAS | (schema.MIRRORS if departs else {}) | (schema.HELD if is_partial else {})


def decode_atlas(stored: Reader) -> Atlas:
    """The inverse of `encode_atlas`."""
    departs = "atlas.mirrors" in stored.arrays
    is_partial = "retired.held" in stored.arrays
    stored.check(_atlas_schema(departs, is_partial))
    mirrors = stored["atlas.mirrors"] if departs else None
    cost = Quadratic(stored["retired.hessian"], stored["retired.gradient"])
    held = stored["retired.held"] if is_partial else torch.ones_like(stored["atlas.used"])
    retired = Retired(stored["retired.constants"], stored["retired.coordinates"], cost, stored["retired.weight"], held)
    return Atlas(
        sources=Sources(stored["atlas.positions"], stored["atlas.excess_lengths"], mirrors),
        variances=stored["atlas.variances"],
        unit=stored["atlas.units"],
        polar=Polar(bool(stored["atlas.signed"]), departs),
        slots=Slots(stored["atlas.used"], stored["atlas.born"], stored["atlas.gains"], stored["atlas.poles"]),
        places=Places(stored["places.positions"], stored["places.powers"], stored["places.leverages"]),
        retired=retired,
        covariance=stored["atlas.covariance"],
    )


def _calibration_parameters(calibration: Calibration) -> dict[str, nn.Parameter]:
    return {
        "calibration.weights": calibration.weights,
        "calibration.gains": calibration.gains,
        "calibration.offsets": calibration.offsets,
        "calibration.lag": calibration.lag,
    }


def encode_calibration(calibration: Calibration) -> dict[str, np.ndarray]:
    """The arrays of `schema.CALIBRATION`."""
    values = {**_calibration_parameters(calibration), "calibration.supervised": calibration.supervised}
    return typed(schema.CALIBRATION, values)


def is_calibrated(stored: Reader) -> bool:
    """Whether the stored calibration changes anything."""
    stored.check(schema.CALIBRATION)
    return any(stored.arrays[name].any() for name in schema.CALIBRATION)


@torch.no_grad()
def restore_calibration(stored: Reader, calibration: Calibration) -> None:
    """The inverse of `encode_calibration`, in place."""
    antennas, dimensions = calibration.offsets.shape
    stored.sizes |= {"knots": len(calibration.weights), "A": antennas, "d": dimensions}
    stored.check(schema.CALIBRATION)
    for name, parameter in _calibration_parameters(calibration).items():
        parameter.copy_(stored[name])
    calibration.supervised = bool(stored["calibration.supervised"])


def _stored_names(module: nn.Module) -> dict[str, str]:
    return {key: schema.PARAMETERS[key] if is_built_in(module) else f"module.{key}" for key in module.state_dict()}


def encode_module(module: nn.Module) -> dict[str, np.ndarray]:
    """The map module's parameters and buffers."""
    state = module.state_dict()
    return {name: to_array(state[key]) for key, name in _stored_names(module).items()}


def has_own_module(stored: Reader) -> bool:
    """Whether the arrays hold the parameters of a user's module."""
    return any(name.startswith("module.") for name in stored.arrays)


def restore_module(stored: Reader, module: nn.Module) -> None:
    """The inverse of `encode_module`, in place."""
    names = _stored_names(module)
    for key, tensor in module.state_dict().items():
        if names[key] not in stored.arrays or stored.arrays[names[key]].shape != tensor.shape:
            raise ValueError(f"{stored.source}: the saved arrays do not fit this {type(module).__name__}")
    module.load_state_dict({key: stored[name] for key, name in names.items()})
