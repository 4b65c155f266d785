"""A run that lives in a folder, and survives being stopped."""

import contextlib
import hashlib
import json
import signal
import threading
import time
from collections.abc import Callable, Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ..data.drafts import writable_folder
from ..data.storage import read_arrays, write_arrays
from ..formats import stored_settings
from ..model.features import pack
from ..ops.threads import one_thread, spare_threads
from ..tracking import Tracker
from .outputs import NAMES, write_outputs

CHECKPOINT = "checkpoint.npz"
MOST_FRAMES, FRAME_PARTICLES = 150, 300


def stopped_settings(folder: Path) -> dict[str, Any]:
    """The settings of the run that was stopped in this folder. There are none if there is no such run."""
    if not (folder / CHECKPOINT).exists():
        return {}
    state = read_arrays(folder / CHECKPOINT, "checkpoint")
    return stored_settings(json.loads(str(state["identity"])), state.version)


class Job:
    """Checks the folder when it is made; `run` does the work."""

    def __init__(self, tracker: Tracker, folder: Path, *, animate: bool, resume: bool, overwrite: bool) -> None:
        self.tracker, self.folder, self.seconds, self.finished = tracker, writable_folder(folder), 0.0, False
        self.identity = vars(tracker.slam.settings) | {
            "supervised_steps": tracker.feed.supervised_steps,
            "animate": animate,
        }
        self.identity |= {
            "the recording": _fingerprint(tracker),
            "the mobile's height": tracker.recording.mobile_height,
            "the starting map": tracker.map_file and _digest(Path(tracker.map_file).read_bytes()),
        }
        self.frames = _empty_frames(tracker) if animate else {}
        self.threads = spare_threads()
        present = [name for name in (CHECKPOINT, *NAMES) if (folder / name).exists()]
        if resume and CHECKPOINT in present:
            self._restore()
        elif resume and "summary.json" in present and not overwrite:
            self.finished = True
        elif present and not overwrite:
            ways = "--resume to go on with it, or --overwrite" if CHECKPOINT in present else "--overwrite"
            raise FileExistsError(f"{folder} already holds {present[0]}; use {ways} to replace it")

    def run(self, checkpoint_seconds: float, facts: dict[str, Any], progress: Callable[..., Any]) -> dict[str, Any]:
        """Tracks to the end, writes the results, and returns the summary. Ctrl-C checkpoints before it ends the run."""
        tracker, total = self.tracker, len(self.tracker.track.times)
        self._save()
        saved = time.monotonic()
        with _deferred_signals() as stop, one_thread(self.threads):  # the same bits need the same sums
            for step in progress(range(tracker.done, total), initial=tracker.done, total=total):
                start = time.monotonic()
                tracker.advance()
                self._film(step)
                self.seconds += time.monotonic() - start
                if stop or time.monotonic() - saved >= checkpoint_seconds:
                    self._save()
                    saved = time.monotonic()
                if stop:
                    raise KeyboardInterrupt(f"stopped after step {tracker.done} of {total}; go on with --resume")
        # An earlier result goes only now. Its files must not outlive it beside the new ones.
        for name in ("summary.json", "truth.tum", "animation.gif"):
            (self.folder / name).unlink(missing_ok=True)
        facts = facts | {"aislam": version("aislam"), "settings": vars(tracker.slam.settings), "seconds": self.seconds}
        summary = write_outputs(
            self.folder, tracker, self.frames, facts | {"supervised_steps": tracker.feed.supervised_steps}
        )
        for path in [self.folder / CHECKPOINT, *self.folder.glob(".checkpoint.*.part.npz")]:
            path.unlink(missing_ok=True)
        return summary

    def _film(self, step: int) -> None:
        for frame in np.flatnonzero(self.frames.get("frames.steps", np.empty(0)) == step):
            if len(cloud := self.tracker.slam.particles):
                self.frames["frames.particles"][frame] = cloud[
                    np.linspace(0, len(cloud) - 1, FRAME_PARTICLES).astype(int)
                ]
            self.frames["frames.features"][frame] = pack(self.tracker.slam.features).cpu().numpy()

    def _save(self) -> None:
        own = {"identity": json.dumps(self.identity), "seconds": self.seconds, "threads": self.threads}
        write_arrays(self.folder / CHECKPOINT, "checkpoint", self.tracker.state_dict() | self.frames | own)

    def _restore(self) -> None:
        state = read_arrays(self.folder / CHECKPOINT, "checkpoint")
        identity = json.loads(str(state["identity"]))
        stopped = identity | stored_settings(identity, state.version)
        has_moved = stopped["device"] != self.identity["device"]
        may_differ = ("device", "backend") if has_moved else ()
        for name, value in stopped.items():
            if name not in may_differ and self.identity.get(name) != value:
                was = "" if name.startswith("the ") else f" (it was {value})"
                raise ValueError(f"{state.path}: {name} differs from the stopped run's{was}; repeat its command")
        self.tracker.load_state_dict(state)
        self.frames = {name: state[name] for name in self.frames}
        self.seconds, self.threads = float(state["seconds"]), int(state["threads"])


def _digest(*arrays: Any) -> str:
    return hashlib.sha256(b"".join(np.asarray(array).tobytes() for array in arrays if array is not None)).hexdigest()


def _fingerprint(tracker: Tracker) -> str:
    """Of what the estimator sees, with a few steps standing for z.

    An absent field adds nothing, so stored checkpoints still match when a field joins the list.
    """
    recording = tracker.recording
    samples = [recording.z[k] for k in np.linspace(0, len(recording.times) - 1, 8).astype(int)]
    radio = "frequencies", "carrier_frequency", "antenna_positions", "spectrum"
    others = "station_positions", "times", "orientations", "initial_position", "initial_velocity", "odometry"
    hardware = "antenna_patterns", "station_antenna_positions", "delay_offsets"
    return _digest(*samples, *(getattr(recording, name) for name in (*radio, *others, *hardware)))


def _empty_frames(tracker: Tracker) -> dict[str, np.ndarray]:
    total = len(tracker.track.times)
    steps = np.linspace(0, total - 1, min(total, MOST_FRAMES)).astype(int)
    return {
        "frames.steps": steps,
        "frames.particles": np.full((len(steps), FRAME_PARTICLES, 2), np.nan),
        "frames.features": np.zeros((len(steps), *pack(tracker.slam.features).shape)),
    }


@contextlib.contextmanager
def _deferred_signals() -> Iterator[list[int]]:
    """Collects SIGINT and SIGTERM, so that a step is never cut in half. A second one acts at once."""
    caught: list[int] = []

    def catch(number: int, _: object) -> None:
        if caught:
            raise KeyboardInterrupt
        caught.append(number)

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, catch) for number in numbers}
    try:
        yield caught
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
