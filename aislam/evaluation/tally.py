"""The figures of a study, from its trials."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..data.storage import Stored
from .metrics import rms, share

MOST_SILENT_STEPS = 10  # in a run that counts as honest
LAST_STEPS = 10  # that show whether a run ends right
RIGHT_AT_THE_END = 0.5  # metres

Trial = Mapping[str, np.ndarray]


def migrated(trial: Stored) -> Trial:
    """A trial of any version, as the newest. One from before version 3 has no faults, and its flags are not known."""
    if trial.version >= 3:
        return trial
    unknown = np.zeros(0, bool)
    return {**trial, "lost": unknown, "silently_wrong": unknown, "faults": np.array("[]"), "refusal": np.array("")}


def stacked(trials: Sequence[Trial], name: str) -> np.ndarray:
    """[runs, K] of one field."""
    return np.stack([trial[name] for trial in trials])


def figures(trials: Sequence[Trial], skip: int) -> dict[str, Any]:
    """Of these runs of one method, without their first `skip` steps. A figure over no steps is None."""
    counts = {"runs": len(trials), "refused": sum(bool(str(trial["refusal"])) for trial in trials)}
    return _accuracy(trials, skip) | counts | _trust(trials, skip)


def by_fault(trials: Sequence[Trial], skip: int) -> dict[str, dict[str, Any]]:
    """`figures` of the runs that have each fault. A run with two counts for both."""
    groups: dict[str, list[Trial]] = {}
    for trial in trials:
        for fault in json.loads(str(trial["faults"])):
            groups.setdefault(fault["name"], []).append(trial)
    return {name: figures(groups[name], skip) for name in sorted(groups)}


def _accuracy(trials: Sequence[Trial], skip: int) -> dict[str, Any]:
    """Errors in metres, over the steps that have an estimate. A run is under a limit only if all of its steps are."""
    errors = stacked(trials, "errors")[:, skip:]
    smoothed = stacked(trials, "smoothed")[:, skip:]
    inside = stacked(trials, "inside")[:, skip:]
    blocked = stacked(trials, "blocked")[:, skip:]
    estimated = np.isfinite(errors)
    return {
        "rmse": rms(errors[estimated]),
        "rmse_blocked": rms(errors[estimated & blocked]),
        "rmse_smoothed": rms(smoothed[np.isfinite(smoothed)]),
        "worst": float(errors[estimated].max()) if estimated.any() else None,
        "coverage": share(inside[estimated]),
        **{f"under_{cm}_cm": int((errors < cm / 100).all(1).sum()) for cm in (35, 50, 75)},
        "no_estimate": share(~estimated),
    }


def _trust(trials: Sequence[Trial], skip: int) -> dict[str, Any]:
    """Over the `judged` runs, which are those that stored their flags."""
    judged = [trial for trial in trials if trial["lost"].size]
    if not judged:
        return {"judged": 0, "lost": None, "silently_wrong": None, "honest_runs": 0, "ends_right": 0}
    lost = stacked(judged, "lost")[:, skip:]
    silent = stacked(judged, "silently_wrong")[:, skip:]
    errors = stacked(judged, "errors")[:, skip:]
    right = (errors < RIGHT_AT_THE_END) & ~lost
    return {
        "judged": len(judged),
        "lost": share(lost),
        "silently_wrong": share(silent),
        "honest_runs": int((silent.sum(1) <= MOST_SILENT_STEPS).sum()),
        "ends_right": int(right[:, -LAST_STEPS:].all(1).sum()),
    }
