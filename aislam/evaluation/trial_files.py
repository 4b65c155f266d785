"""Reading a stored trial of any version."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from ..data.storage import Stored, interpreting, read_arrays, stored_as

UNKNOWN = np.zeros(0, bool)  # in place of a field [K] that a trial does not have
BY_STEP = ("errors", "has_truth", "blocked")
BY_STEP_OR_UNKNOWN = ("smoothed", "inside", "bound", "lost", "silently_wrong")
TEXTS = {"description": dict, "common": dict, "particular": list, "faults": list, "map_score": dict}  # in JSON
WORDS = ("aislam", "refusal")


def read_trial(path: Path) -> Stored:
    """A trial of any version, as the newest. What its version did not store is unknown, and it had no faults."""
    try:
        with interpreting(path):
            trial = _migrated(read_arrays(path, "trial"))
            _check(trial)
    except ValueError as error:
        raise ValueError(f"{error}. If you remove the file, its trial is run again") from error
    return trial


def _migrated(trial: Stored) -> Stored:
    blanks: dict[str, Any] = {}
    if trial.version < 2:
        blanks |= {"aislam": "unknown"}
    if trial.version < 3:
        blanks |= {"lost": UNKNOWN, "silently_wrong": UNKNOWN, "faults": "[]", "refusal": ""}
    if trial.version < 4:
        blanks |= {"has_truth": np.ones(len(trial["times"]), bool), "map_score": "{}", "seconds": np.nan}
        blanks |= {"common": "{}", "particular": "[]"}
    return stored_as(trial.path, trial.version, {name: np.asarray(value) for name, value in blanks.items()} | trial)


def _check(trial: Stored) -> None:
    """So that a study which could not use the trial stops before its work, and not after."""
    for name in {*trial, *WORDS, "seconds"}:
        is_text = name in TEXTS or name in WORDS
        if trial[name].dtype.kind not in ("U" if is_text else "biuf"):
            raise ValueError(f"{name} must hold {'text' if is_text else 'numbers'}")
    for name in (*BY_STEP, *BY_STEP_OR_UNKNOWN):
        array = trial[name]
        is_unknown = name in BY_STEP_OR_UNKNOWN and array.shape == UNKNOWN.shape
        if not is_unknown and array.shape != trial["times"].shape:
            raise ValueError(f"{name} must have a number for each step")
    for name, kind in TEXTS.items():
        if not isinstance(json.loads(str(trial[name])), kind):
            raise ValueError(f"{name} must be a {kind.__name__} in JSON")
