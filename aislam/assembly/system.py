"""The system model that the settings ask for."""

import dataclasses
import math

import torch
from torch import Tensor

from ..heights import Site
from ..intake import usable_device
from ..model.channel import AdaptiveNoise, LineOfSight, Mismatch, Precision, PublishedNoise
from ..model.clock import DRIFT, OFFSET, Clock
from ..model.clutter import Clutter
from ..model.custom import Checked, declared_extras
from ..model.devices import HOST
from ..model.distributions import Tails
from ..model.first_path import FirstPath
from ..model.motion import Attitude, ConstantVelocity, Odometry
from ..model.priors import Start, Supervision
from ..model.protocols import Process
from ..model.space import Space
from ..model.surprise import Surprise
from ..model.system import Model
from ..ops import backends
from ..radio import SPEED_OF_LIGHT, Radio, changed, pulse_width
from ..radio.receiver import TENSORS
from ..settings import Settings
from ..spectra import DelayGrid, equaliser
from .limits import check_profiles, check_run
from .setup import Setup

LARGE_BIAS = math.radians(20)  # of a compass, as a standard deviation


def make_model(setup: Setup, site: Site) -> Model:
    """The system model."""
    settings = setup.settings
    device = usable_device(settings.device)
    check_run(setup.radio, len(site.stations), settings)
    radio = _fitted_radio(_own_copy(setup.radio), len(site.stations))
    if settings.backend != "auto" or device.type == "cpu":  # a GPU's choice takes a trial, which the warm-up announces
        backends.choose(settings.backend, device, backends.within_limits(1 + settings.features))

    stations = torch.tensor(site.stations, dtype=torch.float64, device=HOST)
    grid = DelayGrid(radio)
    check_profiles(radio, len(stations), grid)
    width = pulse_width(radio)
    channels = math.prod(radio.snapshot_shape[1:])
    ranges_only = channels == 1 and settings.mismatch > 0  # nothing tells apart paths of one length
    clock = _clock(settings, len(stations))
    first_path = first_path_of(radio, stations, grid) if ranges_only else None
    if clock is not None:
        first_path = wrapping_first_path_of(radio, stations, grid)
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


def first_path_of(radio: Radio, stations: Tensor, grid: DelayGrid) -> FirstPath:
    """The finder of a snapshot's first path from each of the stations [J, 3]."""
    return FirstPath(stations, pulse_width(radio), equaliser=equaliser(radio, grid))


def wrapping_first_path_of(radio: Radio, stations: Tensor, grid: DelayGrid) -> FirstPath:
    """One that needs no zero of delay. A profile's noise falls with the count of antennas that it averages."""
    channels = math.prod(radio.snapshot_shape[1:])
    clear = 1 + (FirstPath.clear - 1) / math.sqrt(channels)
    return dataclasses.replace(first_path_of(radio, stations, grid), period=grid.reach, clear=clear)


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
