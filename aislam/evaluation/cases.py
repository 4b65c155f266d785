"""What a study runs its methods on: one case for each seed of a scenario, or of a recording."""

import dataclasses
import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np

from ..data import Recording, load_recording
from ..data.storage import Pathlike
from ..radio import Radio
from ..scalars import whole_number
from ..simulation import Fault, Scenario
from ..simulation.deployments import clock_of
from ..simulation.limits import MOST_RANDOM_STEPS
from ..simulation.signals import checked_counts
from .experiment import SCENARIOS, check_length, checked_extent, scenario_of, simulated_with_faults, under
from .fingerprints import fingerprint
from .names import check_names, unknown

OneRecording = Recording | Pathlike
Source = (
    Scenario
    | Callable[[int], Scenario | Recording]
    | OneRecording
    | Iterable[OneRecording]
    | Mapping[str, OneRecording]
)
SIMULATED_RUNS = 50  # by default
MOST_TRIALS = 100_000  # of a study. Each has a file, and all are read for the summary.
SENSOR_NOISES = ("heading_noise", "odometry_noise")  # which a scenario has, and the filter is told


@dataclass(frozen=True, eq=False)
class Sizes:
    """What decides whether a recording can be run: its radio, K and J."""

    radio: Radio
    steps: int
    stations: int


@dataclass(frozen=True, eq=False)
class Case:
    """One run's input, before any conditions.

    Attributes:
        seed: of the simulation and of the method.
        steps: how many of the first steps are used, or None for all.
        identity: a scenario's name, or the fingerprint of a scenario or a recording.
        origin: gives the scenario or the recording, when it is needed.
        usual: the settings that it calls for, unless others were chosen.
        recording: the name of a recording that was given, or None.
        recorded: the sizes of its recording, or None if it has a scenario.
    """

    seed: int
    steps: int | None
    identity: str
    origin: Callable[[], str | Scenario | Recording]
    usual: Mapping[str, Any]
    recording: str | None = None
    recorded: Sizes | None = None

    @property
    def simulated(self) -> bool:
        """Whether it can take conditions."""
        return self.recorded is None

    def sizes(self, of_points: Sequence[Mapping[str, Any]]) -> list[Sizes]:
        """Of what `made` would give under each point's conditions. Refuses what the simulator's limits do."""
        if self.recorded is not None:
            return [self.recorded] * len(of_points)
        origin = cast(str | Scenario, self.origin())
        usual = scenario_of(origin, self.seed, self.steps)
        sizes = []
        for conditions in of_points:
            scenario = under(conditions, usual)
            length, stations = checked_counts(scenario)
            check_length(origin, length, self.steps)
            sizes.append(Sizes(scenario.radio, self.steps or length, stations))
        return sizes

    def made(self, conditions: Mapping[str, Any]) -> tuple[Recording, tuple[Fault, ...]]:
        """The recording under these conditions, and the faults that were drawn for it."""
        origin = self.origin()
        if isinstance(origin, Recording):
            return origin if self.steps is None else origin[: self.steps], ()
        return simulated_with_faults(origin, self.seed, self.steps, conditions)


def cases_of(source: Source, runs: int | None, seed: int, steps: int | None) -> list[Case]:
    """`runs` cases of a scenario or of each recording, with the seeds `seed`, `seed + 1`, and so on."""
    runs = None if runs is None else whole_number("runs", runs, 1, MOST_TRIALS)
    seed, steps = checked_extent(seed, steps)
    seeds = range(seed, seed + (runs or SIMULATED_RUNS))
    if isinstance(source, str) and source in SCENARIOS:
        source = str(source)
        whole_number("steps", steps or 0, 0, MOST_RANDOM_STEPS)
        usual = {"clock": clock_of(source)} | ({"space": "3d"} if source == "drone" else {})
        return [Case(own, steps, source, lambda: source, usual) for own in seeds]
    if isinstance(source, Scenario):
        return [_case(lambda _: source, own, steps) for own in seeds]
    if callable(source):
        return [_case(source, own, steps) for own in seeds]

    recordings = _recordings(source)
    check_trials(recordings=len(recordings), runs=runs or 1)
    cases = []
    for name, recording in recordings.items():
        first = _case(lambda _, own=recording: own, seed, steps, name)  # type: ignore[misc]
        cases += [dataclasses.replace(first, seed=own) for own in range(seed, seed + (runs or 1))]
    return cases


def check_trials(**counts: int) -> None:
    """Refuses a study with more than MOST_TRIALS, which are the product of these counts."""
    if (trials := math.prod(counts.values())) > MOST_TRIALS:
        factors = " × ".join(f"{count:,} {name}" for name, count in counts.items())
        raise ValueError(f"{factors} make {trials:,} trials, past a study's limit of {MOST_TRIALS:,}")


def names_of(paths: Sequence[Pathlike]) -> list[str]:
    """The files' names without their suffix, or if two of those are alike, their paths from the folder they share."""
    stems = [Path(path).stem for path in paths]
    if len(set(stems)) == len(stems):
        return stems
    whole = [Path(path).absolute() for path in paths]
    if len(set(whole)) < len(whole):
        raise ValueError(f"{max(whole, key=whole.count)} is given twice")
    shared = os.path.commonpath(whole)
    return [path.relative_to(shared).as_posix() for path in whole]


def _case(make: Callable[[int], Any], seed: int, steps: int | None, name: str | None = None) -> Case:
    """What `make` gives is not kept, since fifty recordings can be large."""
    made = make(seed)
    if not isinstance(made, Scenario | Recording):
        raise TypeError(f"the function of the seed must return a Scenario or a Recording, not {type(made).__name__}")
    if isinstance(made, Recording) and made.true_positions is None:
        raise ValueError(f"the recording {name or f'of seed {seed}'} has no true_positions, which a study scores by")
    origin = partial(make, seed)
    if isinstance(made, Scenario):
        return Case(seed, steps, f"scenario-{fingerprint(made)}", origin, _usual_settings(made), name)
    sizes = Sizes(made.radio(), len(made.times[:steps]), len(made.station_positions))
    return Case(seed, steps, f"recording-{fingerprint(made)}", origin, {}, name, sizes)


def _usual_settings(scenario: Scenario) -> dict[str, Any]:
    """The scenario's clock, its sensors' noise, and whether it flies, even with no angles to show it."""
    noises = {name: float(noise) for name in SENSOR_NOISES if (noise := getattr(scenario, name))}
    flies = np.shape(scenario.track)[-1] == 3
    return {"clock": scenario.clock} | noises | ({"space": "3d"} if flies else {})


def _recordings(source: Any) -> dict[str, Recording]:
    """By name. One that is neither named nor a file goes by its place in the list."""
    if isinstance(source, str) and not Path(source).suffix and not Path(source).exists():
        raise ValueError(f"{unknown('scenario', source, SCENARIOS)}; the scenarios are {', '.join(SCENARIOS)}")
    if isinstance(source, Mapping):
        names = list(source)
        given = list(source.values())
    else:
        is_one = isinstance(source, str | Recording) or not isinstance(source, Iterable)
        given = [source] if is_one else list(source)
        names = names_of([own if isinstance(own, str | os.PathLike) else str(n) for n, own in enumerate(given)])
    for own in given:
        if not isinstance(own, Recording | str | os.PathLike):
            raise TypeError(f"the source must be a scenario, or recordings or their paths, not {type(own).__name__}")
    check_names("recording", names)
    loaded = [own if isinstance(own, Recording) else load_recording(own) for own in given]
    return dict(zip(names, loaded, strict=True))
