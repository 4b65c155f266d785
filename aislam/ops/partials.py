"""What is left to do after a GPU kernel: adding up its shares, and the last step of the chain rule.

Band kernels see the snapshot and the gains only through

    matched[f, a, ...] = conj(s[f] g[a] ...) z[f, a, ...] / |z|,   power[f] = |s[f]|²,   weight[a] = |g[a]|²,

where s and g are the spectrum and an axis's gains at unit norm. They return the gradient for `matched`, and for `power`
and `weight` the part that comes from off the Gram matrix's diagonal.
"""

import torch
from torch import Tensor

from ..axes import phasor
from .gpu_arguments import Band, LowRank, as_real
from .gpu_units import Units, normalise, unit_axes
from .inputs import GeometryGradients, Inputs, Sizes


def low_rank_gradients(launch: LowRank, wanted: Inputs) -> None:
    """Adds up each sum that was dealt into several shares."""
    sums = [
        (wanted.variances, launch.d_variances, launch.snapshot_shares),
        (wanted.noise, launch.d_noise, launch.snapshot_shares),
        (wanted.axes[0].paths, launch.d_responses, launch.snapshot_shares),
        (wanted.z, launch.d_z, launch.model_shares),
    ]
    for gradient, rows, shares in sums:
        if rows is not None and shares > 1:
            torch.sum(rows.view(shares, -1), 0, out=as_real(gradient).view(-1))


def geometry_gradients(band: Band, wanted: GeometryGradients) -> None:
    """Adds up the sources' and the mirrors' sums, if they were dealt into several shares."""
    assert band.geometry is not None
    for gradient, rows in ((wanted.sources, band.geometry.d_sources), (wanted.mirrors, band.geometry.d_mirrors)):
        if gradient is not None and rows is not None and band.shares > 1:
            torch.sum(rows, 1, out=gradient.view(band.batch, -1))


def restore_amplitudes(x: Inputs, sizes: Sizes, amplitudes: Tensor) -> None:
    """Turns the kernel's amplitudes, of centred unit-norm responses and in units of √η, into the caller's."""
    shape = (sizes.batch, sizes.particles, sizes.paths)
    factor = x.noise.view(*shape[:2], 1).double().sqrt()
    for axis, unit in zip(x.axes, unit_axes(x, sizes), strict=True):
        paths = axis.paths.view(*shape, -1)
        if unit is None:
            norm = torch.linalg.vector_norm(paths, dim=-1, dtype=torch.complex128)
            factor = torch.where(norm > 0, factor / norm, 0)
        else:
            # The caller's response is the kernel's times norm exp(j2π scale paths·centre).
            centre = unit.centre.view(-1, 1, 1, paths.shape[-1])
            factor = factor * phasor(-axis.scale * (paths.double() * centre).sum(-1)) / unit.norm
    hypotheses = amplitudes.view(*shape[:2], 2, sizes.paths)
    hypotheses.copy_(hypotheses * factor[:, :, None])


def wants_z_or_radio(wanted: Inputs) -> bool:
    """Whether any of the gradients that `band_gradients` finishes is wanted."""
    return wanted.z is not None or any(axis.positions is not None or axis.gains is not None for axis in wanted.axes)


def band_gradients(x: Inputs, sizes: Sizes, band: Band, wanted: Inputs) -> None:
    """Fills in the gradients of z, the positions and the gains, as far as they are wanted."""
    if not wants_z_or_radio(wanted):
        return
    units = normalise(x, sizes)
    d_weights = {}  # by the axis's number
    if band.d_power is not None:
        d_weights[0] = band.d_power[..., : sizes.axes[0].length].sum((0, 1), dtype=torch.float64)
    for axis, number in zip(band.axes, units.order, strict=True):
        if axis.d_elements is None:
            continue
        d_elements = axis.d_elements[:, :, : axis.length].sum(1 if axis.per_item else (0, 1), dtype=torch.float64)
        d_elements = d_elements.view(-1, axis.length, 4)
        d_weights[number] = d_elements[..., 3].sum(0)
        if (d_positions := wanted.axes[number].positions) is not None:
            _write(d_positions, d_elements[..., : axis.dims] * x.axes[number].scale)
    if band.d_matched is None:
        return
    d_matched = _sum_matched(band.d_matched, units)
    if wanted.z is not None:
        _write(wanted.z, _z_gradient(units, band, d_matched))
    if any(axis.gains is not None for axis in wanted.axes):
        _gain_gradients(units, band, d_matched, d_weights, wanted)


def _sum_matched(rows: Tensor, units: Units) -> Tensor:
    """Adds up the shares, and goes back to the shape of z."""
    padded = torch.view_as_complex(rows.sum(1, dtype=torch.float64))
    order = units.slab_order()
    bins, elements = (units.z.shape[dim] for dim in order[-2:])
    return padded[..., :bins, :elements].permute([order.index(dim) for dim in range(len(order))])


def _z_gradient(units: Units, band: Band, d_matched: Tensor) -> Tensor:
    """z enters through the correlations, and through the term -|z|² / η of every value."""
    assert band.legal is not None and band.d_value is not None
    total = band.d_value.view(*band.legal.shape, -1).sum(-1, dtype=torch.float64)
    d_energy = -torch.where(band.legal > 0, total / band.noise.view_as(total), 0).sum(1)
    lengths = units.lengths.nan_to_num(0, 0, 0)
    through_correlations = torch.where(lengths > 0, d_matched * units.gains() / lengths, 0)
    return through_correlations + 2 * d_energy.view_as(lengths) * lengths * units.z


def _gain_gradients(units: Units, band: Band, d_matched: Tensor, d_weights: dict[int, Tensor], wanted: Inputs) -> None:
    assert band.d_log_snr is not None
    d_product = (d_matched.conj() * units.z).sum(0)  # for the outer product of all gains
    # Scaling the Gram matrix equals scaling the variances and, by the inverse root, the correlations. What the
    # off-diagonal part leaves of that derivative belongs to the diagonal.
    d_scale = band.d_log_snr.sum(dtype=torch.float64) - (d_product * units.gains().conj()).real.sum() / 2

    for number, unit in enumerate(units.axes):
        d_gains = wanted.axes[number].gains
        if unit is None or d_gains is None:
            continue
        other_axes = [dim for dim in range(len(units.axes)) if dim != number]
        through_matched = (d_product * units.gains(without=number).conj()).sum(other_axes)
        d_diagonal = d_scale - (unit.gains.abs().square() * d_weights[number]).sum()
        _write(d_gains, (through_matched + 2 * unit.gains * (d_weights[number] + d_diagonal)) / unit.norm)


def _write(output: Tensor, values: Tensor) -> None:
    output.view(values.shape).copy_(values)
