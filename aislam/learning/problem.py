"""The joint estimation of a stretch of track and the features, with all unknowns in one vector."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..axes import phasor
from ..model.batch import each
from ..model.devices import fetched, sent
from ..model.geometry import Sources, with_stations
from ..model.polar import Placement
from ..model.state import State
from ..model.system import Model, Multipath
from ..ops.traced import Scene
from .arrow import Arrow
from .atlas import Atlas
from .information import fisher
from .objective import scene_of, shares_of
from .window import Window


@dataclass(frozen=True)
class Change:
    """A vector of the problem, in its parts."""

    track: np.ndarray  # [W, step_size]
    constants: np.ndarray  # [C]
    features: np.ndarray  # [L, m] in polar coordinates
    phase_slope: np.ndarray  # [d] a phase slope across the array, as the shift of every arrival that equals it; or [0]


class Problem:
    """The radio's cost of a change to a window's track, its constants, and some features.

    The constants, the features and the phase slope are the border of its `Arrow`s.

    Args:
        free: [J, D] which features may move.
        phase_slope: whether the array may have one.
        residual: [W, J, F, M] what the map leaves of the snapshots, if that is known.

    Attributes:
        slots: [L] the station and the slot of each free feature.
        coordinates, poles: [L, m] and [L, 3] of those.
        placed: [L] they themselves, where their coordinates put them.
    """

    def __init__(
        self,
        model: Model,
        window: Window,
        atlas: Atlas,
        free: Tensor,
        phase_slope: bool = False,
        residual: Tensor | None = None,
    ) -> None:
        steps = window.steps
        self.model = model
        self.window = window
        self.atlas = atlas
        self.free = free
        self.slots = free.numpy().nonzero()
        self.track = steps.mobile[:, 0]
        self.constants = model.space.constants_of(self.track).numpy()[-1]
        self.coordinates = atlas.coordinates.numpy()[self.slots]
        self.poles = atlas.slots.pole.numpy()[self.slots]
        mirror = None if atlas.sources.mirror is None else atlas.sources.mirror.numpy()[self.slots]
        self.placed = atlas.polar.placed(self.coordinates, self.poles, mirror)
        self.exponent = model.mismatch.exponent(steps.snapshot, steps.mean_noise)
        if model.surprise is not None and residual is not None:
            spectrum = model.radio.spectrum
            self.exponent = model.surprise.exponent(self.exponent, residual, steps.mean_noise, model.grid, spectrum)

        self.slope_size = model.radio.antenna_positions.shape[1] if phase_slope else 0
        self.feature_rows = slice(len(self.constants), len(self.constants) + self.coordinates.size)  # in the border
        self.border_size = self.feature_rows.stop + self.slope_size
        self.size = len(window) * model.space.step_size + self.border_size

        depth = atlas.depth
        self._multipath = Multipath(atlas.sources[:, :depth], window.variances[..., :depth])
        self._scene = scene_of(model, steps, self._multipath.sources, self._multipath.variances)
        self._shares = shares_of(model, steps, -self.exponent).to(self._scene.noise.dtype).contiguous()
        self._paths = self.slots[0], 1 + self.slots[1]  # of the free features, in a scene

    def split(self, vector: np.ndarray) -> Change:
        """Views of a vector's parts."""
        first = self.size - self.border_size
        track = vector[:first].reshape(len(self.window), -1)
        border = vector[first:]
        rows = self.feature_rows
        return Change(track, border[: rows.start], border[rows].reshape(self.coordinates.shape), border[rows.stop :])

    def moved_track(self, change: Change) -> State:
        """[W] the track after a change."""
        constants = np.tile(change.constants, (len(change.track), 1))
        return self.model.space.plus(self.track, torch.from_numpy(np.hstack([change.track, constants])))

    def moved_sources(self, change: Change) -> Sources:
        """[J, D] all features after a change."""
        return self._among_all(self._moved(change))

    def radio_cost(self, vector: np.ndarray | None = None) -> tuple[float, np.ndarray]:
        """The negative ELBO after a change, or with none, and its gradient."""
        if vector is None:
            return self._cost_of(self._scene, self.placed.jacobian)
        change = self.split(vector)
        placed = self._moved(change)
        is_free = self.coordinates + change.features >= self.atlas.polar.lowest
        return self._cost_of(self._moved_scene(change, placed), placed.jacobian * is_free[:, None])

    def add_radio_information(self, matrix: Arrow) -> None:
        """Adds the Fisher information, which stands in for the Hessian of `radio_cost`, in place."""
        model = self.model
        # The free features come first, then what only informs the poses: the stations, and the other features.
        others = pad(self.atlas.slots.used & ~self.free, (1, 0), value=True).numpy().nonzero()
        stations, paths = torch.from_numpy(np.hstack([self._paths, others]))
        sources = with_stations(model.stations, self._among_all(self.placed))[stations, paths]
        weights = (self.window.evidence.weight * self.exponent[..., None])[:, stations, paths]
        of_source = torch.from_numpy(self.placed.jacobian)
        blocks = fisher(model, self.track, sources, stations, weights, of_source, self.slope_size)

        heard = model.space.heard_size
        features = self.feature_rows
        coupling = matrix.coupling.view(len(self.window), model.space.step_size, self.border_size)[:, :heard]
        matrix.diagonal[:, :heard, :heard].add_(blocks.pose)
        coupling[..., features].add_(blocks.pose_source.flatten(2))
        self.add_to_features(matrix.corner, blocks.source.numpy())
        if self.slope_size:
            shift = slice(features.stop, None)
            coupling[..., shift] += blocks.pose_shift
            matrix.corner[features, shift] += blocks.source_shift.flatten(0, 1)
            matrix.corner[shift, features] += blocks.source_shift.flatten(0, 1).T
            matrix.corner[shift, shift] += blocks.shift

    def add_to_features(self, corner: Tensor, blocks: np.ndarray) -> None:
        """Adds blocks [L, m, m] to each free feature's own part of a matrix of the border, in place."""
        rows = np.arange(self.feature_rows.start, self.feature_rows.stop).reshape(self.coordinates.shape)
        corner.numpy()[rows[:, :, None], rows[:, None]] += blocks

    def _moved(self, change: Change) -> Placement:
        coordinates = np.maximum(self.coordinates + change.features, self.atlas.polar.lowest)
        return self.atlas.polar.placed(coordinates, self.poles, self.placed.mirror)

    def _among_all(self, placed: Placement) -> Sources:
        """[J, D] the atlas's features, with the free ones placed so."""

        def put(old: Tensor, new: Tensor) -> Tensor:
            both = old.numpy().copy()
            both[self.slots] = new.numpy()
            return torch.from_numpy(both)

        return each(put, self.atlas.sources, placed.sources)

    def _moved_scene(self, change: Change, placed: Placement) -> Scene:
        model = self.model
        space = model.space
        start = self._start
        real = start.sources.dtype
        places = start.places.copy()
        angles = start.angles.copy()
        places[:, 0, : space.axes] += change.track[:, : space.axes]
        angles[:, 0, : space.turns] += change.track[:, space.axes : space.pose_size]
        sources = start.sources.copy()
        sources[:, *self._paths, :3] = placed.position - start.origin
        sources[:, *self._paths, 3] = placed.excess_length

        arrays = {"places": places, "angles": angles, "sources": sources}
        if start.lateness is not None:
            arrays["lateness"] = start.lateness + change.track[:, space.pose_size : space.heard_size, None]
        if start.mirrors is not None and placed.mirror is not None:
            arrays["mirrors"] = np.tile(start.mirrors, (len(places), 1, 1, 1))
            arrays["mirrors"][:, *self._paths] = placed.mirror
        tensors = {name: torch.from_numpy(array.astype(real, copy=False)) for name, array in arrays.items()}
        if self.slope_size:  # a shift of every arrival turns each antenna
            turns = torch.from_numpy(self._antennas_at @ change.phase_slope)
            tensors["gains"] = model.radio.antenna_gains * phasor(turns)
        return self._scene._replace(**sent(tensors, model.device))

    def _cost_of(self, scene: Scene, source_jacobian: np.ndarray) -> tuple[float, np.ndarray]:
        """Takes the kernel's gradients back to the problem's variables."""
        model = self.model
        space = model.space
        wanted = ["places", "angles", "sources", "mirrors", "lateness", *(["gains"] if self.slope_size else [])]
        values, slopes = model.on_device.likelihood.with_slopes(scene, self._shares, wanted)
        found = {name: getattr(slopes, name) for name in wanted if getattr(scene, name) is not None}
        if self.slope_size:
            found["gains"] = (scene.gains.conj() * slopes.gains).imag  # by the phase of each
        found |= {"values": values, "shares": self._shares}
        slope = {name: tensor.numpy() for name, tensor in fetched(found, model.device).items()}

        of_source = slope["sources"].sum(0, np.float64)[self._paths]
        if "mirrors" in slope:  # the turn takes the variance's place
            of_source[:, 4] = slope["mirrors"].sum(0, np.float64)[self._paths][:, 0]
        gradient = np.zeros(self.size)
        parts = self.split(gradient)
        parts.track[:, : space.axes] = slope["places"][:, 0, : space.axes]
        parts.track[:, space.axes : space.pose_size] = slope["angles"][:, 0, : space.turns]
        parts.features[:] = (of_source[:, : self.atlas.polar.size, None] * source_jacobian).sum(1)
        if model.clock is not None and "lateness" in slope:
            of_offsets = model.clock.per_clock(torch.from_numpy(slope["lateness"]))
            parts.track[:, space.pose_size : space.heard_size] = of_offsets.numpy()[..., 0]
        if self.slope_size:
            parts.phase_slope[:] = 2 * math.pi * slope["gains"] @ self._antennas_at
        return float((slope["values"].astype(np.float64) * slope["shares"]).sum()), gradient

    @cached_property
    def _start(self) -> "_Start":
        origin = self.model.origin.numpy()
        steps = self.window.steps
        table, mirrors = self.model.tables(self._multipath)
        lateness = steps.lateness
        return _Start(
            origin=origin,
            places=steps.mobile.position.numpy() - origin,
            angles=steps.mobile.angles.numpy(),
            sources=table.to(self._scene.noise.dtype).numpy(),
            lateness=None if lateness is None else lateness.numpy(),
            mirrors=None if mirrors is None else mirrors.numpy(),
        )

    @property
    def _antennas_at(self) -> np.ndarray:
        """[A, d] in wavelengths."""
        return self.model.radio.antenna_positions.numpy() / self.model.radio.wavelength


@dataclass(frozen=True)
class _Start:
    """The scene before any change, on the host. The sources are at its precision, and the others in float64."""

    origin: np.ndarray
    places: np.ndarray
    angles: np.ndarray
    sources: np.ndarray
    lateness: np.ndarray | None
    mirrors: np.ndarray | None  # [J, R, 3]
