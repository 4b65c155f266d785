"""Monte Carlo studies that keep their finished runs, and share the rest among ranks."""

import dataclasses
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ..data import Recording
from ..data.storage import VERSIONS, read_arrays, writable_folder, write_arrays, write_json
from ..distributed import barrier, one_thread, ranks
from ..formats import stored_settings
from ..settings import Settings
from ..simulation import Fault, Scenario, corner, disturbed, random_deployment, random_room, simulate
from ..simulation.deployments import KINDS, clock_of
from ..simulation.faults import CONTRADICTIONS
from ..track import empty_track
from ..tracking import run
from .bound import position_bound
from .metrics import SETTLING, in_ellipse, rms, silently_wrong, smoothed_errors, track_errors
from .tally import Trial, by_fault, figures, migrated, stacked

METHODS = ("learned", "los-only", "genie", "paper")
SCENARIOS = ("corner", "random", *KINDS)


def simulated(scenario: str, seed: int, steps: int | None, conditions: Mapping[str, Any]) -> Recording:
    """A run of the corner, or of the seed's random room or deployment.

    `conditions` are changes to the `Scenario`, but for "fault", which is a name for `disturbed`.
    """
    return simulated_with_faults(scenario, seed, steps, conditions)[0]


def simulated_with_faults(
    scenario: str, seed: int, steps: int | None, conditions: Mapping[str, Any]
) -> tuple[Recording, tuple[Fault, ...]]:
    """What `simulated` gives, and the faults that were drawn for it."""
    changes = dict(conditions)
    fault = changes.pop("fault", None)
    scene = _scenario(scenario, seed, steps, changes)
    if fault is None:
        return simulate(scene, seed)[:steps], ()
    return disturbed(scene, fault, seed, steps)


def _scenario(scenario: str, seed: int, steps: int | None, conditions: Mapping[str, Any]) -> Scenario:
    """The named scenario of this seed, with at least `steps` steps, and these changes to it."""
    if seed < 0 or (steps is not None and steps < 2):
        raise ValueError("seed must not be negative, and steps must be at least 2")
    for name, value in conditions.items():
        if name == "clock":  # which is a word
            continue
        if not np.isfinite(value).all() or (np.min(value) < 0 and name not in ("snr_db", "compass_bias")):
            raise ValueError(f"{name} must be finite and not negative, and is {value}")
        if np.ndim(value) and value[0] > value[1]:
            raise ValueError(f"{name} must give its first second and then its last, and is {value}")
    length = max(150, steps or 0)
    if scenario in KINDS:
        base = random_deployment(scenario, seed, length)
    else:
        base = corner() if scenario == "corner" else random_room(seed, length)
    if steps is not None and steps > len(np.asarray(base.track)):
        raise ValueError(f"steps is {steps}, but the corner has {len(np.asarray(base.track))}")
    return dataclasses.replace(base, **conditions)


@dataclass(frozen=True, kw_only=True)
class Study:
    """Runs with the seeds `seed`, `seed + 1`, ..., each through every method."""

    scenario: str = "corner"
    runs: int = 50
    seed: int = 0
    steps: int | None = None
    methods: tuple[str, ...] = METHODS
    conditions: Mapping[str, Any] = field(default_factory=dict)  # as for `simulated`
    changes: Mapping[str, Any] = field(default_factory=dict)  # to the settings
    inherited: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # each method's settings in stored runs

    def settings(self, method: str, seed: int) -> Settings:
        """The filter is told how noisy the simulated sensors are, and the scenario's clock unless one was chosen."""
        usual = {"clock": self.conditions.get("clock", clock_of(self.scenario))}
        told = {
            name: self.conditions[name] for name in ("heading_noise", "odometry_noise") if self.conditions.get(name)
        }
        own = {"method": "learned" if method == "paper" else method, "seed": seed}
        if self.scenario == "drone":  # even with no angles to show it
            told["space"] = "3d"
        changes = usual | dict(self.inherited.get(method, {})) | told | dict(self.changes) | own
        return Settings.preset("paper" if method == "paper" else "default", **changes)

    def describe(self, method: str, seed: int) -> dict[str, Any]:
        """All that a trial's result depends on, but the device."""
        own = {"scenario": self.scenario, "steps": self.steps, "conditions": dict(self.conditions), "device": None}
        return vars(self.settings(method, seed)) | own


def conduct(study: Study, folder: Path, overwrite: bool, progress: Callable[..., Any]) -> dict[str, Any] | None:
    """Runs this rank's share of what is missing. Rank 0 then draws the figure, and saves and returns the summary."""
    if study.runs < 1:
        raise ValueError(f"runs must be at least 1, not {study.runs}")
    rank, size = ranks()
    trials = writable_folder(folder / "runs")
    if not overwrite:
        study = dataclasses.replace(study, inherited=_inherited(trials, study.methods))
    seeds = range(study.seed, study.seed + study.runs)
    paths = {(method, seed): trials / f"{method}-{seed}.npz" for seed in seeds for method in study.methods}
    missing = []
    for trial, path in paths.items():
        description = study.describe(*trial)
        if overwrite or not path.exists():
            missing.append(trial)
        elif any(description.get(name) != value for name, value in _description(path).items()):
            raise ValueError(f"{path} was run with other settings; use another --out, or --overwrite")
    barrier()  # every rank has seen the same files
    for seed in progress(sorted({seed for _, seed in missing})[rank::size]):
        with one_thread():
            recording, faults = simulated_with_faults(study.scenario, seed, study.steps, study.conditions)
            shared = {
                "bound": _bound(study, seed, recording, faults),
                "faults": json.dumps([dataclasses.asdict(fault) for fault in faults]),
            }
            for method in (method for method in study.methods if (method, seed) in missing):
                write_arrays(paths[method, seed], "trial", _trial(study, method, seed, recording) | shared)
    barrier()
    if rank:
        return None
    return _report(study, folder, {key: migrated(read_arrays(path, "trial")) for key, path in paths.items()})


def _description(path: Path) -> dict[str, Any]:
    """What `Study.describe` gave for a stored trial, or would have."""
    trial = read_arrays(path, "trial")
    description = json.loads(str(trial["description"]))
    return description | stored_settings(description, trial.version)


def _inherited(trials: Path, methods: tuple[str, ...]) -> dict[str, dict[str, Any]]:
    """The settings of each method that has a stored trial, so that a changed default strands no study."""
    inherited = {}
    for method in methods:
        if paths := sorted(trials.glob(f"{method}-[0-9]*.npz")):
            inherited[method] = stored_settings(_description(paths[0]), VERSIONS["trial"])
            del inherited[method]["device"]
    return inherited


def _bound(study: Study, seed: int, recording: Recording, faults: Sequence[Fault]) -> np.ndarray:
    """[K] metres, for an estimator that knows the start and is told the truth about the hardware."""
    if any(fault.name in CONTRADICTIONS for fault in faults):
        recording = simulated(study.scenario, seed, study.steps, {**study.conditions, "fault": None})
    if recording.initial_position is None:
        recording = dataclasses.replace(recording, initial_position=recording.true_positions[0])
    return position_bound(recording, study.settings("genie", seed))


def _trial(study: Study, method: str, seed: int, recording: Recording) -> dict[str, Any]:
    """A run that the estimator refuses has no estimate, and is lost, in every step."""
    settings = study.settings(method, seed)
    refusal = ""
    try:
        track, _ = run(recording, settings)
    except ValueError as error:
        track = empty_track(recording.times, len(recording.station_positions))
        refusal = str(error) or repr(error)
    return {
        "description": json.dumps(study.describe(method, seed)),
        "aislam": version("aislam"),
        "refusal": refusal,
        "times": recording.times,
        "errors": track_errors(track, recording.true_positions),
        "smoothed": smoothed_errors(track, recording.true_positions),
        "inside": in_ellipse(track, recording.true_positions),
        "blocked": ~recording.true_visible.any(1),
        "lost": track.lost,
        "silently_wrong": silently_wrong(track, recording.true_positions),
    }


def _report(study: Study, folder: Path, trials: Mapping[tuple[str, int], Trial]) -> dict[str, Any]:
    of_method = {method: [trial for (own, _), trial in trials.items() if own == method] for method in study.methods}
    first = of_method[study.methods[0]]
    skip = min(SETTLING, len(first[0]["times"]) - 1)
    bound = stacked(first, "bound")[:, skip:]
    blocked = stacked(first, "blocked")[:, skip:]
    summary = {
        "study": {name: value for name, value in vars(study).items() if name != "inherited"},
        "results": {method: figures(own, skip) for method, own in of_method.items()},
        "bound": {"rmse": rms(bound), "rmse_blocked": rms(bound[blocked])},
        "by_fault": {method: by_fault(own, skip) for method, own in of_method.items()},
        "refusals": [
            {"method": method, "seed": seed, "message": message}
            for (method, seed), trial in trials.items()
            if (message := str(trial["refusal"]))
        ],
    }
    write_json(folder / "summary.json", "summary", summary)
    _draw(of_method, skip, folder / "study.png")
    return summary


def _draw(of_method: Mapping[str, Sequence[Trial]], skip: int, path: Path) -> None:
    """The time axis leaves out pauses, which differ from run to run. A method with no estimate at all is left out."""
    from .plots import draw_study

    first = next(iter(of_method.values()))
    times = first[0]["times"]
    even_times = np.median(np.diff(times)) * np.arange(len(times))
    bound = np.sqrt(np.mean(stacked(first, "bound") ** 2, 0))
    errors = {}
    for method, own in of_method.items():
        filled = _gaps_filled(stacked(own, "errors"))
        if np.isfinite(filled[:, -1]).all():
            errors[method] = filled
            skip = max(skip, int(np.isfinite(filled[0]).argmax()))
    draw_study(even_times, stacked(first, "blocked").mean(0), bound, errors, skip, path)


def _gaps_filled(errors: np.ndarray) -> np.ndarray:
    """[runs, K] with the other runs' RMS where one has no estimate, which keeps each step's RMSE. NaN if none has."""
    of_others = np.ma.sqrt(np.ma.masked_invalid(errors**2).mean(0)).filled(np.nan)
    return np.where(np.isfinite(errors), errors, of_others)
