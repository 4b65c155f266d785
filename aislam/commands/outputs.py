"""The files of a finished run."""

import contextlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..data import Recording
from ..data.claims import fresh_file, locked
from ..data.drafts import Drafts
from ..data.storage import interpreting, read_arrays, write_arrays
from ..evaluation import map_score, scores
from ..evaluation.metrics import delay_period, true_angles
from ..formats import decode_track, encode_track
from ..model.features import pack
from ..model.state import rotation_matrix
from ..track import Track, angles_of
from ..tracking import Tracker

Columns = dict[str, np.ndarray]
# What a result keeps of its recording.
SCENE = ("station_positions", "true_positions", "true_visible", "true_clock_offsets", "true_features", "walls")


def _write_table(path: Path, columns: Columns) -> None:
    """CSV or TUM, by the suffix. Floats have their shortest exact form, so Unix times and coordinates stay whole."""
    is_csv = path.suffix == ".csv"
    separator = "," if is_csv else " "
    with open(path, "w", encoding="ascii", newline="\n") as file:
        if is_csv:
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


def _tum(times: np.ndarray, positions: np.ndarray, rotations: np.ndarray) -> Columns:
    """Rows of time, position [3] and the rotation's quaternion (x, y, z, w), for the steps that have them all."""
    known = np.isfinite(positions).all(1) & np.isfinite(rotations).all((1, 2))
    rows = np.column_stack([times, positions, _quaternions(angles_of(rotations))])[known]
    return {str(n): column for n, column in enumerate(rows.T)}


def _by_station(name: str, values: np.ndarray) -> dict[str, np.ndarray]:
    """The columns name_0, name_1 and so on, of values [K, J]."""
    return {f"{name}_{j}": column for j, column in enumerate(values.T)}


def _tables(track: Track, recording: Recording) -> dict[str, Columns]:
    """By the name of their file."""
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
    tables = {"track.csv": columns}
    tables["track.tum"] = _tum(times, np.column_stack([x, y, track.heights]), track.rotations)

    x, y, heading = track.smoothed.T
    _, pitch, roll = angles_of(track.smoothed_rotations).T
    columns = {"time": times, "x": x, "y": y, "heading": heading}
    columns |= {"z": track.smoothed_heights, "pitch": pitch, "roll": roll}
    columns |= _by_station("clock_offset", track.smoothed_clock_offsets)
    tables["smoothed.csv"] = columns
    tables["smoothed.tum"] = _tum(times, np.column_stack([x, y, track.smoothed_heights]), track.smoothed_rotations)

    if recording.true_positions is not None:
        rotations = rotation_matrix(torch.from_numpy(true_angles(recording))).numpy()
        tables["truth.tum"] = _tum(times, _truth_with_heights(recording.true_positions, track), rotations)
    return tables


def _truth_with_heights(truth: np.ndarray, track: Track) -> np.ndarray:
    """[K, 3] of true positions [K, d]. Those with no heights take the track's, so that errors stay horizontal."""
    if truth.shape[1] == 3:
        return truth
    found = np.isfinite(track.heights)
    heights = np.interp(track.times, track.times[found], track.heights[found]) if found.any() else 0 * track.times
    return np.column_stack([truth, heights])


def draft_outputs(drafts: Drafts, folder: Path, tracker: Tracker, frames: Mapping[str, np.ndarray]) -> None:
    """Writes a draft of every file but the summary."""
    from ..evaluation.plots import animate_run, draw_run

    track = tracker.track
    recording = tracker.recording
    slam = tracker.slam
    walls = dict(zip(("x1", "y1", "x2", "y2"), slam.walls.T, strict=True))
    for name, columns in (_tables(track, recording) | {"walls.csv": walls}).items():
        with drafts.of(folder / name) as draft:
            _write_table(draft, columns)
    with drafts.of(folder / "map.npz") as draft:
        slam.save_map(draft)

    scene = {name: value for name in SCENE if (value := getattr(recording, name)) is not None}
    result = encode_track(track) | scene | dict(frames) | {"features": pack(slam.features).cpu().numpy()}
    result |= {"clock": np.array(slam.settings.clock), "delay_period": np.array(delay_period(recording))}
    result |= {"found_walls": slam.walls}
    with drafts.of(folder / "result.npz") as draft:
        write_arrays(draft, "result", result)
    with drafts.of(folder / "figure.png") as draft:
        draw_run(track, result, draft)
    if frames:
        with drafts.of(folder / "animation.gif") as draft:
            animate_run(result, draft)


def summary_of(tracker: Tracker, facts: dict[str, Any]) -> dict[str, Any]:
    """The facts, and how the run went."""
    track = tracker.track
    recording = tracker.recording
    slam = tracker.slam
    return facts | {
        "space": slam.space,
        "steps": len(track.times),
        "lost_steps": int(track.lost.sum()),
        "log_evidence": float(np.nansum(track.log_evidence)),
        "duration": float(np.ptp(track.times)),
        "scores": scores(track, recording),
        "map_score": map_score(slam.features, recording, space=slam.space) if slam.settings.method == "learned" else {},
    }


def losses(track: Track) -> list[str]:
    """The warnings of a track that was lost. If it mostly was, they say what to look at."""
    if not track.lost.any():
        return []
    count = f"the track was lost in {track.lost.sum()} steps; see the column `lost` of track.csv"
    return [count, _why_lost(track)] if track.lost.mean() > 1 / 2 else [count]


def _why_lost(track: Track) -> str:
    """What to look at after a run that was mostly lost."""
    unfit = np.flatnonzero((track.fit > 1 / 2).mean(0) < 1 / 10)
    if not len(unfit):
        return "the first paths fit more than one place, or disagree; see the columns `fit_*`, and `aislam inspect`"
    return (
        f"hardly any first path of station {', '.join(map(str, unfit))} fitted the track as a line of sight. Unless it"
        " was blocked or too weak, check initial_position, station_positions and --clock"
    )


def redraw(folder: Path, path: Path | None, overwrite: bool) -> Path:
    """Draws a finished run again: the figure, or the animation for a path that ends in .gif."""
    from ..evaluation.plots import animate_run, draw_run

    picture = picture_path(path or folder / "figure.png", ".gif")
    kind = "animation" if picture.suffix.lower() == ".gif" else "figure"
    source = folder / "result.npz"
    # The folder's own figure must not be drawn from a result that a run is about to replace.
    with locked(folder) if path is None and source.exists() else contextlib.nullcontext():
        result = read_arrays(source, "result")
        if kind == "animation" and "frames.steps" not in result:
            raise ValueError(f"{folder}: this run kept no frames; run it with --animate")
        fresh_file(picture, overwrite or path is None, kind, [source])
        with interpreting(source):
            if kind == "animation":
                animate_run(result, picture)
            else:
                draw_run(decode_track(result, result.version), result, picture)
    return picture


def picture_path(path: Path, *others: str) -> Path:
    """The path, if its suffix names a format that can be drawn."""
    if path.suffix.lower() not in (formats := (".png", ".pdf", ".svg", ".jpg", *others)):
        raise ValueError(f"{path}: the name of a picture must end in one of {', '.join(formats)}")
    return path
