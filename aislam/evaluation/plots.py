"""Figures. They use no pyplot state, so they need no display."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from ..data.drafts import atomic
from ..track import Track
from .metrics import flies, has_free_clock, nearest_alias, track_errors
from .pictures import mark_animation, save_picture

Arrays = Mapping[str, np.ndarray]
SHADE = {"color": "0.88", "linewidth": 0, "step": "mid"}
LOST = "lightsalmon"
FOUND = "magenta"  # which no station has


def _shade(axes: Axes, times: np.ndarray, where: np.ndarray, label: str | None, **style: object) -> None:
    if where.any():
        axes.fill_between(times, 0, where, transform=axes.get_xaxis_transform(), label=label, **SHADE | style)  # type: ignore[arg-type]


def _walls_in_view(result: Arrays) -> np.ndarray:
    """[N, 2] the ends of the walls, brought to within the scene's own size of it. A town's would dwarf the track."""
    found = result.get("found_walls", np.zeros((0, 4))).reshape(-1, 2)
    scene = np.concatenate([result["station_positions"][:, :2], result["positions"], found])
    low = np.nanmin(scene, 0)
    high = np.nanmax(scene, 0)
    margin = np.max(high - low) / 2
    return result["walls"].reshape(-1, 2).clip(low - margin, high + margin)


def _floor(axes: Axes, result: Arrays) -> None:
    if "walls" in result:
        walls = LineCollection(list(result["walls"].reshape(-1, 2, 2)), colors="0.3", linewidths=5, label="true wall")
        axes.add_collection(walls, autolim=False)
        axes.update_datalim(_walls_in_view(result))
    if "true_positions" in result:
        axes.plot(*result["true_positions"].T[:2], color="0.75", linewidth=4, label="truth")
    for j, station in enumerate(result["station_positions"]):
        style = {"color": f"C{j % 10}", "markeredgecolor": "k", "markersize": 10, "label": None if j else "station"}
        axes.plot(*station[:2], "^", **style)  # type: ignore[arg-type]
        if len(station) == 3:
            axes.annotate(f"{station[2]:.1f} m", station[:2], (7, 4), textcoords="offset points", fontsize=8)
    axes.set(xlabel="x (m)", ylabel="y (m)")
    axes.set_aspect("equal", "datalim")


def _draw_found_walls(axes: Axes, result: Arrays) -> None:
    """Results before version 5 have none."""
    if len(found := result.get("found_walls", np.zeros((0, 4)))):
        ends = list(found.reshape(-1, 2, 2))
        axes.add_collection(LineCollection(ends, colors=FOUND, linewidths=2, zorder=2.5, label="found wall"))


def _draw_features(axes: Axes, result: Arrays) -> None:
    """The learned ones as discs, and any true images as crosses. The former set the view, if there are any."""
    points, areas, colours = _features(result["features"])
    learned = axes.scatter(points[:, 0], points[:, 1], s=areas, c=colours or None, alpha=0.6, label="learned")
    if "true_features" not in result:
        return
    view = axes.dataLim.frozen()
    points, _, colours = _features(result["true_features"])
    true = axes.scatter(
        points[:, 0], points[:, 1], s=25, c=colours or None, marker="+", linewidths=0.8, label="true image"
    )
    if len(areas):
        axes.dataLim.set(view)
    axes.legend(handles=[learned, true], loc="best", fontsize=8)


def _features(features: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Positions, marker areas and colours of the features that are in use."""
    station, slot = np.nonzero(features[..., 4] > 1e-3 * features[..., 4].max(1, keepdims=True, initial=0))
    chosen = features[station, slot]
    return chosen[:, :2], 8 + 80 * np.sqrt(chosen[:, 4] / chosen[:, 4].max(initial=0)), [f"C{j % 10}" for j in station]


def draw_run(track: Track, result: Arrays, path: Path) -> None:
    """Track, walls, map, visibility, error and fit of a run, and any height and clock. Lost steps are shaded."""
    rows = 3 + flies(track) + has_free_clock(track)
    figure = Figure(figsize=(13, max(6, 2 * rows)))
    margins = {"left": 0.06, "right": 0.985, "top": 0.94, "bottom": 0.09}
    grid = figure.add_gridspec(rows, 3, wspace=0.27, hspace=0.65, **margins)
    near = figure.add_subplot(grid[:, 0], title="Track")
    far = figure.add_subplot(grid[:, 1], title="Learned features")
    for axes in (near, far):
        _floor(axes, result)
        _draw_found_walls(axes, result)
        axes.plot(*track.positions.T, color="k", linewidth=1, label="estimate")
    unsighted = ~(track.visibility.max(1) > 0.5)
    near.plot(*track.positions[unsighted].T, ".", color="C3", markersize=5, label="no LOS found")
    if track.lost.any():
        near.plot(*track.positions[track.lost].T, "o", color=LOST, markersize=9, zorder=1.5, label="flagged lost")
    near.legend(loc="upper center", bbox_to_anchor=(0.5, 1), ncols=3, fontsize=7, columnspacing=0.8)
    near.margins(y=0.2)  # which leaves room for the legend
    _draw_features(far, result)

    times = track.times - track.times[0]
    over_time = [figure.add_subplot(grid[row, 2], xlabel="time (s)") for row in range(rows)]
    if "true_visible" in result:
        for axes in over_time:
            _shade(axes, times, result["true_visible"].sum(1) == 0, "truly blocked" if axes is over_time[1] else None)
    for axes in over_time:
        _shade(axes, times, track.lost, "flagged lost" if axes is over_time[1] else None, color=LOST, alpha=0.6)
    for j, (visibility, fit) in enumerate(zip(track.visibility.T, track.fit.T, strict=True)):
        over_time[0].plot(times, visibility, color=f"C{j % 10}", linewidth=1)
        over_time[2].plot(times, fit, ".", color=f"C{j % 10}", markersize=3)
    over_time[2].set(title="First path as the LOS, by station", ylabel="fit", ylim=(-0.05, 1.05))
    over_time[0].set(title="LOS visibility, by station", ylabel="probability", ylim=(-0.05, 1.05))
    _draw_error(over_time[1], times, track, result.get("true_positions"))
    if flies(track):
        _draw_height(over_time[3], times, track, result.get("true_positions"))
    if has_free_clock(track):
        _draw_clock(over_time[-1], times, track, result)
    save_picture(figure, path, "figure")


def _draw_error(axes: Axes, times: np.ndarray, track: Track, truth: np.ndarray | None) -> None:
    spread = np.sqrt(track.covariances.trace(axis1=1, axis2=2) + track.height_variances)
    axes.plot(times, spread, "--", color="C0", label="expected")
    if truth is not None:
        axes.plot(times, track_errors(track, truth), color="k", linewidth=1, label="actual")
    axes.set(title="Position error", ylabel="m", ylim=(0, None))
    axes.legend(loc="upper right", fontsize=8)


def _draw_height(axes: Axes, times: np.ndarray, track: Track, truth: np.ndarray | None) -> None:
    if truth is not None and truth.shape[1] == 3:
        axes.plot(times, truth[:, 2], color="0.7", linewidth=4)
    axes.plot(times, track.heights, color="k", linewidth=1)
    axes.set(title="Height", ylabel="m")


def _draw_clock(axes: Axes, times: np.ndarray, track: Track, result: Arrays) -> None:
    """The truth is moved by whole periods of the delay to the estimate, since the samples cannot tell those apart."""
    clock = str(result["clock"])
    count = 1 if clock == "common" else track.clock_offsets.shape[1]
    is_continuous = clock != "packet"
    if "true_clock_offsets" in result:
        truth = nearest_alias(result["true_clock_offsets"], track.clock_offsets, float(result["delay_period"]))
        lines = axes.plot(times, 1e9 * truth, "-" if is_continuous else "o", color="0.7", linewidth=4, markersize=5)
        lines[0].set_label("truth")
    for j in range(count):
        colour = "k" if clock == "common" else f"C{j % 10}"
        smoothed = 1e9 * track.smoothed_clock_offsets[:, j]
        filtered = 1e9 * track.clock_offsets[:, j]
        style = "-" if is_continuous else "+"
        axes.plot(times, smoothed, style, color=colour, linewidth=1, markersize=4, label=None if j else "smoothed")
        axes.plot(times, filtered, ".", color=colour, markersize=2, label=None if j else "filtered")
    axes.set(title="Clock offset" if clock == "common" else "Clock offset, by station", ylabel="ns")
    axes.margins(y=0.3)  # which leaves room for the legend
    axes.legend(loc="upper center", fontsize=8, ncols=3, borderaxespad=0.1, frameon=False)


def animate_run(result: Arrays, path: Path) -> None:
    """A GIF of the particles and the map."""
    with atomic(path) as draft:
        _film(result, draft)
        mark_animation(draft)


def _film(result: Arrays, path: Path) -> None:
    from matplotlib.animation import PillowWriter

    figure = Figure(figsize=(9, 4.5))
    near, far = figure.subplots(1, 2)
    for axes in (near, far):
        _floor(axes, result)
    near.update_datalim(result["positions"][np.isfinite(result["positions"][:, 0])])
    far.update_datalim(_features(result["features"])[0])
    lines = [axes.plot([], [], color="k", linewidth=1)[0] for axes in (near, far)]
    cloud, marks = near.scatter([], [], s=2, color="C3", zorder=3), far.scatter([], [], alpha=0.6)
    writer = PillowWriter(fps=10)
    with writer.saving(figure, path, 70):
        for k, particles, features in zip(
            *(result[f"frames.{x}"] for x in ("steps", "particles", "features")), strict=True
        ):
            for line in lines:
                line.set_data(*result["positions"][: k + 1].T)
            points, areas, colours = _features(features)
            cloud.set_offsets(particles)
            marks.set(offsets=points, sizes=areas, color=colours or "none")
            near.set_title(f"{result['times'][k] - result['times'][0]:.1f} s")
            writer.grab_frame()


def draw_profile(times: np.ndarray, lengths: np.ndarray, profiles: np.ndarray, path: Path) -> None:
    """Delay profiles [K, J, T], in units of the noise floor, over time."""
    count = profiles.shape[1]
    columns = min(count, 3)
    rows = -(-count // columns)
    figure = Figure(figsize=(2 + 4.5 * columns, 3.6 * rows), layout="constrained")
    decibels = 10 * np.log10(np.nan_to_num(profiles).clip(min=1))
    for j in range(count):
        axes = figure.add_subplot(rows, columns, j + 1)
        mesh = axes.pcolormesh(times - times[0], lengths, decibels[:, j].T, vmin=0, vmax=max(10, decibels.max()))
        axes.set(title=f"station {j}", xlabel="time (s)", ylabel="path length (m)")
    figure.colorbar(mesh, ax=figure.axes, label="dB over the noise floor")
    save_picture(figure, path, "delay profile")
