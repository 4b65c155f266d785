"""Joins the model, the learner and the filter into a run."""

import math

import torch
from torch import Tensor

from ..learning.learner import Learner
from ..model.bounces import SingleBounces
from ..model.custom import declared_inputs
from ..model.diffuse import DiffuseTail
from ..model.observability import rests_on_bounces, unlocatable, untrackable
from ..model.polar import Polar
from ..model.screening import Screen
from ..model.surprise import Surprise
from ..model.system import Model
from ..model.units import GivenUnits, NaturalUnits, Scale
from ..model.warmup import Gradients, warm_up
from ..ops.threads import one_thread
from ..pipeline import Pipeline
from ..reception import Receiver, Reception
from ..run_state import Progress, RunState
from ..settings import Settings
from ..spa.filter import Filter
from ..spa.misfit import Misfit
from ..spa.rays import RayFinder
from ..spa.recovery import Monitor
from ..spa.starting import Starter
from ..spa.tempering import Tempering
from .learning import make_learner, make_map, make_schedule
from .setup import Setup
from .system import first_path_of, make_model, wrapping_first_path_of


@one_thread()
@torch.inference_mode(False)
@torch.no_grad()
@torch.autocast("cpu", enabled=False)
def assemble(setup: Setup, angles: int) -> Pipeline:
    """The parts of a run whose steps each measure 0, 1 or 3 angles."""
    settings = setup.settings
    site = setup.site(angles)
    model = make_model(setup, site)
    stations = model.stations
    is_helped = settings.frozen or settings.method == "genie" or setup.factors  # by a known map, or another sensor
    if not is_helped and (reason := untrackable(model)):
        raise ValueError(f"the clock {settings.clock!r} cannot be tracked here: {reason}")
    if site.initial_position is None and (reason := unlocatable(model, oriented=angles > 0)):
        raise ValueError(f"initial_position is needed, because {reason}; give it with --value initial_position=[X,Y]")
    if not is_helped and settings.mismatch and rests_on_bounces(model):
        # Nothing resists a slide along the LOS, so a feature that is laid on the wrong path must gain less than a ray.
        surprise = Surprise(bearable=-math.log(SingleBounces.stray), narrow=math.inf)
        model = model.replace(bounces=SingleBounces(stations), surprise=surprise)

    generator = torch.Generator(stations.device).manual_seed(settings.seed)
    map = make_map(setup, model, generator)
    if model.least_paths:  # a module of the user's has its own count of features
        model = model.replace(least_paths=1 + map.features().variances.shape[1])
    learner = make_learner(settings, model, map, is_built_in=setup.map is None)
    # A flat array that stays level hears a source and its image in the mobile's plane alike.
    arrays = model.radio.antenna_positions, model.radio.station_antenna_positions
    upright = any(array is not None and array.shape[-1] == 3 for array in arrays)
    polar = Polar(signed=site.level is None or angles == 3 or upright, departs=model.arrays_at is not None)
    position = stations.new_tensor([math.nan] * 3 if site.initial_position is None else site.initial_position)
    nothing = torch.zeros_like(stations[:, 0])
    monitor = _monitor(settings, model, position)
    health = monitor.begin(model, is_placed=site.initial_position is not None)
    health = health.replace(vouched=settings.method == "genie")  # which needs no LOS
    initial = RunState(Progress(), Scale(nothing), Reception.blank(model), None, health, learner.begin(model, polar))
    velocity = None if site.initial_velocity is None else stations.new_tensor(site.initial_velocity)
    tempering = Tempering() if settings.adaptive else None
    schedule = make_schedule(settings, model, learner)
    warm_up(model, _gradients(model, learner, learns=schedule is not None))
    bounds_start = settings.adaptive and model.first_path is None  # the model's own bounds every step
    return Pipeline(
        method=settings.method,
        site=site,
        angles=angles,
        model=model,
        inputs=declared_inputs([setup.motion, *setup.factors]),
        units=NaturalUnits() if settings.adaptive else GivenUnits(),
        starter=Starter(
            settings.particles,
            position,
            velocity,
            first_path_of(model.radio, stations, model.grid) if bounds_start else None,
        ),
        filter=Filter(settings.particles, settings.birth_share, tempering),
        receiver=_receiver(settings, model),
        monitor=monitor,
        reacquire=settings.reacquire,
        learner=learner,
        schedule=schedule,
        protect=settings.protect,
        learning_particles=settings.learning_particles,
        generator=generator,
        needs_autograd=_needs_autograd(setup, learner),
        initial=initial,
    )


def _needs_autograd(setup: Setup, learner: Learner) -> bool:
    has_own_parts = setup.map is not None or setup.motion is not None or bool(setup.factors)
    trains = setup.settings.method == "learned" and not learner.leads
    return has_own_parts or trains or learner.calibrator is not None


def _gradients(model: Model, learner: Learner, learns: bool) -> list[Gradients]:
    """The kinds that a run asks its device for."""
    kinds: list[Gradients] = [] if model.surprise is None else [("z",)]
    if learns:
        kinds += [("sources", "places"), ("z", "sources")]
    if learns and learner.calibrator is not None:
        kinds += [("sources", "gains"), ("spectrum", "gains", "positions")]
    return kinds


def _monitor(settings: Settings, model: Model, position: Tensor) -> Monitor:
    """For an initial position [3], which may be NaN."""
    is_far = bool((model.los_lengths(position) > model.grid.reach).any())
    return Monitor(far_start=position if is_far else None, misfit=Misfit() if settings.mismatch else None)


def _receiver(settings: Settings, model: Model) -> Receiver:
    learns_tail = settings.diffuse_tail and model.grid.even and model.clutter is None  # which whitens in its place
    return Receiver(
        screen=Screen() if settings.screen else None,
        diffuse=DiffuseTail() if learns_tail else None,
        finder=wrapping_first_path_of(model.radio, model.stations, model.grid),
        rays=None if model.bounces is None else RayFinder(),
    )
