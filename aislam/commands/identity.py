"""All that a run's result depends on, so that a resumed run is known to be the same one."""

import dataclasses
import hashlib
import json
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..data import Layout
from ..data.recording import SHAPES, TRUTH
from ..data.storage import Stored
from ..tracking import Tracker

FIELDS = tuple(name for name in SHAPES if name != "z")
GENIE = ("true_features", "true_feature_mirrors", "true_features_visible")  # the truth that it is given
SUPERVISION = "true_positions of the supervised steps"
STARTING_MAP = "the starting map"


class Mismatch(ValueError):
    """Something differs from what the stored run had."""

    def __init__(self, stored: Stored, what: str, was: str = "") -> None:
        run = "finished" if Path(stored.path).suffix == ".json" else "stopped"
        super().__init__(
            f"{stored.path}: {what} differs from the {run} run's{was}; repeat its command with its input, or start"
            " anew with --overwrite in place of --resume"
        )


class Inputs:
    """SHA-256 checksums of a run's input.

    That of z is of the snapshots that the run has used, and grows with it, so a large file is read only once.
    """

    def __init__(self, tracker: Tracker) -> None:
        recording = tracker.recording
        self._z = recording.z
        self._snapshots = hashlib.sha256()
        self._count = 0
        self._unseen = [name for name in TRUTH if not (tracker.feed.genie and name in GENIE)]

        arrays = {name: getattr(recording, name) for name in FIELDS}
        if steps := tracker.feed.supervised_steps:
            arrays[SUPERVISION] = recording.true_positions[:steps]
        self._others = {name: _checksum(array) for name, array in arrays.items() if array is not None}
        if tracker.map_file is not None:
            self._others[STARTING_MAP] = file_checksum(Path(tracker.map_file))

    def take(self, count: int) -> None:
        """Extends the checksum of z to this many first snapshots."""
        while self._count < count:
            self._snapshots.update(np.asarray(self._z[self._count]).tobytes())
            self._count += 1

    def checksums(self) -> dict[str, str]:
        """By the name of the field."""
        return self._others | {"z": self._snapshots.hexdigest()}

    def check(self, stored: Stored, checksums: Mapping[str, str], steps: int, scored: bool) -> None:
        """Raises unless a run that had these checksums after so many steps had this input.

        Truth that the estimator is not given counts only once the run has been `scored` by it.
        """
        for name in dict.fromkeys([*self._others, *checksums]):
            counts = name != "z" and (scored or name not in self._unseen)
            if counts and self._others.get(name) != checksums.get(name):
                raise Mismatch(stored, name if name == STARTING_MAP else f"the recording's {name}")
        self.take(min(steps, len(self._z)))
        if self._snapshots.hexdigest() != checksums.get("z"):
            raise Mismatch(stored, f"the recording's z, in its first {steps} snapshots,")


def _checksum(array: Any) -> str:
    array = np.asarray(array)
    return hashlib.sha256(str(array.shape).encode() + array.tobytes()).hexdigest()


def file_checksum(path: Path) -> str:
    """What `sha256sum` gives."""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def check_choices(stored: Stored, before: Mapping[str, Any], now: Mapping[str, Any]) -> None:
    """Raises unless each setting and flag is as before. The device may differ, and the backend with it."""
    may_differ: Collection[str] = ("device", "backend") if before["device"] != now["device"] else ()
    for name, value in before.items():
        if name not in may_differ and now.get(name) != value:
            raise Mismatch(stored, name, "" if name.startswith("the ") else f" (it was {value})")


def input_before_version_6(tracker: Tracker) -> dict[str, Any]:
    """What older checkpoints kept of their input. Eight snapshots stood for z, and an absent field added nothing."""
    recording = tracker.recording
    samples = [recording.z[k] for k in np.linspace(0, len(recording.times) - 1, 8).astype(int)]
    radio = "frequencies", "carrier_frequency", "antenna_positions", "spectrum"
    others = "station_positions", "times", "orientations", "initial_position", "initial_velocity", "odometry"
    hardware = "antenna_patterns", "station_antenna_positions", "delay_offsets"
    arrays = [*samples, *(getattr(recording, name) for name in (*radio, *others, *hardware))]
    content = b"".join(np.asarray(array).tobytes() for array in arrays if array is not None)
    return {
        "the recording": hashlib.sha256(content).hexdigest(),
        "the mobile's height": recording.mobile_height,
        STARTING_MAP: tracker.map_file and file_checksum(Path(tracker.map_file)),
    }


def check_before_version_4(summary: Stored, result: Mapping[str, Any], tracker: Tracker, layout: Layout) -> None:
    """Compares what an older summary and its result show of their input. They kept no checksums."""
    recording = tracker.recording
    if summary["steps"] != len(recording.times):
        raise Mismatch(summary, "the number of steps", f" (it was {summary['steps']})")
    if (summary["load_map"] is None) != (tracker.map_file is None):
        raise Mismatch(summary, STARTING_MAP)
    for name in ("times", "station_positions", "true_positions"):
        own = getattr(recording, name)
        if name in result and (own is None or not np.array_equal(result[name], own, equal_nan=True)):
            raise Mismatch(summary, f"the recording's {name}")
    before = dataclasses.asdict(Layout()) | summary["input"]
    for name, value in dataclasses.asdict(layout).items():
        if json.dumps(value, sort_keys=True) != json.dumps(before[name], sort_keys=True):
            raise Mismatch(summary, f"the input flag {name}", f" (it was {before[name]})")
