"""The search's kernel, on the CPU. Its twin is `trace`, a look-up and `beamform`, as in learning/scan.py."""

import torch
from torch import Tensor

from . import cpu


def beam_powers(samples: Tensor, places: Tensor, antennas_at: Tensor, points: Tensor, cells_per_metre: float) -> Tensor:
    """[n, G] |Σ_a exp(-j2π u·antennas_at[k, a]) samples[k, t, a]|², in float32, for each pose k and each point.

    u is the unit vector from the pose's place to the point, and t the cell of that distance, round the grid.

    Args:
        samples: [n, T, A] complex, at T even path lengths from zero.
        places: [n, 3] metres.
        antennas_at: [n, A, 3] wavelengths from each place, along the world's axes.
        points: [G, 3] metres.
        cells_per_metre: of those lengths.
    """
    poses, cells, antennas = samples.shape
    geometry = [tensor.to(torch.float32).contiguous() for tensor in (places, antennas_at, points)]
    fits = [tensor.shape for tensor in geometry] == [(poses, 3), (poses, antennas, 3), (len(points), 3)]
    if not (fits and samples.numel() and all(tensor.is_cpu for tensor in (samples, *geometry))):
        raise ValueError("the samples and the geometry must fit together, and be on the CPU")
    samples = samples.to(torch.complex64).resolve_conj().contiguous()
    powers = geometry[0].new_empty((poses, len(points)))
    cpu.extension().beams(samples, *geometry, powers, poses, cells, antennas, len(points), cells_per_metre)
    return powers
