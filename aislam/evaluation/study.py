"""Studies that compare methods, keep their finished trials, and share the rest among ranks."""

import contextlib
import sys
import tempfile
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ..data.claims import check_replaceable, locked
from ..data.drafts import Drafts, remove_drafts, writable_folder, write_text
from ..data.marks import kind_of
from ..data.storage import Pathlike, write_arrays, write_json
from ..distributed import alone, barrier, entered_by_rank_0, join_ranks, ranks, take_device
from ..ops.threads import one_thread
from ..scalars import python_scalar
from ..settings import Settings
from .cases import Source, cases_of, check_trials
from .fingerprints import plain
from .methods import Method, Methods, changes_of, methods_of
from .names import unknown
from .plan import Plan, Task, check_limits
from .report import Comparison, Done, comparison, points_in
from .sweeps import check_scenario_values, points_of
from .trial_files import read_trial
from .trials import method_fields, scene_fields

REPORTS = {"summary.json": "study summary", "table.md": "study table", "study.png": "study figure"}  # and their kinds


def compare(
    methods: Methods,
    source: Source = "corner",
    folder: Pathlike | None = None,
    *,
    runs: int | None = None,
    seed: int = 0,
    steps: int | None = None,
    settings: Settings | Mapping[str, Any] | None = None,
    conditions: Mapping[str, Any] | None = None,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    bound: bool = True,
    overwrite: bool | Collection[str] = False,
) -> Comparison:
    """Runs every method on the same recordings, at every point of a sweep, and scores its track and its map.

    Each trial is saved as it ends, and a later call runs only those that are missing. Under torchrun every rank makes
    the same call, runs a share, and gets the whole result, which is that of one process. See docs/studies.md.

    Args:
        methods: built-in names, or a dict from your own names to any of these:
            a built-in name: "learned", "los-only", "genie", or a preset;
            `Settings`, or a dict of changes to them, which may name a "preset";
            a callable `(recording, settings)`, which gets the recording without its truth. It returns what `run` does,
            a `Track`, or positions [K, 2] or [K, 3] in metres; the last two may come in a pair with `Features`.
        source: a scenario's name, a `Scenario`, a function of the seed that returns a `Scenario` or a `Recording`, or
            recordings with `true_positions`: objects or paths, one alone, in a list, or in a dict by name.
        folder: for the trials, `summary.json`, `table.md` and `study.png`. With None, nothing is kept.
        runs: how many seeds. The default is 50, or 1 for each recording.
        seed: of the first run. A run's seed is that of its simulation and of its method.
        steps: use only so many first steps.
        settings: changes for all methods. A method's own win over them, and the sweep's over both.
        conditions: changes to the `Scenario`, and "fault" for `disturbed`.
        sweep: the values to try of each setting or scenario value, as a list, or as a dict from labels to values.
            Several names make a grid.
        bound: whether to compute `position_bound`, where the truth allows it.
        overwrite: replace the stored trials of all methods, or of those named.

    Raises:
        ValueError: before any work, for an unknown name, a size past a limit, or a stored trial of another input.
        OSError: before any work, if the folder is in use, or a file that no study wrote is in the way.
    """
    chosen = methods_of(methods)
    cases = cases_of(source, runs, seed, steps)
    simulated = all(case.simulated for case in cases)
    common = changes_of(settings or {})
    conditions = dict(conditions or {})
    check_scenario_values(conditions, simulated)
    points = points_of(sweep or {}, simulated)
    check_trials(methods=len(chosen), runs=len(cases), points=len(points))
    overwrite = python_scalar(overwrite)
    renewed = _renewed(chosen, overwrite)

    with _kept_or_temporary(folder) as root:
        plan = Plan(root / "runs", chosen, cases, points, common, conditions, renewed)
        tasks = plan.tasks()
        check_limits(filter(plan.is_due, tasks))
        devices = [task.settings.device for task in tasks]
        for device in set(devices):
            take_device(device)
        join_ranks(devices[0])
        if ranks()[1] > 1 and folder is None:
            raise ValueError("several ranks need a folder that all of them see")
        with entered_by_rank_0(locked(root)):
            return _completed(plan, bound, is_kept=folder is not None)


def _completed(plan: Plan, bound: bool, is_kept: bool) -> Comparison:
    """Runs this rank's share of the missing trials, and reports on all. The study's folder is locked by now."""
    rank, size = ranks()
    root = plan.folder.parent
    tasks = plan.tasks()  # with what any study that had the lock before has left
    _check_replaceable(root)
    missing = plan.missing(tasks)
    writable_folder(plan.folder)
    if rank == 0:
        plan.warn_of_inheritance(tasks)
        for path in [*(root / name for name in REPORTS), *(task.path for task in missing)]:
            remove_drafts(path)
    barrier()  # every rank has seen the same files
    _conduct(missing[rank * len(missing) // size : (rank + 1) * len(missing) // size], bound, quiet=rank > 0)
    barrier()

    done = [(task, read_trial(task.path)) for task in tasks]
    result = comparison(_what_was_asked(plan, tasks), done)
    if rank == 0:
        _warn_of_refusals(done)
        if is_kept:
            _save(result, done, root)
    barrier()
    return result


def _conduct(tasks: Sequence[Task], bound: bool, quiet: bool) -> None:
    """Runs and saves each trial. Neighbours of one case and point share their recording and its bound."""
    scene = None
    with alone(), one_thread():
        for task in tqdm(tasks, unit="trial", leave=False, disable=True if quiet or sys.stderr is None else None):
            if scene != (task.case, task.point):
                scene = task.case, task.point
                recording, faults = task.case.made(task.conditions)
                shared = scene_fields(task, recording, faults, bound)
            writable_folder(task.path.parent)
            write_arrays(task.path, "trial", shared | method_fields(task, recording))


def _renewed(methods: Sequence[Method], overwrite: bool | Collection[str]) -> set[str]:
    names = [method.name for method in methods]
    if isinstance(overwrite, bool):
        return set(names if overwrite else ())
    renewed = {overwrite} if isinstance(overwrite, str) else set(overwrite)
    for name in renewed.difference(names):
        raise ValueError(f"cannot overwrite the {unknown('method', name, names)}")
    return renewed


@contextlib.contextmanager
def _kept_or_temporary(folder: Pathlike | None) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() if folder is None else contextlib.nullcontext(folder) as root:
        yield Path(root)


def _check_replaceable(folder: Path) -> None:
    """A study replaces its own reports, and nothing else. Nor does it take the folder of a run that was stopped."""
    for name, kind in REPORTS.items():
        check_replaceable(folder / name, kind)
    if (checkpoint := folder / "checkpoint.npz").is_file() and kind_of(checkpoint) == "checkpoint":
        raise FileExistsError(f"{checkpoint} is of a run that needs this folder to go on; write elsewhere")


def _what_was_asked(plan: Plan, tasks: Sequence[Task]) -> dict[str, Any]:
    """`settings` are each method's in its first trial, with all that it inherited."""
    first = tasks[0]
    recordings = list(dict.fromkeys(case.recording for case in plan.cases if case.recording is not None))
    identities = {case.identity for case in plan.cases}
    return {
        "scenario": first.case.identity if len(identities) == 1 and not recordings else None,
        "recordings": recordings,
        "runs": len({case.seed for case in plan.cases}),
        "seed": first.case.seed,
        "steps": first.case.steps,
        "methods": [method.name for method in plan.methods],
        "conditions": {name: plain(value) for name, value in plan.conditions.items()},
        "changes": dict(plan.common),
        "settings": {task.method.name: vars(task.settings) for task in tasks[: len(plan.methods)]},
        "sweep": list(first.point.values),
    }


def _warn_of_refusals(done: Sequence[Done]) -> None:
    for task, trial in done:
        if message := str(trial["refusal"]):
            place = f" ({task.path.parent.name})" if task.point.values or task.case.recording else ""
            warnings.warn(
                f"{task.method.name}{place} refused the run of seed {task.case.seed}: {message}", stacklevel=3
            )


def _save(result: Comparison, done: Sequence[Done], folder: Path) -> None:
    from .study_figure import draw_comparison

    _check_replaceable(folder)  # a user may have added a file meanwhile
    with Drafts() as drafts:
        with drafts.of(folder / "table.md") as draft:
            write_text(draft, f"{result}\n")
        with drafts.of(folder / "study.png") as draft:
            draw_comparison(done, points_in(result.summary), draft)
        with drafts.of(folder / "summary.json") as draft:
            write_json(draft, "summary", result.summary)
        drafts.commit()
