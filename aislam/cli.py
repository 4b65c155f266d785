"""The `aislam` command: parsing and printing."""

import os
from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from .commands.arguments import build_parser, group
from .commands.checkup import print_verdicts, write_report
from .commands.config import make_layout, make_settings, read_config
from .commands.console import console, noting_warnings, say
from .commands.inspection import describe, sizes
from .commands.job import Job, resumed_settings
from .commands.outputs import losses, picture_path, redraw
from .data import Layout, Recording, load_recording
from .data.claims import fresh_file, fresh_simulation, locked, unchanged
from .data.loader import read_recording
from .distributed import join_ranks, launched_rank, ranks
from .evaluation.cases import SENSOR_NOISES, names_of
from .evaluation.experiment import simulated_with_faults
from .evaluation.report import Comparison
from .evaluation.study import compare
from .intake import usable_device
from .mapping import learn_map
from .ops.threads import one_thread
from .settings import Settings
from .signs.causes import likely_cause
from .signs.survey import survey
from .simulation.deployments import clock_of
from .tracking import Tracker, signs_and_cause

SAMPLE = Path(__file__).parent / "data" / "sample.npz"
SHARED_BY_RANKS = ("experiment", "learn")


def main(argv: Sequence[str] | None = None) -> int:
    """Returns the exit status: 0, 1 for an error, 130 for an interruption."""
    with console():
        arguments = build_parser().parse_args(argv)
        if arguments.command not in SHARED_BY_RANKS and (rank := launched_rank()):
            say(f"rank {rank} leaves `{arguments.command}` to rank 0; to give it a command of its own, unset RANK")
            return 0
        try:
            return COMMANDS[arguments.command](arguments) or 0
        except (ValueError, OSError, RuntimeError, MemoryError) as error:
            say(f"error: {_worded(error)}")
            return 1
        except KeyboardInterrupt as stop:
            say(str(stop) or "stopped")
            return 130


def _worded(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}"
    return str(error) or "out of memory"


def _given(*paths: Path | None) -> list[Path]:
    return [path for path in paths if path is not None]


def _configured(arguments: Namespace) -> tuple[dict[str, Any], Layout]:
    settings, layout = read_config(arguments.config)
    return settings | group(arguments, "settings"), make_layout(layout, group(arguments, "input"))


def _loaded(path: Path, layout: Layout, settings: Settings) -> Recording:
    """A space that the user names gets the file's heights as they are, with none assumed."""
    return (load_recording if settings.space in ("auto", "planar") else read_recording)(path, layout)


def _centimetres(metres: float | None) -> str:
    return "-" if metres is None else f"{100 * metres:.1f} cm"


@one_thread()
def _run(a: Namespace) -> None:
    changes, layout = _configured(a)
    path = getattr(a, "recording", SAMPLE)
    settings = make_settings(changes, resumed_settings(a.out, a.overwrite) if a.resume else None)
    usable_device(settings.device)
    with unchanged(_given(path, a.load_map)):
        said: list[str] = []
        with noting_warnings(said):
            recording = _loaded(path, layout, settings)
            try:
                tracker = Tracker(recording, settings, a.supervised_steps, a.load_map)
            except ValueError as error:
                raise ValueError(f"{path}: {error}") from error
        files = _given(path, a.load_map, a.config)
        with locked(a.out):
            job = Job(
                tracker, a.out, animate=a.animate, resume=a.resume, overwrite=a.overwrite, layout=layout, files=files
            )
            if job.finished:
                print(f"{a.out} is already finished")
            else:
                _track_and_warn(job, a, path, said)


def _track_and_warn(job: Job, a: Namespace, path: Path, said: list[str]) -> None:
    """Gives the signs of a misread file before the run, and their likely cause after it."""
    signs, cause = signs_and_cause(job.tracker.recording, job.tracker.slam.settings)
    for sign in signs:
        say(f"warning: {path}: {sign}")
    last = [] if cause is None else [cause]
    try:
        _track(job, a, path, {"recording": str(path), "warnings": said + signs + last})
    finally:  # a run that fails or is stopped needs the cause most
        for warning in last:
            say(f"warning: {path}: {warning}")


def _track(job: Job, a: Namespace, path: Path, facts: dict[str, Any]) -> None:
    """Runs the job, and says how it went."""
    tracker = job.tracker
    summary = job.run(a.checkpoint_seconds, facts, partial(tqdm, unit="step", leave=False, disable=None))
    print(f"Tracked {summary['steps']} steps, {summary['duration']:.1f} s of signal, in {summary['seconds']:.1f} s.")
    if abs(bias := np.degrees(tracker.track.compass_biases[-1])) > 1:
        print(f"The compass seems to read {bias:+.1f}° off, which was allowed for.")
    if scores := summary["scores"]:
        rmse, worst, blocked = (_centimetres(scores[key]) for key in ("rmse", "worst", "rmse_blocked"))
        print(f"After the first ten steps: RMSE {rmse}, worst {worst}, RMSE while blocked {blocked}.")
        if scores.get("rmse_clock") is not None:
            print(f"The clock offsets have an RMSE of {1e9 * scores['rmse_clock']:.2f} ns.")
    print(f"Results are in {a.out}; see {a.out / 'figure.png'}")
    if np.isnan(tracker.track.positions).all():
        raise ValueError(f"{path}: no snapshot fixed the position; give it with --value initial_position=[X,Y]")
    for warning in losses(tracker.track):
        say(f"warning: {warning}")


@one_thread()
def _inspect(a: Namespace) -> None:
    from .evaluation.plots import draw_profile

    changes, layout = _configured(a)
    settings = make_settings(changes)
    recording = _loaded(a.recording, layout, settings)
    picture = picture_path(a.out or Path(f"{a.recording.stem}-profile.png"))
    fresh_file(picture, a.overwrite or not a.out, "delay profile", _given(a.recording, a.config))
    seen = survey(recording, 400, settings.space, settings.clock)
    print(f"{a.recording}: {sizes(recording)}")
    for label, text in describe(recording, seen, settings):
        print(f"{label:<19}{text}")
    draw_profile(recording.times[seen.steps], seen.lengths, seen.profiles, picture)
    print(f"delay profile      {picture}")
    cause = likely_cause(recording, settings)
    for sign in filter(None, [*seen.warnings_beside(cause), cause]):
        say(f"warning: {a.recording}: {sign}")


@one_thread()
def _simulate(a: Namespace) -> None:
    fresh_simulation(a.out, a.overwrite)
    recording, faults = simulated_with_faults(a.scenario, a.seed, a.steps, group(a, "conditions"))
    recording.save(fresh_simulation(a.out, a.overwrite), a.overwrite)  # a user may have added a file meanwhile
    print(f"Wrote {len(recording.times)} steps to {a.out}")
    for fault in faults:
        print(f"Fault: {fault}")
    if (clock := clock_of(a.scenario)) != "synchronised":
        print(f"Its clock is free, so run it with --clock {clock}")


def _learn(a: Namespace) -> None:
    changes, layout = _configured(a)
    settings = make_settings(changes)
    fresh_file(a.out, a.overwrite, "map", _given(*a.recordings, a.config))
    with unchanged(a.recordings):
        recordings = [_loaded(path, layout, settings) for path in a.recordings]
        join_ranks(settings.device)
        learn_map(recordings, a.out, settings, overwrite=a.overwrite)
        if ranks()[0] == 0:
            print(f"Wrote the map of {len(recordings)} recordings to {a.out}")


def _experiment(a: Namespace) -> None:
    with unchanged(a.recordings):
        study = _compared(a)
        if ranks()[0] == 0:
            print(study)


def _compared(a: Namespace) -> Comparison:
    changes, layout = _configured(a)
    conditions = group(a, "conditions")
    source = a.scenario or "corner"
    if a.recordings:
        if a.scenario:
            raise ValueError("give recordings or --scenario, and not both")
        reading = Settings(space=changes.get("space", "auto"))
        # A locale that is not UTF-8 leaves a name's other bytes undecoded.
        names = [os.fsencode(name).decode(errors="backslashreplace") for name in names_of(a.recordings)]
        source = dict(zip(names, (_loaded(own, layout, reading) for own in a.recordings), strict=True))
        changes |= {name: conditions.pop(name) for name in SENSOR_NOISES if name in conditions}
    elif group(a, "input"):
        raise ValueError("the input flags say how to read recordings, and none is given")
    sweep = dict(a.sweep)
    if len(sweep) < len(a.sweep):
        raise ValueError("--sweep names one thing twice; list all of its values in one")

    return compare(
        a.methods,
        source,
        a.out,
        runs=a.runs,
        seed=a.seed,
        steps=a.steps,
        settings=changes,
        conditions=conditions,
        sweep=sweep,
        overwrite=a.overwrite,
    )


def _plot(a: Namespace) -> None:
    print(f"Drew {redraw(a.folder, a.out, a.overwrite)}")


def _check(a: Namespace) -> int:
    if a.overwrite and not a.report:
        raise ValueError("--overwrite goes with --report FILE")
    holds = write_report(a.report, a.overwrite) if a.report else print_verdicts()
    return 0 if holds else 1


COMMANDS = {
    "demo": _run,
    "run": _run,
    "inspect": _inspect,
    "simulate": _simulate,
    "learn": _learn,
    "experiment": _experiment,
    "plot": _plot,
    "check": _check,
}
