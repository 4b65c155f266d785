"""A study's summary as Markdown tables."""

from collections.abc import Mapping, Sequence
from typing import Any

from .sweeps import shown

ACCURACY = ("RMSE", "Blocked", "Smoothed", "Worst", "In the 95% ellipse", "Runs under 35 / 50 / 75 cm")
TRUST = ("Lost", "Silently wrong", "Runs with at most 10 such steps", "Runs that end right")


def study_tables(points: Sequence[Mapping[str, Any]]) -> list[str]:
    """The lines of a table of the methods and the bound, and of any by fault and by recording.

    Each swept value has a column after the method's.
    """
    swept = list(points[0]["values"])
    titles = [*ACCURACY, *TRUST, "GOSPA"]
    lines = head("Method", *swept, *titles)
    for point in points:
        values = [shown(value) for value in point["values"].values()]
        for method, figures in point["results"].items():
            lines.append(row([method, *values, *_accuracy(figures), *_trust(figures), _gospa(figures)]))
        if point["bound"]["rmse"] is not None:
            limits = [_centimetres(limit) for limit in point["bound"].values()]
            lines.append(row(["bound", *values, *limits, *[""] * (len(titles) - len(limits))]))

    for key, title in (("by_fault", "Fault"), ("by_recording", "Recording")):
        rows = [own for point in points for own in _breakdown(point, key)]
        if rows:
            lines += ["", *head("Method", *swept, title, "RMSE", *TRUST), *rows]
    return lines


def head(*titles: str) -> list[str]:
    """The first two lines of a table."""
    return [row(titles), "|---" * len(titles) + "|"]


def row(cells: Sequence[str]) -> str:
    """One line of a table."""
    escaped = [cell.replace("|", r"\|") for cell in cells]
    return "|" + "".join(f" {cell} |" if cell else " |" for cell in escaped)


def _breakdown(point: Mapping[str, Any], key: str) -> list[str]:
    values = [shown(value) for value in point["values"].values()]
    return [
        row([method, *values, name, _centimetres(figures["rmse"]), *_trust(figures)])
        for method, groups in point[key].items()
        for name, figures in groups.items()
    ]


def _accuracy(figures: Mapping[str, Any]) -> list[str]:
    errors = [_centimetres(figures[key]) for key in ("rmse", "rmse_blocked", "rmse_smoothed", "worst")]
    counts = " / ".join(str(figures[f"under_{cm}_cm"]) for cm in (35, 50, 75))
    return [*errors, _percent(figures["coverage"], digits=0), f"{counts} of {figures['runs']}"]


def _trust(figures: Mapping[str, Any]) -> list[str]:
    shares = [_percent(figures[key], digits=1) for key in ("lost", "silently_wrong")]
    counts = [f"{figures[key]} of {figures['judged']}" for key in ("honest_runs", "ends_right")]
    return shares + counts


def _gospa(figures: Mapping[str, Any]) -> str:
    """With the number of runs that it is of, if that is not all."""
    if figures["gospa"] is None:
        return "-"
    of_some = f" in {figures['mapped']} of {figures['runs']}" if figures["mapped"] < figures["runs"] else ""
    return f"{figures['gospa']:.2f} m{of_some}"


def _centimetres(metres: float | None) -> str:
    return "-" if metres is None else f"{100 * metres:.1f} cm"


def _percent(share: float | None, digits: int) -> str:
    return "-" if share is None else f"{share:.{digits}%}"
