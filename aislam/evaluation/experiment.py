"""Monte Carlo studies that keep their finished runs, and share the rest among ranks."""

import dataclasses
import json
from collections.abc import Callable, Mapping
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
from ..simulation import corner, random_deployment, random_room, simulate
from ..simulation.deployments import KINDS, clock_of
from ..tracking import run
from .bound import position_bound
from .metrics import SETTLING, in_ellipse, rms, smoothed_errors, track_errors

METHODS = ("learned", "los-only", "genie", "paper")
SCENARIOS = ("corner", "random", *KINDS)


def simulated(scenario: str, seed: int, steps: int | None, conditions: Mapping[str, Any]) -> Recording:
    """A run of the corner, or of the seed's random room or deployment, with changes to the `Scenario`."""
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
    return simulate(dataclasses.replace(base, **conditions), seed)[:steps]


@dataclass(frozen=True, kw_only=True)
class Study:
    """Runs with the seeds `seed`, `seed + 1`, ..., each through every method."""

    scenario: str = "corner"
    runs: int = 50
    seed: int = 0
    steps: int | None = None
    methods: tuple[str, ...] = METHODS
    conditions: Mapping[str, Any] = field(default_factory=dict)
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
            recording = simulated(study.scenario, seed, study.steps, study.conditions)
            bound = position_bound(recording, study.settings("genie", seed))
            for method in (method for method in study.methods if (method, seed) in missing):
                write_arrays(paths[method, seed], "trial", _trial(study, method, seed, recording) | {"bound": bound})
    barrier()
    return None if rank else _report(study, folder, {key: read_arrays(path, "trial") for key, path in paths.items()})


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


def _trial(study: Study, method: str, seed: int, recording: Recording) -> dict[str, Any]:
    track, _ = run(recording, study.settings(method, seed))
    return {
        "description": json.dumps(study.describe(method, seed)),
        "aislam": version("aislam"),
        "times": recording.times,
        "errors": track_errors(track, recording.true_positions),
        "smoothed": smoothed_errors(track, recording.true_positions),
        "inside": in_ellipse(track, recording.true_positions),
        "blocked": ~recording.true_visible.any(1),
    }


def _report(study: Study, folder: Path, trials: Mapping[tuple[str, int], Mapping[str, np.ndarray]]) -> dict[str, Any]:
    from .plots import draw_study

    def stack(method: str, name: str) -> np.ndarray:
        return np.stack([trial[name] for (own, _), trial in trials.items() if own == method])

    times, blocked, bound = (stack(study.methods[0], name) for name in ("times", "blocked", "bound"))
    skip, results = min(SETTLING, times.shape[1] - 1), {}
    for method in study.methods:
        errors, smoothed, inside = (stack(method, name)[:, skip:] for name in ("errors", "smoothed", "inside"))
        results[method] = {
            "rmse": rms(errors),
            "rmse_blocked": rms(errors[blocked[:, skip:]]),
            "rmse_smoothed": rms(smoothed),
            "worst": float(errors.max()),
            "coverage": float(inside.mean()),
            **{f"under_{cm}_cm": int((errors.max(1) < cm / 100).sum()) for cm in (35, 50, 75)},
        }
    limits = {"rmse": rms(bound[:, skip:]), "rmse_blocked": rms(bound[:, skip:][blocked[:, skip:]])}
    asked = {name: value for name, value in vars(study).items() if name != "inherited"}
    summary = {"study": asked, "results": results, "bound": limits}
    write_json(folder / "summary.json", "summary", summary)
    errors_by_method = {method: stack(method, "errors") for method in study.methods}
    draw_study(times[0], blocked.mean(0), np.sqrt(np.mean(bound**2, 0)), errors_by_method, skip, folder / "study.png")
    return summary
