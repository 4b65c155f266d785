"""The whole model: every assumption, and the radio that they are about."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..ops.traced import Scene
from ..radio import Radio, changed, energy
from ..spectra import DelayGrid
from .batch import Batch, Numbers, Value
from .bounces import SingleBounces
from .channel import AdaptiveNoise, LineOfSight, Mismatch, Precision, PublishedNoise
from .clock import Clock
from .clutter import Clutter
from .devices import HOST, numbers_like
from .first_path import FirstPath
from .geometry import Sources, distance, path_loss
from .mirrors import DIRECT
from .motion import Attitude, Odometry
from .priors import Start, Supervision
from .profiles import Profiles
from .protocols import Factor
from .scenes import Likelihood, source_table
from .sensitivity import sensitivity
from .snapshot import Aiding, Snapshot
from .space import Space
from .state import Pose, State
from .surprise import Surprise

LARGEST_CELL = 0.7  # metres
WIDEST_RESOLVING = 1.0  # metres, of a pulse that parts the LOS from a room's reflections


@dataclass(frozen=True, eq=False)
class Multipath(Batch):
    """The features [J, D] that one step hears, and their variances [J, D] at 1 m."""

    sources: Sources
    variances: Tensor


@dataclass(frozen=True, eq=False)
class Model(Value):
    """The paper's joint density, factor by factor. It holds nothing of a run. Its tensors are on the host.

    Attributes:
        radio: the band and the array.
        width: the pulse width in metres, which is the resolution cell that heuristics count in.
        grid: the path lengths at which delay profiles are taken.
        stations: [J, 3] metres.
        start, attitude, odometry: f(x₀) and f(x_k | x_{k-1}, z_o). The odometry holds the motion model.
        clock: how its offsets change, or None if it is synchronised.
        supervision, own_factors: measurements of the state beside the radio's.
        first_path: measured in every step if the clock is free, or if it is `bounded`.
        bounded: whether the first path is a factor too.
        los, noise: f(y_k | y_{k-1}) and f(η_k | η_{k-1}).
        project_los, backend, precision, mismatch, surprise, clutter: of the likelihood f(z_k | x_k, y_k, η_k).
        device: of the particles, and of the kernels that take them or a window of steps. `backend` is for that.
        least_paths: to which scenes are filled up with idle paths, so that a GPU's kernels need no other size.
        bounces: a factor where the lines of sight leave the range open, or None.
        dead: [A] which of the mobile's antennas hear nothing, or None.
        tailed: [J] which stations have a diffuse tail that matters, or None.
    """

    radio: Radio
    width: float
    grid: DelayGrid
    stations: Tensor
    space: Space
    start: Start
    attitude: Attitude
    odometry: Odometry
    clock: Clock | None
    supervision: Supervision
    first_path: FirstPath | None
    bounded: bool
    own_factors: Sequence[Factor]
    los: LineOfSight
    noise: AdaptiveNoise | PublishedNoise
    project_los: bool
    backend: str
    precision: Precision
    mismatch: Mismatch
    surprise: Surprise | None
    clutter: Clutter | None
    device: torch.device = HOST
    least_paths: int = 0
    bounces: SingleBounces | None = None
    dead: np.ndarray | None = None
    tailed: np.ndarray | None = None

    def with_radio(self, radio: Radio) -> "Model":
        """The model with this radio, less its dead antennas."""
        if self.dead is not None and self.dead.any():
            radio = changed(radio, antenna_gains=radio.antenna_gains * torch.from_numpy(~self.dead))
        return self.replace(radio=radio)

    @cached_property
    def on_device(self) -> "Model":
        """The model with its tensors beside the particles."""
        device = self.device
        if device.type == self.stations.device.type:
            return self
        stations = self.stations.to(device)
        factors = {"first_path": self.first_path, "bounces": self.bounces}
        moved = self.replace(
            radio=self.radio.to(device),
            grid=self.grid.to(device),
            stations=stations,
            space=Space(self.space.level, self.space.extras, device),
            **{name: dataclasses.replace(own, stations=stations) for name, own in factors.items() if own is not None},
        )
        vars(moved)["energy"] = self.energy  # which would take a read
        return moved

    @cached_property
    def likelihood(self) -> Likelihood:
        """Of scenes that are where this model's tensors are. Beside a GPU, the host takes its own best backend."""
        is_beside = self.stations.device.type != self.device.type and self.backend != "torch"
        return Likelihood(self.radio, self.project_los, "auto" if is_beside else self.backend)

    @cached_property
    def energy(self) -> float:
        """|h|² of any path."""
        return float(energy(self.radio).detach())

    @cached_property
    def sensitivity(self) -> Tensor:
        """As the function of that name gives it for the radio."""
        return sensitivity(self.radio)

    def profiles(self, z: Tensor, known: Profiles | None = None) -> Profiles:
        """Of samples [J, F, M]. Those that are known serve, if they are of the same tensor."""
        return known if known is not None and known.z is z else Profiles.of(z, self.filters, self.grid)

    @cached_property
    def filters(self) -> Tensor:
        """As in `Profiles`."""
        return Profiles.filters(self.radio)

    @cached_property
    def no_multipath(self) -> Multipath:
        """A map with no features."""
        nowhere = self.stations[:, None][:, :0]
        return Multipath(
            Sources(nowhere, nowhere[..., 0], None if self.arrays_at is None else nowhere), nowhere[..., 0]
        )

    @cached_property
    def direct_sources(self) -> Sources:
        """[J] the stations, as the sources of their lines of sight."""
        mirror = None if self.arrays_at is None else numbers_like(self.stations, DIRECT).expand_as(self.stations)
        return Sources(self.stations, torch.zeros_like(self.stations[:, 0]), mirror)

    @property
    def arrays_at(self) -> Tensor | None:
        """The stations, if they have arrays."""
        return None if self.radio.station_antenna_positions is None else self.stations

    @property
    def building_cell(self) -> float:
        """Metres in which priors on the map count: the pulse width, or less where the stations have arrays.

        A departure's azimuth trades against the feature's height, which a wide pulse would leave free by many metres.
        """
        return self.width if self.arrays_at is None else min(self.width, LARGEST_CELL)

    @property
    def los_holds(self) -> bool:
        """Whether a LOS holds the track by itself.

        A wide pulse merges it with the reflections, and a free clock needs all paths to tell its offset from a move.
        """
        return self.width < WIDEST_RESOLVING and self.clock is None

    @property
    def factors(self) -> list[Factor]:
        """The measurements beside the radio's."""
        factors = [self.first_path if self.bounded else None, self.bounces, *self.own_factors]
        return [factor for factor in factors if factor is not None]

    @property
    def early_factors(self) -> Sequence[Factor]:
        """Those that the filter weighs its particles by before the radio's. The first path waits for a free clock."""
        return [factor for factor in self.factors if self.clock is None or factor is not self.first_path]

    def prepared(self, snapshot: Snapshot, profiles: Profiles | None = None) -> Snapshot:
        """The snapshot with the measurement that `first_path` reads, and whitened if there is clutter."""
        spectrum = self.radio.spectrum
        if self.first_path is not None:
            lengths = self.first_path.measure(self.profiles(snapshot.z, profiles), self.grid, self.radio)
            snapshot = snapshot.replace(aiding=snapshot.aiding.replace(first_path=lengths))
        if self.clutter is not None:
            snapshot = snapshot.replace(z=self.clutter.whiten(snapshot.z, self.grid, spectrum, self.width))
        return snapshot

    def predict(self, particles: State, aiding: Aiding, generator: torch.Generator) -> State:
        """α(x_k) = ∫ f(x_k | x_{k-1}) f̃(x_{k-1}) dx_{k-1}: one draw for each of the particles [P].

        The aiding stays on the host, where the processes can branch on it.
        """
        turned = self.attitude.sample(particles, aiding, generator)
        return self.space.confine(self.odometry.sample(particles, turned, aiding, generator))

    def factor_log_likelihood(self, state: State, aiding: Aiding) -> Tensor:
        """[...] -|r|²/2 of the early factors."""
        residuals = torch.cat([factor.residual(state, aiding) for factor in self.early_factors], -1)
        return residuals.square().nansum(-1) / -2

    def residual(self, before: State, after: State, aiding: Aiding) -> Tensor:
        """[..., m] all that bears on a step but the radio, whitened. NaN stands for what is absent."""
        factors: list[Factor] = [self.start, self.supervision, *self.factors]
        processes = (self.attitude, self.odometry, self.clock)
        transitions = [process.residual(before, after, aiding) for process in processes if process is not None]
        return torch.cat(transitions + [factor.residual(after, aiding) for factor in factors], -1)

    def scene(
        self, z: Tensor, pose: Pose, multipath: Multipath, los: Tensor, noise: Tensor, lateness: Tensor | None = None
    ) -> Scene:
        """What `likelihood` takes, for samples [..., J, F, M], poses [..., P] and features' variances [..., J, D].

        γ, η and the metres by which all paths come late broadcast to [..., J, P].
        """
        table, mirrors = self.tables(multipath)
        pose = Pose(pose.position - self.origin, pose.angles)
        return self.likelihood.scene(z, pose, table, los, noise, lateness, mirrors)

    def tables(self, multipath: Multipath) -> tuple[Tensor, Tensor | None]:
        """The `sources` [..., J, R, 5] of a scene and any `mirrors` [J, R, 3]: stations, features, and idle paths."""
        sources = multipath.sources
        features = source_table(sources.replace(position=sources.position - self.origin), multipath.variances)
        idle = max(0, self.least_paths - 1 - features.shape[-2])

        def between(direct: Tensor, rows: Tensor) -> Tensor:
            """An idle path is another from the station, with no variance."""
            leading = rows.shape[:-2]
            filling = [direct.expand(*leading, idle, -1)] if idle else []
            return torch.cat([direct.expand(*leading, 1, -1), rows, *filling], -2)

        direct_table, direct_mirrors = self._direct_rows
        if direct_mirrors is None or sources.mirror is None:
            return between(direct_table, features), None
        return between(direct_table, features), between(direct_mirrors, sources.mirror)

    @cached_property
    def origin(self) -> Tensor:
        """[3] from which scenes count. The kernels may work in float32, which is too coarse for survey coordinates."""
        return self.stations[0]

    @cached_property
    def _direct_rows(self) -> tuple[Tensor, Tensor | None]:
        """[J, 1, 5] and [J, 1, 3], as in `tables`."""
        direct = self.direct_sources[:, None]
        return source_table(direct.replace(position=direct.position - self.origin), direct.excess_length), direct.mirror

    def los_lengths(self, position: Tensor) -> Tensor:
        """[..., J] metres from positions [..., 3] to each station."""
        return distance(self.stations - position[..., None, :])

    def direct_lateness(self, position: Tensor, aiding: Aiding) -> Tensor | None:
        """[J, n] metres by which paths are late, if a LOS to positions [n, 3] is a first path. None if synchronised."""
        if self.clock is None or self.first_path is None:
            return None
        return self.first_path.latest(position, aiding, shared=self.clock.count == 1).T

    def gains(self, sources: Sources, position: Tensor) -> Tensor:
        """[..., J, D] `gain` of the paths from sources [J, D] to positions [..., 3]."""
        return self.gain(self.lengths(sources, position))

    @staticmethod
    def lengths(sources: Sources, position: Tensor) -> Tensor:
        """[..., J, D] metres, of those paths."""
        return distance(sources.position - position[..., None, None, :]) + sources.excess_length

    def gain(self, lengths: Numbers) -> Numbers:
        """The energy |h|² / length² that a path of unit variance brings to a snapshot."""
        return self.energy * path_loss(lengths)
