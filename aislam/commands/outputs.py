"""The files of a finished run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..data.storage import atomic, fresh_file, read_arrays, write_arrays, write_json
from ..evaluation import scores
from ..geometry import pack
from ..tracking import Tracker

TABLES = ("track.csv", "track.tum", "smoothed.csv", "smoothed.tum", "truth.tum")
NAMES = (*TABLES, "map.npz", "result.npz", "figure.png", "animation.gif", "summary.json")


def _write_table(path: Path, columns: Mapping[str, np.ndarray], separator: str, header: bool) -> None:
    """Floats are written in their shortest exact form, which keeps Unix times and survey coordinates whole."""
    with atomic(path) as draft, open(draft, "w", encoding="ascii", newline="\n") as file:
        if header:
            file.write(separator.join(columns) + "\n")
        for row in zip(*columns.values(), strict=True):
            file.write(separator.join(repr(value.item()) for value in row) + "\n")


def _write_tum(path: Path, times: np.ndarray, positions: np.ndarray, headings: np.ndarray) -> None:
    zero = np.zeros_like(times)
    columns = times, *positions.T, zero, zero, zero, np.sin(headings / 2), np.cos(headings / 2)
    known = np.isfinite(columns).all(0)
    _write_table(path, {str(n): column[known] for n, column in enumerate(columns)}, " ", False)


def write_outputs(
    folder: Path, tracker: Tracker, frames: Mapping[str, np.ndarray], facts: dict[str, Any]
) -> dict[str, Any]:
    """Writes everything, the summary last, and returns the summary."""
    from ..evaluation.plots import animate_run, draw_run

    track, recording, slam = tracker.track, tracker.recording, tracker.slam
    columns = {"time": track.times, "x": track.positions[:, 0], "y": track.positions[:, 1]}
    columns |= {"vx": track.velocities[:, 0], "vy": track.velocities[:, 1], "heading": track.orientations}
    columns |= {"var_x": track.covariances[:, 0, 0], "cov_xy": track.covariances[:, 0, 1]}
    columns |= {"var_y": track.covariances[:, 1, 1], "lost": track.lost.astype(int)}
    columns |= {f"visibility_{j}": column for j, column in enumerate(track.visibility.T)}
    _write_table(folder / "track.csv", columns, ",", True)
    smoothed = dict(zip(("time", "x", "y", "heading"), (track.times, *track.smoothed.T), strict=True))
    _write_table(folder / "smoothed.csv", smoothed, ",", True)
    _write_tum(folder / "track.tum", track.times, track.positions, track.orientations)
    _write_tum(folder / "smoothed.tum", track.times, track.smoothed[:, :2], track.smoothed[:, 2])
    if recording.true_positions is not None:
        headings = np.zeros_like(track.times) if recording.orientations is None else recording.orientations
        _write_tum(folder / "truth.tum", track.times, recording.true_positions, np.nan_to_num(headings))
    slam.save_map(folder / "map.npz", overwrite=True)

    scene = {
        name: getattr(recording, name) for name in ("station_positions", "true_positions", "true_visible", "walls")
    }
    result = vars(track) | {name: value for name, value in scene.items() if value is not None} | dict(frames)
    result["features"] = pack(slam.features).cpu().numpy()
    write_arrays(folder / "result.npz", "result", result)
    draw_run(result, folder / "figure.png")
    if frames:
        animate_run(result, folder / "animation.gif")
    summary = facts | {
        "steps": len(track.times),
        "lost_steps": int(track.lost.sum()),
        "duration": float(np.ptp(track.times)),
        "scores": scores(track, recording),
    }
    write_json(folder / "summary.json", "summary", summary)
    return summary


def redraw(folder: Path, path: Path | None, overwrite: bool) -> Path:
    """Draws a finished run again: the figure, or the animation for a path that ends in .gif."""
    from ..evaluation.plots import animate_run, draw_run

    result = read_arrays(folder / "result.npz", "result")
    path = folder / "figure.png" if path is None else fresh_file(path, overwrite)
    if path.suffix == ".gif" and "frames.steps" not in result:
        raise ValueError(f"{folder}: this run kept no frames; run it with --animate")
    (animate_run if path.suffix == ".gif" else draw_run)(result, picture_path(path, ".gif"))
    return path


def picture_path(path: Path, *others: str) -> Path:
    """The path, if its suffix names a format that can be drawn."""
    if path.suffix.lower() not in (formats := (".png", ".pdf", ".svg", ".jpg", *others)):
        raise ValueError(f"{path}: the name of a picture must end in one of {', '.join(formats)}")
    return path
