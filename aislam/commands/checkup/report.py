"""Runs every part, and writes one Markdown file."""

import datetime
import re
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

from ...data.claims import fresh_file
from ...data.drafts import write_text
from ...data.marks import REPORT_TITLE
from ...evaluation.tables import head, row
from .machine import facts
from .parts import Part, plan_parts
from .steps import Outcome, Step, run_step

MOST_LINES = 400  # of a step's output, half from its start and half from its end
Outcomes = Mapping[Step, Outcome]


def write_report(path: Path, overwrite: bool) -> bool:
    """Returns whether no step failed. The file is written after each step, so a stopped command leaves what it had."""
    fresh_file(path, overwrite, "report")
    started = datetime.datetime.now().astimezone()
    machine = {"Date": started.strftime("%Y-%m-%d %H:%M %z")} | facts()
    outcomes: dict[Step, Outcome] = {}
    with tempfile.TemporaryDirectory() as scratch:
        parts = plan_parts(Path(scratch))
        _save(path, _lines(machine, parts, outcomes))
        for part in parts:
            for step in part.steps:
                print(f"{part.title}, {step.name}: ", end="", flush=True)
                if step.absent is None:
                    outcomes[step] = run_step(step)
                    _save(path, _lines(machine, parts, outcomes))
                print(_result(step, outcomes), flush=True)
    print(f"{_tally(parts, outcomes)} The report is {path}")
    return not any(outcome.failure for outcome in outcomes.values())


def _save(path: Path, lines: list[str]) -> None:
    write_text(path, "\n".join(lines) + "\n")


def _lines(machine: Mapping[str, str], parts: Sequence[Part], outcomes: Outcomes) -> list[str]:
    lines = [REPORT_TITLE, "", *head("Machine", "")]
    lines += [row([name, _on_one_line(text)]) for name, text in machine.items()]

    lines += ["", f"**{_tally(parts, outcomes)}**", "", *head("Part", "Step", "Result", "Seconds")]
    for part in parts:
        for step in part.steps:
            seconds = f"{outcomes[step].seconds:.0f}" if step in outcomes else ""
            lines.append(row([part.title, step.name, _result(step, outcomes), seconds]))

    for part in parts:
        finished = [step for step in part.steps if step in outcomes]
        if finished:
            lines += ["", f"## {part.title}", "", part.explanation]
        for step in finished:
            lines += ["", f"### {step.name}: {_result(step, outcomes)}", "", *_quoted(outcomes[step].output)]
    return lines


def _result(step: Step, outcomes: Outcomes) -> str:
    if step.absent:
        return f"absent: {_on_one_line(step.absent)}"
    if step not in outcomes:
        return "not run"
    failure = outcomes[step].failure
    return f"FAILED: {failure}" if failure else "ok"


def _tally(parts: Sequence[Part], outcomes: Outcomes) -> str:
    steps = [step for part in parts for step in part.steps]
    failed = sum(outcome.failure is not None for outcome in outcomes.values())
    absent = sum(step.absent is not None for step in steps)
    waiting = len(steps) - len(outcomes) - absent
    unfinished = f", {waiting} not run" if waiting else ""
    return f"{len(outcomes) - failed} ok, {failed} failed, {absent} absent{unfinished}."


def _on_one_line(text: str) -> str:
    return " ".join(text.split())


def _quoted(output: str) -> list[str]:
    """A code block, whose fence is longer than any in the output."""
    lines = [line.rstrip() for line in output.strip("\n").splitlines()]
    if len(lines) > MOST_LINES:
        half = MOST_LINES // 2
        lines = [*lines[:half], f"[{len(lines) - MOST_LINES} lines left out]", *lines[-half:]]
    fence = max(["``", *re.findall("`+", output)], key=len) + "`"
    return [f"{fence}text", *lines, fence]
