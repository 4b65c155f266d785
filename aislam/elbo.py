"""The ELBO of a map, for training loops of one's own."""

import dataclasses
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .assembly import Setup, make_model, map_origin
from .data import Recording
from .heights import at_height
from .intake import numbers
from .learning.annealing import Annealing, narrowed
from .learning.objective import elbo
from .learning.window import Steps
from .model.batch import join
from .model.devices import sent
from .model.features import Features, to_sources
from .model.geometry import Sources
from .model.maps import MapModule, in_full
from .model.snapshot import Snapshot
from .model.state import State
from .model.system import Model
from .model.units import GivenUnits, NaturalUnits, adopted
from .radio import frequency_response
from .reception import resolvable_floor
from .settings import Settings
from .spa.sighting import array_responses, direct_paths
from .spectra import delayed, power
from .track import Track, angles_of
from .tracking import Feed


class Elbo:
    """The evidence lower bound of a map along a fixed track, in nats, and differentiable in the map:

        Q = Σ_k Σ_j [ v log f(z_kj | x_k, LOS visible) + (1 - v) log f(z_kj | x_k, LOS blocked) ].

    f is the density of `log_likelihood`, and v the track's LOS visibility. Each snapshot's noise variance is the floor
    of its delay profile, and its LOS variance the one that best fits it. Steps that are lost or have no pose, and
    stations that were not heard, add nothing. The recording's truth is never read.

    Args:
        recording: K steps of J stations.
        track: a `Track` of that recording, whose smoothed poses and clock offsets are taken. Or positions [K, 2] or
            [K, 3] in metres, with NaN where there is none; the angles are then the recording's `orientations`, v is 1,
            and the clock must be synchronised.
        settings: of these, `device`, `backend`, `space`, `project_los` and `adaptive` matter.

    Attributes:
        bandwidths: Hz. Widening bands on which gradients find far paths; the last is the whole band.
    """

    @torch.no_grad()
    def __init__(self, recording: Recording, track: Any, settings: Settings | None = None) -> None:
        if not isinstance(recording, Recording):
            raise TypeError(f"recording must be an aislam.Recording, not {type(recording).__name__}")
        setup = Setup.of(recording, settings or Settings())
        settings = setup.settings
        if settings.clock != "synchronised" and not isinstance(track, Track):
            raise ValueError(f"the clock {settings.clock!r} needs a Track, which holds its offsets")
        exact = dataclasses.replace(settings, clock="synchronised", precision="float64")
        setup = dataclasses.replace(setup, settings=exact)
        self._model = model = make_model(setup, setup.site(recording.angles))
        self._origin = map_origin(settings, model)
        steps = _steps(model, recording, _Course.of(track, recording, model))
        if not steps.snapshot.heard.any():
            raise ValueError("track has no step with a pose in which it is not lost and a station is heard")

        units = NaturalUnits() if settings.adaptive else GivenUnits()
        self._unit = torch.zeros_like(model.stations[:, 0])
        for first in steps.snapshot.heard.int().argmax(0).unique().tolist():
            snapshot = steps.snapshot[first]
            self._unit = adopted(self._unit, units.map_unit(model, snapshot, steps.positions[first]), snapshot.heard)
        self._steps = sent(steps, model.device)
        self.bandwidths = [*Annealing().bandwidths(model), float(np.ptp(recording.frequencies))]

    def __call__(self, map: nn.Module | Features, steps: Any = None, bandwidth: float | None = None) -> Tensor:
        """Q, as a float64 scalar.

        Args:
            map: a module, which sees the stations and counts its variances as it does in `run`. Or `Features` [J, D]
                in the stations' coordinates and the units of |z|², as `Slam.features` gives them.
            steps: a slice, indices or a mask of the K steps to sum over. The default is all.
            bandwidth: Hz. Only the bins within so wide a band about the middle count, and at least three.
        """
        model = self._model
        chosen = self._steps
        if steps is not None:
            indices = torch.arange(len(chosen))[list(steps) if isinstance(steps, tuple) else steps]
            chosen = chosen[indices.reshape(-1)]
        if bandwidth is not None and not bandwidth > 0:
            raise ValueError(f"bandwidth must be positive, not {bandwidth}")
        if bandwidth is not None and bandwidth < self.bandwidths[-1]:
            model, chosen = narrowed(model, chosen, bandwidth)
        sources, variances = self._read(map)
        if (variances < 0).any():
            raise ValueError("map gives negative variances; pass them through softplus, abs or exp")
        return elbo(model, chosen, sources, variances.expand(len(chosen), -1, -1))

    def _read(self, map: nn.Module | Features) -> tuple[Sources, Tensor]:
        """The sources [J, D], and their variances at 1 m in the units of |z|²."""
        model = self._model
        if isinstance(map, nn.Module):
            own = MapModule(map, model.stations, self._origin, model.arrays_at, evaluates=False, device=model.device)
            sources, variances = own.read()
            return sources, variances * self._unit[:, None]
        if not isinstance(map, Features):
            raise TypeError(f"map must be a torch.nn.Module or aislam.Features, not {type(map).__name__}")
        plane = model.stations.new_tensor([0, 0, model.space.level or 0])
        return to_sources(in_full(map, model.stations), plane, model.arrays_at)


@dataclasses.dataclass(frozen=True)
class _Course:
    """What the ELBO needs of a track of K steps. NaN marks a step that does not count."""

    positions: np.ndarray  # [K, 3]
    angles: np.ndarray  # [K, 3]
    visibility: np.ndarray  # [K, J]
    clock_offsets: np.ndarray  # [K, J] seconds

    @staticmethod
    def of(track: Any, recording: Recording, model: Model) -> "_Course":
        count = len(recording.times)
        shape = count, len(model.stations)
        level = math.nan if model.space.level is None else model.space.level
        if not isinstance(track, Track):
            shapes = [(count, 3)] if model.space.level is None else [(count, 2), (count, 3)]
            positions = numbers("track", track, *shapes, gaps=True)[:, : model.space.axes]
            return _Course(at_height(positions, level), _measured_angles(recording), np.ones(shape), np.zeros(shape))

        if track.visibility.shape != shape or not np.array_equal(track.times, recording.times):
            raise ValueError("track must be of this recording, but has other times or stations")
        heights = np.full(count, level) if track.smoothed_heights is None else track.smoothed_heights
        positions = np.column_stack([track.smoothed[:, :2], heights])
        positions[track.lost] = np.nan
        rotations = track.smoothed_rotations
        angles = np.pad(track.smoothed[:, 2:], ((0, 0), (0, 2))) if rotations is None else angles_of(rotations)
        offsets = np.zeros(shape) if track.smoothed_clock_offsets is None else track.smoothed_clock_offsets
        return _Course(positions, angles, track.visibility, offsets)


def _measured_angles(recording: Recording) -> np.ndarray:
    """[K, 3]. One plain antenna needs none."""
    count = len(recording.times)
    if recording.orientations is not None:
        angles = recording.orientations.reshape(count, -1)
        return np.pad(angles, ((0, 0), (0, 3 - angles.shape[1])))
    if len(recording.antenna_positions) > 1 or recording.antenna_patterns is not None:
        raise ValueError("positions alone need the recording's orientations; give a Track, which holds its own")
    return np.zeros((count, 3))


def _steps(model: Model, recording: Recording, course: _Course) -> Steps:
    """All K steps, with the clock's offsets taken out. No station is heard in those that do not count."""
    given = [model.stations.new_tensor(values) for values in vars(course).values()]
    counts = torch.cat(given, 1).isfinite().all(1)
    position, angles, visibility, offsets = (values.nan_to_num(0) for values in given)

    feed = Feed(recording)
    snapshots = []
    for step, last_time in enumerate([-math.inf, *recording.times[:-1]]):
        snapshot = feed[step].snapshot(model, {}, step, last_time)
        snapshot = snapshot.replace(z=delayed(snapshot.z, model.radio.frequencies, -offsets[step]))
        snapshots.append(model.prepared(snapshot).without(~counts[step].expand_as(snapshot.heard))[None])
    snapshot = join(snapshots)

    mobile = State(position, angles, torch.zeros_like(position))
    floor = torch.from_numpy(np.array([resolvable_floor(model.profiles(z)) for z in snapshot.z]))
    noise = floor.where(snapshot.heard, 1)
    los = _los_variances(model, snapshot, mobile, noise)
    return Steps(snapshot, mobile[:, None], los[..., None], noise[..., None], visibility)


def _los_variances(model: Model, snapshot: Snapshot, mobile: State, noise: Tensor) -> Tensor:
    """[K, J] γ = (|hᴴz|² / |h|² - η) / the energy of a LOS of unit variance, and at least zero."""
    paths = direct_paths(model, mobile)
    over_frequency = nn.functional.normalize(frequency_response(model.radio, paths.delay), dim=-1)
    over_antennas = array_responses(model, paths).to(snapshot.z.dtype)
    matched = torch.einsum("kjf,kjm,kjfm->kj", over_frequency.conj(), over_antennas.conj(), snapshot.z)
    return (power(matched) - noise).clamp(min=0) / model.gain(paths.length)
