"""A study's figure. It uses no pyplot state, so it needs no display."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from .pictures import save_picture
from .report import Done, grouped, one_for_each_case, trials_of
from .sweeps import shown
from .tally import having, pooled
from .trials import Trial

SWEPT_FIGURES = {"rmse": "position RMSE (m)", "rmse_blocked": "RMSE while blocked (m)", "gospa": "GOSPA (m)"}
FINEST_ERROR = 1e-3  # metres that the distribution shows
MARKERS = "os^Dv<>p"  # which tell apart the values of the sweep's other names
LOG_SPAN = 10  # the ratio of the greatest to the least value from which their axis is logarithmic


def draw_comparison(done: Sequence[Done], points: Sequence[Mapping[str, Any]], path: Path) -> None:
    """RMSE over time, the errors' distribution and one run's map, at the sweep's first point; below them, the sweep."""
    first_point, at_first = next(iter(grouped(done, "point").items()))
    of_methods = [own for point in points for own in point["results"].values()]
    swept = [key for key in SWEPT_FIGURES if first_point.values and any(own[key] is not None for own in of_methods)]
    figure = Figure(figsize=(15, 8.4 if swept else 4.2), layout="constrained")
    rows = figure.subfigures(2 if swept else 1, squeeze=False)[:, 0]
    over_time, cumulative, floor = rows[0].subplots(1, 3)

    of_method = {_text(method.name): trials_of(own) for method, own in grouped(at_first, "method").items()}
    _draw_over_time(over_time, of_method, one_for_each_case(at_first))
    _draw_distribution(cumulative, of_method)
    _draw_map(floor, at_first)
    for axes in (over_time, cumulative):
        axes.set_title(_values_text(first_point.values), fontsize=10)
    for index, key in enumerate(swept):
        _draw_sweep(rows[1].add_subplot(1, len(swept), 1 + index), points, key)
    save_picture(figure, path, "study figure")


def _draw_over_time(axes: Axes, of_method: Mapping[str, Sequence[Trial]], cases: Sequence[Trial]) -> None:
    """The axis leaves out pauses, which differ from run to run. The shade's height is the share that is blocked."""
    intervals = [np.median(np.diff(trial["times"])) for trial in cases if len(trial["times"]) > 1]
    in_seconds = bool(intervals) and np.allclose(intervals, intervals[0], rtol=0.01)
    blocked = _mean_by_step([trial["blocked"] for trial in cases])
    times = np.arange(len(blocked)) * (intervals[0] if in_seconds else 1)
    if blocked.any():
        shade: dict[str, Any] = {"color": "0.88", "linewidth": 0, "step": "mid", "label": "LOS blocked"}
        axes.fill_between(times, 0, blocked, transform=axes.get_xaxis_transform(), **shade)
    for index, (name, trials) in enumerate(of_method.items()):
        rmse = np.sqrt(_mean_by_step([trial["errors"] ** 2 for trial in trials]))
        axes.plot(times, rmse, color=f"C{index % 10}", label=name)
    if len(having(cases, "bound")) == len(cases):
        bound = np.sqrt(_mean_by_step([trial["bound"] ** 2 for trial in cases]))
        axes.plot(times, bound, "k--", linewidth=1, label="bound, known map")
    axes.set(xlabel="time (s)" if in_seconds else "step", ylabel="position RMSE (m)")
    _logarithmic_if_wide(axes)
    axes.legend(fontsize=8)


def _draw_distribution(axes: Axes, of_method: Mapping[str, Sequence[Trial]]) -> None:
    shares = np.linspace(0, 1, 1001)
    for index, trials in enumerate(of_method.values()):
        errors = pooled(trials, "errors")
        errors = errors[np.isfinite(errors)]
        if errors.any():
            axes.semilogx(np.quantile(errors, shares), shares, color=f"C{index % 10}")
    axes.set(xlabel="position error (m)", ylabel="share of steps")
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    if axes.lines:  # whole decades, so that two ticks have labels
        low, high = np.log10(np.clip(axes.get_xlim(), FINEST_ERROR, None))
        axes.set_xlim(10 ** np.floor(low), 10 ** np.floor(high + 1))
    axes.grid(alpha=0.3)


def _draw_map(axes: Axes, done: Sequence[Done]) -> None:
    """The first run that has a map, or else the first that has a track. It shows the sources that are audible."""
    drawable = [(task, trial) for task, trial in done if "positions" in trial]
    if not drawable:  # trials before format version 4 hold neither
        axes.set_axis_off()
        return
    task, trial = max(drawable, key=lambda own: "features" in own[1])
    colour = f"C{list(grouped(done, 'method')).index(task.method) % 10}"
    walls = LineCollection(list(trial["walls"].reshape(-1, 2, 2)), colors="0.3", linewidths=2)
    axes.add_collection(walls, autolim=False)
    axes.plot(*trial["true_positions"].T[:2], color="0.7", linewidth=4, label="true track")
    axes.plot(*trial["positions"].T, color=colour, linewidth=1, label="estimate")
    axes.plot(*trial["station_positions"].T[:2], "k^", markersize=8, label="station")
    if "images" in trial:
        axes.plot(*trial["images"].T[:2], "ko", markerfacecolor="none", markersize=10, label="true image")
    if "features" in trial:
        axes.plot(*trial["features"].T[:2], "x", color=colour, label="learned feature")
    run = [task.method.name, task.case.recording, f"seed {task.case.seed}"]
    axes.set_title(_text(", ".join(filter(None, run))), fontsize=10)
    axes.set(xlabel="x (m)", ylabel="y (m)")
    axes.margins(0.08)
    axes.set_aspect("equal", "datalim")
    axes.legend(fontsize=8)


def _draw_sweep(axes: Axes, points: Sequence[Mapping[str, Any]], key: str) -> None:
    """One figure against the sweep's first name, with a line for each method and each value of the other names."""
    name, *other_names = points[0]["values"]
    lines: dict[str, list[Mapping[str, Any]]] = {}
    for point in points:
        lines.setdefault(_values_text({other: point["values"][other] for other in other_names}), []).append(point)

    values = [point["values"][name] for point in next(iter(lines.values()))]
    are_numbers = all(type(value) in (int, float) for value in values)
    places = np.array(values if are_numbers else range(len(values)))
    order = places.argsort()
    for line, (others, own) in enumerate(lines.items()):
        curves = {method: [point["results"][method][key] for point in own] for method in own[0]["results"]}
        styles = [f"C{index % 10}-" for index in range(len(curves))]
        bound = [point["bound"].get(key) for point in own]
        for (label, curve), style in zip([*curves.items(), ("bound", bound)], [*styles, "k--"], strict=True):
            heights = np.array(curve, float)[order]
            if np.isfinite(heights).any():
                text = ", ".join(filter(None, [_text(label), others]))
                axes.plot(places[order], heights, style, marker=MARKERS[line % len(MARKERS)], linewidth=1, label=text)

    if are_numbers and places.min() > 0 and _is_wide(places):
        axes.set_xscale("log")
    axes.set_xticks(places, [_text(shown(value)) for value in values])
    axes.set_xticks([], minor=True)
    axes.set(xlabel=name, ylabel=SWEPT_FIGURES[key])
    _logarithmic_if_wide(axes)
    axes.legend(fontsize=8)


def _logarithmic_if_wide(axes: Axes) -> None:
    if _is_wide(np.concatenate([line.get_ydata() for line in axes.lines])):
        axes.set_yscale("log")


def _is_wide(values: np.ndarray) -> bool:
    """Whether the positive values span enough for a logarithmic axis."""
    positive = values[values > 0]
    return bool(positive.size and positive.max() >= LOG_SPAN * positive.min())


def _mean_by_step(runs: Sequence[np.ndarray]) -> np.ndarray:
    """[K] over the runs that reach each step and have a value in it. NaN if none does."""
    padded = np.full((len(runs), max(map(len, runs))), np.nan)
    for row, run in zip(padded, runs, strict=True):
        row[: len(run)] = run
    return np.ma.masked_invalid(padded).mean(0).filled(np.nan)


def _values_text(values: Mapping[str, Any]) -> str:
    return _text(", ".join(f"{name} = {shown(value)}" for name, value in values.items()))


def _text(text: str) -> str:
    """Matplotlib would read a dollar as the start of a formula, and hide a label that starts with an underscore."""
    escaped = text.replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped
