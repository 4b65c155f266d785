"""Turns the flat `Settings` into parts. No part reads them."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from .data import Recording
from .data.planar import heights_in
from .heights import Heights, Site
from .intake import usable_device
from .learning.adam import Ascent
from .learning.annealing import Annealing
from .learning.atlas import LocalVariance
from .learning.births import Births
from .learning.calibration import Calibrator
from .learning.feature_prior import FeaturePrior
from .learning.gauge import LosCheck
from .learning.learner import Learner
from .learning.probation import Probation
from .learning.scan import Scanner
from .learning.schedule import AsNeeded, Segments
from .learning.search import Search
from .learning.smoother import Smoother
from .learning.thrift import Thrift
from .learning.ties import Ties
from .learning.tutor import Tutor
from .learning.vetting import Vetting
from .model.bounces import SingleBounces
from .model.channel import AdaptiveNoise, LineOfSight, Mismatch, Precision, PublishedNoise
from .model.clock import DRIFT, OFFSET, Clock
from .model.clutter import Clutter
from .model.custom import Checked, declared_extras, declared_inputs
from .model.devices import HOST
from .model.diffuse import DiffuseTail
from .model.distributions import Tails
from .model.first_path import FirstPath
from .model.maps import MapModule, NeuralMap, PointMap, Ring
from .model.motion import COMPASS_BIAS, Attitude, ConstantVelocity, Odometry
from .model.observability import rests_on_bounces, unlocatable, untrackable
from .model.polar import Polar
from .model.priors import Start, Supervision
from .model.protocols import Factor, Process
from .model.screening import Screen
from .model.space import Space
from .model.surprise import Surprise
from .model.system import Model
from .model.units import GivenUnits, NaturalUnits, Scale
from .model.warmup import Gradients, warm_up
from .ops import backends
from .ops.threads import one_thread
from .pipeline import Pipeline
from .radio import SPEED_OF_LIGHT, Calibration, Radio, changed, pulse_width, rms_bandwidth
from .radio.receiver import TENSORS
from .reception import Receiver, Reception
from .run_state import Progress, RunState
from .settings import Settings
from .spa.filter import Filter
from .spa.misfit import Misfit
from .spa.rays import RayFinder
from .spa.recovery import Monitor
from .spa.starting import Starter
from .spa.tempering import Tempering
from .spectra import DelayGrid, equaliser

LARGE_BIAS = math.radians(20)  # of a compass, as a standard deviation
MOST_CLOCKS = 32  # the smoother has up to two variables for each, in every step of its window


@dataclass(frozen=True, eq=False)
class Setup:
    """The arguments of `Slam`."""

    radio: Radio
    heights: Heights
    settings: Settings
    map: nn.Module | None = None
    motion: Process | None = None
    factors: Sequence[Factor] = ()
    optimiser: torch.optim.Optimizer | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.settings, Settings):
            raise TypeError(f"settings must be an aislam.Settings, not {type(self.settings).__name__}")
        if not isinstance(self.radio, Radio) or not rms_bandwidth(self.radio) > 0:
            raise ValueError("radio must be an aislam.Radio with more than one frequency")
        if self.map is not None and not isinstance(self.map, nn.Module):
            raise TypeError(f"map must be a torch.nn.Module, not {type(self.map).__name__}")
        if self.optimiser is not None:
            self._check_optimiser(self.optimiser)

    def _check_optimiser(self, optimiser: torch.optim.Optimizer) -> None:
        if not isinstance(optimiser, torch.optim.Optimizer):
            raise TypeError(f"optimiser must be a torch.optim.Optimizer, not {type(optimiser).__name__}")
        if self.map is None:
            raise ValueError("optimiser needs a module of your own as the map")
        own = {id(parameter) for parameter in self.map.parameters()}
        if not any(id(parameter) in own for group in optimiser.param_groups for parameter in group["params"]):
            raise ValueError("optimiser holds none of the map's parameters")
        if hasattr(self.map, "assign") and self.settings.refine:
            raise ValueError("optimiser would never run, since the map has `assign`; leave it out, or turn refine off")

    @staticmethod
    def of(recording: Recording, settings: Settings) -> "Setup":
        """For a recording, with the built-in parts."""
        return Setup(recording.radio(), heights_in(recording), settings)

    @property
    def likely_angles(self) -> int:
        """How many angles to expect of the steps. Three, if nothing else would settle the space."""
        return 3 if self.settings.space == "auto" and self.heights.auto(three_angles=False) is None else 1

    def site(self, angles: int) -> Site:
        """Where everything is, given that each step measures 0, 1 or 3 angles."""
        settings = self.settings
        return self.heights.settle(settings.space, angles == 3, settings.position_spread, settings.velocity_spread)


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
    map = _map(setup, model, generator)
    if model.least_paths:  # a module of the user's has its own count of features
        model = model.replace(least_paths=1 + map.features().variances.shape[1])
    learner = _learner(settings, model, map, is_built_in=setup.map is None)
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
    schedule = _schedule(settings, model, learner)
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
            _first_path(model.radio, stations, model.grid) if bounds_start else None,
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


def make_model(setup: Setup, site: Site) -> Model:
    """The system model."""
    settings = setup.settings
    device = usable_device(settings.device)
    radio = _fitted_radio(_own_copy(setup.radio), len(site.stations))
    if settings.backend != "auto" or device.type == "cpu":  # a GPU's choice takes a trial, which the warm-up announces
        backends.choose(settings.backend, device, backends.within_limits(1 + settings.features))

    stations = torch.tensor(site.stations, dtype=torch.float64, device=HOST)
    grid = DelayGrid(radio)
    width = pulse_width(radio)
    channels = math.prod(radio.snapshot_shape[1:])
    ranges_only = channels == 1 and settings.mismatch > 0  # nothing tells apart paths of one length
    clock = _clock(settings, len(stations))
    first_path = _first_path(radio, stations, grid) if ranges_only else None
    if clock is not None:
        first_path = _wrapping_first_path(radio, stations, grid)
    start = Start(settings.position_spread, settings.velocity_spread, 10 * settings.velocity_spread)
    start = start.within_a_cell(width)
    motion: Process = ConstantVelocity(settings.acceleration)
    noise: AdaptiveNoise | PublishedNoise = AdaptiveNoise(settings.noise_shape)
    los = LineOfSight(settings.birth_probability, settings.survival_probability, settings.los_shape)
    if not settings.adaptive:
        start = start.replace(tails=Tails(), speed_tails=Tails())
        motion = ConstantVelocity(settings.acceleration, trend=0, swerves=Tails(), cruising=math.inf, lasting=math.inf)
        noise = PublishedNoise(settings.noise_shape)
        los = los.published()
    if setup.motion is not None:
        motion = Checked.of(setup.motion, "motion", "sample", "residual")
    attitude = _attitude(settings, site)
    extras = declared_extras([attitude, setup.motion, *setup.factors])
    if setup.motion is None and (varying := [extra.name for extra in extras if not extra.constant]):
        raise ValueError(f"nothing moves the extra state {varying[0]!r}; make it constant, or give a motion that does")
    if taken := [extra.name for extra in extras if extra.name in (OFFSET, DRIFT)]:
        raise ValueError(f"the extra state {taken[0]!r} has the name of the built-in clock's; give it another")
    if clock is not None:
        extras += clock.extras
    return Model(
        radio=radio,
        width=width,
        grid=grid,
        stations=stations,
        space=Space(site.level, extras, HOST),
        start=start,
        attitude=attitude,
        odometry=Odometry(motion, settings.odometry_noise),
        clock=clock,
        supervision=Supervision(),
        first_path=first_path,
        bounded=ranges_only,
        own_factors=[Checked.of(factor, "each of the factors", "residual") for factor in setup.factors],
        los=los,
        noise=noise,
        project_los=settings.project_los,
        backend=settings.backend,
        precision=Precision(settings.precision),
        mismatch=Mismatch(settings.mismatch, most=Clutter.most_exponent if ranges_only else 1),
        surprise=Surprise() if settings.mismatch and clock is not None and not ranges_only else None,
        clutter=Clutter() if ranges_only and grid.even else None,
        device=device,
        least_paths=0 if device.type == "cpu" or settings.method == "los-only" else 1 + settings.features,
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
        finder=_wrapping_first_path(model.radio, model.stations, model.grid),
        rays=None if model.bounces is None else RayFinder(),
    )


def _first_path(radio: Radio, stations: Tensor, grid: DelayGrid) -> FirstPath:
    return FirstPath(stations, pulse_width(radio), equaliser=equaliser(radio, grid))


def _wrapping_first_path(radio: Radio, stations: Tensor, grid: DelayGrid) -> FirstPath:
    """One that needs no zero of delay. A profile's noise falls with the count of antennas that it averages."""
    channels = math.prod(radio.snapshot_shape[1:])
    clear = 1 + (FirstPath.clear - 1) / math.sqrt(channels)
    return dataclasses.replace(_first_path(radio, stations, grid), period=grid.reach, clear=clear)


def _attitude(settings: Settings, site: Site) -> Attitude:
    attitude = Attitude(settings.heading_noise, settings.turning, flying=site.level is None)
    if not settings.compass_bias_scale:
        return attitude
    attitude = dataclasses.replace(attitude, bias_spread=settings.compass_bias_scale)
    if len(site.stations) == 1:  # one snapshot of it cannot show a bias
        return attitude
    return dataclasses.replace(attitude, first_yaw=Tails(share=0.1, wide=max(1, LARGE_BIAS / settings.heading_noise)))


def _clock(settings: Settings, stations: int) -> Clock | None:
    if settings.clock == "synchronised":
        return None
    count = 1 if settings.clock == "common" else stations
    if count > MOST_CLOCKS:
        raise ValueError(f"the clock {settings.clock!r} takes up to {MOST_CLOCKS} stations, not {stations}")
    walks = SPEED_OF_LIGHT * settings.clock_walk, SPEED_OF_LIGHT * settings.drift_walk
    return Clock(count, settings.clock != "packet", *walks)


def _own_copy(radio: Radio) -> Radio:
    """On the host, in plain tensors: with no graph, no lazy sign, and nothing of inference mode."""
    given = {name: getattr(radio, name) for name in TENSORS if getattr(radio, name) is not None}
    return changed(radio, **{name: own.detach().to(HOST, copy=True) for name, own in given.items()})


def _fitted_radio(radio: Radio, stations: int) -> Radio:
    """The radio with flat arrays in two dimensions, and with any arrays of the stations as [J, B, d]."""
    if radio.symbol_times is not None:
        raise ValueError("radio has symbol_times, which SLAM does not take; give each step one snapshot")
    if radio.antenna_patterns is not None and not 0 < radio.antenna_patterns.abs().sum() < math.inf:
        raise ValueError("antenna_patterns must be finite, and not all zero")
    arrays = {"antenna_positions": _flattened(radio.antenna_positions, radio.wavelength)}
    if (given := radio.station_antenna_positions) is not None:
        if given.dim() == 3 and len(given) not in (1, stations):
            raise ValueError(f"station_antenna_positions has {len(given)} arrays, but there are {stations} stations")
        arrays["station_antenna_positions"] = _flattened(given.expand(stations, -1, -1), radio.wavelength)
    return changed(radio, **arrays)


def _flattened(positions: Tensor, wavelength: float) -> Tensor:
    """Antenna positions [..., A, 2], if each array's are at one height. A common offset changes no covariance."""
    heights = positions[..., 2:]
    is_flat = not heights.numel() or (heights.amax(-2) - heights.amin(-2)).max() <= 1e-4 * wavelength
    return positions[..., :2] if is_flat else positions


def _map(setup: Setup, model: Model, generator: torch.Generator) -> MapModule:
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


def _learner(settings: Settings, model: Model, map: MapModule, is_built_in: bool) -> Learner:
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
    learner = Learner(map, Calibration(model.radio), settings.window or None, ascent, settings.frozen, **parts)
    return Thrift().learner(learner) if model.los_holds else learner


def _turns_freely(settings: Settings, model: Model) -> bool:
    """Whether track, map and compass bias can turn about a lone station as one, and that is the only constant."""
    is_alone = len(model.stations) == 1 and model.arrays_at is None and not model.own_factors
    return is_alone and not settings.frozen and [extra.name for extra in model.space.constants] == [COMPASS_BIAS]


def _schedule(settings: Settings, model: Model, learner: Learner) -> Segments | None:
    if settings.method != "learned" or (settings.frozen and not settings.refine):
        return None
    if not settings.refine:
        return Segments(settings.segment)
    schedule = AsNeeded(settings.segment)
    if model.los_holds:
        schedule = Thrift().schedule(schedule)
    return schedule if learner.births is not None else dataclasses.replace(schedule, eager=0)
