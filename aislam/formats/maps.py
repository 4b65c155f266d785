"""Saved maps."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch.nn.functional import pad

from ..data.storage import VERSIONS, Pathlike, fresh_file, read_arrays, write_arrays
from ..heights import SAME_HEIGHT, at_height
from ..learning.atlas import Atlas
from ..learning.information import Quadratic
from ..model.features import pack
from ..pipeline import Pipeline
from ..run_state import RunState
from . import learned, schema, version_1
from .schema import Arrays, Reader, to_array, typed

SAME_PLACE = 1e-3  # metres


@dataclass(frozen=True)
class SavedMap:
    """A map's file, read."""

    path: Pathlike
    version: int
    arrays: Arrays


def write_map(path: Pathlike, overwrite: bool, pipeline: Pipeline, run: RunState) -> None:
    """Saves a run's map."""
    write_arrays(fresh_file(path, overwrite), "map", encode_map(pipeline, run).arrays)


@torch.no_grad()
def encode_map(pipeline: Pipeline, run: RunState) -> SavedMap:
    """A run's map, with all that the steps in the window know of it."""
    learner = pipeline.learner
    site = pipeline.site
    atlas = _without_constants(learner.retire(pipeline.model_of(run), run.knowledge).atlas)
    values = {
        "station_positions": site.stations[:, :2] if site.in_plane else site.stations,
        "mobile_height": math.nan if site.level is None else site.level,
        "features": pack(pipeline.features(run)),
        "frequencies": learner.calibration.radio.frequencies,
        "antenna_positions": learner.calibration.radio.antenna_positions,
        "usual_los": run.health.testimony.usual,
    }
    arrays = typed(schema.MAP, values) | learned.encode_atlas(atlas) | learned.encode_calibration(learner.calibration)
    return SavedMap("the loaded map", VERSIONS["map"], arrays | learned.encode_module(learner.map.module))


def read_map(path: Pathlike) -> SavedMap:
    """Reads a map of any version."""
    stored = read_arrays(path, "map")
    return SavedMap(path, stored.version, stored)


@torch.no_grad()
def start_from(saved: SavedMap, pipeline: Pipeline) -> RunState:
    """The state before the first step, with the saved map in it. The learner's modules take the saved values."""
    learner = pipeline.learner
    module = learner.map.module
    arrays = saved.arrays
    if saved.version == 1:
        arrays = version_1.migrate_map(arrays, pipeline.site.level or 0, learned.is_built_in(module))
    stored = learned.reader_for(pipeline, arrays, saved.path, constants=0)
    _check_site(stored, pipeline)
    atlas = learned.decode_atlas(stored)
    if learned.is_built_in(module):
        learner.map.write(atlas.sources, atlas.variances)
    else:
        learned.restore_module(stored, module)
    if learned.is_calibrated(stored):
        for name in ("frequencies", "antenna_positions"):
            if not np.array_equal(arrays[name], to_array(getattr(learner.calibration.radio, name))):
                raise ValueError(
                    f"{saved.path}: the map holds a calibration for other frequencies or antenna_positions"
                )
        learned.restore_calibration(stored, learner.calibration)

    run = pipeline.initial
    slots = atlas.slots.replace(born=torch.full_like(atlas.slots.born, -1))
    atlas = _with_constants(atlas.with_geometry(*learner.map.read()).replace(slots=slots), run.knowledge.atlas)
    knowledge = run.knowledge.replace(atlas=atlas, radio=learner.calibration())
    return run.replace(knowledge=knowledge, health=run.health.expecting(stored["usual_los"]))


def _check_site(stored: Reader, pipeline: Pipeline) -> None:
    """Raises unless the map is of the run's stations, and knows of their features' heights what the run needs."""
    own = Reader(stored.arrays, stored.source, stored.device, {})
    own.check(schema.MAP | {"atlas.signed": schema.ATLAS["atlas.signed"]})
    site = pipeline.site
    level = float(own["mobile_height"])
    stations = at_height(stored.arrays["station_positions"], level)
    if stations.shape != site.stations.shape or np.abs(stations - site.stations)[:, :2].max() > SAME_PLACE:
        raise ValueError(f"{own.source}: station_positions differ from this run's; a map serves its own stations only")
    if np.abs(stations - site.stations).max() > SAME_HEIGHT:
        raise ValueError(
            f"{own.source}: station_positions are at heights of {stations[:, 2].tolist()} m in the map, and of"
            f" {site.stations[:, 2].tolist()} m in this run; give the heights and mobile_height that it was made with"
        )
    if own.sizes["D"] != stored.sizes["D"]:
        raise ValueError(f"{own.source}: the map has {own.sizes['D']} features a station; set features to that")
    same_level = site.level is not None and abs(site.level - level) <= SAME_HEIGHT
    if not own["atlas.signed"] and (pipeline.initial.knowledge.atlas.polar.signed or not same_level):
        raise ValueError(
            f"{own.source}: the map was made with a flat, level array at a mobile_height of {level:g} m, which cannot"
            " tell above from below; it serves such an array at that mobile_height only"
        )


def _without_constants(atlas: Atlas) -> Atlas:
    """The constants belong to one device on one day, and the map does not. They stay at their estimates."""
    retired = atlas.retired
    features = torch.arange(len(retired.constants), len(retired.cost.gradient), device=retired.constants.device)
    cost = retired.cost.part(features)
    return atlas.replace(retired=retired.replace(constants=retired.constants[:0], cost=cost))


def _with_constants(atlas: Atlas, blank: Atlas) -> Atlas:
    """An atlas that has no constants, with those of a blank one."""
    count = len(blank.retired.constants)
    cost = Quadratic(
        pad(atlas.retired.cost.hessian, (count, 0, count, 0)), pad(atlas.retired.cost.gradient, (count, 0))
    )
    return atlas.replace(retired=atlas.retired.replace(constants=blank.retired.constants, cost=cost))
