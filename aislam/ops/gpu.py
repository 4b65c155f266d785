"""What the Triton and CUDA backends share: the kernels' arguments, made on the device with no synchronisation.

A backend's `run` calls the one here with its launchers. `gpu_arguments.py` says what they receive, and `partials.py`
finishes what they leave. No tensor's values are read or kept here, so nothing can go stale.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from . import partials
from .gpu_arguments import Band, BandAxis, BandGeometry, LowRank, Preparation, as_real
from .gpu_preparation import kernel_order, preparation_arguments
from .inputs import NO_LOS, PROJECTED, Geometry, GeometryGradients, Inputs, Outputs, Sizes

MOBILE_ARRAY = 1  # its number among the axes of a call with a geometry
ROWS = 4096  # pieces of work, each with private partial sums, that keep a GPU busy
BAND_SUMS = 1 << 25  # numbers that the rows of a band call's sums may hold, if there are several to an item
LOW_RANK_SUMS = 1 << 21  # the same for each of a low-rank call's sums, unless the inputs hold more
FEWEST_SNAPSHOTS = 4  # for which a share repeats a model's factorisation


@torch.no_grad()
def run(
    x: Inputs,
    sizes: Sizes,
    outputs: Outputs,
    launch_band: Callable[[Band], None],
    launch_low_rank: Callable[[LowRank], None],
    tile: int,
    launch_preparation: Callable[[Preparation], None],
    geometry: Geometry | None,
) -> None:
    """Fills the outputs. The band kernels work through an axis `tile` elements at a time."""
    if len(sizes.axes) == 1:
        low_rank = low_rank_arguments(x, sizes, outputs)
        launch_low_rank(low_rank)
        if outputs.gradients is not None:
            partials.low_rank_gradients(low_rank, outputs.gradients)
        return
    preparation = preparation_arguments(x, sizes, tile)
    launch_preparation(preparation)
    band = band_arguments(x, sizes, outputs, preparation, geometry)
    launch_band(band)
    if outputs.amplitudes is not None:
        partials.restore_amplitudes(x, sizes, outputs.amplitudes)
    if outputs.gradients is not None:
        partials.band_gradients(x, sizes, band, outputs.gradients)
    if outputs.d_geometry is not None:
        partials.geometry_gradients(band, outputs.d_geometry)


def band_arguments(x: Inputs, sizes: Sizes, outputs: Outputs, prepared: Preparation, geometry: Geometry | None) -> Band:
    """The launch that follows this preparation."""
    order = kernel_order(sizes)
    axes = [
        BandAxis(axis.length, axis.dims, axis.tiles, axis.per_item, as_real(x.axes[number].paths), axis.elements)
        for axis, number in zip(prepared.axes, order, strict=True)
    ]
    band = Band(
        batch=sizes.batch,
        particles=sizes.particles,
        paths=sizes.paths,
        bins=prepared.bins,
        slabs=prepared.slabs,
        samples=prepared.samples,
        cells=prepared.cells,
        terms=prepared.terms,
        tile=prepared.tile,
        project_los=sizes.los == PROJECTED,
        hypotheses=1 if sizes.los == NO_LOS else 2,
        delays=x.axes[0].paths,
        variances=x.variances,
        geometry=None if geometry is None else _band_geometry(geometry, order),
        noise=x.noise,
        axes=tuple(axes),
        matched=prepared.matched,
        matched_odd=prepared.matched_odd,
        lengths=prepared.lengths,
        scales=prepared.scales,
        frequencies=prepared.frequencies,
        power=prepared.power,
        table=prepared.table,
        value=outputs.value,
        shares=sizes.particles,
        amplitudes=as_real(outputs.amplitudes),
        d_value=outputs.d_value,
    )
    if outputs.gradients is None:
        return band
    band = band._replace(shares=_band_shares(band, outputs.gradients, outputs.d_geometry))
    band = _with_gradients(band, outputs.gradients, order)
    return band if outputs.d_geometry is None else _with_geometry_gradients(band, outputs.d_geometry)


def _band_geometry(geometry: Geometry, order: tuple[int, ...]) -> BandGeometry:
    return BandGeometry(arrival_axis=order.index(MOBILE_ARRAY), **geometry._asdict())


def _band_shares(band: Band, wanted: Inputs, d_geometry: GeometryGradients | None) -> int:
    """Each particle is a share of its own, unless some gradient is a sum over them."""
    numbers = 0  # in a row of the largest sums, for all items
    if partials.wants_z_or_radio(wanted):
        numbers += band.matched.numel()
    if d_geometry is not None and d_geometry.sources is not None:
        numbers += d_geometry.sources.numel()
    return _shares(band.particles, band.batch, BAND_SUMS // numbers) if numbers else band.particles


def _rows(band: Band, *shape: int) -> Tensor:
    """A sum's row for each share."""
    return band.noise.new_zeros((band.batch, band.shares, *shape))


def _with_gradients(band: Band, wanted: Inputs, order: tuple[int, ...]) -> Band:
    """Adds the backward pass's outputs."""
    axes = []
    for axis, number in zip(band.axes, order, strict=True):
        own = wanted.axes[number]
        for_elements = own.gains is not None or own.positions is not None
        d_elements = _rows(band, axis.tiles * band.tile, 4) if for_elements else None
        axes.append(axis._replace(d_paths=as_real(own.paths), d_elements=d_elements))
    for_matched = wanted.z is not None or any(axis.gains is not None for axis in wanted.axes)
    slabs = [axis.length for axis in band.axes[1:]]
    padded = band.axes[0].tiles * band.tile
    return band._replace(
        axes=tuple(axes),
        d_delays=wanted.axes[0].paths,
        d_variances=wanted.variances,
        d_noise=wanted.noise,
        legal=band.noise.new_empty((band.batch, band.particles)),
        d_matched=_rows(band, *slabs, band.bins, padded, 2) if for_matched else None,
        d_power=_rows(band, band.bins) if wanted.axes[0].gains is not None else None,
        d_log_snr=band.noise.new_empty((band.batch, band.particles)) if for_matched else None,
    )


def _with_geometry_gradients(band: Band, wanted: GeometryGradients) -> Band:
    """A sum that has one share goes straight into the caller's gradient."""
    assert band.geometry is not None

    def rows(gradient: Tensor | None) -> Tensor | None:
        return gradient if gradient is None or band.shares == 1 else _rows(band, gradient.numel() // band.batch)

    geometry = band.geometry._replace(
        d_places=wanted.places,
        d_angles=wanted.angles,
        d_los_variances=wanted.los_variances,
        d_lateness=wanted.lateness,
        d_sources=rows(wanted.sources),
        d_mirrors=rows(wanted.mirrors),
    )
    return band._replace(geometry=geometry)


def low_rank_arguments(x: Inputs, sizes: Sizes, outputs: Outputs) -> LowRank:
    """A sum that has one share goes straight into the caller's gradient."""
    wanted = outputs.gradients
    responses = x.axes[0].paths
    room = max(LOW_RANK_SUMS, x.z.numel() + responses.numel())

    model_shares = sizes.particles
    if wanted is not None and wanted.z is not None:
        model_shares = _shares(sizes.particles, sizes.batch, room // x.z.numel())
    summed = responses if wanted is not None and wanted.axes[0].paths is not None else x.variances
    most = _shares(math.ceil(sizes.snapshots / FEWEST_SNAPSHOTS), sizes.batch * model_shares, room // summed.numel())
    snapshots_per_share = math.ceil(sizes.snapshots / most)
    snapshot_shares = math.ceil(sizes.snapshots / snapshots_per_share)

    low_rank = LowRank(
        batch=sizes.batch,
        particles=sizes.particles,
        snapshots=sizes.snapshots,
        paths=sizes.paths,
        samples=sizes.axes[0].length,
        model_shares=model_shares,
        snapshot_shares=snapshot_shares,
        snapshots_per_share=snapshots_per_share,
        z=as_real(x.z),
        responses=as_real(responses),
        variances=x.variances,
        noise=x.noise,
        value=outputs.value,
        d_value=outputs.d_value,
    )
    if wanted is None:
        return low_rank

    def rows(gradient: Tensor | None, shares: int) -> Tensor | None:
        if gradient is None or shares == 1:
            return as_real(gradient)
        return as_real(gradient.new_zeros((shares, gradient.numel())))

    if wanted.axes[0].paths is not None and snapshot_shares == 1:
        wanted.axes[0].paths.zero_()
    return low_rank._replace(
        d_variances=rows(wanted.variances, snapshot_shares),
        d_noise=rows(wanted.noise, snapshot_shares),
        d_responses=rows(wanted.axes[0].paths, snapshot_shares),
        d_z=rows(wanted.z, model_shares),
    )


def _shares(count: int, pieces: int, affordable: int) -> int:
    """Into how many shares to deal `count` things, where the work is in so many pieces already."""
    return max(1, min(count, ROWS // pieces, affordable))
