"""One map from many recordings, data-parallel over the ranks of torch.distributed."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .data import Recording
from .data.storage import Pathlike, fresh_file
from .distributed import add_up, barrier, one_thread, ranks
from .geometry import unpack
from .learning.adam import ascend
from .learning.learner import Learner
from .learning.objective import shapes_of
from .learning.refinement import condense
from .learning.window import Window, join
from .radio import pulse_width
from .settings import Settings
from .slam import Slam
from .tracking import Tracker

SAME = 1.0  # pulse widths within which two recordings' features are one
MOST_STEPS = 400  # of one recording, evenly spread, in the joint fit


def learn_map(
    recordings: Sequence[Recording], path: Pathlike, settings: Settings | None = None, *, overwrite: bool = False
) -> None:
    """Learns one map from recordings of the same stations and radio, and saves it for `Slam.load_map`.

    Each recording is tracked by itself. Their features are merged, and Adam then fits the shared map to the summed
    ELBO along the smoothed tracks. In a torch.distributed group, every rank makes the same call: each takes a share of
    the recordings, gradients are summed over ranks, and rank 0 writes the file.
    """
    s, (rank, size) = settings or Settings(), ranks()
    _check(recordings, s)
    fresh_file(path, overwrite)
    barrier()
    first = recordings[0]
    shared = Slam(first.radio(), first.station_positions, s, initial_position=first.station_positions[0])
    learner, stations = shared._learner, shared._stations
    with one_thread(), torch.no_grad():
        own = {i: _tracked(recordings[i], s) for i in range(rank, len(recordings), size)}
        found = stations.new_zeros((len(recordings), *learner.table.shape[:2], 6))
        units = stations.new_zeros((len(recordings), 3, len(stations)))
        for i, (slam, _) in own.items():
            other = slam._learner
            other.retire_all()
            found[i] = torch.cat([other.table, (other.memory.merit * other.memory.used)[..., None]], -1)
            units[i] = torch.stack([other.memory.unit, slam._usual, slam._scale])
        add_up(found), add_up(units)
        learner.memory.unit, shared._usual, shared._scale = units.sum(0) / (units > 0).sum(0).clamp(min=1)
        found[..., 4] *= (units[:, 0] / learner.memory.unit.clamp(min=1e-30))[..., None]
        _merge(learner, found)
        windows = [window for _, window in own.values() if window is not None]
        factor = learner.memory.unit[:, None] * learner.memory.used
        ascend(learner.map, [(learner.objective, window, factor) for window in windows], learner.objective, add_up)
        learner.refresh()
        _settle(learner, windows)
    if rank == 0:
        shared.save_map(path, overwrite)
    barrier()


def _check(recordings: Sequence[Recording], settings: Settings) -> None:
    if not recordings:
        raise ValueError("recordings must hold at least one recording")
    if settings.method != "learned" or settings.frozen or settings.calibrate or not settings.search:
        raise ValueError("learning one map needs the method learned, search on, and frozen and calibrate off")
    for index, recording in enumerate(recordings):
        for name in ("station_positions", "frequencies", "antenna_positions", "carrier_frequency", "spectrum"):
            if not np.array_equal(getattr(recording, name), getattr(recordings[0], name)):
                raise ValueError(f"recording {index + 1} differs from the first in {name}")


def _tracked(recording: Recording, settings: Settings) -> tuple[Slam, Window | None]:
    """The run, and a sample of its steps as they stood when they left the learner's window."""
    tracker, stride, rows = Tracker(recording, settings), -(-len(recording.times) // MOST_STEPS), {}
    while tracker.done < len(recording.times):
        tracker.advance()
        learner = tracker.slam._learner
        if learner.window is not None and not learner.waiting:
            for index, step in enumerate(learner.window.steps.tolist()):
                if step % stride == 0:
                    rows[step] = Window(*(field[index : index + 1].clone() for field in learner.window))
    return tracker.slam, join([rows[step] for step in sorted(rows)]) if rows else None


def _merge(learner: Learner, found: Tensor) -> None:
    """Fills the map from packed features and their merits [N, J, D, 6], best first, leaving out repeats."""
    table, memory, near = learner.table.clone(), learner.memory, SAME * pulse_width(learner.objective.radio)
    for j, rows in enumerate(found.transpose(0, 1).flatten(1, 2)):
        count = 0
        for row in rows[rows[:, 5].argsort(descending=True, stable=True)]:
            if row[5] > 0 and count < table.shape[1] and ((table[j, :count, :4] - row[:4]).norm(dim=1) > near).all():
                table[j, count], memory.used[j, count], memory.merit[j, count] = row[:5], True, row[5]
                count += 1
    learner.map.assign(learner.objective.stations, unpack(table))  # type: ignore[operator]
    learner.refresh()


def _settle(learner: Learner, windows: list[Window]) -> None:
    """Notes how well the recordings know the features, for a later run that goes on learning."""
    memory, shapes = learner.memory, shapes_of(learner.table)
    size = 4 * int(memory.used.sum())
    total = shapes.new_zeros((size, size))
    for window in windows:
        variances = (learner.table[..., 4] * memory.unit[:, None]).expand_as(window.variances)
        evidence, _ = learner.objective.explain(window._replace(variances=variances), shapes)
        total += condense(learner.objective, window, shapes, memory.used, evidence.information)[0]
    memory.absorb(shapes, add_up(total), total.new_zeros(size))
