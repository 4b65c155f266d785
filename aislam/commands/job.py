"""A run that lives in a folder, and survives being stopped."""

import contextlib
import dataclasses
import json
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ..data import Layout
from ..data.drafts import Drafts, Pathlike, remove_drafts
from ..data.storage import Stored, interpreting, read_arrays, read_json, write_arrays, write_json
from ..formats import stored_settings
from ..model.features import pack
from ..ops.threads import one_thread, spare_threads
from ..settings import Settings
from ..tracking import Tracker
from .console import noting_warnings
from .folder import CHECKPOINT, LISTED, NAMES, RESULT, SUMMARY, holds, own_files
from .identity import Inputs, Mismatch, check_before_version_4, check_choices, file_checksum, input_before_version_6
from .outputs import draft_outputs, losses, summary_of

MOST_FRAMES, FRAME_PARTICLES = 150, 300


def resumed_settings(folder: Path, overwrite: bool) -> dict[str, Any]:
    """The settings of the folder's stopped run, or of its finished one if that is to stay. Else there are none."""
    try:
        if (folder / CHECKPOINT).is_file():
            stored = read_arrays(folder / CHECKPOINT, "checkpoint")
        elif holds(folder, SUMMARY) and not overwrite:
            stored = read_json(folder / SUMMARY, "summary")
        else:
            return {}
        return stored_settings(_choices_of(stored), stored.version)
    except ValueError as error:
        raise ValueError(f"{error}. To start anew, use --overwrite in place of --resume") from error


def _choices_of(stored: Stored) -> dict[str, Any]:
    """The settings of a checkpoint's or a summary's run, and the rest of what its command chose."""
    with interpreting(stored.path):
        if Path(stored.path).name == CHECKPOINT:
            choices = json.loads(str(stored["identity"]))
        else:
            choices = stored["settings"] | {"supervised_steps": stored["supervised_steps"]}
        settings = stored_settings(choices, stored.version)
        if "device" not in settings:
            raise ValueError("its settings are incomplete")
        Settings(**settings)  # which checks them
    return choices | settings


class Job:
    """Checks the folder when it is made; `run` does the work. The caller holds the folder's lock throughout.

    Args:
        layout: by which the recording was read.
        files: that the command reads, and that must stay as they are.

    Attributes:
        finished: whether the folder holds the result of this very run already.
        warnings: that have arisen in its steps, also before it was stopped.
    """

    def __init__(
        self,
        tracker: Tracker,
        folder: Path,
        *,
        animate: bool,
        resume: bool,
        overwrite: bool,
        layout: Layout | None = None,
        files: Sequence[Pathlike] = (),
    ) -> None:
        self.tracker = tracker
        self.folder = folder
        self.layout = layout or Layout()
        self.files = files
        self.seconds = 0.0
        self.warnings: list[str] = []
        self.threads = spare_threads()
        self.frames = _empty_frames(tracker) if animate else {}
        self.inputs = Inputs(tracker)
        self.choices = vars(tracker.slam.settings) | {"supervised_steps": tracker.feed.supervised_steps}
        self.choices |= {"animate": animate}
        unwanted = {"animation.gif": not animate, "truth.tum": tracker.recording.true_positions is None}
        self.wanted = [name for name in NAMES if not unwanted.get(name)]

        self.finished = resume and not overwrite and holds(folder, SUMMARY) and not (folder / CHECKPOINT).exists()
        if self.finished:
            self._check_finished(read_json(folder / SUMMARY, "summary"))
            return
        present = own_files(folder, self.wanted, files)
        self.own_checksums = [file_checksum(folder / name) for name in present if name in LISTED]
        if resume and CHECKPOINT in present:
            self._restore(read_arrays(folder / CHECKPOINT, "checkpoint"))
        elif present and not overwrite:
            ways = "--resume to go on with it, or --overwrite" if CHECKPOINT in present else "--overwrite"
            raise FileExistsError(f"{folder} already holds {present[0]}; use {ways} to replace it")

    def run(self, checkpoint_seconds: float, facts: dict[str, Any], progress: Callable[..., Any]) -> dict[str, Any]:
        """Tracks to the end, writes the results, and returns the summary. Ctrl-C checkpoints before it ends the run."""
        tracker = self.tracker
        total = len(tracker.track.times)
        for name in NAMES:
            remove_drafts(self.folder / name)
        self._save()
        saved = time.monotonic()
        with _deferred_signals() as stop:
            with one_thread(self.threads), noting_warnings(self.warnings):  # the same bits need the same sums
                for step in progress(range(tracker.done, total), initial=tracker.done, total=total):
                    self._advance(step)
                    if stop or time.monotonic() - saved >= checkpoint_seconds:
                        self._save()
                        saved = time.monotonic()
                    if stop:
                        raise KeyboardInterrupt(f"stopped after step {tracker.done} of {total}; go on with --resume")
            with self._saved_on_error():
                return self._finish(facts)

    def _advance(self, step: int) -> None:
        start = time.monotonic()
        with self._saved_on_error():
            self.inputs.take(step + 1)
        self.tracker.advance()
        self._film(step)
        self.seconds += time.monotonic() - start

    @contextlib.contextmanager
    def _saved_on_error(self) -> Iterator[None]:
        """For reading and writing between steps. If that fails, the steps so far are kept, as far as can be."""
        try:
            yield
        except Exception:
            with contextlib.suppress(OSError):
                self._save()
            raise

    def _finish(self, facts: dict[str, Any]) -> dict[str, Any]:
        """An earlier result stays whole until every file of the new one is on the disk."""
        folder = self.folder
        with Drafts() as drafts:
            draft_outputs(drafts, folder, self.tracker, self.frames)
            checksums = {path.name: file_checksum(draft) for path, draft in drafts.written.items()}
            summary = summary_of(self.tracker, self._facts(facts))
            summary["inputs"] = self.inputs.checksums()
            summary["files"] = {name: checksums[name] for name in (*LISTED, RESULT) if name in checksums}
            with drafts.of(folder / SUMMARY) as draft:
                write_json(draft, "summary", summary)

            present = own_files(folder, self.wanted, self.files)  # a user may have added one meanwhile
            self.own_checksums += checksums.values()
            self._save()  # so that both results' files are known, should the process be killed among the renames
            for name in set(present).difference(self.wanted):
                (folder / name).unlink()
            drafts.commit()
        (folder / CHECKPOINT).unlink()
        return summary

    def _facts(self, given: dict[str, Any]) -> dict[str, Any]:
        tracker = self.tracker
        said = [*self.warnings, *losses(tracker.track), *given.get("warnings", ())]
        return given | {
            "input": dataclasses.asdict(self.layout),
            "warnings": list(dict.fromkeys(said)),
            "load_map": tracker.map_file and str(tracker.map_file),
            "aislam": version("aislam"),
            "settings": vars(tracker.slam.settings),
            "seconds": self.seconds,
            "supervised_steps": tracker.feed.supervised_steps,
        }

    def _film(self, step: int) -> None:
        for frame in np.flatnonzero(self.frames.get("frames.steps", np.empty(0)) == step):
            if len(cloud := self.tracker.slam.particles):
                self.frames["frames.particles"][frame] = cloud[
                    np.linspace(0, len(cloud) - 1, FRAME_PARTICLES).astype(int)
                ]
            self.frames["frames.features"][frame] = pack(self.tracker.slam.features).cpu().numpy()

    def _save(self) -> None:
        texts = {
            "identity": self.choices,
            "inputs": self.inputs.checksums(),
            "warnings": self.warnings,
            "files": self.own_checksums,
        }
        own = {name: json.dumps(content) for name, content in texts.items()}
        numbers = {"seconds": self.seconds, "threads": self.threads}
        write_arrays(self.folder / CHECKPOINT, "checkpoint", self.tracker.state_dict() | self.frames | own | numbers)

    def _restore(self, state: Stored) -> None:
        if state.version < 6:
            check_choices(state, _choices_of(state), self.choices | input_before_version_6(self.tracker))
        else:
            check_choices(state, _choices_of(state), self.choices)
            with interpreting(state.path):
                checksums = dict(json.loads(str(state["inputs"])))
                done = int(state["done"])
            self.inputs.check(state, checksums, done, scored=False)
        with interpreting(state.path):
            self.tracker.load_state_dict(state)
            self.frames = {name: state[name].reshape(blank.shape) for name, blank in self.frames.items()}
            self.seconds = float(state["seconds"])
            self.threads = int(state["threads"])
            self.warnings = list(json.loads(str(state.get("warnings", "[]"))))
        self.inputs.take(self.tracker.done)

    def _check_finished(self, summary: Stored) -> None:
        """Raises unless the summary is of this run. Warns of what cannot be told, and of files that are not whole."""
        folder = self.folder
        check_choices(summary, _choices_of(summary), self.choices)
        if self.frames and not (folder / "animation.gif").exists():
            raise Mismatch(summary, "animate", " (it has no animation)")
        if summary.version < 4:
            result = read_arrays(folder / RESULT, "result") if (folder / RESULT).is_file() else {}
            with interpreting(summary.path):
                check_before_version_4(summary, result, self.tracker, self.layout)
            warnings.warn(f"{summary.path} is too old to tell whether the snapshots are the same", stacklevel=2)
            return
        with interpreting(summary.path):
            inputs = dict(summary["inputs"])
            files = dict(summary["files"])
        self.inputs.check(summary, inputs, len(self.tracker.track.times), scored=True)
        for name, checksum in files.items():
            if not (folder / name).is_file() or file_checksum(folder / name) != checksum:
                warnings.warn(f"{folder / name} is missing, or no longer as the run wrote it", stacklevel=2)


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
    """Collects SIGINT, SIGTERM and SIGHUP, so that a step is never cut in half. A second one acts at once."""
    caught: list[int] = []

    def catch(number: int, _: object) -> None:
        if caught:
            raise KeyboardInterrupt
        caught.append(number)

    numbers = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) is signal.SIG_DFL:  # nohup ignores it
        numbers.append(signal.SIGHUP)
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    before = {number: signal.signal(number, catch) for number in numbers}
    try:
        yield caught
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
