"""Beams that are looked up equal those that are steered one by one."""

import pytest
import torch
from torch.nn.functional import normalize

from aislam import Radio
from aislam.learning.beams import station_response, steered

from ..support import draw, seeded, tensor

LINE = torch.arange(8)[:, None] * tensor(0.3, 0.4)
PANEL = torch.cartesian_prod(tensor(0), 0.5 * torch.arange(4).double(), tensor(0, 0.5)) + 3


@pytest.mark.parametrize("wavelengths", [LINE, PANEL, draw(6, 3), tensor([0, 0])])
def test_a_path_keeps_its_power_on_the_nearest_beam(wavelengths):
    radio = Radio([0, 1e6], 299_792_458, draw(2, 2), station_antenna_positions=wavelengths[None])
    departures = normalize(draw(3, 40, 3, seed=1), dim=-1).float()
    cells = torch.stack([torch.randperm(50, generator=seeded(k))[:40] for k in range(3)])
    at_mobile = torch.tensor([1, 2j])
    samples = torch.zeros(3, 50, 2 * len(wavelengths), dtype=torch.cfloat)
    paths = at_mobile[:, None] * station_response(radio, 0, departures)[:, :, None]
    samples[torch.arange(3)[:, None], cells] = paths.flatten(2)

    found = steered(radio, 0, samples, cells, departures)
    assert found[..., 0].abs().min() > 0.95 and found[..., 0].abs().max() < 1.001
    torch.testing.assert_close(found[..., 1], 2j * found[..., 0])
