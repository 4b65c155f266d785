"""Which trials a study has, the settings and the file of each, and which of them are stored already."""

import itertools
import json
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..assembly.limits import check_profiles, check_run
from ..data.claims import check_replaceable
from ..data.marks import kind_of
from ..data.storage import Stored
from ..formats import stored_settings
from ..settings import Settings
from ..spectra import DelayGrid
from ..track import check_track_size
from .cases import SENSOR_NOISES, Case
from .fingerprints import plain
from .methods import Method
from .names import file_name
from .sweeps import Point, shown
from .trial_files import read_trial


@dataclass(frozen=True, eq=False)
class Task:
    """One method on one case, at one point of the sweep.

    Attributes:
        conditions: the study's and the point's changes to the scenario.
        settings, bound_settings: for the method, and for the bound, which no method's own changes reach.
        common: the changes that the study makes for all methods.
        particular: the settings that came of the method, the point or the scenario, which no other trial inherits.
    """

    method: Method
    case: Case
    point: Point
    path: Path
    conditions: Mapping[str, Any]
    settings: Settings
    bound_settings: Settings
    common: Mapping[str, Any]
    particular: Sequence[str]

    @property
    def description(self) -> dict[str, Any]:
        """All that the result depends on, but the device and aislam's version."""
        return vars(self.settings) | {
            "device": None,
            "preset": self.method.preset,
            "callable": self.method.version,
            "scenario": self.case.identity,
            "steps": self.case.steps,
            "conditions": {name: plain(value) for name, value in self.conditions.items()},
        }


@dataclass(frozen=True)
class Plan:
    """A study in a folder.

    Attributes:
        folder: of its trials.
        common, conditions: changes to every method's settings, and to the scenario.
        renewed: the names of the methods whose stored trials are to be replaced.
    """

    folder: Path
    methods: Sequence[Method]
    cases: Sequence[Case]
    points: Sequence[Point]
    common: Mapping[str, Any]
    conditions: Mapping[str, Any]
    renewed: Collection[str]

    def tasks(self) -> list[Task]:
        """Case by case and point by point, so that the methods which share a recording are neighbours."""
        kept = self._kept_paths()
        stored_common = _common_changes(kept[0]) if kept else {}
        inherited = {}
        for method in self.methods:
            own = [path for path in kept if _is_of(path, method.name)]
            inherited[method.name] = stored_common | (_heritage(own[0]) if own else {})
        return [
            self._task(method, case, point, inherited[method.name], stored_common)
            for case in self.cases
            for point in self.points
            for method in self.methods
        ]

    def is_due(self, task: Task) -> bool:
        """Whether its trial is not stored, or is to be replaced."""
        return task.method.name in self.renewed or not task.path.is_file()

    def missing(self, tasks: Sequence[Task]) -> list[Task]:
        """The tasks that have no trial yet. A trial that another input made is an error, as is any other file."""
        missing = []
        for task in tasks:
            if self.is_due(task):
                check_replaceable(task.path, "trial")
                missing.append(task)
            else:
                _check_alike(task, _description(read_trial(task.path)))
        return missing

    def warn_of_inheritance(self, tasks: Sequence[Task]) -> None:
        """Says which settings are as they are only because stored trials have them."""
        for task in tasks[: len(self.methods)]:
            try:
                afresh = vars(self._task(task.method, task.case, task.point, {}, {}).settings)
            except ValueError:  # the changes make sense only on top of the stored settings
                continue
            kept = [f"{name} = {value}" for name, value in vars(task.settings).items() if value != afresh[name]]
            if kept:
                warnings.warn(f"{task.method.name} keeps the study's stored {', '.join(kept)}", stacklevel=3)

    def _task(
        self, method: Method, case: Case, point: Point, inherited: Mapping[str, Any], stored_common: Mapping[str, Any]
    ) -> Task:
        """Each layer of settings wins over those before it. The filter is told the scenario's clock and noises."""
        conditions = {**self.conditions, **point.conditions}
        told = {name: plain(conditions[name]) for name in (*SENSOR_NOISES, "clock") if conditions.get(name)}
        own = {**method.changes, **point.settings, "seed": case.seed}
        changes = {**case.usual, **inherited, **told, **self.common, **own}
        of_scenario = (case.usual.keys() - inherited.keys() | told.keys()) - self.common.keys()
        settings = Settings.preset(method.preset, **changes)

        # The bound reads no setting of the learner, and two of those could clash with the default preset.
        shared = {**case.usual, **stored_common, **told, **self.common, **point.settings}
        bound_settings = Settings.preset(**shared | {"learning_particles": 0, "window": 0})

        path = self._path(method, case, point)
        common = {**stored_common, **self.common}
        particular = sorted({*of_scenario, *own})
        return Task(method, case, point, path, conditions, settings, bound_settings, common, particular)

    def _path(self, method: Method, case: Case, point: Point) -> Path:
        """METHOD-SEED.npz, in a folder such as "particles=200,snr_db=30" if there is a sweep or a recording."""
        place = dict(point.values) | ({} if case.recording is None else {"recording": case.recording})
        subfolder = file_name(",".join(f"{name}={shown(place[name])}" for name in sorted(place)))
        return self.folder / subfolder / f"{file_name(method.name)}-{case.seed}.npz"

    def _kept_paths(self) -> list[Path]:
        """Of the stored trials that hand on their settings, with those first that this study is to use."""
        if len(self.renewed) == len(self.methods):
            return []
        used = {self._path(*own) for own in itertools.product(self.methods, self.cases, self.points)}
        finished = [path for path in self.folder.rglob("*.npz") if not path.name.endswith(".part.npz")]
        kept = [path for path in finished if not any(_is_of(path, name) for name in self.renewed)]
        kept = [path for path in kept if path.is_file() and kind_of(path) == "trial"]
        return sorted(kept, key=lambda path: (path not in used, path))


def check_limits(tasks: Iterable[Task]) -> None:
    """Refuses a scenario that is too large to simulate, and a trial that is too large for the built-in estimator.

    A random scene can take seconds to draw, so one seed stands for all of its name.
    """
    by_source: dict[str, dict[tuple[Point, Method], Task]] = {}
    for task in tasks:
        by_source.setdefault(task.case.identity, {}).setdefault((task.point, task.method), task)
    for of_source in by_source.values():
        distinct = list(of_source.values())
        all_sizes = distinct[0].case.sizes([task.conditions for task in distinct])
        for task, sizes in zip(distinct, all_sizes, strict=True):
            if task.method.estimator is None:
                check_run(sizes.radio, sizes.stations, task.settings)
                check_profiles(sizes.radio, sizes.stations, DelayGrid(sizes.radio))
                check_track_size(sizes.steps, sizes.stations)


def _is_of(path: Path, method: str) -> bool:
    return path.stem.rpartition("-")[0] == file_name(method)


def _description(trial: Stored) -> dict[str, Any]:
    """What `Task.description` gave for a stored trial, or would have."""
    description = json.loads(str(trial["description"]))
    before_version_4 = {
        "preset": "paper" if Path(trial.path).name.startswith("paper-") else "default",
        "callable": None,
    }
    return before_version_4 | description | stored_settings(description, trial.version)


def _common_changes(path: Path) -> dict[str, Any]:
    """What a trial's study changed for all of its methods, which holds for a new method too."""
    changes = json.loads(str(read_trial(path)["common"]))
    return {name: value for name, value in changes.items() if name != "device"}


def _heritage(path: Path) -> dict[str, Any]:
    """The settings that a trial hands on to others of its method, so that a changed default strands no study."""
    trial = read_trial(path)
    particular = ["device", *json.loads(str(trial["particular"]))]
    settings = stored_settings(_description(trial), trial.version)
    return {name: value for name, value in settings.items() if name not in particular}


def _check_alike(task: Task, stored: Mapping[str, Any]) -> None:
    description = task.description
    for name, value in stored.items():
        if description.get(name) == value:
            continue
        if name == "callable" and value and task.method.version:
            raise ValueError(
                f"{task.path} was run by another version of the callable; use another folder, or"
                f" overwrite=[{task.method.name!r}]. If its results still hold, give it the attribute"
                f" version = {value!r}"
            )
        raise ValueError(
            f"{task.path} was run with other settings or input: {name} was {value}, and is {description.get(name)};"
            " use another --out, or --overwrite (overwrite=True in Python)"
        )
