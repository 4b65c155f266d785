"""What a fault acts on, and the draws that several faults share."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ...data import Recording
from ...heights import at_height
from ...model.geometry import path_loss
from ...radio import energy
from ..scenarios import Scenario
from ..signals import simulate

ONSET = (0.15, 0.45)  # of the run: the earliest and latest start of a fault that comes on the way
LONGEST_SHARE = 0.35  # of the run that a passing fault may take, so that a track has time to recover

Details = dict[str, Any]  # what was drawn, as JSON can hold it. Each name ends in its unit, if there is one.


@dataclass(frozen=True)
class Scene:
    """A simulated recording, with the scenario and the seed that made it. The scenario is None if it is not known."""

    recording: Recording
    scenario: Scenario | None
    seed: int

    def changed(self, **fields: Any) -> "Scene":
        """With these fields of the recording replaced."""
        return dataclasses.replace(self, recording=dataclasses.replace(self.recording, **fields))

    def with_samples(self, z: np.ndarray) -> "Scene":
        """With this z, in the shape and the precision of the recording's."""
        old = self.recording.z
        return self.changed(z=z.reshape(old.shape).astype(old.dtype))

    def simulated_again(self, **changes: Any) -> "Scene":
        """The same steps, with changes to the scenario. It undoes whatever was done to the recording alone."""
        assert self.scenario is not None
        scenario = dataclasses.replace(self.scenario, **changes)
        return Scene(simulate(scenario, self.seed)[: self.steps], scenario, self.seed)

    def samples(self) -> np.ndarray:
        """[K, J, F, A, B] a copy of z. B is 1 if the stations have no arrays."""
        z = np.array(self.recording.z)
        return z.reshape(*z.shape[:4], -1)

    @property
    def steps(self) -> int:
        """K."""
        return len(self.recording.times)

    @property
    def station_count(self) -> int:
        """J."""
        return len(self.recording.station_positions)

    @property
    def interval(self) -> float:
        """The usual seconds between steps."""
        return float(np.median(np.diff(self.recording.times)))

    @property
    def clock(self) -> str:
        """As in `Settings`. With no scenario to name it, a free clock is taken for the freest."""
        if self.scenario is not None:
            return self.scenario.clock
        is_free = self.recording.true_clock_offsets is not None and self.recording.delay_offsets is None
        return "packet" if is_free else "synchronised"

    @property
    def array_sizes(self) -> dict[str, int]:
        """The number of antennas at the "mobile" and at a "station", for those ends that have more than one."""
        sizes = zip(("mobile", "station"), self.recording.z.shape[3:], strict=False)
        return {end: size for end, size in sizes if size > 1}

    @property
    def positions(self) -> np.ndarray:
        """[K, 3] metres, of the mobile."""
        return at_height(self.recording.true_positions, self.recording.mobile_height or 0)

    @property
    def stations(self) -> np.ndarray:
        """[J, 3] metres."""
        return at_height(self.recording.station_positions, self.positions[0, 2])

    @property
    def distances(self) -> np.ndarray:
        """[K, J] metres from the mobile to each station."""
        return np.linalg.norm(self.positions[:, None] - self.stations, axis=-1)

    @property
    def los_energies(self) -> np.ndarray:
        """[K, J] |h|² / d², which the LOS has or would have."""
        return float(energy(self.recording.radio())) * path_loss(torch.from_numpy(self.distances)).numpy()

    @property
    def shifts(self) -> np.ndarray:
        """[K, J] seconds that the receiver adds to every delay in z: its lateness, less the delay offset."""
        shifts = np.zeros((self.steps, self.station_count))
        if self.recording.true_clock_offsets is not None:
            shifts += self.recording.true_clock_offsets
        if self.recording.delay_offsets is not None:
            shifts -= self.recording.delay_offsets
        return np.nan_to_num(shifts)


Outcome = tuple[Scene, Details]


@dataclass(frozen=True)
class Array:
    """The mobile's array, or that of one station."""

    station: int | None  # None for the mobile's
    size: int

    @staticmethod
    def drawn(scene: Scene, rng: np.random.Generator) -> "Array":
        """One of those that have more than one antenna."""
        sizes = scene.array_sizes
        end = str(rng.choice(list(sizes)))
        station = None if end == "mobile" else int(rng.integers(scene.station_count))
        return Array(station, sizes[end])

    @property
    def name(self) -> str:
        """For a fault's details."""
        return "mobile" if self.station is None else f"station {self.station}"

    def view(self, z: np.ndarray) -> np.ndarray:
        """[K, ..., size] the part of z [K, J, F, A, B] that passes this array, with its antennas last. Not a copy."""
        return z.swapaxes(3, 4) if self.station is None else z[:, self.station]


def draw_onset(scene: Scene, rng: np.random.Generator) -> int:
    """The step at which a fault sets in, on the way."""
    return int(scene.steps * rng.uniform(*ONSET))


def draw_length(scene: Scene, seconds: tuple[float, float], rng: np.random.Generator) -> int:
    """The steps that a passing fault lasts: between these seconds, or less in a short run."""
    steps = min(rng.uniform(*seconds) / scene.interval, LONGEST_SHARE * scene.steps)
    return max(1, int(steps))


def draw_noise(shape: tuple[int, ...], variance: float, rng: np.random.Generator) -> np.ndarray:
    """Samples of CN(0, variance)."""
    return rng.normal(0, np.sqrt(variance / 2), (*shape, 2)).view(complex)[..., 0]


def draw_phasors(shape: int | tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """exp(jφ), with φ uniform."""
    return np.exp(2j * np.pi * rng.random(shape))
