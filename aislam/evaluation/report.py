"""A study's results, for Python and for `summary.json`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .plan import Task
from .tables import study_tables
from .tally import bound_figures, by_fault, figures
from .trials import Trial

Done = tuple[Task, Trial]


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` found. It prints as Markdown tables. docs/studies.md defines the figures, which are in metres.

    Attributes:
        rows: a dict for each method at each point of the sweep: `method`, the swept values, and the figures.
        trials: the same for each single run, with its `seed`, any `recording`, and the `seconds` that the method took.
        summary: what `summary.json` holds.
    """

    rows: list[dict[str, Any]]
    trials: list[dict[str, Any]]
    summary: dict[str, Any]

    def __repr__(self) -> str:
        return "\n".join(study_tables(points_in(self.summary)))


def points_in(summary: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """The `values`, `results`, `bound`, `by_fault` and `by_recording` of each point. With no sweep there is one."""
    return summary.get("points") or [{"values": {}, **summary}]


def comparison(study: Mapping[str, Any], done: Sequence[Done]) -> Comparison:
    """The results of all of a study's tasks, where `study` says what was asked for."""
    points = [_of_point(own) for own in grouped(done, "point").values()]
    rows = [
        {"method": method, **point["values"], **own} for point in points for method, own in point["results"].items()
    ]
    trials = [_place(task) | figures([trial]) | {"seconds": _seconds(trial)} for task, trial in done]
    refusals = [_place(task) | {"message": str(trial["refusal"])} for task, trial in done if str(trial["refusal"])]
    versions = sorted({str(trial["aislam"]) for _, trial in done})
    found = {"points": points} if study["sweep"] else {key: own for key, own in points[0].items() if key != "values"}
    return Comparison(rows, trials, {"study": study, **found, "refusals": refusals, "versions": versions})


def grouped(done: Sequence[Done], part: str) -> dict[Any, list[Done]]:
    """By each task's "point", "case" or "method", in the order in which those first come."""
    groups: dict[Any, list[Done]] = {}
    for task, trial in done:
        groups.setdefault(getattr(task, part), []).append((task, trial))
    return groups


def trials_of(done: Sequence[Done]) -> list[Trial]:
    """The trials without their tasks."""
    return [trial for _, trial in done]


def one_for_each_case(done: Sequence[Done]) -> list[Trial]:
    """For what the methods share: of each case, a trial that has the bound if any has."""
    return [max(trials_of(own), key=lambda trial: trial["bound"].size) for own in grouped(done, "case").values()]


def _of_point(done: Sequence[Done]) -> dict[str, Any]:
    of_method = {method.name: own for method, own in grouped(done, "method").items()}
    first_task, _ = done[0]
    return {
        "values": dict(first_task.point.values),
        "results": {name: figures(trials_of(own)) for name, own in of_method.items()},
        "bound": bound_figures(one_for_each_case(done)),
        "by_fault": {name: by_fault(trials_of(own)) for name, own in of_method.items()},
        "by_recording": {name: _by_recording(own) for name, own in of_method.items()},
    }


def _by_recording(done: Sequence[Done]) -> dict[str, dict[str, Any]]:
    groups: dict[str, list[Trial]] = {}
    for task, trial in done:
        if task.case.recording is not None:
            groups.setdefault(task.case.recording, []).append(trial)
    return {name: figures(own) for name, own in groups.items()}


def _place(task: Task) -> dict[str, Any]:
    """Which trial of the study this is."""
    recording = {} if task.case.recording is None else {"recording": task.case.recording}
    return {"method": task.method.name, **task.point.values, **recording, "seed": task.case.seed}


def _seconds(trial: Trial) -> float | None:
    return None if np.isnan(trial["seconds"]) else float(trial["seconds"])
