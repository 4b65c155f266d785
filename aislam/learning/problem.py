"""The joint estimation of a stretch of track and the features, with all unknowns in one vector."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..axes import phasor
from ..model.batch import each
from ..model.devices import fetched, sent
from ..model.geometry import Sources, with_stations
from ..model.linearisation import linearise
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

    track: Tensor  # [W, step_size]
    constants: Tensor  # [C]
    features: Tensor  # [L, m] in polar coordinates
    phase_slope: Tensor  # [d] a phase slope across the array, as the shift of every arrival that equals it; or [0]


class Problem:
    """The costs of a change to a window's track, its constants, and some features.

    The constants, the features and the phase slope are the border of its `Arrow`s.

    Args:
        free: [J, D] which features may move.
        phase_slope: whether the array may have one.
        residual: [W, J, F, M] what the map leaves of the snapshots, if that is known.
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
        self.slots = free.nonzero(as_tuple=True)  # [L] the station and the slot of each free feature
        self.track = steps.mobile[:, 0]
        self.constants = model.space.constants_of(self.track)[-1]
        self.coordinates = atlas.coordinates[self.slots]  # [L, m]
        self.lowest = atlas.polar.lowest(self.coordinates)
        self.poles = atlas.slots.pole[self.slots]
        mirror = None if atlas.sources.mirror is None else atlas.sources.mirror[self.slots]
        self.sources = atlas.polar.sources(self.coordinates, self.poles, mirror)  # [L] where the Jacobian is taken
        self.exponent = model.mismatch.exponent(steps.snapshot, steps.mean_noise)
        if model.surprise is not None and residual is not None:
            spectrum = model.radio.spectrum
            self.exponent = model.surprise.exponent(self.exponent, residual, steps.mean_noise, model.grid, spectrum)

        slopes = model.radio.antenna_positions.shape[1] if phase_slope else 0
        self._sizes = [len(window) * model.space.step_size, len(self.constants), self.coordinates.numel(), slopes]
        self.size = sum(self._sizes)
        self.border_size = self.size - self._sizes[0]
        self.feature_rows = slice(len(self.constants), self.border_size - slopes)  # within the border
        self.zero = self.coordinates.new_zeros(self.size)

        depth = atlas.depth
        self._scene = scene_of(model, steps, atlas.sources[:, :depth], window.variances[..., :depth])
        self._shares = -shares_of(model, steps, self.exponent).contiguous()
        self._paths = self.slots[0], 1 + self.slots[1]  # of the free features, in a scene

    def split(self, vector: Tensor) -> Change:
        """Views of a vector's parts."""
        track, constants, features, phase_slope = vector.split(self._sizes)
        return Change(track.view(len(self.window), -1), constants, features.view(self.coordinates.shape), phase_slope)

    def moved_track(self, change: Change) -> State:
        """[W] the track after a change."""
        constants = change.constants.expand(len(change.track), -1)
        return self.model.space.plus(self.track, torch.cat([change.track, constants], 1))

    def moved_sources(self, change: Change) -> Sources:
        """[J, D] all features after a change."""
        coordinates = (self.coordinates + change.features).clamp(min=self.lowest)
        moved = self.atlas.polar.sources(coordinates, self.poles, self.sources.mirror)
        return each(lambda old, new: old.index_put(self.slots, new), self.atlas.sources, moved)

    def radio_cost(self, vector: Tensor | None = None) -> tuple[float, Tensor]:
        """The negative ELBO after a change, or with none, and its gradient."""
        if vector is None:
            return self._cost_of(self._scene, self.source_jacobian)
        polar = self.atlas.polar
        change = self.split(vector)
        unbounded = self.coordinates + change.features
        coordinates = unbounded.clamp(min=self.lowest)
        sources = polar.sources(coordinates, self.poles, self.sources.mirror)
        jacobian = polar.jacobian(coordinates, sources.mirror) * (unbounded >= self.lowest)[:, None]
        return self._cost_of(self._moved_scene(change, sources), jacobian)

    def _moved_scene(self, change: Change, sources: Sources) -> Scene:
        """With the free features at these sources [L]."""
        model = self.model
        space = model.space
        scene = self._scene
        real = scene.noise.dtype
        pose = torch.addmm(self._pose, change.track[:, : space.pose_size], space.pose_embedding)
        rows = torch.cat([sources.position - model.origin, sources.excess_length[:, None]], 1)
        moved = pose[:, None].to(real), self._geometry.index_put(self._paths, rows).to(real)
        pose, geometry = sent(moved, model.device)
        table = scene.sources.clone()
        table[..., :4] = geometry
        scene = scene._replace(places=pose[..., :3], angles=pose[..., 3:], sources=table)

        others = {}
        if (lateness := self.window.steps.lateness) is not None:
            others["lateness"] = (lateness + change.track[:, space.pose_size : space.heard_size, None]).to(real)
        if sources.mirror is not None and self._mirrors is not None:
            mirrors = self._mirrors.index_put(self._paths, sources.mirror).to(real)
            others["mirrors"] = mirrors.expand(len(self.window), *mirrors.shape)
        if len(change.phase_slope):  # a shift of every arrival turns each antenna
            others["gains"] = model.radio.antenna_gains * phasor(self._antennas_at @ change.phase_slope)
        return scene._replace(**sent(others, model.device))

    def _cost_of(self, scene: Scene, source_jacobian: Tensor) -> tuple[float, Tensor]:
        """Takes the kernel's gradients back to the problem's variables."""
        model = self.model
        space = model.space
        has_slope = self._sizes[-1] > 0
        wanted = ["places", "angles", "sources", "mirrors", "lateness", *["gains"] * has_slope]
        values, slopes = model.on_device.likelihood.with_slopes(scene, self._shares, wanted)
        of_source = slopes.sources[..., :4] if scene.mirrors is None else _with_turns(slopes)
        found = (
            torch.dot(values.double().flatten(), self._shares.flatten()),
            torch.cat([slopes.places, slopes.angles], -1),
            of_source.sum(0, dtype=torch.float64),
            None if scene.lateness is None else slopes.lateness,
            (scene.gains.conj() * slopes.gains).imag if has_slope else None,
        )
        cost, of_pose, of_source, of_lateness, of_phases = fetched(found, model.device)

        gradient = torch.zeros_like(self.zero)
        parts = self.split(gradient)
        parts.track[:, : space.pose_size] = of_pose[:, 0].double() @ space.pose_embedding.T
        parts.features.copy_((of_source[self._paths][:, None] @ source_jacobian)[:, 0])
        if model.clock is not None and of_lateness is not None:
            parts.track[:, space.pose_size : space.heard_size] = model.clock.per_clock(of_lateness)[..., 0]
        if of_phases is not None:
            parts.phase_slope.copy_(2 * math.pi * of_phases @ self._antennas_at)
        return float(cost), gradient

    def add_radio_information(self, matrix: Arrow) -> None:
        """Adds the Fisher information, which stands in for the Hessian of `radio_cost`, in place."""
        model = self.model
        atlas = self.atlas
        # The free features come first, then what only informs the poses: the stations, and the other features.
        others = pad(atlas.slots.used & ~self.free, (1, 0), value=True).nonzero(as_tuple=True)
        paths = torch.cat([self._paths[0], others[0]]), torch.cat([self._paths[1], others[1]])
        sources = with_stations(model.stations, self.moved_atlas_sources)[paths]
        weights = (self.window.evidence.weight * self.exponent[..., None])[:, paths[0], paths[1]]
        slopes = self._sizes[-1]
        blocks = fisher(model, self.track, sources, paths[0], weights, self.source_jacobian, slopes)

        heard = model.space.heard_size
        features = self.feature_rows
        coupling = matrix.coupling.view(len(self.window), model.space.step_size, self.border_size)[:, :heard]
        matrix.diagonal[:, :heard, :heard] += blocks.pose
        coupling[..., features] += blocks.pose_source.flatten(2)
        self.feature_blocks(matrix).add_(blocks.source)
        if slopes:
            shift = slice(features.stop, None)
            coupling[..., shift] += blocks.pose_shift
            matrix.corner[features, shift] += blocks.source_shift.flatten(0, 1)
            matrix.corner[shift, features] += blocks.source_shift.flatten(0, 1).T
            matrix.corner[shift, shift] += blocks.shift

    def feature_blocks(self, matrix: Arrow) -> Tensor:
        """[L, m, m] a view of each free feature's own part of a matrix."""
        shape = self.coordinates.shape
        features = matrix.corner[self.feature_rows, self.feature_rows].unflatten(1, shape).unflatten(0, shape)
        return features.diagonal(0, 0, 2).permute(2, 0, 1)

    def track_cost(self) -> tuple[Arrow, Tensor]:
        """The Hessian and the gradient of |r|²/2 of the model's processes and factors, with r taken as linear."""
        linear = linearise(self.model, self.track, self.window.steps.aiding)
        size = self.model.space.step_size
        count = len(self.constants)
        before = slice(size)
        after = slice(size, 2 * size)
        constants = slice(2 * size, None)

        # The residuals of a step bear on the one before it too. The first step has none, and zeros for it.
        products = linear.jacobian.mT @ torch.cat([linear.jacobian, linear.residual[..., None]], -1)
        own = products[:, after] + products[:, before].roll(-1, 0)  # of which the constants and the residual count
        diagonal = products[:, after, after] + products[:, before, before].roll(-1, 0)
        lasting = products[:, constants, constants].sum(0)

        others = self.border_size - count
        coupling = pad(own[..., constants][..., :count].flatten(0, 1), (0, others))
        corner = pad(lasting[:, :count], (0, others, 0, others))
        gradient = torch.cat([own[..., -1].flatten(), lasting[:, -1], self.zero[:others]])
        return Arrow(diagonal, products[:, after, before], coupling, corner), gradient

    @cached_property
    def source_jacobian(self) -> Tensor:
        """[L, m, m] `Polar.jacobian` of the free features."""
        return self.atlas.polar.jacobian(self.coordinates, self.sources.mirror)

    @cached_property
    def moved_atlas_sources(self) -> Sources:
        """[J, D] with the free features where their coordinates put them, which may be mirrored in the level."""
        return each(lambda old, new: old.index_put(self.slots, new), self.atlas.sources, self.sources)

    @cached_property
    def _pose(self) -> Tensor:
        """[W, 6] the places and the angles of the scene, in float64."""
        return torch.cat([self.track.position - self.model.origin, self.track.angles], 1)

    @cached_property
    def _tables(self) -> tuple[Tensor, Tensor | None]:
        depth = self.atlas.depth
        return self.model.tables(Multipath(self.atlas.sources[:, :depth], self.atlas.variances[:, :depth]))

    @property
    def _geometry(self) -> Tensor:
        """[J, R, 4] the scene's sources in float64, without their variances."""
        return self._tables[0][..., :4]

    @property
    def _mirrors(self) -> Tensor | None:
        return self._tables[1]

    @property
    def _antennas_at(self) -> Tensor:
        """[A, d] in wavelengths."""
        return self.model.radio.antenna_positions / self.model.radio.wavelength


def _with_turns(slopes: Scene) -> Tensor:
    """[W, J, R, 5] the gradients of each source's position, its excess length and its mirror's turn."""
    assert slopes.mirrors is not None
    return torch.cat([slopes.sources[..., :4], slopes.mirrors[..., :1]], -1)
