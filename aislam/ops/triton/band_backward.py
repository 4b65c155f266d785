"""The gradients of a band call, or its amplitudes. Nothing is kept from the forward pass."""

import triton
import triton.language as tl

from .axes_backward import clear_paths, normalise_backward
from .band_arguments import Band, Counts, Gradients
from .lanes import Place, across, locate
from .language import step
from .memory import store_complex
from .numbers import Complex, filled, only_where, real_inner, scale, select
from .paths import Paths, load_paths
from .posterior import Sensitivity, Solution, WithLos, add_los, add_los_backward, gram_matrix, solve
from .products import Projection, project
from .products_backward import gram_backward, project_backward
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
    if band.project_los:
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
def store(
    band: Band,
    counts: Counts,
    out: Gradients,
    place: Place,
    paths: Paths,
    correlation: Complex,
    sensitivity: Sensitivity,
) -> None:
    """The gradients of the variances and the noise."""
    tl.store(out.d_variances + place.path, sensitivity.d_snr * paths.gain * paths.gain, place.has_path)
    # The noise enters through -|z|² / η - M log η, through s ∝ 1 / η, and through c ∝ 1 / √η.
    d_log_noise = sensitivity.total * (paths.amplitude * paths.amplitude - counts.samples.to(paths.noise.dtype))
    through_path = paths.snr * sensitivity.d_snr + real_inner(sensitivity.d_correlation, correlation) * 0.5
    d_log_noise -= across(through_path, band.lanes)
    tl.store(out.d_noise + place.particle, d_log_noise / paths.noise, place.leads)
    tl.store(out.legal + place.particle, tl.where(paths.legal, filled(paths.noise, 1), 0), place.leads)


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
    d_values = out.d_value + place.particle * band.hypotheses
    d_blocked = tl.load(d_values, paths.legal, 0) if band.hypotheses == 2 else filled(paths.snr, 0)
    d_visible = tl.load(d_values + (band.hypotheses - 1), paths.legal, 0)
    sensitivity = add_los_backward(band, place, projection.correlation, solution, los, d_blocked, d_visible)
    store(band, counts, out, place, paths, projection.correlation, sensitivity)

    for k in tl.static_range(len(band.axes)):
        clear_paths(band.axes[k], place)
    d_delay = project_backward(band, counts, out, place, paths, projection.last, sensitivity.d_correlation)
    for k in tl.static_range(len(band.axes)):
        if k == 0 or band.axes[k].for_paths:
            d_delay += gram_backward(band, counts, out, place, paths, sensitivity, far, AXIS=k)
        normalise_backward(band.axes[k], place, paths.responses[k], paths.snr * sensitivity.d_snr)
    tl.store(out.d_delays + place.path, d_delay * tl.load(band.scales), place.has_path)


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
) -> None:
    """Each group of lanes works through one share of an item's particles."""
    counts = Counts(batch, particles, shares, paths, bins, samples, cells)
    for start in tl.range(0, particles, shares):
        place = locate(band, counts, start)
        own = load_paths(band, counts, place)
        # A single piece of the snapshot is filtered only once, for c and for its derivative.
        projection = project(band, counts, place, own, SLOPE=band.one_tile and not out.for_amplitudes)
        far = beyond_table(counts, place, own.delay)
        if far:
            columns = gram_matrix(band, counts, place, own, FAR=True)
        else:
            columns = gram_matrix(band, counts, place, own, FAR=False)
        solution = solve(band, place, own, columns, projection.correlation)
        los = add_los(band, place, own, solution)
        if out.for_amplitudes:
            store_amplitudes(band, counts, out, place, own, projection.correlation, solution, los)
        else:
            differentiate(band, counts, out, place, own, projection, solution, los, far)
