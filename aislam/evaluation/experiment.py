"""Monte Carlo studies that keep their finished runs, and share the rest among ranks."""

import dataclasses
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..data import Recording
from ..data.storage import read_arrays, writable_folder, write_arrays, write_json
from ..distributed import barrier, one_thread, ranks
from ..settings import Settings
from ..simulation import corner, random_room, simulate
from ..tracking import run
from .bound import position_bound
from .metrics import ELLIPSE, SETTLING, distances, rms

METHODS = ("learned", "los-only", "genie", "paper")
SCENARIOS = ("corner", "random")


def simulated(scenario: str, seed: int, steps: int | None, conditions: Mapping[str, Any]) -> Recording:
    """A run of the corner, or of the seed's random room, with changes to the `Scenario`."""
    if seed < 0 or (steps is not None and steps < 2):
        raise ValueError("seed must not be negative, and steps must be at least 2")
    for name, value in conditions.items():
        if not np.isfinite(value) or (value < 0 and name != "snr_db"):
            raise ValueError(f"{name} must be finite and not negative, and is {value}")
    base = corner() if scenario == "corner" else random_room(seed, max(150, steps or 0))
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

    def settings(self, method: str, seed: int) -> Settings:
        """The filter is told the simulated heading noise."""
        told = {name: value for name, value in self.conditions.items() if name == "heading_noise" and value}
        own = {"method": "learned" if method == "paper" else method, "seed": seed}
        return Settings.preset("paper" if method == "paper" else "default", **told | dict(self.changes) | own)

    def describe(self, method: str, seed: int) -> dict[str, Any]:
        """All that a trial's result depends on, but the device."""
        own = {"scenario": self.scenario, "steps": self.steps, "conditions": dict(self.conditions), "device": None}
        return vars(self.settings(method, seed)) | own


def conduct(study: Study, folder: Path, overwrite: bool, progress: Callable[..., Any]) -> dict[str, Any] | None:
    """Runs this rank's share of what is missing. Rank 0 then draws the figure, and saves and returns the summary."""
    if study.runs < 1:
        raise ValueError(f"runs must be at least 1, not {study.runs}")
    (rank, size), trials = ranks(), writable_folder(folder / "runs")
    seeds = range(study.seed, study.seed + study.runs)
    paths = {(method, seed): trials / f"{method}-{seed}.npz" for seed in seeds for method in study.methods}
    missing = []
    for trial, path in paths.items():
        description = study.describe(*trial)
        if overwrite or not path.exists():
            missing.append(trial)
        elif any(
            description.get(k) != v for k, v in json.loads(str(read_arrays(path, "trial")["description"])).items()
        ):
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


def _trial(study: Study, method: str, seed: int, recording: Recording) -> dict[str, Any]:
    track, _ = run(recording, study.settings(method, seed))
    errors, squares = distances(track, recording.true_positions)
    return {
        "description": json.dumps(study.describe(method, seed)),
        "times": recording.times,
        "errors": errors,
        "smoothed": np.hypot(*(track.smoothed[:, :2] - recording.true_positions).T),
        "inside": squares < ELLIPSE,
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
    summary = {"study": dataclasses.asdict(study), "results": results, "bound": limits}
    write_json(folder / "summary.json", "summary", summary)
    errors_by_method = {method: stack(method, "errors") for method in study.methods}
    draw_study(times[0], blocked.mean(0), np.sqrt(np.mean(bound**2, 0)), errors_by_method, skip, folder / "study.png")
    return summary
