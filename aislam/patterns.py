"""Antenna patterns: each element's complex gain over azimuth, between the points of its table."""

import math

import torch
from torch import Tensor

from .axes import complex_type


def pattern_gains(table: Tensor, directions: Tensor) -> Tensor:
    """[..., A] gains towards finite directions [..., d], from a table [A, N] at N even azimuths from 0.

    Between two azimuths it is the cubic that has their gains, and the slopes between their neighbours (Catmull-Rom).
    So the gain and its slope are continuous. Straight up and straight down count as azimuth 0.
    """
    count = table.shape[1]
    x = directions[..., 0]
    y = directions[..., 1]
    upright = (x == 0) & (y == 0)  # where atan2 has no slope
    place = torch.atan2(y, torch.where(upright, 1, x)) * (count / (2 * math.pi))
    cell = place.detach().floor()
    t = (place - cell).reshape(-1, 1)
    index = cell.long().flatten() % count

    # The cubics are those of all cells, or of the directions' own if they are fewer.
    if index.shape[0] < count:
        cells = index
        index = torch.arange(len(cells), device=cells.device)
    else:
        cells = torch.arange(count, device=index.device)
    about = (cells + torch.arange(-1, 3, device=index.device)[:, None]) % count
    before, start, end, after = table.T[about].to(complex_type(directions.dtype)).resolve_conj().contiguous()
    start_slope = (end - before) / 2
    end_slope = (after - start) / 2
    quadratic = 3 * (end - start) - 2 * start_slope - end_slope
    cubic = 2 * (start - end) + start_slope + end_slope

    # Horner's rule, on real and imaginary parts side by side.
    highest, *others = (torch.view_as_real(term).flatten(1) for term in (cubic, quadratic, start_slope, start))
    gains = highest.index_select(0, index)
    for term in others:
        gains = torch.addcmul(term.index_select(0, index), t, gains)
    return torch.view_as_complex(gains.view(*place.shape, len(table), 2))
