"""The figures of a study, from its trials. Trials may differ in length."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from .metrics import SETTLING, rms, share
from .trials import Trial

MOST_SILENT_STEPS = 10  # in a run that counts as honest
LAST_STEPS = 10  # that show whether a run ends right
RIGHT_AT_THE_END = 0.5  # metres


def scored(trial: Trial, name: str) -> np.ndarray:
    """A field in the steps that count: those with a truth, from the eleventh on, or the last of a shorter run."""
    settling = min(SETTLING, len(trial["times"]) - 1)
    return trial[name][settling:][trial["has_truth"][settling:]]


def pooled(trials: Sequence[Trial], name: str) -> np.ndarray:
    """[N] `scored` of all the trials, which must have the field."""
    return np.concatenate([np.zeros(0, bool), *(scored(trial, name) for trial in trials)])


def having(trials: Sequence[Trial], name: str) -> list[Trial]:
    """The trials in which this field is known."""
    return [trial for trial in trials if trial[name].size]


def figures(trials: Sequence[Trial]) -> dict[str, Any]:
    """Of these runs of one method. A figure over no steps is None."""
    counts = {"runs": len(trials), "refused": sum(bool(str(trial["refusal"])) for trial in trials)}
    return _accuracy(trials) | counts | _trust(trials) | _mapping(trials)


def bound_figures(trials: Sequence[Trial]) -> dict[str, float | None]:
    """The bound's RMS in metres. It is None unless every trial has it, since it would be of other runs."""
    known = trials if len(having(trials, "bound")) == len(trials) else []
    bound = pooled(known, "bound")
    return {"rmse": rms(bound), "rmse_blocked": rms(bound[pooled(known, "blocked")])}


def by_fault(trials: Sequence[Trial]) -> dict[str, dict[str, Any]]:
    """`figures` of the runs that have each fault. A run with two counts for both."""
    groups: dict[str, list[Trial]] = {}
    for trial in trials:
        for fault in json.loads(str(trial["faults"])):
            groups.setdefault(fault["name"], []).append(trial)
    return {name: figures(groups[name]) for name in sorted(groups)}


def _accuracy(trials: Sequence[Trial]) -> dict[str, Any]:
    """Errors in metres, over the steps that have an estimate. A run is under a limit only if all of its steps are."""
    errors = pooled(trials, "errors")
    estimated = np.isfinite(errors)
    smoothed = pooled(having(trials, "smoothed"), "smoothed")
    with_ellipses = having(trials, "inside")
    inside = pooled(with_ellipses, "inside")[np.isfinite(pooled(with_ellipses, "errors"))]
    of_runs = [scored(trial, "errors") for trial in trials]
    worst_of_runs = np.array([own.max() for own in of_runs if own.size])  # NaN if a step has no estimate
    return {
        "rmse": rms(errors[estimated]),
        "rmse_blocked": rms(errors[estimated & pooled(trials, "blocked")]),
        "rmse_smoothed": rms(smoothed[np.isfinite(smoothed)]),
        "worst": float(errors[estimated].max()) if estimated.any() else None,
        "coverage": share(inside),
        **{f"under_{cm}_cm": int((worst_of_runs < cm / 100).sum()) for cm in (35, 50, 75)},
        "no_estimate": share(~estimated),
    }


def _trust(trials: Sequence[Trial]) -> dict[str, Any]:
    """Over the `judged` runs, which are those that stored their flags."""
    judged = having(trials, "lost")
    return {
        "judged": len(judged),
        "lost": share(pooled(judged, "lost")),
        "silently_wrong": share(pooled(judged, "silently_wrong")),
        "honest_runs": sum(int(scored(trial, "silently_wrong").sum()) <= MOST_SILENT_STEPS for trial in judged),
        "ends_right": sum(map(_ends_right, judged)),
    }


def _ends_right(trial: Trial) -> bool:
    right = (scored(trial, "errors") < RIGHT_AT_THE_END) & ~scored(trial, "lost")
    return bool(right.size and right[-LAST_STEPS:].all())


def _mapping(trials: Sequence[Trial]) -> dict[str, Any]:
    """Means in metres over the `mapped` runs, which are those whose map was scored."""
    scores = [score for trial in trials if (score := json.loads(str(trial["map_score"])))]
    names = {"gospa": "gospa"} | {f"gospa_{term}": term for term in ("localisation", "missed", "false")}
    means = {name: float(np.mean([own[term] for own in scores])) if scores else None for name, term in names.items()}
    return {"mapped": len(scores)} | means
