"""One snapshot in, one estimate out."""

import copy
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from . import persistence
from .data.storage import VERSIONS, Pathlike, check_version
from .estimate import Estimate
from .geometry import Features, pack, path_loss, unpack
from .intake import numbers, samples, usable_device
from .learning.calibration import find_lag
from .learning.learner import Learner
from .learning.maps import NeuralMap, PointMap
from .learning.refinement import KNOWN
from .learning.window import Window
from .ops import backends
from .radio import Radio, energy, pulse_width, rms_bandwidth
from .settings import Settings
from .spa.acquisition import audit, fix, unlocatable
from .spa.belief import POSE, Belief, Snapshot, moments
from .spa.filter import Filter
from .spectra import noise_floor

AUDIT_EVERY = 5  # steps
EAGER = 10  # first steps, each of which is a round of learning while a single LOS fixes the position
LOST = 2.0  # pulse widths of position spread


class Slam:
    """Tracks a mobile on raw snapshots, and learns the multipath map as it goes.

    Args:
        radio: the band and the planar array.
        station_positions: [J, 2] metres.
        settings: the default is `Settings()`.
        initial_position, initial_velocity: [2], rough. With no position, it is acquired from the LOS.
        map: a module of your own in place of the built-in one; docs/architecture.md gives its interface.
    """

    def __init__(
        self,
        radio: Radio,
        station_positions: Any,
        settings: Settings | None = None,
        *,
        initial_position: Any = None,
        initial_velocity: Any = None,
        map: nn.Module | None = None,
    ) -> None:
        self.settings = s = settings or Settings()
        if not isinstance(s, Settings):
            raise TypeError(f"settings must be an aislam.Settings, not {type(s).__name__}")
        if not isinstance(radio, Radio) or radio.antenna_positions.shape[1] != 2 or not rms_bandwidth(radio) > 0:
            raise ValueError("radio must be an aislam.Radio with antenna_positions [A, 2] and more than one frequency")
        self._device = usable_device(s.device)
        backends.choose(s.backend, self._device, backends.within_limits(1 + s.features, len(radio.antenna_gains)))
        stations = numbers("station_positions", station_positions, (-1, 2), self._device)
        # Particles are float32, so survey coordinates need an origin nearby.
        self._origin = stations.mean(0) if s.adaptive else torch.zeros_like(stations[0])
        self._stations, radio = stations - self._origin, radio.to(self._device)
        self._initial = [
            None if value is None else numbers(name, value, (2,), self._device)
            for name, value in (("initial_position", initial_position), ("initial_velocity", initial_velocity))
        ]
        if initial_position is None and (reason := unlocatable(radio, self._stations)):
            raise ValueError(
                f"initial_position is needed, because {reason}; give it with --value initial_position=[X,Y]"
            )
        self._generator = torch.Generator(self._device).manual_seed(s.seed)
        self._learner = Learner(
            radio, self._stations, s, self._new_map() if map is None else map.to(self._device, torch.double)
        )
        self._filter = Filter(self.radio, self._stations, s, self._generator)
        self._width = pulse_width(radio)
        self._belief: Belief | None = None
        self._scale, self._usual = stations.new_zeros((2, len(stations))).unbind()
        self._progress = persistence.Progress()

    @property
    def radio(self) -> Radio:
        """The radio in use, with any calibration learned so far."""
        return self._learner.objective.radio

    @property
    def features(self) -> Features:
        """The map, in the stations' coordinates and the units of |z|². Idle features have zero variance."""
        table = self._learner.table.clone()
        table[..., :2] += self._origin
        table[..., 4] *= (self._learner.memory.unit * self._scale.square())[:, None]
        return unpack(table)

    @property
    def particles(self) -> np.ndarray:
        """[P, 2] equally weighted positions; none until the mobile is found."""
        return np.empty((0, 2)) if self._belief is None else (self._belief.mobile[:, :2] + self._origin).cpu().numpy()

    def smoothed(self) -> tuple[np.ndarray, np.ndarray]:
        """The steps [W] in the learner's window, counted from 0, and their refined poses [W, 3] as x, y, heading."""
        if (window := self._learner.window) is None:
            return np.empty(0, int), np.empty((0, 3))
        poses = window.poses.mean(1) + nn.functional.pad(self._origin, (0, 1))
        return window.steps.cpu().numpy(), poses.cpu().numpy()

    @torch.inference_mode(False)
    @torch.no_grad()
    def step(
        self,
        z: Any,
        time: float,
        orientation: float | None = None,
        *,
        known_position: Any = None,
        known_features: Features | None = None,
    ) -> Estimate:
        """Takes the next snapshot. An error in the arguments leaves the state as it was.

        Args:
            z: [J, F, A] complex, at any scale. A station with NaN, or with only zeros, counts as not heard.
            time: seconds, later than the last.
            orientation: the measured heading in radians; optional with one antenna. NaN drops the snapshot.
            known_position: [2] supervision for this step.
            known_features: the true map, which the method "genie" needs at each step.
        """
        s, progress = self.settings, self._progress
        known = (
            None
            if known_position is None
            else numbers("known_position", known_position, (2,), self._device) - self._origin
        )
        if (known_features is None) == (s.method == "genie"):
            raise ValueError('known_features must be given if, and only if, the method is "genie"')
        snapshot = self._snapshot(z, time, orientation)
        progress.step, progress.time, progress.heading = progress.step + 1, float(time), snapshot.heading
        if known is not None and s.calibrate and not self._learner.calibration.supervised and snapshot.heard.any():
            find_lag(self._learner.calibration, snapshot.z, (self._stations - known).norm(dim=1))
            self._learner.refresh()
            self._filter.radio, self._belief = self.radio, None
        if self._belief is None:
            snapshot = snapshot._replace(interval=0.0)
            self._belief = self._acquire(snapshot, known)
            if self._belief is None:
                return self._estimate(None)
        belief = self._belief
        self._adopt_units(belief, snapshot)
        features = self._features_near(belief, snapshot.interval, known_features)
        belief = self._filter.step(belief, snapshot, features)
        if known is not None:
            belief = self._pinned(belief, known, snapshot.interval)
        elif s.reacquire and (progress.lost or self._audit_is_due()):
            belief = self._audited(belief, snapshot, features)
        self._belief = belief
        estimate = self._estimate(belief)
        self._remember(belief, snapshot, known)
        if self._round_is_due(int((estimate.visibility > 0.5).sum())):
            self.learn()
            estimate = self._estimate(self._belief)
        return estimate

    def learn(self) -> None:
        """Learns now from the steps that wait for their segment to end. Call it after the last snapshot."""
        if self._belief is None or not self._learner.waiting:
            return
        shift = self._learner.learn()
        self._filter.radio = self.radio
        self._belief = self._belief._replace(mobile=self._belief.mobile + nn.functional.pad(shift, (0, 3)).float())

    def save_map(self, path: Pathlike, overwrite: bool = False) -> None:
        """Writes the map, where its features were heard, and the calibration, to an .npz."""
        learner = copy.deepcopy(self._learner)
        learner.retire_all()
        persistence.write_map(path, overwrite, learner, self._origin, self._usual, self.features)

    def load_map(self, path: Pathlike) -> None:
        """Starts from a saved map of the same stations. It stays as it is under `Settings.frozen`."""
        if self._progress.step >= 0:
            raise ValueError("load_map must come before the first step")
        self._usual = persistence.read_map(path, self._learner, self._origin)
        self._filter.radio = self.radio

    def state_dict(self) -> dict[str, np.ndarray]:
        """The state as plain arrays, for `np.savez`. A `Slam` made with the same arguments goes on from it exactly."""
        own = {"generator": self._generator.get_state(), "scale": self._scale, "usual": self._usual}
        state = persistence.to_arrays("", own) | persistence.learner_arrays(self._learner)
        state |= persistence.to_arrays("belief.", {} if self._belief is None else self._belief._asdict())
        state |= {f"progress.{name}": np.array(value) for name, value in vars(self._progress).items()}
        return state | {"state_version": np.array(VERSIONS["checkpoint"])}

    def load_state_dict(self, state: Mapping[str, np.ndarray]) -> None:
        """The inverse of `state_dict`."""
        check_version("state", "checkpoint", state["state_version"])
        persistence.restore_learner(self._learner, state)
        self._generator.set_state(torch.tensor(state["generator"], device="cpu"))
        self._scale, self._usual = (torch.tensor(state[name], device=self._device) for name in ("scale", "usual"))
        belief = persistence.to_tensors("belief.", state, self._device)
        self._belief, self._filter.radio = Belief(**belief) if belief else None, self.radio
        self._progress = persistence.Progress(
            **{name: state[f"progress.{name}"].item() for name in vars(self._progress)}
        )

    def _round_is_due(self, sighted: int) -> bool:
        """A single LOS leaves the start in doubt, so refinement is eager then. With two or more it can wait."""
        s, step = self.settings, self._progress.step
        if not (s.refine and self._learner.waiting):
            return len(self._learner.waiting) > 0 and step % s.segment == s.segment - 1
        if sighted == 1 and s.search and step < EAGER and s.segment < EAGER:
            return True
        return len(self._learner.waiting) >= s.segment * (2 if sighted > 1 else 1)

    def _audit_is_due(self) -> bool:
        """Every few steps, and before a round of learning, which would take a returning LOS for a feature."""
        waiting, segment = len(self._learner.waiting), self.settings.segment
        return waiting % segment == segment - 1 or self._progress.step % AUDIT_EVERY == AUDIT_EVERY - 1

    def _new_map(self) -> nn.Module:
        s = self.settings
        if s.map == "neural":
            model = NeuralMap(self._stations, s.features, self._generator, s.encodings, s.quiet_start)
            if model.separates(self._stations):
                return model
            warnings.warn("the neural map cannot tell these stations apart, so point features are used", stacklevel=3)
        return PointMap(self._stations, s.features, self._generator)

    def _snapshot(self, z: Any, time: float, orientation: float | None) -> Snapshot:
        """Checks the arguments, and brings each station to the units of its first noise floor."""
        radio, progress = self.radio, self._progress
        shape = (len(self._stations), len(radio.frequencies), len(radio.antenna_gains))
        z = samples(z, shape, self._device)
        if not progress.time < float(time) < math.inf:
            raise ValueError(f"time must be finite and after the last step's, not {time}")
        if orientation is None and shape[2] > 1:
            raise ValueError("orientation is needed with more than one antenna")
        heading = float(orientation or 0)
        power = torch.view_as_real(z).square().sum((1, 2, 3))
        heard = power.isfinite() & (power > 0) & math.isfinite(heading)
        z = torch.where(heard[:, None, None], z, 0)
        if not progress.scaled:
            floor = noise_floor(z, radio).maximum(1e-9 * power).sqrt() if self.settings.adaptive else 1.0
            self._scale = torch.where(heard & (self._scale == 0), floor, self._scale)
        z = z / torch.where(heard, self._scale, 1)[:, None, None]
        heading = math.remainder(heading, 2 * math.pi) if math.isfinite(heading) else progress.heading
        return Snapshot(z, heard, float(time) - progress.time if progress.step >= 0 else 0.0, heading)

    def _acquire(self, snapshot: Snapshot, known: Tensor | None) -> Belief | None:
        (position, velocity), s = self._initial, self.settings
        if known is not None or position is not None:
            centre, spread = known if known is not None else position - self._origin, s.position_spread  # type: ignore[operator]
        elif (found := fix(snapshot, self._stations, self.radio, s.backend)) is not None:
            centre, spread = found, 2 * self._width
        else:
            return None
        return self._started(snapshot, centre, spread, velocity if self._progress.step == 0 else None)

    def _started(self, snapshot: Snapshot, position: Tensor, spread: float, velocity: Tensor | None) -> Belief:
        spreads = spread, self.settings.velocity_spread * (10 if velocity is None else 1)
        mobile = self._filter.scatter(position, torch.zeros_like(position) if velocity is None else velocity, spreads)
        return self._filter.start(mobile, snapshot)

    def _adopt_units(self, belief: Belief, snapshot: Snapshot) -> None:
        """The map's unit of variance is that of a LOS which carries all of a station's first snapshot."""
        if self._progress.scaled:
            return
        memory, loss = self._learner.memory, path_loss((self._stations - belief.mobile[:, :2].mean(0)).norm(dim=1))
        unit = snapshot.z.abs().square().sum((1, 2)) / (energy(self.radio) * loss) if self.settings.adaptive else 1.0
        memory.unit = torch.where(snapshot.heard & (memory.unit == 0), unit, memory.unit)
        self._progress.scaled = bool(((self._scale > 0) & (memory.unit > 0)).all())

    def _features_near(self, belief: Belief, interval: float, known: Features | None) -> Features | None:
        if known is not None:
            table = pack(known).to(self._device, torch.double, copy=True)
            table[..., :2] -= self._origin
            table[..., 4] /= torch.where(self._scale > 0, self._scale, 1).square()[:, None]
            return unpack(table)
        if self.settings.method == "los-only":
            return None
        mean = belief.mobile.mean(0).double()
        return self._learner.features(mean[:2] + interval * mean[2:4], belief.noise.mean(1))

    def _pinned(self, belief: Belief, known: Tensor, interval: float) -> Belief:
        """Moves the cloud onto a given position. The velocity takes up a part of the move, as if it were measured."""
        mobile = belief.mobile.clone()
        offsets = (known - mobile[:, :2]).float()
        mobile[:, :2] = known + KNOWN * (offsets.mean(0) - offsets) / offsets.std(0).clamp(min=KNOWN)
        if interval and self._progress.pinned == self._progress.step - 1:
            mobile[:, 2:4] += 0.5 * offsets.mean(0) / interval
        self._progress.pinned = self._progress.step
        return belief._replace(mobile=mobile)

    def _audited(self, belief: Belief, snapshot: Snapshot, features: Features | None) -> Belief:
        progress, pose = self._progress, belief.mobile.double().mean(0)[POSE]
        state = belief.los.double().mean(1), belief.noise.double().mean(1), belief.visibility.double()
        spread = belief.mobile[:, :2].std(0).norm()
        adrift, rival = audit(
            snapshot, pose, spread, state, self._usual, self._stations, features, self.radio, self.settings.backend
        )
        progress.adrift = progress.adrift + 1 if adrift else 0
        if rival is None:
            return belief
        progress.adrift = 0
        self._learner.forget(progress.sighted)
        snapshot = snapshot._replace(interval=0.0)
        return self._filter.step(self._started(snapshot, rival, self._width, None), snapshot, features)

    def _estimate(self, belief: Belief | None) -> Estimate:
        progress, count = self._progress, len(self._stations)
        if belief is None:
            values = np.full(9 + 3 * count, np.nan)
        else:
            mean, covariance = moments(belief.mobile)
            mean[:2] += self._origin
            variances = torch.stack([belief.los.mean(1), belief.noise.mean(1)]) * self._scale.square()
            covariance = covariance[:2, :2] + self._learner.memory.covariance
            values = torch.cat([mean, covariance.flatten(), belief.visibility, variances.flatten()]).cpu().numpy()
        visibility, los, noise = values[9:].reshape(3, count)
        progress.uncertain = not values[5] + values[8] < (LOST * self._width) ** 2
        progress.lost = progress.uncertain or progress.adrift >= 2
        if visibility.max() > 0.9 and not progress.lost:
            progress.sighted = progress.step
        return Estimate(
            time=progress.time,
            position=values[:2],
            velocity=values[2:4],
            orientation=float(values[4]),
            covariance=values[5:9].reshape(2, 2),
            visibility=visibility,
            los_variance=los,
            noise_variance=noise,
            lost=progress.lost,
        )

    def _remember(self, belief: Belief, snapshot: Snapshot, known: Tensor | None) -> None:
        """Notes how strong each LOS is, and queues the step for the learner."""
        s, progress, los = self.settings, self._progress, belief.los.double().mean(1)
        blended = torch.where(self._usual > 0, self._usual.lerp(los, 0.05), los)
        self._usual = torch.where(snapshot.heard & (belief.visibility > 0.9), blended, self._usual)
        if s.method != "learned" or s.frozen or (s.protect and progress.uncertain):
            return
        sets = belief.mobile[:, POSE].double().T, belief.los.double(), belief.noise.double()
        if s.learning_particles:
            chosen = torch.randperm(s.particles, generator=self._generator, device=self._device)[: s.learning_particles]
            poses, los, noise = (x[:, chosen] for x in sets)
        else:
            poses, los, noise = (x.mean(1, keepdim=True) for x in sets)
        if known is not None:
            poses[:2] = known[:, None]
        scalars = [
            (progress.step, torch.long),
            (progress.time, torch.double),
            (snapshot.heading, torch.double),
            (known is not None, torch.bool),
        ]
        labels = [torch.full((), value, dtype=dtype, device=self._device) for value, dtype in scalars]
        variances = self._learner.variances(poses[:2].mean(1)[None])[0]
        fields = snapshot.z, snapshot.heard, *labels, poses.T, los, noise, belief.visibility.double(), variances
        self._learner.waiting.append(Window(*(field[None] for field in fields)))
