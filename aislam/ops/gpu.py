"""What the Triton and CUDA kernels share: their arguments, made on the device with no synchronisation."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..radio import phasor
from .inputs import Inputs, Partials
from .partials import normalise

TERMS = {torch.float32: 6, torch.float64: 12}  # of a cell's Taylor series
HALF_CELL = 0.18  # radians that the band's edge turns in half a cell, at most
BINS_AT_ONCE = 3  # that one turn of the kernels' loop takes
ROWS = 4096  # private partial sums that keep a GPU busy


def pulse_table(power: Tensor, turns: Tensor, terms: int) -> Tensor:
    """[cells, terms] Taylor coefficients of ρ(Δ) = Σ_f power[f] exp(j2π turns[f] Δ), about Δ = cell - cells/2."""
    blocks = 2 * min(256, max(32, len(power) // 2))
    steps = torch.arange(max(blocks, 64), dtype=power.dtype, device=power.device)
    factors = 2j * math.pi * turns[:, None] / steps[1:terms]
    series = torch.cat([power[:, None].to(factors.dtype), factors], 1).cumprod(1)
    coarse, fine = phasor(64 * (steps[:blocks, None] - blocks // 2) * turns), phasor(steps[:64, None] * turns)
    return (coarse @ (fine.T[..., None] * series[:, None]).flatten(1)).view(-1, terms)


def arguments(x: Inputs, project_los: bool, tile: int) -> dict[str, Any]:
    """The fields of csrc/cuda/problem.h that both passes need. Bins and antennas are padded with zero weight."""
    real, padding, spare = x.noise.dtype, -len(x.gains) % tile, -len(x.spectrum) % BINS_AT_ONCE
    unit, length, s, g = normalise(x)
    # A shift of the band turns each path by a phase of its own, which changes no covariance.
    centred = x.frequencies - (x.frequencies.amin() + x.frequencies.amax()) / 2
    # Delays are counted in cells of the table. A power of two keeps their differences exact.
    rate = (math.pi / HALF_CELL * centred.amax()).clamp(min=1).log2().ceil().exp2()
    turns, power = centred / rate, s.abs().square()
    table = pulse_table(power, turns, TERMS[real])
    turns, power = pad(turns, (0, spare)), pad(power, (0, spare))
    places = pad(x.positions - x.positions.mean(0), (0, 3 - x.positions.shape[1]))
    tensors = {
        "matched": torch.view_as_real(pad(unit * (s[:, None] * g).conj(), (0, padding, 0, spare))),
        "lengths": length,
        "scales": torch.stack([rate, x.spectrum.norm() * x.gains.norm()]),
        "frequencies": torch.stack([turns, turns - turns.to(real)], 1),  # and what rounding takes from them
        "power": power,
        "positions": pad(torch.cat([places, g.abs().square()[:, None]], 1), (0, 0, 0, padding)),
        "table": torch.view_as_real(table),
    }
    given = {name: getattr(x, name) for name in ("delays", "directions", "variances", "noise")}
    counts = {"tiles": (len(x.gains) + padding) // tile, "cells": len(table), "project_los": project_los}
    counts |= {"bins": len(power), "samples": len(x.spectrum) * len(x.gains)}
    return {name: tensor.to(real).contiguous() for name, tensor in (tensors | given).items()} | x.sizes() | counts


def gradient_arguments(x: Inputs, matched: Tensor, for_z: bool, for_radio: bool) -> dict[str, Any]:
    """The backward pass's outputs.

    A snapshot's particles are dealt into `shares`, and each share sums into rows of its own. With no atomics, equal
    runs give equal bits.
    """
    batch, particles = x.noise.shape
    shares = max(1, min(particles, ROWS // max(batch, 1), (1 << 25) // max(matched.numel(), 1))) if for_z else particles
    zeros, (bins, antennas) = x.noise.new_zeros, matched.shape[1:3]
    outputs = [
        *(x.noise.new_empty(tensor.shape) for tensor in x[1:5]),
        zeros((batch, shares, bins, antennas, 2)) if for_z else None,
        zeros((batch * shares, bins)) if for_z and for_radio else None,
        zeros((batch * shares, antennas, 4)) if for_z and for_radio else None,
    ]
    return dict(zip(Partials._fields, outputs, strict=True)) | {"shares": shares}


def summed(x: Inputs, fields: dict[str, Any]) -> Partials:
    """Adds up the shares, and drops the padding."""
    partials, (antennas, dims) = Partials(*(fields[name] for name in Partials._fields)), x.positions.shape
    bins = len(x.spectrum)
    if partials.d_matched is not None:
        partials = partials._replace(d_matched=partials.d_matched[:, :, :bins, :antennas].sum(1, dtype=torch.float64))
    if partials.d_power is not None and partials.d_array is not None:
        d_array = partials.d_array[:, :antennas, : 1 + dims].sum(0, dtype=torch.float64)
        partials = partials._replace(d_power=partials.d_power[:, :bins].sum(0, dtype=torch.float64), d_array=d_array)
    return partials
