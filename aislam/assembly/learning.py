"""The map, the learner and the schedule that the settings ask for."""

import dataclasses
import warnings
from typing import Any

import torch
from torch import Tensor, nn

from ..learning.adam import Ascent
from ..learning.annealing import Annealing
from ..learning.atlas import LocalVariance
from ..learning.births import Births
from ..learning.calibration import Calibrator
from ..learning.feature_prior import FeaturePrior
from ..learning.gauge import LosCheck
from ..learning.learner import Learner
from ..learning.probation import Probation
from ..learning.scan import Scanner
from ..learning.schedule import AsNeeded, Segments
from ..learning.search import Search
from ..learning.smoother import Smoother
from ..learning.thrift import Thrift
from ..learning.ties import Ties
from ..learning.tutor import Tutor
from ..learning.vetting import Vetting
from ..model.maps import MapModule, NeuralMap, PointMap, Ring
from ..model.motion import COMPASS_BIAS
from ..model.system import Model
from ..radio import Calibration
from ..settings import Settings
from .limits import most_steps
from .setup import Setup


def make_map(setup: Setup, model: Model, generator: torch.Generator) -> MapModule:
    """The user's module, checked and on the run's device, or else a built-in one."""
    stations = model.stations
    origin = map_origin(setup.settings, model)
    if setup.map is None:
        module = _built_in_map(setup.settings, model, stations - origin, generator)
        return MapModule(module, stations, origin, model.arrays_at)
    map = MapModule(setup.map.to(model.device), stations, origin, model.arrays_at, setup.optimiser, device=model.device)
    if map.needs_double():
        warnings.warn("map runs in float64 only, so it was converted to that", stacklevel=2)
        map.module.double()
    map.check("at the start")
    return map


def map_origin(settings: Settings, model: Model) -> Tensor:
    """[3] the point from which a map's module counts."""
    origin = model.stations.mean(0) if settings.adaptive else torch.zeros_like(model.stations[0])
    origin[2] = model.space.level or 0
    return origin


def _built_in_map(settings: Settings, model: Model, offsets: Tensor, generator: torch.Generator) -> nn.Module:
    """For stations at these offsets [J, 3] from the map's origin."""
    stations = offsets[:, :2]
    ring = Ring(*Annealing().radii(model), heights=offsets[:, 2]) if settings.ring_start else None
    if settings.map == "neural":
        network = NeuralMap(stations, settings.features, generator, settings.encodings, settings.quiet_start, ring)
        if network.separates(stations):
            return network
        warnings.warn("the neural map cannot tell these stations apart, so point features are used", stacklevel=2)
    return PointMap(stations, settings.features, generator, ring)


def make_learner(settings: Settings, model: Model, map: MapModule, is_built_in: bool) -> Learner:
    """With each part that the settings turn on, and that the map and the model allow."""
    learns = not settings.frozen
    parts: dict[str, Any] = {}
    if not map.editable and map.trainable and (settings.search or settings.refine):
        parts["tutor"] = Tutor(settings.iterations)
    if not map.editable and map.trainable and learns and (settings.search or settings.quiet_start):
        parts["vetting"] = Vetting()
    can_hold = map.editable or "tutor" in parts
    if settings.search and can_hold and learns:
        scanner = Scanner() if settings.refine else Scanner(parities=())  # the map modules hold single bounces only
        if model.arrays_at is not None:  # a departure tells the bearing, without the longest span
            scanner = dataclasses.replace(scanner, spans=scanner.spans[:-1])
        search = Search(scanner=scanner)
        parts["births"] = Births(search=search if settings.heights else dataclasses.replace(search, tallest=None))
    if settings.refine and (can_hold or not learns):
        feature_prior = FeaturePrior() if settings.heights else FeaturePrior(height=0.01, offset=None)
        parts["smoother"] = Smoother(
            feature_prior=feature_prior,
            ties=Ties() if settings.ties else None,
            leaps_late=not _turns_freely(settings, model),
        )
        parts["leads"] = is_built_in
        if model.clock is None:  # a free clock keeps the LOS from coming after the first path by itself
            parts["los_check"] = LosCheck()
    if settings.protect and "births" in parts and "smoother" in parts and model.los_holds:
        parts["probation"] = Probation()
    if settings.calibrate:
        parts["calibrator"] = Calibrator()
    if settings.local_variance:
        # A free clock is timed by the map's paths, and faint ones that have gone would mislead that.
        parts["local_variance"] = LocalVariance() if model.clock is None else LocalVariance(region_weight=0)
    if not (settings.search or settings.refine or settings.local_variance or settings.calibrate):
        parts["least_snr"] = None
    if not settings.adaptive:
        parts["audible_snr"] = None
    ascent = Ascent(settings.iterations, settings.learning_rate, annealing=Annealing() if settings.anneal else None)
    window = min(settings.window, most_steps(model.radio, len(model.stations))) or None
    learner = Learner(map, Calibration(model.radio), window, ascent, settings.frozen, **parts)
    return Thrift().learner(learner) if model.los_holds else learner


def _turns_freely(settings: Settings, model: Model) -> bool:
    """Whether track, map and compass bias can turn about a lone station as one, and that is the only constant."""
    is_alone = len(model.stations) == 1 and model.arrays_at is None and not model.own_factors
    return is_alone and not settings.frozen and [extra.name for extra in model.space.constants] == [COMPASS_BIAS]


def make_schedule(settings: Settings, model: Model, learner: Learner) -> Segments | None:
    """When rounds of learning run, or None if they never do."""
    if settings.method != "learned" or (settings.frozen and not settings.refine):
        return None
    most = most_steps(model.radio, len(model.stations))
    segment = min(settings.segment, most)
    if not settings.refine:
        return Segments(segment)
    schedule = AsNeeded(segment)
    if model.los_holds:
        schedule = Thrift().schedule(schedule)
    one, several = (min(segments, most // segment) for segments in schedule.patience)
    schedule = dataclasses.replace(schedule, patience=(one, several))
    return schedule if learner.births is not None else dataclasses.replace(schedule, eager=0)
