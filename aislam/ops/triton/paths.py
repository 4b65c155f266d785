"""A particle's paths, in the kernels' units: every response has unit norm, and the noise has unit variance."""

from typing import NamedTuple

import triton.language as tl

from .axes import Response, load_response, plane_wave
from .band_arguments import Band, Counts
from .geometry import trace
from .lanes import Place, across
from .language import step
from .memory import load
from .numbers import finite, inverse_root


class Given(NamedTuple):
    """The paths in the caller's units."""

    delay: tl.tensor  # seconds
    variance: tl.tensor  # γ
    responses: list[Response]


class Paths(NamedTuple):
    delay: tl.tensor  # in cells of the pulse's table
    responses: list[Response]  # one for each axis
    snr: tl.tensor  # s = γ |h|² / η
    gain: tl.tensor  # |h| / √η
    # These three are the same in all lanes of a particle.
    noise: tl.tensor  # η
    amplitude: tl.tensor  # |z| / √η
    legal: tl.tensor  # whether all of these paths are, with the noise and the snapshot


class PathGradients(NamedTuple):
    delay: tl.tensor  # for a second
    variance: tl.tensor
    log_snr: tl.tensor  # s d_s
    coordinates: list[list[tl.tensor]]  # three for each axis, of which those that it lacks are zero


@step
def read_paths(band: Band, place: Place) -> Given:
    responses = [load_response(axis, place) for axis in band.axes]
    return Given(load(band.delays + place.path), load(band.variances + place.path), responses)


@step
def trace_paths(band: Band, counts: Counts, place: Place) -> Given:
    traced = trace(band, counts, place)
    first = plane_wave(band.axes[0], place, traced.directions[0])
    responses = [first] if len(band.axes) == 1 else [first, plane_wave(band.axes[1], place, traced.directions[1])]
    return Given(traced.delay, traced.variance, responses)


@step
def load_paths(band: Band, counts: Counts, place: Place) -> Paths:
    """Spare lanes get zero variance. An illegal particle gets harmless numbers, which give it zero gradients."""
    given = trace_paths(band, counts, place) if band.traced else read_paths(band, place)
    noise = load(band.noise + place.particle)
    legal = (noise > 0) & finite(noise) & (given.variance >= 0) & finite(given.delay)

    whitening = inverse_root(noise)
    amplitude = load(band.lengths + place.item) * whitening
    gain = tl.load(band.scales + 1) * whitening
    for k in tl.static_range(len(band.axes)):
        gain *= given.responses[k].norm
        legal &= given.responses[k].legal
    snr = given.variance * gain * gain
    legal &= finite(snr) & finite(amplitude * amplitude)
    legal = across(tl.where(legal, 0, 1), band.lanes) == 0

    FURTHEST: tl.constexpr = 2.0**24 if noise.dtype == tl.float32 else 2.0**53  # past which a phase means nothing
    delay = tl.where(legal, given.delay, 0) * tl.load(band.scales)
    return Paths(
        delay=tl.minimum(tl.maximum(delay, -FURTHEST), FURTHEST),
        responses=given.responses,
        snr=tl.where(legal & (place.number < counts.paths), snr, 0),
        gain=tl.where(legal, gain, 0),
        noise=tl.where(legal, noise, 1),
        amplitude=tl.where(legal, amplitude, 0),
        legal=legal,
    )
