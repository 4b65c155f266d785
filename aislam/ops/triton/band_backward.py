"""The gradients of a band call, or its amplitudes. Nothing is kept from the forward pass."""

import triton
import triton.language as tl

from .axes_backward import clear_given, normalise_backward
from .band_arguments import Band, Counts, Gradients
from .geometry_backward import trace_backward
from .lanes import Place, across, from_lane, locate
from .language import decoded, is_set, step
from .memory import load, store, store_complex
from .numbers import Complex, filled, only_where, real_inner, scale, select
from .paths import PathGradients, Paths, load_paths
from .posterior import Sensitivity, Solution, WithLos, add_los, add_los_backward, gram_matrix, solve
from .products import Projection, project
from .products_backward import AxisGradients, gram_backward, project_backward
from .pulse import beyond_table


@step
def store_amplitudes(
    band: Band,
    counts: Counts,
    out: Gradients,
    place: Place,
    paths: Paths,
    correlation: Complex,
    solution: Solution,
    los: WithLos,
) -> None:
    """The posterior means v, with the LOS blocked and visible."""
    if is_set(band.project_los):
        # The projected paths are orthogonal to the LOS, which then has c₀ s₀ / (1 + s₀) whatever they are.
        blocked = only_where(place.lane > 0, los.amplitudes)
        visible = select(place.lane > 0, los.amplitudes, scale(correlation, paths.snr * los.shrink))
    else:
        blocked = scale(solution.correlation, solution.snr)
        visible = los.amplitudes
    nan = filled(paths.snr, float("nan"))
    own = out.amplitudes + (place.particle * 2 * counts.paths + place.lane) * 2
    store_complex(own, select(paths.legal, blocked, Complex(nan, nan)), place.has_path)
    store_complex(own + 2 * counts.paths, select(paths.legal, visible, Complex(nan, nan)), place.has_path)


@step
def store_particle(
    band: Band,
    counts: Counts,
    out: Gradients,
    place: Place,
    paths: Paths,
    correlation: Complex,
    sensitivity: Sensitivity,
) -> None:
    """The gradient of the noise, and what `partials.py` needs of each particle."""
    d_log_snr = across(paths.snr * sensitivity.d_snr, band.lanes)
    d_log_correlation = across(real_inner(sensitivity.d_correlation, correlation), band.lanes)
    # The noise enters through -|z|² / η - M log η, through s ∝ 1 / η, and through c ∝ 1 / √η.
    d_log_noise = sensitivity.total * (paths.amplitude * paths.amplitude - counts.samples.to(paths.noise.dtype))
    d_log_noise -= d_log_snr + d_log_correlation * 0.5
    store(out.d_noise + place.particle, d_log_noise / paths.noise, place.leads)
    store(out.legal + place.particle, tl.where(paths.legal, filled(paths.noise, 1), 0), place.leads)
    store(out.d_log_snr + place.particle, d_log_snr, place.leads & is_set(out.for_matched))


@step
def store_paths(band: Band, out: Gradients, place: Place, d_paths: PathGradients) -> None:
    store(out.d_delays + place.path, d_paths.delay, place.has_path)
    store(out.d_variances + place.path, d_paths.variance, place.has_path)
    for k in tl.static_range(len(band.axes)):
        for d in tl.static_range(band.axes[k].dims):
            own = band.axes[k].d_paths + place.path * band.axes[k].dims + d
            store(own, d_paths.coordinates[k][d], place.has_path)


@step
def differentiate(
    band: Band,
    counts: Counts,
    out: Gradients,
    place: Place,
    paths: Paths,
    projection: Projection,
    solution: Solution,
    los: WithLos,
    far: tl.tensor,
) -> None:
    """The chain rule, from the values back to the inputs."""
    hypotheses = decoded(band.hypotheses)
    d_values = out.d_value + place.particle * hypotheses
    d_blocked = tl.where(paths.legal & (hypotheses == 2), load(d_values), 0)
    d_visible = tl.where(paths.legal, load(d_values + (hypotheses - 1)), 0)
    sensitivity = add_los_backward(band, place, projection.correlation, solution, los, d_blocked, d_visible)
    store_particle(band, counts, out, place, paths, projection.correlation, sensitivity)

    for k in tl.static_range(len(band.axes)):
        clear_given(band.axes[k], place)
    projected = project_backward(band, counts, out, place, paths, projection.last, sensitivity.d_correlation)
    d_delay = projected.d_delay
    columns = solution.columns
    d_log_snr = paths.snr * sensitivity.d_snr
    d_coordinates: list[list[tl.tensor]] = []
    for k in tl.static_range(len(band.axes)):
        own = AxisGradients(d_delay, projected.d_coordinates[k], columns)
        if k == 0 or band.axes[k].dims > 0 or is_set(band.axes[k].for_paths):
            own = gram_backward(band, counts, out, place, paths, sensitivity, far, own, AXIS=k)
        normalise_backward(band.axes[k], place, paths.responses[k], d_log_snr)
        d_delay = own.d_delay
        columns = own.columns
        d_coordinates = d_coordinates + [own.d_coordinates]

    d_variance = sensitivity.d_snr * paths.gain * paths.gain
    d_paths = PathGradients(d_delay * tl.load(band.scales), d_variance, d_log_snr, d_coordinates)
    if band.traced:
        trace_backward(band, counts, out.geometry, place, paths.legal, d_paths)
    else:
        store_paths(band, out, place, d_paths)


@triton.jit(do_not_specialize=Counts._fields)
def backward(
    band: Band,
    out: Gradients,
    batch: tl.int64,
    particles: tl.int64,
    shares: tl.int64,
    paths: tl.int32,
    bins: tl.int32,
    samples: tl.int64,
    cells: tl.int32,
    near_field: tl.float64,
) -> None:
    """Each group of lanes works through one share of an item's particles."""
    counts = Counts(batch, particles, shares, paths, bins, samples, cells, near_field)
    # What the compiler would move out of this loop would take registers throughout.
    for start in tl.range(0, particles, shares, disable_licm=True):
        place = locate(band, counts, start, FIRST_PATH=0)
        own = load_paths(band, counts, place)
        # A single piece of the snapshot is filtered only once, for c and for its derivative.
        projection = project(band, counts, place, own, SLOPE=band.one_tile)
        far = beyond_table(counts, tl.abs(own.delay - from_lane(own.delay, place.first)))
        if far:
            columns = gram_matrix(band, counts, place, own, FAR=True)
        else:
            columns = gram_matrix(band, counts, place, own, FAR=False)
        solution = solve(band, place, own, columns, projection.correlation)
        los = add_los(band, place, own, solution)
        if is_set(out.for_amplitudes):
            store_amplitudes(band, counts, out, place, own, projection.correlation, solution, los)
        else:
            differentiate(band, counts, out, place, own, projection, solution, los, far)
