"""One map from many recordings, data-parallel over the ranks of torch.distributed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from . import formats
from .assembly import Setup, assemble
from .data import Recording
from .data.storage import Pathlike, fresh_file
from .distributed import add_up, barrier, one_thread, ranks
from .learning.atlas import Atlas
from .learning.objective import explain
from .learning.smoother import Smoother
from .learning.window import Steps, Window
from .model.batch import Batch, each, join
from .model.geometry import Sources
from .pipeline import Pipeline
from .run_state import RunState
from .settings import Settings
from .tracking import Feed

SAME = 1.0  # pulse widths within which two recordings' features are one
MOST_STEPS = 400  # of one recording, evenly spread, in the joint fit
SHARED = (  # the fields in which the recordings must agree
    "station_positions",
    "frequencies",
    "antenna_positions",
    "carrier_frequency",
    "spectrum",
    "antenna_patterns",
    "station_antenna_positions",
)


@dataclass(frozen=True, eq=False)
class Found(Batch):
    """What each of N recordings found by itself."""

    sources: Sources  # [N, J, D]
    variances: Tensor  # [N, J, D] in the units of its snapshots
    poles: Tensor  # [N, J, D, 3]
    gains: Tensor  # [N, J, D] nats; zero for an idle feature
    units: Tensor  # [N, J] of the map's variances
    amplitudes: Tensor  # [N, J] of `Scale`
    usual_los: Tensor  # [N, J]

    @staticmethod
    def of(run: RunState, atlas: Atlas) -> "Found":
        """[1] of a run that has come to this atlas."""
        slots = atlas.slots
        features = atlas.sources, atlas.overall_variances, slots.pole.nan_to_num(0), slots.retired_gain * slots.used
        return Found(*features, atlas.unit, run.scale.amplitude, run.health.testimony.usual)[None]


def learn_map(
    recordings: Sequence[Recording], path: Pathlike, settings: Settings | None = None, *, overwrite: bool = False
) -> None:
    """Learns one map from recordings of the same stations and radio, and saves it for `Slam.load_map`.

    Each recording is tracked by itself. Their features are merged, and Adam then fits the shared map to the summed
    ELBO along the smoothed tracks. In a torch.distributed group, every rank makes the same call: each takes a share of
    the recordings, gradients are summed over ranks, and rank 0 writes the file.
    """
    settings = settings or Settings()
    rank, size = ranks()
    _check(recordings, settings)
    fresh_file(path, overwrite)
    pipelines = [assemble(Setup.of(recording, settings), recording.angles) for recording in recordings]
    _check_sites(pipelines)
    barrier()
    shared = assemble(Setup.of(recordings[0], settings), recordings[0].angles)
    with one_thread(), torch.no_grad():
        found = [each(torch.zeros_like, Found.of(shared.initial, shared.initial.knowledge.atlas))] * len(recordings)
        tracks = []
        for index in range(rank, len(recordings), size):
            found[index], steps = _tracked(pipelines[index], recordings[index])
            if steps is not None:
                tracks.append(steps)
        run = _merged(shared, each(add_up, join(found)))
        run = run.replace(knowledge=run.knowledge.replace(atlas=_fitted(shared, run.knowledge.atlas, tracks)))
    if rank == 0:
        formats.write_map(path, overwrite, shared, run)
    barrier()


def _check(recordings: Sequence[Recording], settings: Settings) -> None:
    if not recordings:
        raise ValueError("recordings must hold at least one recording")
    if settings.method != "learned" or settings.frozen or settings.calibrate or not settings.search:
        raise ValueError("learning one map needs the method learned, search on, and frozen and calibrate off")
    for index, recording in enumerate(recordings):
        for name in SHARED:
            if not np.array_equal(getattr(recording, name), getattr(recordings[0], name)):
                raise ValueError(f"recording {index + 1} differs from the first in {name}")


def _check_sites(pipelines: Sequence[Pipeline]) -> None:
    first = pipelines[0]
    for index, pipeline in enumerate(pipelines):
        if pipeline.site.level != first.site.level or not np.array_equal(pipeline.site.stations, first.site.stations):
            raise ValueError(f"recording {index + 1} differs from the first in mobile_height, or in whether it flies")
        if pipeline.initial.knowledge.atlas.polar != first.initial.knowledge.atlas.polar:
            raise ValueError(f"recording {index + 1} differs from the first in whether orientations has three angles")


def _tracked(pipeline: Pipeline, recording: Recording) -> tuple[Found, Steps | None]:
    """What a recording finds, and a sample of its steps as they stood when they left the learner's window."""
    count = len(recording.times)
    stride = -(-count // MOST_STEPS)
    feed = Feed(recording)
    run = pipeline.initial
    rows: dict[int, Steps] = {}
    for step in range(count):
        run, _ = pipeline.step(run, feed[step])
        if step == count - 1:
            run = pipeline.learn(run)
        if (window := run.knowledge.window) is not None and not run.waiting:
            for index, number in enumerate(window.steps.snapshot.step.tolist()):
                if number % stride == 0:
                    rows[number] = each(torch.clone, window.steps[index : index + 1])
    found = Found.of(run, pipeline.learner.retire(pipeline.model, run.knowledge).atlas)
    return found, join([rows[step] for step in sorted(rows)]) if rows else None


def _mean_of_heard(values: Tensor) -> Tensor:
    """[J] of values [N, J] that are zero where a recording never heard the station."""
    return values.sum(0) / (values > 0).sum(0).clamp(min=1)


def _merged(shared: Pipeline, found: Found) -> RunState:
    """A state whose map has the recordings' features, best first, without repeats."""
    run = shared.initial
    blank = run.knowledge.atlas
    unit = _mean_of_heard(found.units)
    sources = each(torch.clone, blank.sources)
    slots = each(torch.clone, blank.slots)
    variances = blank.variances.clone()
    stations, capacity = variances.shape
    for j in range(stations):
        count = 0
        for flat in found.gains[:, j].flatten().argsort(descending=True, stable=True).tolist():
            recording, slot = divmod(flat, capacity)
            feature = recording, j, slot
            gaps = (sources.position[j, :count] - found.sources.position[feature]).norm(dim=1)
            if found.gains[feature] > 0 and count < capacity and (gaps > SAME * shared.model.width).all():
                sources.position[j, count] = found.sources.position[feature]
                sources.excess_length[j, count] = found.sources.excess_length[feature]
                if sources.mirror is not None and found.sources.mirror is not None:
                    sources.mirror[j, count] = found.sources.mirror[feature]
                variances[j, count] = found.variances[feature] / unit[j]
                slots.used[j, count] = True
                slots.retired_gain[j, count] = found.gains[feature]
                slots.pole[j, count] = found.poles[feature]
                count += 1
    atlas = blank.replace(sources=sources, variances=variances, unit=unit, slots=slots)
    return run.replace(
        scale=run.scale.replace(amplitude=_mean_of_heard(found.amplitudes)),
        health=run.health.expecting(_mean_of_heard(found.usual_los)),
        knowledge=run.knowledge.replace(atlas=atlas),
    )


def _fitted(shared: Pipeline, atlas: Atlas, tracks: list[Steps]) -> Atlas:
    """The atlas after Adam, and with how well the recordings know its features, for a run that goes on learning."""
    model = shared.model
    learner = shared.learner
    used = atlas.slots.used
    learner.map.write(atlas.sources, atlas.variances)
    batches = [(steps, atlas.unit[:, None] * used) for steps in tracks]
    learner.ascent(model, learner.map, batches, add_up, atlas.sources.mirror)
    atlas = atlas.with_geometry(*learner.map.read())

    retired = atlas.retired.about(atlas.retired.constants, atlas.coordinates)
    rows = retired.rows(used)
    total = retired.cost.part(rows)  # zero
    for steps in tracks:
        variances = atlas.overall_variances.expand(len(steps), -1, -1)
        evidence, _ = explain(model, steps, atlas.sources, variances, atlas.depth)
        cost = (learner.smoother or Smoother()).condense(model, Window(steps, variances, evidence), atlas, used)
        total = total.replace(hessian=total.hessian + cost.hessian)
    total = total.replace(hessian=add_up(total.hessian))
    return atlas.replace(retired=retired.replace(cost=retired.cost.plus(rows, total)))
