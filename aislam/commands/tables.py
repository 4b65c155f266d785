"""A study's summary as Markdown tables."""

from collections.abc import Mapping, Sequence
from typing import Any

ACCURACY = ("RMSE", "Blocked", "Smoothed", "Worst", "In the 95% ellipse", "Runs under 35 / 50 / 75 cm")
TRUST = ("Lost", "Silently wrong", "Runs with at most 10 such steps", "Runs that end right")


def study_tables(summary: Mapping[str, Any]) -> list[str]:
    """The lines of a table of the methods and the bound, and of one by fault if there were any."""
    lines = _head("Method", *ACCURACY, *TRUST)
    for method, figures in summary["results"].items():
        lines.append(_row([method, *_accuracy(figures), *_trust(figures)]))
    limits = [_centimetres(limit) for limit in summary["bound"].values()]
    blanks = " |" * (len(ACCURACY) + len(TRUST) - len(limits))
    lines.append(_row(["bound", *limits]) + blanks)

    if any(summary["by_fault"].values()):
        lines += ["", *_head("Method", "Fault", "RMSE", *TRUST)]
    for method, faults in summary["by_fault"].items():
        for name, figures in faults.items():
            lines.append(_row([method, name, _centimetres(figures["rmse"]), *_trust(figures)]))
    return lines


def _accuracy(figures: Mapping[str, Any]) -> list[str]:
    errors = [_centimetres(figures[key]) for key in ("rmse", "rmse_blocked", "rmse_smoothed", "worst")]
    counts = " / ".join(str(figures[f"under_{cm}_cm"]) for cm in (35, 50, 75))
    return [*errors, _percent(figures["coverage"], digits=0), f"{counts} of {figures['runs']}"]


def _trust(figures: Mapping[str, Any]) -> list[str]:
    shares = [_percent(figures[key], digits=1) for key in ("lost", "silently_wrong")]
    counts = [f"{figures[key]} of {figures['judged']}" for key in ("honest_runs", "ends_right")]
    return shares + counts


def _head(*titles: str) -> list[str]:
    return [_row(titles), "|---" * len(titles) + "|"]


def _row(cells: Sequence[str]) -> str:
    return f"| {' | '.join(cells)} |"


def _centimetres(metres: float | None) -> str:
    return "-" if metres is None else f"{100 * metres:.1f} cm"


def _percent(share: float | None, digits: int) -> str:
    return "-" if share is None else f"{share:.{digits}%}"
