"""Checks what is given to `Slam`, and brings it to the host in double precision."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .data.recording import check_delay_offsets
from .heights import Heights, at_height
from .model.devices import HOST
from .model.features import Features
from .model.snapshot import Aiding, Snapshot, signal_energy
from .model.system import Model
from .radio import as_tensor
from .spectra import delayed


def usable_device(name: str) -> torch.device:
    """The device, or an error that says why not."""
    if name.partition(":")[0] == "mps":
        raise ValueError(f"device {name!r} cannot be used: a run's state is float64, which Apple's GPUs lack; use cpu")
    try:
        return torch.zeros(1, dtype=torch.float64, device=name).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise ValueError(f"device {name!r} cannot be used: {str(error).splitlines()[0]}") from error


def numbers(name: str, value: Any, *shapes: tuple[int, ...], gaps: bool = False) -> np.ndarray:
    """Real numbers of one of the shapes, in which -1 stands for the count of stations. With `gaps`, NaN may stand."""
    tensor = as_tensor(name, value, HOST).detach().cpu()

    def fits(shape: tuple[int, ...]) -> bool:
        return tensor.dim() == len(shape) and all(n in (-1, m) and m for n, m in zip(shape, tensor.shape, strict=True))

    if tensor.is_complex() or not any(map(fits, shapes)):
        forms = " or ".join(str(list(shape)).replace("-1", "J") for shape in shapes)
        raise ValueError(f"{name} must be real numbers of shape {forms}, not {tensor.dtype} {list(tensor.shape)}")
    array = tensor.double().numpy().copy()
    if not (gaps or np.isfinite(array).all()):
        raise ValueError(f"{name} must be finite, and holds NaN or infinity")
    return np.where(np.isfinite(array), array, np.nan)


def checked_heights(stations: Any, position: Any, velocity: Any, mobile_height: Any) -> Heights:
    """The arguments of `Slam` that say where things are."""
    return Heights(
        numbers("station_positions", stations, (-1, 2), (-1, 3)),
        None if position is None else numbers("initial_position", position, (2,), (3,)),
        None if velocity is None else numbers("initial_velocity", velocity, (2,), (3,)),
        None if mobile_height is None else float(numbers("mobile_height", mobile_height, ())),
    )


def _warn_of_climbing(model: Model, known_position: np.ndarray, odometry: np.ndarray) -> None:
    """Says when a step's heights [3] contradict the level. If all heights are zero, none may have been given."""
    level = model.space.level or 0
    is_off = abs(known_position[2] - level) > model.start.position_spread
    if is_off and (level != 0 or model.stations[:, 2].any()):
        message = f"known positions are not at the mobile_height of {level:g} m, and their heights are ignored"
        warnings.warn(f"{message}; correct mobile_height, or use --space 3d", stacklevel=2)
    if abs(odometry[2]) > 10 * model.odometry.noise:
        warnings.warn("odometry climbs, which a mobile on a level cannot; use --space 3d if it flies", stacklevel=2)


@dataclass(frozen=True)
class Reading:
    """The arguments of `Slam.step`, as they were given."""

    z: Any
    time: float
    orientation: Any = None
    odometry: Any = None
    known_position: Any = None
    known_features: Features | None = None
    aiding: Mapping[str, Any] | None = None
    delay_offsets: Any = None

    @cached_property
    def angles(self) -> np.ndarray:
        """[0], [1] or [3]: the orientation's numbers."""
        if self.orientation is None:
            return np.empty(0)
        return numbers("orientation", self.orientation, (), (1,), (3,), gaps=True).ravel()

    def snapshot(self, model: Model, inputs: Mapping[str, int], step: int, last_time: float) -> Snapshot:
        """The checked snapshot, with z at the user's scale. `inputs` gives the size of each name in `aiding`."""
        shape = (len(model.stations), *model.radio.snapshot_shape)
        z = as_tensor("z", self.z, HOST).detach()
        if z.shape != shape or not z.is_complex():
            axes = ", ".join("JFAB"[: len(shape)])
            raise ValueError(f"z must be complex of shape [{axes}] = {list(shape)}, not {z.dtype} {list(z.shape)}")
        z = z.to(HOST, torch.complex128).resolve_conj().flatten(2)
        if self.delay_offsets is not None:  # NaN makes the station unheard
            seconds = numbers("delay_offsets", self.delay_offsets, (len(z),), gaps=True)
            check_delay_offsets(seconds)
            z = delayed(z, model.radio.frequencies, torch.from_numpy(seconds))
        energy = signal_energy(z).numpy()
        heard = np.isfinite(energy) & (energy > 0)
        time = float(self.time)
        if not last_time < time < math.inf:
            raise ValueError(f"time must be finite and after the last step's, not {self.time}")

        def tensor(values: Any) -> Tensor:
            return torch.from_numpy(np.array(values, np.float64))

        known_position = self._vector("known_position", gaps=False)
        odometry = self._vector("odometry", gaps=True)
        if model.space.level is not None:
            _warn_of_climbing(model, known_position, odometry)
            known_position[2] = np.nan
        aiding = Aiding(
            interval=tensor([time - last_time if step else math.nan]),
            orientation=tensor(np.append(self.angles, [np.nan] * 3)[:3]),
            odometry=tensor(odometry),
            known_position=tensor(known_position),
            rough_position=tensor([math.nan] * 3),
            rough_velocity=tensor([math.nan] * 3),
            first_path=tensor([math.nan] * len(z)),
            extra={name: tensor(values) for name, values in self._extra(inputs).items()},
        )
        is_heard = torch.from_numpy(heard)
        z = z if heard.all() else torch.where(is_heard[:, None, None], z, 0)
        return Snapshot(torch.from_numpy(np.array(step, np.int64)), tensor(time), z, is_heard, aiding)

    def _vector(self, name: str, gaps: bool) -> np.ndarray:
        """[3] with NaN for what was not given."""
        if (value := getattr(self, name)) is None:
            return np.full(3, np.nan)
        return at_height(numbers(name, value, (2,), (3,), gaps=gaps), np.nan)

    def _extra(self, inputs: Mapping[str, int]) -> dict[str, np.ndarray]:
        extra = {name: np.full(size, np.nan) for name, size in inputs.items()}
        for name, value in (self.aiding or {}).items():
            if name not in inputs:
                wanted = ", ".join(map(repr, inputs)) or "none"
                raise ValueError(f"aiding has {name!r}, which is in the `inputs` of no part; those name {wanted}")
            if value is not None:
                shapes = [(), (1,)] if inputs[name] == 1 else [(inputs[name],)]
                extra[name] = numbers(f"aiding[{name!r}]", value, *shapes, gaps=True).ravel()
        return extra
