"""The files of a finished run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..data import Recording
from ..data.storage import atomic, fresh_file, read_arrays, write_arrays, write_json
from ..evaluation import map_score, scores
from ..evaluation.metrics import delay_period, true_angles
from ..formats import decode_track, encode_track
from ..model.features import pack
from ..model.state import rotation_matrix
from ..track import Track, angles_of
from ..tracking import Tracker

TABLES = ("track.csv", "track.tum", "smoothed.csv", "smoothed.tum", "truth.tum", "walls.csv")
NAMES = (*TABLES, "map.npz", "result.npz", "figure.png", "animation.gif", "summary.json")
# What a result keeps of its recording.
SCENE = ("station_positions", "true_positions", "true_visible", "true_clock_offsets", "true_features", "walls")


def _write_table(path: Path, columns: Mapping[str, np.ndarray], separator: str, header: bool) -> None:
    """Floats are written in their shortest exact form, which keeps Unix times and survey coordinates whole."""
    with atomic(path) as draft, open(draft, "w", encoding="ascii", newline="\n") as file:
        if header:
            file.write(separator.join(columns) + "\n")
        for row in zip(*columns.values(), strict=True):
            file.write(separator.join(repr(value.item()) for value in row) + "\n")


def _quaternions(angles: np.ndarray) -> np.ndarray:
    """[K, 4] (x, y, z, w) of Rz(yaw) Ry(pitch) Rx(roll), for angles [K, 3]. Importing SciPy for it would slow a run."""
    cos_yaw, cos_pitch, cos_roll = np.cos(angles / 2).T
    sin_yaw, sin_pitch, sin_roll = np.sin(angles / 2).T
    x = cos_yaw * cos_pitch * sin_roll - sin_yaw * sin_pitch * cos_roll
    y = cos_yaw * sin_pitch * cos_roll + sin_yaw * cos_pitch * sin_roll
    z = sin_yaw * cos_pitch * cos_roll - cos_yaw * sin_pitch * sin_roll
    w = cos_yaw * cos_pitch * cos_roll + sin_yaw * sin_pitch * sin_roll
    return np.stack([x, y, z, w], 1) + 0.0  # which turns -0.0 into 0.0


def _write_tum(path: Path, times: np.ndarray, positions: np.ndarray, rotations: np.ndarray) -> None:
    """Rows of time, position [3] and the rotation's quaternion (x, y, z, w), for the steps that have them all."""
    known = np.isfinite(positions).all(1) & np.isfinite(rotations).all((1, 2))
    rows = np.column_stack([times, positions, _quaternions(angles_of(rotations))])[known]
    _write_table(path, {str(n): column for n, column in enumerate(rows.T)}, " ", False)


def _by_station(name: str, values: np.ndarray) -> dict[str, np.ndarray]:
    """The columns name_0, name_1 and so on, of values [K, J]."""
    return {f"{name}_{j}": column for j, column in enumerate(values.T)}


def _write_tracks(folder: Path, track: Track, recording: Recording) -> None:
    times = track.times
    x, y = track.positions.T
    vx, vy = track.velocities.T
    var_x, cov_xy, _, var_y = track.covariances.reshape(-1, 4).T
    _, pitch, roll = angles_of(track.rotations).T
    columns = {"time": times, "x": x, "y": y, "vx": vx, "vy": vy, "heading": track.orientations}
    columns |= {"var_x": var_x, "cov_xy": cov_xy, "var_y": var_y, "lost": track.lost.astype(int)}
    columns |= _by_station("visibility", track.visibility)
    columns |= {"z": track.heights, "vz": track.vertical_velocities, "var_z": track.height_variances}
    columns |= {"pitch": pitch, "roll": roll, "compass_bias": track.compass_biases}
    columns |= _by_station("clock_offset", track.clock_offsets)
    columns |= {"log_evidence": track.log_evidence} | _by_station("fit", track.fit)
    _write_table(folder / "track.csv", columns, ",", True)
    _write_tum(folder / "track.tum", times, np.column_stack([x, y, track.heights]), track.rotations)

    x, y, heading = track.smoothed.T
    _, pitch, roll = angles_of(track.smoothed_rotations).T
    columns = {"time": times, "x": x, "y": y, "heading": heading}
    columns |= {"z": track.smoothed_heights, "pitch": pitch, "roll": roll}
    columns |= _by_station("clock_offset", track.smoothed_clock_offsets)
    _write_table(folder / "smoothed.csv", columns, ",", True)
    _write_tum(
        folder / "smoothed.tum", times, np.column_stack([x, y, track.smoothed_heights]), track.smoothed_rotations
    )

    if recording.true_positions is not None:
        rotations = rotation_matrix(torch.from_numpy(true_angles(recording))).numpy()
        _write_tum(folder / "truth.tum", times, _truth_with_heights(recording.true_positions, track), rotations)


def _truth_with_heights(truth: np.ndarray, track: Track) -> np.ndarray:
    """[K, 3] of true positions [K, d]. Those with no heights take the track's, so that errors stay horizontal."""
    if truth.shape[1] == 3:
        return truth
    found = np.isfinite(track.heights)
    heights = np.interp(track.times, track.times[found], track.heights[found]) if found.any() else 0 * track.times
    return np.column_stack([truth, heights])


def write_outputs(
    folder: Path, tracker: Tracker, frames: Mapping[str, np.ndarray], facts: dict[str, Any]
) -> dict[str, Any]:
    """Writes everything, the summary last, and returns the summary."""
    from ..evaluation.plots import animate_run, draw_run

    track = tracker.track
    recording = tracker.recording
    slam = tracker.slam
    _write_tracks(folder, track, recording)
    _write_table(folder / "walls.csv", dict(zip(("x1", "y1", "x2", "y2"), slam.walls.T, strict=True)), ",", True)
    slam.save_map(folder / "map.npz", overwrite=True)

    scene = {name: value for name in SCENE if (value := getattr(recording, name)) is not None}
    result = encode_track(track) | scene | dict(frames) | {"features": pack(slam.features).cpu().numpy()}
    result |= {"clock": np.array(slam.settings.clock), "delay_period": np.array(delay_period(recording))}
    result |= {"found_walls": slam.walls}
    write_arrays(folder / "result.npz", "result", result)
    draw_run(track, result, folder / "figure.png")
    if frames:
        animate_run(result, folder / "animation.gif")
    summary = facts | {
        "space": slam.space,
        "steps": len(track.times),
        "lost_steps": int(track.lost.sum()),
        "log_evidence": float(np.nansum(track.log_evidence)),
        "duration": float(np.ptp(track.times)),
        "scores": scores(track, recording),
        "map_score": map_score(slam.features, recording, space=slam.space) if slam.settings.method == "learned" else {},
    }
    write_json(folder / "summary.json", "summary", summary)
    return summary


def redraw(folder: Path, path: Path | None, overwrite: bool) -> Path:
    """Draws a finished run again: the figure, or the animation for a path that ends in .gif."""
    from ..evaluation.plots import animate_run, draw_run

    result = read_arrays(folder / "result.npz", "result")
    picture = picture_path(path or folder / "figure.png", ".gif")
    kind = "animation" if picture.suffix.lower() == ".gif" else "figure"
    if kind == "animation" and "frames.steps" not in result:
        raise ValueError(f"{folder}: this run kept no frames; run it with --animate")
    path = fresh_file(picture, overwrite or path is None, kind)
    if kind == "animation":
        animate_run(result, path)
    else:
        draw_run(decode_track(result, result.version), result, path)
    return path


def picture_path(path: Path, *others: str) -> Path:
    """The path, if its suffix names a format that can be drawn."""
    if path.suffix.lower() not in (formats := (".png", ".pdf", ".svg", ".jpg", *others)):
        raise ValueError(f"{path}: the name of a picture must end in one of {', '.join(formats)}")
    return path
