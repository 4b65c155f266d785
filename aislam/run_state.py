"""Everything that changes in a run, as one value that is replaced whole."""

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from .estimate import Estimate
from .learning.knowledge import Knowledge
from .learning.window import Steps
from .model.batch import Value
from .model.clock import OFFSET
from .model.motion import COMPASS_BIAS
from .model.state import State, wrap
from .model.units import Scale
from .radio import SPEED_OF_LIGHT
from .reception import Reception
from .spa.belief import Belief, Summary
from .spa.recovery import Health
from .walls.plan import Plan


@dataclass(frozen=True, eq=False)
class Progress(Value):
    """Where a run stands."""

    step: int = -1
    time: float = -math.inf
    first_time: float = math.nan  # of the track, or of its last restart
    pinned: int = -2  # the last step with a known position
    oriented: bool = False  # something has told of the heading

    def begun(self) -> "Progress":
        """With this step as the first of a track."""
        return self.replace(first_time=self.time)


@dataclass(frozen=True, eq=False)
class RunState(Value):
    """With the random generator and the two modules of the learner, this is all that a checkpoint holds."""

    progress: Progress
    scale: Scale
    reception: Reception
    belief: Belief | None  # None until the mobile is found
    health: Health
    knowledge: Knowledge
    waiting: tuple[Steps, ...] = ()  # for the next round of learning, one step in each
    given_walls: Plan = field(default_factory=Plan.empty)  # those of a loaded map

    @property
    def last_los(self) -> int | None:
        """The last step in which a LOS confirmed the track, or None if that is this step or the one before."""
        return self.health.sighted if self.progress.step > self.health.sighted + 1 else None

    def angles_of(self, state: State) -> Tensor:
        """[..., 3] the angles to report. A heading that nothing has told of is given as zero."""
        return wrap(state.angles) if self.progress.oriented else torch.zeros_like(state.angles)

    def clock_offsets(self, state: State) -> np.ndarray:
        """[..., J] seconds."""
        none = np.zeros((*state.position.shape[:-1], *self.scale.amplitude.shape))
        return none + state.extra[OFFSET].numpy() / SPEED_OF_LIGHT if OFFSET in state.extra else none

    @property
    def summary(self) -> Summary:
        """Of the belief, which there must be."""
        assert self.belief is not None
        return self.belief.summary

    @property
    def covariance(self) -> np.ndarray:
        """[3, 3] m² of the position: the particles' spread, and what the map's uncertainty adds."""
        return self.summary.moments.position_covariance.numpy() + self.knowledge.atlas.covariance.numpy()

    def estimate(self, fit: np.ndarray, log_evidence: float) -> Estimate:
        """What the user is told, given the step's fit [J] and evidence."""
        summary = self.summary
        mean = summary.moments.mean
        is_oriented = self.progress.oriented
        position = _array(mean.position)
        velocity = _array(mean.velocity)
        covariance = self.covariance + self.health.widening
        los, noise = self.scale.variances_outwards(torch.stack([summary.los, summary.noise], 1)).numpy().T
        return Estimate(
            time=self.progress.time,
            position=position[:2],
            velocity=velocity[:2],
            orientation=mean.angles.tolist()[0] if is_oriented else 0.0,
            covariance=covariance[:2, :2],
            visibility=_array(summary.visibility),
            los_variance=los.copy(),
            noise_variance=noise.copy(),
            lost=self.health.lost,
            height=float(position[2]),
            vertical_velocity=float(velocity[2]),
            height_variance=float(covariance[2, 2]),
            rotation=_array(summary.moments.pose.rotation) if is_oriented else np.eye(3),
            compass_bias=float(mean.extra.get(COMPASS_BIAS, 0)),
            clock_offsets=self.clock_offsets(mean),
            log_evidence=log_evidence,
            fit=fit,
        )

    @property
    def no_estimate(self) -> Estimate:
        """What the user is told until the mobile is found."""
        return _unknown(self.progress.time, len(self.scale.amplitude))


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.numpy().copy()


def _unknown(time: float, stations: int) -> Estimate:
    return Estimate(
        time=time,
        position=np.full(2, np.nan),
        velocity=np.full(2, np.nan),
        orientation=math.nan,
        covariance=np.full((2, 2), np.nan),
        visibility=np.full(stations, np.nan),
        los_variance=np.full(stations, np.nan),
        noise_variance=np.full(stations, np.nan),
        lost=True,
        clock_offsets=np.full(stations, np.nan),
        fit=np.full(stations, np.nan),
    )
