"""Saved maps."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..data.storage import VERSIONS, Pathlike, fresh_file, read_arrays, write_arrays
from ..heights import SAME_HEIGHT, at_height
from ..learning.atlas import Atlas
from ..learning.information import Quadratic
from ..model.features import pack
from ..pipeline import Pipeline
from ..radio import Calibration
from ..run_state import RunState
from ..stations import ABSENT, matched, rearranged, taken
from ..walls.plan import Plan
from ..walls.prediction import Predictor
from . import learned, schema, version_1, version_4
from .schema import Arrays, Reader, to_array, typed
from .walls import decode_walls, encode_walls

# What any run reads of the atlas
SUMMARY = "atlas.signed", "atlas.variances", "atlas.units", "atlas.used", "atlas.covariance", "retired.weight"


@dataclass(frozen=True)
class SavedMap:
    """A map's file, read."""

    path: Pathlike
    version: int
    arrays: Arrays


def write_map(path: Pathlike, overwrite: bool, pipeline: Pipeline, run: RunState, walls: Plan) -> None:
    """Saves a run's map, with these walls."""
    write_arrays(fresh_file(path, overwrite, "map"), "map", encode_map(pipeline, run, walls).arrays)


@torch.no_grad()
def encode_map(pipeline: Pipeline, run: RunState, walls: Plan) -> SavedMap:
    """A run's map, with all that the steps in the window know of it."""
    learner = pipeline.learner
    site = pipeline.site
    atlas = _from_before(_without_constants(learner.retire(pipeline.model_of(run), run.knowledge).atlas))
    values = {
        "station_positions": site.stations[:, :2] if site.in_plane else site.stations,
        "mobile_height": math.nan if site.level is None else site.level,
        "features": pack(pipeline.features(run)),
        "walls": walls.segments,
        "frequencies": learner.calibration.radio.frequencies,
        "antenna_positions": learner.calibration.radio.antenna_positions,
        "usual_los": run.health.testimony.usual,
    }
    arrays = typed(schema.MAP, values) | learned.encode_atlas(atlas) | learned.encode_calibration(learner.calibration)
    arrays |= encode_walls(walls) | learned.encode_module(learner.stored_module(atlas))
    return SavedMap("the loaded map", VERSIONS["map"], arrays)


def read_map(path: Pathlike) -> SavedMap:
    """Reads a map of any version."""
    stored = read_arrays(path, "map")
    return SavedMap(path, stored.version, stored)


@torch.no_grad()
def start_from(saved: SavedMap, pipeline: Pipeline) -> RunState:
    """The state before the first step, with the saved map in it. The learner's modules take the saved values.

    A station that the map has heard keeps its features. Any other gets its images in the map's walls.
    """
    learner = pipeline.learner
    run = pipeline.initial
    stored = Reader(_migrated(saved, pipeline), saved.path, pipeline.model.stations.device, {})
    stored.check(schema.MAP | {name: schema.ATLAS[name] for name in SUMMARY})
    walls = decode_walls(stored)
    index = _stations_in(stored, pipeline, has_walls=len(walls.lines) > 0)
    is_same = np.array_equal(index, np.arange(stored.sizes["J"]))
    if len(walls.lines) and (learner.map.editable or not is_same):  # a station may be listed, but never have been heard
        index = np.where(stored.arrays["atlas.units"][index] > 0, index, ABSENT)

    atlas = _known_atlas(stored, pipeline, index)
    for station in np.flatnonzero(index == ABSENT).tolist():
        atlas = Predictor()(pipeline.model, walls, atlas, station)
        if not atlas.slots.retired_gain[station].any():
            warnings.warn(
                f"{saved.path}: none of the map's walls faces station {station}, which it never heard", stacklevel=2
            )
    atlas = _from_before(atlas)

    # The parameters of a user's module count from the middle of the stations, so they serve those stations only.
    is_own = not learned.is_built_in(learner.map.module) and learned.has_own_module(stored)
    if is_own and is_same and (index != ABSENT).all():
        learned.restore_module(stored, learner.map.module)
        atlas = learner.as_held(atlas)
    elif learner.map.editable:
        learner.map.write(atlas.sources, atlas.variances)
        atlas = learner.as_held(atlas)
    _restore_calibration(stored, learner.calibration)

    knowledge = run.knowledge.replace(atlas=_with_constants(atlas, run.knowledge.atlas), radio=learner.calibration())
    usual_los = taken(stored["usual_los"], index, run.health.testimony.usual)
    scale = run.scale.replace(of_map=taken(_amplitudes(stored), index, run.scale.amplitude))
    return run.replace(scale=scale, knowledge=knowledge, health=run.health.expecting(usual_los), given_walls=walls)


def _from_before(atlas: Atlas) -> Atlas:
    """The atlas with its features born before the first step of any run."""
    return atlas.replace(slots=atlas.slots.replace(born=torch.full_like(atlas.slots.born, -1)))


def _amplitudes(stored: Reader) -> Tensor:
    """[S] in which the map's stations counted their samples, or zero for one with no features.

    `features` has the variances in the units of |z|², and the atlas has them over that amplitude's square.
    """
    outer = stored["features"][..., 4].sum(1)
    inner = (stored["atlas.variances"] * stored["atlas.used"]).sum(1) * stored["atlas.units"]
    return torch.where(inner > 0, outer / inner, 0).sqrt()


def _migrated(saved: SavedMap, pipeline: Pipeline) -> Arrays:
    arrays = saved.arrays
    if saved.version == 1:
        is_built_in = learned.is_built_in(pipeline.learner.map.module)
        arrays = version_1.migrate_map(arrays, pipeline.site.level or 0, is_built_in)
    return version_4.migrate_map(arrays) if saved.version <= 3 else arrays


def _stations_in(stored: Reader, pipeline: Pipeline, has_walls: bool) -> np.ndarray:
    """[J] the index in the map of each of the run's stations, or ABSENT. Raises for one that it cannot serve."""
    own = pipeline.site.stations
    saved = at_height(stored.arrays["station_positions"], float(stored["mobile_height"]))
    index = matched(own, saved)
    strangers = np.flatnonzero(index == ABSENT)
    unused = np.delete(saved, index[index != ABSENT], 0)
    if (matched(own[strangers] * [1, 1, 0], unused * [1, 1, 0]) != ABSENT).any():
        heights = (
            f"{stored.source}: station_positions are at heights of {saved[:, 2].tolist()} m in the map, and of"
            f" {own[:, 2].tolist()} m in this run"
        )
        if not has_walls:
            raise ValueError(f"{heights}; give the heights and mobile_height that it was made with")
        warnings.warn(f"{heights}; those that differ are taken for new stations", stacklevel=2)
    if len(strangers) and not has_walls:
        raise ValueError(
            f"{stored.source}: station_positions differ from this run's; the map never heard station"
            f" {', '.join(map(str, strangers))}, and has no walls to predict its features from"
        )
    return index


def _known_atlas(stored: Reader, pipeline: Pipeline, index: np.ndarray) -> Atlas:
    """The atlas of the run's stations, with no constants. Those that are ABSENT in the index [J] are blank."""
    blank = _without_constants(pipeline.initial.knowledge.atlas)
    if pipeline.learner.frozen:  # no round would ever move a spare feature
        blank = blank.without(blank.slots.used)
    if (index == ABSENT).all():  # so the saved features need not suit this run
        retired = blank.retired.replace(weight=stored["retired.weight"])
        return blank.replace(retired=retired, covariance=stored["atlas.covariance"])
    of_atlas = learned.reader_for(pipeline, stored.arrays, stored.source, constants=0, stations=stored.sizes["J"])
    if stored.sizes["D"] != of_atlas.sizes["D"]:
        raise ValueError(f"{stored.source}: the map has {stored.sizes['D']} features a station; set features to that")
    level = float(stored["mobile_height"])
    same_level = pipeline.site.level is not None and abs(pipeline.site.level - level) <= SAME_HEIGHT
    if not stored["atlas.signed"] and (blank.polar.signed or not same_level):
        raise ValueError(
            f"{stored.source}: the map was made with a flat, level array at a mobile_height of {level:g} m, which"
            " cannot tell above from below; it serves such an array at that mobile_height only"
        )
    return rearranged(learned.decode_atlas(of_atlas), index, blank)


def _restore_calibration(stored: Reader, calibration: Calibration) -> None:
    """Gives the run the map's calibration, if that changes anything."""
    if not learned.is_calibrated(stored):
        return
    for name in ("frequencies", "antenna_positions"):
        if not np.array_equal(stored.arrays[name], to_array(getattr(calibration.radio, name))):
            raise ValueError(f"{stored.source}: the map holds a calibration for other frequencies or antenna_positions")
    learned.restore_calibration(stored, calibration)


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
