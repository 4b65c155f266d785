"""A particle's paths, in the kernels' units: every response has unit norm, and the noise has unit variance."""

from typing import NamedTuple

import triton.language as tl

from .axes import Response, load_response
from .band_arguments import Band, Counts
from .lanes import Place, across
from .language import step
from .numbers import finite, inverse_root


class Paths(NamedTuple):
    delay: tl.tensor  # in cells of the pulse's table
    responses: list[Response]  # one for each axis
    snr: tl.tensor  # s = γ |h|² / η
    gain: tl.tensor  # |h| / √η
    # These three are the same in all lanes of a particle.
    noise: tl.tensor  # η
    amplitude: tl.tensor  # |z| / √η
    legal: tl.tensor


@step
def load_paths(band: Band, counts: Counts, place: Place) -> Paths:
    """Spare lanes get zero variance. An illegal particle gets harmless numbers, which give it zero gradients."""
    delay = tl.load(band.delays + place.path)
    variance = tl.load(band.variances + place.path)
    noise = tl.load(band.noise + place.particle)
    responses = [load_response(axis, place) for axis in band.axes]
    legal = (noise > 0) & finite(noise) & (variance >= 0) & finite(delay)

    whitening = inverse_root(noise)
    amplitude = tl.load(band.lengths + place.item) * whitening
    gain = tl.load(band.scales + 1) * whitening
    for k in tl.static_range(len(band.axes)):
        gain *= responses[k].norm
        legal &= responses[k].legal
    snr = variance * gain * gain
    legal &= finite(snr) & finite(amplitude * amplitude)
    legal = across(tl.where(legal, 0, 1), band.lanes) == 0

    FURTHEST: tl.constexpr = 2.0**24 if delay.dtype == tl.float32 else 2.0**53  # past which a phase means nothing
    delay = tl.where(legal, delay, 0) * tl.load(band.scales)
    return Paths(
        delay=tl.minimum(tl.maximum(delay, -FURTHEST), FURTHEST),
        responses=responses,
        snr=tl.where(legal & (place.lane < counts.paths), snr, 0),
        gain=tl.where(legal, gain, 0),
        noise=tl.where(legal, noise, 1),
        amplitude=tl.where(legal, amplitude, 0),
        legal=legal,
    )
