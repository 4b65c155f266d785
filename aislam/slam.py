"""One snapshot in, one estimate out."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import nn
from torch.optim import Optimizer

from . import formats
from .assembly import Setup, assemble
from .charting import floor_plan
from .data.storage import Pathlike
from .estimate import Estimate
from .intake import Reading, checked_heights
from .model import Factor, Process
from .model.devices import sent
from .model.features import Features
from .model.state import rotation_matrix
from .ops.threads import one_thread
from .pipeline import Pipeline
from .radio import Radio
from .run_state import RunState
from .settings import Settings
from .walls.plan import Plan


class Slam:
    """Tracks a mobile on raw snapshots, and learns the multipath map as it goes. A call that raises changes nothing.

    Args:
        radio: the band, the mobile's array with any patterns, and any arrays of the stations.
        station_positions: [J, 2] or [J, 3] metres. A station with no height is at the mobile's.
        settings: the default is `Settings()`.
        initial_position, initial_velocity: [2] or [3], rough. With no position, it is acquired from the LOS.
        mobile_height: metres, of a mobile that stays on one level.
        angles: how many each step's `orientation` has, which is 0, 1 or 3. By default the first step shows it.
        map: a module of your own in place of the built-in one. docs/networks.md has this and the next.
        optimiser: trains that module's parameters, in place of the built-in one.
        motion: a motion model of your own in place of constant velocity. docs/extending.md has this and the next.
        factors: measurements of your own.
    """

    def __init__(
        self,
        radio: Radio,
        station_positions: Any,
        settings: Settings | None = None,
        *,
        initial_position: Any = None,
        initial_velocity: Any = None,
        mobile_height: float | None = None,
        angles: int | None = None,
        map: nn.Module | None = None,
        optimiser: Optimizer | None = None,
        motion: Process | None = None,
        factors: Sequence[Factor] = (),
    ) -> None:
        if angles not in (None, 0, 1, 3):
            raise ValueError(f"angles must be 0, 1 or 3, not {angles!r}")
        self.settings = settings or Settings()
        heights = checked_heights(station_positions, initial_position, initial_velocity, mobile_height)
        self._setup = Setup(radio, heights, self.settings, map, motion, tuple(factors), optimiser)
        self._angles_given = angles is not None
        self._pipeline = assemble(self._setup, self._setup.likely_angles if angles is None else angles)
        self._run = self._pipeline.initial
        self._charted = self._run, self._run.given_walls  # the last state whose walls were asked for, and those
        if angles is not None:  # or else the first step shows whether the mobile flies
            heights.warn_of_rough_level(self.settings.space, angles == 3)

    @property
    def space(self) -> str:
        """What the setting `space` has come to: "planar", "level" or "3d"."""
        return self._pipeline.site.space

    @property
    def radio(self) -> Radio:
        """The radio in use, with any calibration learned so far."""
        device = self._pipeline.model.device
        return self._run.knowledge.radio if device.type == "cpu" else self._run.knowledge.radio.to(device)

    @property
    def features(self) -> Features:
        """[J, D] the map, in the stations' coordinates and the units of |z|². Idle features have zero variance."""
        return sent(self._pipeline.features(self._run), self._pipeline.model.device)

    @property
    def walls(self) -> np.ndarray:
        """[N, 4] the walls that the features prove, and those of a loaded map, as (x1, y1, x2, y2) in metres.

        The side that was heard is on the left. With too little evidence there are none. Asking changes no estimate.
        """
        return self._floor_plan().segments

    @property
    def particles(self) -> np.ndarray:
        """[P, 2] equally weighted positions in metres; none until the mobile is found."""
        belief = self._run.belief
        return np.empty((0, 2)) if belief is None else belief.mobile.position[:, :2].cpu().numpy().copy()

    def smoothed(self) -> tuple[np.ndarray, np.ndarray]:
        """The steps [W] in the learner's window, counted from 0, and their refined poses [W, 3].

        A pose is x and y in metres, and the heading in radians.
        """
        steps, pose = self._pipeline.smoothed(self._run)
        return steps.numpy(), np.hstack([pose.position[:, :2].numpy(), pose.angles[:, :1].numpy()])

    def smoothed_in_3d(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The same steps [W], their positions [W, 3] in metres, and their rotations [W, 3, 3]."""
        steps, pose = self._pipeline.smoothed(self._run)
        return steps.numpy(), pose.position.numpy(), rotation_matrix(pose.angles).numpy()

    def smoothed_clock_offsets(self) -> np.ndarray:
        """[W, J] seconds, for the same steps."""
        _, mobile = self._pipeline.smoothed(self._run)
        return self._run.clock_offsets(mobile)

    def step(
        self,
        z: Any,
        time: float,
        orientation: Any = None,
        odometry: Any = None,
        delay_offsets: Any = None,
        *,
        known_position: Any = None,
        known_features: Features | None = None,
        aiding: Mapping[str, Any] | None = None,
    ) -> Estimate:
        """Takes the next snapshot.

        Args:
            z: [J, F, A] complex, at any scale, or [J, F, A, B] if the stations have arrays. A station with NaN, or with
                only zeros, counts as not heard.
            time: seconds, later than the last.
            orientation: the measured yaw, or [3] yaw, pitch and roll, in radians. What is absent or NaN is estimated.
            odometry: [2] or [3] m/s in the mobile's frame, averaged since the last step. NaN is not measured.
            delay_offsets: [J] seconds to add to the delays in z, as for responses that a chip has aligned to their
                first path. A station with NaN counts as not heard.
            known_position: [2] or [3] supervision for this step.
            known_features: the true map, which the method "genie" needs at each step.
            aiding: this step's measurements for your own `motion` and `factors`, by name.
        """
        reading = Reading(z, time, orientation, odometry, known_position, known_features, aiding, delay_offsets)
        with self._pipeline.all_or_nothing(is_step=self._run.progress.step >= 0):  # the first may be wired anew
            pipeline, run = self._wired_for(len(reading.angles))
            run, estimate = pipeline.step(run, reading)
            self._commit(pipeline, run)
        return estimate

    def learn(self) -> None:
        """Learns now from the steps that wait for their segment to end. Call it after the last snapshot."""
        with self._pipeline.all_or_nothing():
            self._run = self._pipeline.learn(self._run)

    def save_map(self, path: Pathlike, overwrite: bool = False) -> None:
        """Writes the map, where its features were heard, the walls and the calibration, to an .npz."""
        with one_thread():
            formats.write_map(path, overwrite, self._pipeline, self._run, self._floor_plan())

    def load_map(self, path: Pathlike) -> None:
        """Starts from a saved map, which stays as it is under `Settings.frozen`.

        Stations that it has heard keep their features, in any order. The others get their images in its walls, and a
        map with no walls refuses them.
        """
        if self._run.progress.step >= 0:
            raise ValueError("load_map must come before the first step")
        saved = formats.read_map(path)
        with self._pipeline.all_or_nothing():
            self._run = formats.start_from(saved, self._pipeline)

    def state_dict(self) -> dict[str, np.ndarray]:
        """The state as plain arrays, for `np.savez`. A `Slam` made with the same arguments goes on from it exactly."""
        return formats.encode_state(self._pipeline, self._run)

    def load_state_dict(self, state: Mapping[str, np.ndarray]) -> None:
        """The inverse of `state_dict`."""
        with self._pipeline.all_or_nothing():
            pipeline = assemble(self._setup, formats.stored_angles(state))
            self._commit(pipeline, formats.decode_state(state, pipeline))

    def _wired_for(self, angles: int) -> tuple[Pipeline, RunState]:
        """The parts and the state for a step that measures so many angles. Only the first step can change them."""
        pipeline = self._pipeline
        shows_angles = self._run.progress.step < 0 and not self._angles_given
        if shows_angles:
            self._setup.heights.warn_of_rough_level(self.settings.space, angles == 3)
        if shows_angles and angles != pipeline.angles:
            pipeline = assemble(self._setup, angles)
            walls = self._run.given_walls
            if not (self._run.knowledge.atlas.unit.any() or len(walls.lines)):  # no map has been loaded
                return pipeline, pipeline.initial
            return pipeline, formats.start_from(formats.encode_map(self._pipeline, self._run, walls), pipeline)
        if angles == 3 and pipeline.angles != 3:
            raise ValueError("orientation has three angles, but the run began with fewer; make the Slam with angles=3")
        return pipeline, self._run

    def _floor_plan(self) -> Plan:
        if self._charted[0] is not self._run:
            with one_thread():
                self._charted = self._run, floor_plan(self._pipeline, self._run)
        return self._charted[1]

    def _commit(self, pipeline: Pipeline, run: RunState) -> None:
        self._pipeline = pipeline
        self._run = run
