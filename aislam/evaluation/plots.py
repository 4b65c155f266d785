"""Figures. They use no pyplot state, so they need no display."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from ..data.storage import atomic

Arrays = Mapping[str, np.ndarray]
SHADE = {"color": "0.88", "linewidth": 0, "step": "mid"}


def _save(figure: Figure, path: Path) -> None:
    with atomic(path) as draft:
        figure.savefig(draft, dpi=100)


def _shade(axes: Axes, times: np.ndarray, where: np.ndarray, label: str | None, **style: object) -> None:
    if where.any():
        axes.fill_between(times, 0, where, transform=axes.get_xaxis_transform(), label=label, **SHADE | style)  # type: ignore[arg-type]


def _floor(axes: Axes, result: Arrays) -> None:
    if "walls" in result:
        axes.add_collection(LineCollection(list(result["walls"].reshape(-1, 2, 2)), colors="0.3", linewidths=2))
    if "true_positions" in result:
        axes.plot(*result["true_positions"].T, color="0.7", linewidth=4, label="truth")
    for j, station in enumerate(result["station_positions"]):
        axes.plot(*station, "^", color=f"C{j % 10}", markeredgecolor="k", markersize=10, label=None if j else "station")
    axes.set(xlabel="x (m)", ylabel="y (m)")
    axes.set_aspect("equal", "datalim")


def _features(features: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Positions, marker areas and colours of the features that are in use."""
    station, slot = np.nonzero(features[..., 4] > 1e-3 * features[..., 4].max(1, keepdims=True, initial=0))
    chosen = features[station, slot]
    return chosen[:, :2], 8 + 80 * np.sqrt(chosen[:, 4] / chosen[:, 4].max(initial=0)), [f"C{j % 10}" for j in station]


def draw_run(result: Arrays, path: Path) -> None:
    """Track, map, visibility and error of a finished run."""
    figure = Figure(figsize=(13, 6))
    grid = figure.add_gridspec(2, 3, left=0.06, right=0.985, top=0.94, bottom=0.09, wspace=0.27, hspace=0.35)
    near, far, seen, error = (figure.add_subplot(cell) for cell in (grid[:, 0], grid[:, 1], grid[0, 2], grid[1, 2]))
    times, positions = result["times"] - result["times"][0], result["positions"]
    for axes, title in ((near, "Track"), (far, "Learned features")):
        _floor(axes, result)
        axes.plot(*positions.T, color="k", linewidth=1, label="estimate")
        axes.set_title(title)
    near.plot(*positions[~(result["visibility"].max(1) > 0.5)].T, ".", color="C3", markersize=5, label="no LOS found")
    near.legend(loc="best", fontsize=8)
    points, areas, colours = _features(result["features"])
    far.scatter(points[:, 0], points[:, 1], s=areas, c=colours or None, alpha=0.6)

    if "true_visible" in result:
        for axes in (seen, error):
            _shade(axes, times, result["true_visible"].sum(1) == 0, "truly blocked" if axes is error else None)
    for j, visibility in enumerate(result["visibility"].T):
        seen.plot(times, visibility, color=f"C{j % 10}", linewidth=1)
    seen.set(title="LOS visibility, by station", xlabel="time (s)", ylabel="probability", ylim=(-0.05, 1.05))
    _shade(error, times, result["lost"], "flagged lost", color="mistyrose", alpha=0.6)
    error.plot(times, np.sqrt(result["covariances"].trace(axis1=1, axis2=2)), "--", color="C0", label="expected")
    if "true_positions" in result:
        error.plot(times, np.hypot(*(positions - result["true_positions"]).T), color="k", linewidth=1, label="actual")
    error.set(title="Position error", xlabel="time (s)", ylabel="m", ylim=(0, None))
    error.legend(loc="upper right", fontsize=8)
    _save(figure, path)


def animate_run(result: Arrays, path: Path) -> None:
    """A GIF of the particles and the map."""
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
    with atomic(path) as draft, writer.saving(figure, draft, 70):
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
    _save(figure, path)


def draw_study(
    times: np.ndarray, blocked: np.ndarray, bound: np.ndarray, errors: Arrays, skip: int, path: Path
) -> None:
    """RMSE over time and the error CDF, for errors [runs, K] by method. The shade's height is the blocked share."""
    figure = Figure(figsize=(11, 4), layout="constrained")
    over_time, cumulative = figure.subplots(1, 2)
    _shade(over_time, times, blocked, "LOS blocked")
    for method, error in errors.items():
        over_time.semilogy(times, np.sqrt(np.mean(error**2, 0)), label=method)
        cumulative.semilogx(np.quantile(error[:, skip:], shares := np.linspace(0, 1, 1001)), shares, label=method)
    over_time.semilogy(times, bound, "k--", linewidth=1, label="bound, known map")
    over_time.set(xlabel="time (s)", ylabel="position RMSE (m)")
    cumulative.set(xlabel="position error (m)", ylabel="share of steps", xlim=(3e-3, None))
    over_time.legend(fontsize=8)
    cumulative.grid(alpha=0.3)
    _save(figure, path)
