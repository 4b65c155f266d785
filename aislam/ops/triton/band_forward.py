"""The value of a band call, with the LOS blocked and visible, from one factorisation."""

import triton
import triton.language as tl

from .band_arguments import Band, Counts
from .cholesky import Half, Remainder, as_pivot, cholesky, untouched
from .lanes import Place, across, from_lane, locate
from .language import decoded, is_set, step
from .memory import store
from .numbers import log_of_pi_times, squared
from .paths import load_paths
from .products import project
from .pulse import beyond_table


@step
def load_half(band: Band, counts: Counts, place: Place) -> Half:
    paths = load_paths(band, counts, place)
    return untouched(place, paths, project(band, counts, place, paths, SLOPE=False).correlation)


@step
def evidence(snr: tl.tensor, left: Remainder) -> tl.tensor:
    """What a path adds to the log-likelihood: s|q|² / (1 + sk) - log(1 + sk)."""
    growth = 1 + snr * as_pivot(left.norm)
    return squared(left.correlation) * (snr / growth) - tl.log(growth)


@step
def store_values(
    band: Band, place: Place, legal: tl.tensor, value: tl.tensor, blocked: tl.tensor, visible: tl.tensor
) -> None:
    """The last hypothesis is the visible one."""
    hypotheses = decoded(band.hypotheses)
    own = value + place.particle * hypotheses
    store(own, tl.where(legal, blocked, float("nan")), place.leads & (hypotheses == 2))
    store(own + (hypotheses - 1), tl.where(legal, visible, float("nan")), place.leads)


@triton.jit(do_not_specialize=("value", *Counts._fields))
def forward(
    band: Band,
    value: tl.tensor,
    batch: tl.int64,
    particles: tl.int64,
    shares: tl.int64,
    paths: tl.int32,
    bins: tl.int32,
    samples: tl.int64,
    cells: tl.int32,
    near_field: tl.float64,
) -> None:
    """Each particle is a share of its own."""
    counts = Counts(batch, particles, shares, paths, bins, samples, cells, near_field)
    place = locate(band, counts, 0, FIRST_PATH=0)
    lower = load_half(band, counts, place)
    upper = load_half(band, counts, locate(band, counts, 0, FIRST_PATH=band.lanes))
    los_delay = from_lane(lower.paths.delay, place.first)
    if beyond_table(counts, tl.maximum(tl.abs(lower.paths.delay - los_delay), tl.abs(upper.paths.delay - los_delay))):
        left, upper_left = cholesky(band, counts, place, lower, upper, FAR=True)
    else:
        left, upper_left = cholesky(band, counts, place, lower, upper, FAR=False)

    # Noise alone gives -|z|² / η - M log(πη), and each path adds its evidence. From here on, only lane 0 counts.
    added = evidence(lower.paths.snr, left)
    blocked = across(tl.where(place.lane == 0, 0, added) + evidence(upper.paths.snr, upper_left), band.lanes)
    blocked -= lower.paths.amplitude * lower.paths.amplitude
    blocked -= samples.to(blocked.dtype) * log_of_pi_times(lower.paths.noise)
    if is_set(band.project_los):
        # The projection equals a LOS of infinite variance that is then taken back out. The LOS is then orthogonal to
        # the other paths, so they leave all of it.
        norm = as_pivot(left.norm)
        blocked += squared(left.correlation) / norm - tl.log(norm) - squared(lower.left.correlation)
        added = evidence(lower.paths.snr, lower.left)
    store_values(band, place, lower.paths.legal & upper.paths.legal, value, blocked, blocked + added)
