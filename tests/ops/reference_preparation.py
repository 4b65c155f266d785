"""A `Preparation` in plain torch, which the preparation kernels must equal."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from aislam.axes import phasor
from aislam.ops.gpu_arguments import ASYMMETRY, BINS_AT_ONCE, HALF_CELL, LEAST_NORM, Preparation, RadioAxis, as_real


def prepare(given: Preparation) -> None:
    """Fills the outputs."""
    assert given.band.positions is not None
    frequencies = given.band.positions.view(-1).double()
    offsets = frequencies - (frequencies.min() + frequencies.max()) / 2
    rate = (math.pi / HALF_CELL * offsets.max()).clamp(min=1).log2().ceil().exp2()
    turns = offsets / rate
    power = _unit_gains(given.band, given.z).abs().square()
    _write(given.table, autocorrelate(power, turns, given.cells, given.terms))

    spare_bins = given.bins - len(turns)
    rounded_away = turns - turns.to(given.frequencies.dtype)
    _write(given.frequencies, pad(torch.stack([turns, rounded_away], 1), (0, 0, 0, spare_bins)))
    _write(given.power, pad(power, (0, spare_bins)))

    folded = bool((offsets + offsets.flip(0)).abs().max() <= ASYMMETRY * frequencies.abs().max())
    rows = _write_matched(given, folded)
    norms = [_norm(axis.gains) for axis in (given.band, *given.axes) if axis.gains is not None]
    padded_rows = torch.full_like(rate, BINS_AT_ONCE * math.ceil(rows / BINS_AT_ONCE))
    _write(given.scales, torch.stack([rate, torch.stack(norms).prod(), padded_rows]))
    for axis in given.axes:
        _write_elements(axis, given)


def autocorrelate(power: Tensor, turns: Tensor, cells: int, terms: int) -> Tensor:
    """[cells, terms] Taylor coefficients of ρ(Δ) = Σ_f power[f] exp(j2π turns[f] Δ), about Δ = cell - cells/2."""
    gaps = torch.arange(cells, dtype=turns.dtype, device=turns.device) - cells // 2
    series = [power * (2j * math.pi * turns) ** k / math.factorial(k) for k in range(1, terms)]
    return phasor(gaps[:, None] * turns) @ torch.stack([power, *series], 1)


def _norm(gains: Tensor) -> Tensor:
    return torch.linalg.vector_norm(gains.to(torch.complex128)).clamp(min=LEAST_NORM)


def _unit_gains(axis: RadioAxis, z: Tensor) -> Tensor:
    if axis.gains is None:
        return z.new_ones(axis.length, dtype=torch.complex128)
    return axis.gains.view(-1).to(torch.complex128) / _norm(axis.gains)


def _write_matched(given: Preparation, folded: bool) -> int:
    """Returns how many rows are in use."""
    z = given.z.view(given.batch, given.samples).to(torch.complex128)
    lengths = torch.linalg.vector_norm(z, dim=1, keepdim=True)
    _write(given.lengths, lengths)
    unit = (z / lengths).nan_to_num(0, 0, 0)

    axes = [*given.axes[1:], given.band, given.axes[0]]
    shape = [given.batch, *[axis.length for axis in axes]]
    matched = unit.as_strided(shape, [given.samples, *[axis.stride for axis in axes]])
    for later, axis in enumerate(reversed(axes)):
        matched = matched * _unit_gains(axis, z).conj().view(-1, *[1] * later)

    bins = given.band.length
    rows = math.ceil(bins / 2) if folded else bins
    pairs = bins // 2 if folded else 0
    partners = pad(matched.flip(-2)[..., :pairs, :], (0, 0, 0, rows - pairs))
    padding = (0, -given.axes[0].length % given.tile, 0, given.bins - rows)
    _write(given.matched, pad(matched[..., :rows, :] + partners, padding))
    _write(given.matched_odd, pad(matched[..., :rows, :] - partners, padding))
    return rows


def _write_elements(axis: RadioAxis, given: Preparation) -> None:
    if axis.positions is None or axis.elements is None:
        return
    positions = axis.positions.view(-1, axis.length, axis.dims).double()
    elements = positions.new_zeros((len(positions), axis.tiles * given.tile, 4))
    elements[:, : axis.length, : axis.dims] = axis.scale * (positions - positions.mean(1, keepdim=True))
    elements[:, : axis.length, 3] = _unit_gains(axis, given.z).abs().square()
    _write(axis.elements, elements)


def _write(output: Tensor, values: Tensor) -> None:
    output.copy_(as_real(values).reshape(-1))
