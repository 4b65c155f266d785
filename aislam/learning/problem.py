"""The joint estimation of a stretch of track and the features, with all unknowns in one vector."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..model.batch import each, join
from ..model.geometry import Sources
from ..model.linearisation import linearise
from ..model.state import State
from ..model.system import Model
from .atlas import Atlas
from .information import Quadratic, fisher
from .objective import expected_log_likelihood, paths_of, received_variances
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
        self.model = model
        self.window = window
        self.atlas = atlas
        self.free = free
        self.track = window.steps.mobile[:, 0]
        self.constants = model.space.constants_of(self.track[-1])
        self.all_coordinates = atlas.coordinates
        self.coordinates = self.all_coordinates[free]  # [L, m]
        self.poles = atlas.slots.pole[free]
        mirror = atlas.sources[free].mirror
        self.sources = atlas.polar.sources(self.coordinates, self.poles, mirror)  # [L] where the Jacobian is taken
        noise = window.steps.noise.mean(2)
        self._z = model.precision(window.steps.snapshot.z, noise)
        self._exponent = model.mismatch.exponent(window.steps.snapshot.z, noise)
        if model.surprise is not None and residual is not None:
            self._exponent = model.surprise.exponent(self._exponent, residual, noise, model.grid, model.radio.spectrum)
        self._depth = atlas.depth
        self._slots = free.nonzero(as_tuple=True)

        slopes = model.radio.antenna_positions.shape[1] if phase_slope else 0
        self._sizes = [len(window) * model.space.step_size, len(self.constants), self.coordinates.numel(), slopes]
        self.size = sum(self._sizes)
        self.rows = self.split(torch.arange(self.size, device=free.device))  # each variable's index
        self.zero = self.coordinates.new_zeros(self.size)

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
        polar = self.atlas.polar
        coordinates = (self.coordinates + change.features).clamp(min=polar.lowest(self.coordinates))
        moved = polar.sources(coordinates, self.poles, self.sources.mirror)
        return each(lambda old, new: old.index_put(self._slots, new), self.atlas.sources, moved)

    def radio_cost(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        """The negative ELBO after a change, and its gradient."""
        model = self.model
        steps = self.window.steps
        with torch.enable_grad():
            vector = vector.detach().requires_grad_()
            change = self.split(vector)
            steps = steps.replace(
                mobile=model.space.plus(steps.mobile, change.track[:, None, : model.space.heard_size])
            )
            paths = paths_of(model, steps.mobile, self.moved_sources(change)[:, : self._depth])
            if slopes := len(change.phase_slope):
                paths = paths.replace(arrival=paths.arrival + pad(change.phase_slope, (0, 3 - slopes)))
            received = received_variances(steps, paths, self.window.variances[..., : self._depth])
            cost = -expected_log_likelihood(model, steps, self._z, paths, received, self._exponent)
        return cost.detach(), torch.autograd.grad(cost, vector)[0]

    def radio_information(self) -> Tensor:
        """[size, size] the Fisher information, which stands in for the Hessian of `radio_cost`."""
        model = self.model
        atlas = self.atlas
        # The free features come first, then what only informs the poses: the other features, and the stations.
        fixed = atlas.slots.used & ~self.free
        sources = join([self.sources, atlas.sources[fixed], model.direct_sources])
        stations = torch.cat([self._slots[0], fixed.nonzero()[:, 0], torch.arange(len(fixed), device=fixed.device)])
        weight = self.window.evidence.weight * self._exponent[..., None]
        weights = torch.cat([weight[..., 1:][:, self.free], weight[..., 1:][:, fixed], weight[..., 0]], 1)
        count = len(self.coordinates)
        of_source = pad(self.source_jacobian, (0, 0, 0, 0, 0, len(stations) - count))
        blocks = fisher(model, self.track, sources, stations, weights, of_source)

        poses = self.rows.track[:, : model.space.heard_size]
        features = self.rows.features
        slope = self.rows.phase_slope
        slopes = len(slope)
        matrix = self.zero.new_zeros((self.size, self.size))
        matrix[poses[:, :, None], poses[:, None]] = blocks.pose
        matrix[features[:, :, None], features[:, None]] = blocks.source[:count]
        matrix[slope[:, None], slope] = blocks.shift[:slopes, :slopes]
        for rows, columns, block in (
            (poses, features, blocks.pose_source[:, :, :count]),
            (poses, slope, blocks.pose_shift[..., :slopes]),
            (features, slope, blocks.source_shift[:count, :, :slopes]),
        ):
            rows = rows.reshape(-1, 1)
            columns = columns.flatten()
            matrix[rows, columns] = matrix[columns, rows] = block.reshape(len(rows), len(columns))
        return matrix

    def track_cost(self) -> Quadratic:
        """|r|²/2 of the model's processes and factors, with r taken as linear."""
        linear = linearise(self.model, self.track, self.window.steps.aiding)
        track = self.rows.track
        # The first step has none before it. Its columns for one are zero, so any rows will do.
        rows = torch.cat([track.roll(1, 0), track, self.rows.constants.expand(len(track), -1)], 1)
        hessian = self.zero.new_zeros((self.size, self.size))
        hessian.index_put_((rows[:, :, None], rows[:, None]), linear.jacobian.mT @ linear.jacobian, accumulate=True)
        gradients = (linear.residual[:, None] @ linear.jacobian)[:, 0]
        return Quadratic(hessian, self.zero.index_put((rows,), gradients, accumulate=True))

    @property
    def source_jacobian(self) -> Tensor:
        """[L, m, m] `Polar.jacobian` of the free features."""
        return self.atlas.polar.jacobian(self.coordinates, self.sources.mirror)

    @property
    def lasting_rows(self) -> Tensor:
        """The indices of the constants and the features, in the order of `Retired.rows`."""
        return torch.cat([self.rows.constants, self.rows.features.flatten()])
