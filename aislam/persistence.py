"""The learner and the run's counters as plain arrays: saved maps, and the parts of a checkpoint."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from .data.storage import Pathlike, fresh_file, read_arrays, write_arrays
from .geometry import Features, pack, unpack
from .learning.learner import Learner
from .learning.maps import NeuralMap, PointMap
from .learning.memory import Memory
from .learning.objective import Evidence
from .learning.window import Window, join

Arrays = Mapping[str, np.ndarray]


@dataclass
class Progress:
    """Where a run stands."""

    step: int = -1
    time: float = -math.inf
    heading: float = 0.0
    scaled: bool = False  # every station has its units
    sighted: int = -1  # the last step with a LOS
    pinned: int = -2  # the last step with a known position
    adrift: int = 0  # audits failed in a row
    uncertain: bool = False
    lost: bool = False


def to_arrays(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, np.ndarray]:
    """Copies on the host, under prefixed names."""
    return {prefix + name: value.detach().cpu().resolve_conj().numpy().copy() for name, value in tensors.items()}


def to_tensors(prefix: str, arrays: Arrays, device: torch.device) -> dict[str, Tensor]:
    """The inverse of `to_arrays`."""
    return {k.removeprefix(prefix): torch.tensor(v, device=device) for k, v in arrays.items() if k.startswith(prefix)}


def learner_arrays(learner: Learner) -> dict[str, np.ndarray]:
    """Everything that the learner's next round depends on."""
    arrays = to_arrays("learner.", learner.state_dict()) | {"supervised": np.array(learner.calibration.supervised)}
    waiting = join(learner.waiting) if learner.waiting else None
    for prefix, part in (("window.", learner.window), ("evidence.", learner.evidence), ("waiting.", waiting)):
        arrays |= {} if part is None else to_arrays(prefix, part._asdict())
    return arrays


def restore_learner(learner: Learner, arrays: Arrays) -> None:
    """The inverse of `learner_arrays`."""
    device = learner.table.device
    learner.load_state_dict(to_tensors("learner.", arrays, device))
    learner.calibration.supervised = bool(arrays["supervised"])
    window, evidence, waiting = (to_tensors(prefix, arrays, device) for prefix in ("window.", "evidence.", "waiting."))
    learner.window, learner.evidence = (Window(**window), Evidence(**evidence)) if window else (None, None)
    learner.waiting = [Window(**waiting).rows(slice(k, k + 1)) for k in range(len(waiting.get("z", ())))]
    learner.refresh()


def _radio_arrays(learner: Learner) -> dict[str, np.ndarray]:
    radio = learner.calibration.radio
    return to_arrays("", {"frequencies": radio.frequencies, "antenna_positions": radio.antenna_positions})


def write_map(
    path: Pathlike, overwrite: bool, learner: Learner, origin: Tensor, usual: Tensor, features: Features
) -> None:
    """Saves a learner whose window is retired. `features` and `station_positions` are there for other programs too."""
    named = {"station_positions": learner.objective.stations + origin, "origin": origin, "features": pack(features)}
    arrays = to_arrays("", named | {"table": learner.table, "usual": usual}) | _radio_arrays(learner)
    arrays |= to_arrays("learner.", learner.state_dict()) | {"supervised": np.array(learner.calibration.supervised)}
    write_arrays(fresh_file(path, overwrite), "map", arrays)


def read_map(path: Pathlike, learner: Learner, origin: Tensor) -> Tensor:
    """Puts a saved map into a new learner. Returns the stations' usual LOS variances."""
    stored, stations = read_arrays(path, "map"), learner.objective.stations
    table, usual, saved, shift = (
        torch.tensor(stored[name], device=origin.device) for name in ("table", "usual", "station_positions", "origin")
    )
    if saved.shape != stations.shape or (saved - origin - stations).abs().max() > 1e-3:
        raise ValueError(f"{path}: station_positions differ from this run's; a map serves its own stations only")
    if table.shape != learner.table.shape:
        raise ValueError(f"{path}: the map has {table.shape[1]} features a station; set features to that")
    calibration = to_tensors("learner.calibration.", stored, origin.device)
    calibrated = any(value.any() for value in calibration.values())
    if calibrated and not all(np.array_equal(stored[name], x) for name, x in _radio_arrays(learner).items()):
        raise ValueError(f"{path}: the map holds a calibration for other frequencies or antenna_positions")

    shift, memory = shift - origin, Memory(stations, table.shape[1])
    _load(path, memory, to_tensors("learner.memory.", stored, origin.device))
    for points in (table, memory.anchors, memory.places):
        points[..., :2] += shift
    memory.born[:] = -1
    if isinstance(learner.map, NeuralMap | PointMap):
        learner.map.assign(stations, unpack(table))
    else:
        _load(path, learner.map, to_tensors("learner.map.", stored, origin.device))
    learner.memory = memory
    if calibrated:
        _load(path, learner.calibration, calibration)
        learner.calibration.supervised = bool(stored["supervised"])
    learner.earlier.fill_(float(stored["learner.earlier"]))
    learner.refresh()
    return usual


def _load(path: Pathlike, module: nn.Module, state: dict[str, Tensor]) -> None:
    shapes = {name: value.shape for name, value in state.items()}
    if shapes != {name: value.shape for name, value in module.state_dict().items()}:
        raise ValueError(f"{path}: the saved arrays do not fit this {type(module).__name__}")
    module.load_state_dict(state)
