"""What the Triton and CUDA backends share: the kernels' arguments, made on the device with no synchronisation.

A backend's `run` calls the one here with its two launchers. `gpu_arguments.py` says what they receive, and
`partials.py` finishes what they leave.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..axes import Axis, phasor
from . import partials
from .gpu_arguments import Band, BandAxis, LowRank, as_real
from .gpu_units import UnitAxis, Units, normalise
from .inputs import NO_LOS, PROJECTED, AxisSizes, Inputs, Outputs, Sizes

TERMS = {torch.float32: 6, torch.float64: 12}  # of a cell's Taylor series
HALF_CELL = 0.18  # radians that the band's edge turns in half a cell, at most
BINS_AT_ONCE = 3  # that one turn of the kernels' loop takes
TABLE_BINS = 1024  # that go into the table at once; each takes about 30 KB on the way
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
) -> None:
    """Fills the outputs with one launch. The band kernels work through an axis `tile` elements at a time."""
    if len(sizes.axes) == 1:
        low_rank = low_rank_arguments(x, sizes, outputs)
        launch_low_rank(low_rank)
        if outputs.gradients is not None:
            partials.low_rank_gradients(low_rank, outputs.gradients)
        return
    units = normalise(x, sizes)
    band = band_arguments(x, sizes, outputs, units, tile)
    launch_band(band)
    if outputs.amplitudes is not None:
        partials.restore_amplitudes(x, sizes, units, outputs.amplitudes)
    if outputs.gradients is not None:
        partials.band_gradients(x, units, band, outputs.gradients)


def autocorrelate(power: Tensor, turns: Tensor, terms: int) -> Tensor:
    """[cells, terms] Taylor coefficients of ρ(Δ) = Σ_f power[f] exp(j2π turns[f] Δ), about Δ = cell - cells/2."""
    blocks = 2 * min(256, max(32, len(power) // 2))  # of 64 cells
    steps = torch.arange(max(blocks, 64), dtype=power.dtype, device=power.device)
    # series[f, k] = power[f] (j2π turns[f])^k / k!
    factors = 2j * math.pi * turns[:, None] / steps[1:terms]
    series = torch.cat([power[:, None].to(factors.dtype), factors], 1).cumprod(1)
    table = None
    for own_turns, own_series in zip(turns.split(TABLE_BINS), series.split(TABLE_BINS), strict=True):
        # A cell's phasor is that of its block times that of its place in the block.
        coarse = phasor(64 * (steps[:blocks, None] - blocks // 2) * own_turns)
        fine = phasor(steps[:64, None] * own_turns)
        part = coarse @ (fine.T[..., None] * own_series[:, None]).flatten(1)
        table = part if table is None else table + part
    assert table is not None
    return table.view(-1, terms)


def band_arguments(x: Inputs, sizes: Sizes, outputs: Outputs, units: Units, tile: int) -> Band:
    """Bins and elements are padded with zero weight."""
    real = x.noise.dtype
    lengths = [axis.length for axis in sizes.axes]
    spare_bins = -lengths[0] % BINS_AT_ONCE

    # Delays are counted in cells of the table. A power of two keeps their differences exact.
    rate = (math.pi / HALF_CELL * units.band.offsets.amax()).clamp(min=1).log2().ceil().exp2()
    turns = units.band.offsets / rate
    power = units.band.gains.abs().square()
    table = autocorrelate(power, turns, TERMS[real])
    turns = pad(turns, (0, spare_bins))
    rounded_away = turns - turns.to(real)

    matched = (units.z * units.gains().conj()).permute(units.slab_order())
    matched = pad(matched, (0, -lengths[units.order[0]] % tile, 0, spare_bins))
    norm = units.band.norm
    for axis in units.axes[1:]:
        if axis is not None:
            norm = norm * axis.norm

    band = Band(
        batch=sizes.batch,
        particles=sizes.particles,
        paths=sizes.paths,
        bins=lengths[0] + spare_bins,
        slabs=math.prod(lengths[number] for number in units.order[1:]),
        samples=math.prod(lengths),
        cells=len(table),
        tile=tile,
        project_los=sizes.los == PROJECTED,
        hypotheses=1 if sizes.los == NO_LOS else 2,
        delays=x.axes[0].paths,
        variances=x.variances,
        noise=x.noise,
        axes=tuple(_band_axis(x.axes[n], sizes.axes[n], units.axes[n], tile, real) for n in units.order),
        matched=as_real(matched).to(real).contiguous(),
        lengths=units.lengths.to(real),
        scales=torch.stack([rate, norm]).to(real),
        frequencies=torch.stack([turns, rounded_away], 1).to(real),
        power=pad(power, (0, spare_bins)).to(real),
        table=as_real(table).to(real),
        value=outputs.value,
        shares=sizes.particles,
        amplitudes=as_real(outputs.amplitudes),
        d_value=outputs.d_value,
    )
    return band if outputs.gradients is None else _with_gradients(band, outputs.gradients, units.order)


def _band_axis(axis: Axis, sizes: AxisSizes, unit: UnitAxis | None, tile: int, real: torch.dtype) -> BandAxis:
    tiles = math.ceil(sizes.length / tile)
    elements = None
    if unit is not None:
        elements = unit.offsets.new_zeros((len(unit.offsets), tiles * tile, 4), dtype=real)
        elements[:, : sizes.length, : sizes.dims] = unit.offsets * axis.scale
        elements[:, : sizes.length, 3] = unit.gains.abs().square()
    return BandAxis(sizes.length, sizes.dims, tiles, sizes.per_item, as_real(axis.paths), elements)


def _with_gradients(band: Band, wanted: Inputs, order: tuple[int, ...]) -> Band:
    """Adds the backward pass's outputs."""
    for_matched = wanted.z is not None or any(axis.gains is not None for axis in wanted.axes)
    for_elements = [axis.gains is not None or axis.positions is not None for axis in wanted.axes]
    shares = band.particles
    if for_matched or any(for_elements):
        shares = _shares(band.particles, band.batch, BAND_SUMS // band.matched.numel())

    def rows(*shape: int) -> Tensor:
        return band.noise.new_zeros((band.batch, shares, *shape))

    axes = []
    for axis, number in zip(band.axes, order, strict=True):
        d_elements = rows(axis.tiles * band.tile, 4) if for_elements[number] else None
        axes.append(axis._replace(d_paths=as_real(wanted.axes[number].paths), d_elements=d_elements))
    return band._replace(
        shares=shares,
        axes=tuple(axes),
        d_delays=wanted.axes[0].paths,
        d_variances=wanted.variances,
        d_noise=wanted.noise,
        legal=band.noise.new_empty((band.batch, band.particles)),
        d_matched=rows(*band.matched.shape[1:]) if for_matched else None,
        d_power=rows(band.bins) if wanted.axes[0].gains is not None else None,
    )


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
