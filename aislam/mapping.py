"""One map from many recordings, data-parallel over the ranks of torch.distributed."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from . import formats
from .assembly import Setup, assemble
from .charting import echoes_of
from .data import Recording
from .data.storage import Pathlike, fresh_file
from .distributed import add_up, barrier, gathered, ranks
from .learning.atlas import Atlas
from .learning.information import Quadratic
from .learning.objective import explain
from .learning.smoother import Smoother
from .learning.window import Steps, Window
from .model.batch import Batch, each, join
from .model.clock import OFFSET
from .model.geometry import Sources
from .ops.threads import one_thread
from .pipeline import Pipeline
from .radio import changed
from .run_state import RunState
from .settings import Settings
from .stations import ABSENT, matched, rearranged, rows_of
from .tracking import Feed
from .walls.echoes import Echoes
from .walls.finder import WallFinder
from .walls.plan import Plan

SAME = 1.0  # pulse widths within which two recordings' features are one
MOST_STEPS = 400  # of one recording, evenly spread, in the joint fit
SHARED = (  # the fields in which the recordings must agree
    "frequencies",
    "antenna_positions",
    "carrier_frequency",
    "spectrum",
    "antenna_patterns",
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
        """[J] with no axis of recordings, of a run that has come to this atlas."""
        slots = atlas.slots
        features = atlas.sources, atlas.overall_variances, slots.pole.nan_to_num(0), slots.retired_gain * slots.used
        return Found(*features, atlas.unit, run.scale.amplitude, run.health.testimony.usual)


@dataclass(frozen=True, eq=False)
class Walk:
    """A recording's parts, where its stations are among all, and a sample of its smoothed steps."""

    pipeline: Pipeline
    index: np.ndarray
    steps: Steps


def learn_map(
    recordings: Sequence[Recording], path: Pathlike, settings: Settings | None = None, *, overwrite: bool = False
) -> None:
    """Learns one map from recordings of one radio in one building, and saves it for `Slam.load_map`.

    The recordings may have different stations, in the same coordinates. The map has them all, in the order in which
    they first come. Each recording is tracked by itself. The features of each station are merged, and Adam then fits
    the shared map to the summed ELBO along the smoothed tracks. The walls come from all recordings' features at once.

    In a torch.distributed group, every rank makes the same call: each takes a share of the recordings, gradients are
    summed over ranks, and rank 0 writes the file.
    """
    settings = settings or Settings()
    rank, size = ranks()
    _check(recordings, settings)
    fresh_file(path, overwrite, "map")
    pipelines = [assemble(Setup.of(recording, settings), recording.angles) for recording in recordings]
    _check_sites(pipelines)
    shared = _for_all_stations(recordings[0], pipelines, settings)
    barrier()
    with one_thread(), torch.no_grad():
        nothing = each(torch.zeros_like, Found.of(shared.initial, shared.initial.knowledge.atlas))
        found = [nothing[None]] * len(recordings)
        walks = []
        echoes = []
        for number in range(rank, len(recordings), size):
            pipeline = pipelines[number]
            run, steps = _tracked(pipeline, recordings[number])
            own = Found.of(run, pipeline.learner.retire(pipeline.model, run.knowledge).atlas)
            index = matched(pipeline.site.stations, shared.site.stations)
            found[number] = _spread(own, index, nothing)[None]
            echoes.append((number, echoes_of(pipeline, run)))
            if steps is not None:
                walks.append(Walk(pipeline, index, steps))
        run = _merged(shared, each(add_up, join(found)))
        run = run.replace(knowledge=run.knowledge.replace(atlas=_fitted(shared, run.knowledge.atlas, walks)))
        walls = _walls(shared, dict(gathered(echoes)))
    if rank == 0:
        formats.write_map(path, overwrite, shared, run, walls)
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
        if pipeline.site.level != first.site.level:
            raise ValueError(f"recording {index + 1} differs from the first in mobile_height, or in whether it flies")
        if pipeline.model.radio.snapshot_shape != first.model.radio.snapshot_shape:
            raise ValueError(f"recording {index + 1} differs from the first in how many antennas a station has")
        if pipeline.initial.knowledge.atlas.polar != first.initial.knowledge.atlas.polar:
            raise ValueError(f"recording {index + 1} differs from the first in whether orientations has three angles")


def _for_all_stations(first: Recording, pipelines: Sequence[Pipeline], settings: Settings) -> Pipeline:
    """The parts of a run like the first recording's, but with every station that any of the pipelines has."""
    stations = np.zeros((0, 3))
    arrays: list[Tensor] = []
    for number, pipeline in enumerate(pipelines, start=1):
        index = matched(pipeline.site.stations, stations)
        stations = np.concatenate([stations, pipeline.site.stations[index == ABSENT]])
        own_arrays = pipeline.model.radio.station_antenna_positions
        for known, array in zip(index, () if own_arrays is None else own_arrays, strict=False):
            if known == ABSENT:
                arrays.append(array)
            elif not torch.equal(array, arrays[known]):
                raise ValueError(
                    f"recording {number} differs from an earlier one in the station_antenna_positions of a station"
                )
    setup = Setup.of(first, settings)
    if len(stations) > len(first.station_positions):
        radio = changed(setup.radio, station_antenna_positions=torch.stack(arrays).cpu()) if arrays else setup.radio
        heights = dataclasses.replace(setup.heights, stations=stations, mobile_height=pipelines[0].site.level)
        setup = dataclasses.replace(setup, radio=radio, heights=heights)
    return assemble(setup, first.angles)


def _spread(own: Found, index: np.ndarray, nothing: Found) -> Found:
    """What a recording found of its stations, at their places [J] among all. The others are as in `nothing`."""
    places = (torch.as_tensor(index, device=own.units.device),)
    return each(lambda blank, values: blank.index_put(places, values), nothing, own)


def _tracked(pipeline: Pipeline, recording: Recording) -> tuple[RunState, Steps | None]:
    """The state after a recording, and a sample of its steps as they stood when they left the learner's window."""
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
    return run, join([rows[step] for step in sorted(rows)]) if rows else None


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


def _walls(shared: Pipeline, echoes: dict[int, Echoes | None]) -> Plan:
    """Those that the echoes of all recordings, by their numbers, prove together."""
    parts = [part for number in sorted(echoes) if (part := echoes[number]) is not None]
    return WallFinder()(Echoes.join(parts), Plan.empty(), shared.model.building_cell) if parts else Plan.empty()


def _fitted(shared: Pipeline, atlas: Atlas, walks: list[Walk]) -> Atlas:
    """The atlas after Adam, and with how well the recordings know its features, for a run that goes on learning."""
    learner = shared.learner
    learner.map.write(atlas.sources, atlas.variances)
    factor = atlas.unit[:, None] * atlas.slots.used
    batches = [(_with_all_stations(walk, len(factor)), factor) for walk in walks]
    learner.ascent(shared.model, learner.map, batches, add_up, atlas.sources.mirror)
    atlas = atlas.with_geometry(*learner.map.read())

    retired = atlas.retired.about(atlas.retired.constants, atlas.coordinates).including(atlas.refinable)
    cost = retired.cost  # zero
    for walk in walks:
        model = walk.pipeline.model
        own = rearranged(atlas, walk.index, walk.pipeline.initial.knowledge.atlas)
        variances = own.overall_variances.expand(len(walk.steps), -1, -1)
        evidence, _ = explain(model, walk.steps, own.sources, variances, own.depth)
        window = Window(walk.steps, variances, evidence)
        free = atlas.refinable[walk.index]
        known = (learner.smoother or Smoother()).condense(model, window, own, free)
        rows = rows_of(retired, walk.index)[own.retired.replace(held=retired.held[walk.index]).rows(free)]
        cost = cost.plus(rows, Quadratic(known.hessian, torch.zeros_like(known.gradient)))
    return atlas.replace(retired=retired.replace(cost=cost.replace(hessian=add_up(cost.hessian))))


def _with_all_stations(walk: Walk, count: int) -> Steps:
    """The walk's steps as the ELBO reads them, for so many stations. Those that it lacks count as not heard."""
    source = np.zeros(count, int)  # any station's numbers will do for those
    source[walk.index] = np.arange(len(walk.index))
    steps = walk.steps
    snapshot = steps.snapshot
    heard = torch.zeros_like(snapshot.heard[:, source])
    heard[:, walk.index] = snapshot.heard
    aiding = snapshot.aiding
    mobile = steps.mobile
    if aiding.turned_back is not None:
        aiding = aiding.replace(turned_back=aiding.turned_back[:, source])
        offsets = mobile.extra[OFFSET].expand(-1, -1, len(walk.index))
        mobile = mobile.replace(extra=mobile.extra | {OFFSET: offsets[..., source]})
    snapshot = snapshot.replace(z=snapshot.z[:, source], heard=heard, aiding=aiding)
    return Steps(snapshot, mobile, steps.los[:, source], steps.noise[:, source], steps.visibility[:, source])
