"""The search's kernel against its twin in torch."""

import pytest
import torch
from torch.testing import assert_close

from aislam.learning.scan import fused_beams, unfused_beams
from aislam.model.state import Placed
from aislam.ops.beams import beam_powers
from aislam.radio import changed

from ..support import deployment, draw, parts


@pytest.mark.parametrize("kind", ["ceiling", "drone", "tags"])
def test_the_kernel_gives_the_beams_of_trace_and_beamform(kind):
    """Some points lie beyond the unambiguous range, and their count fills no whole vector."""
    model = parts(deployment(kind, steps=2, bounces=1)).model
    antennas = len(model.radio.antenna_gains)
    model = model.with_radio(changed(model.radio, antenna_gains=torch.view_as_complex(draw(antennas, 2, seed=4))))
    poses = Placed(draw(5, 3, seed=1).float(), draw(5, 3, seed=2).float())
    correlations = torch.view_as_complex(draw(5, len(model.grid.lengths), antennas, 2, seed=3)).cfloat()
    points = (model.grid.reach * draw(3, 37, 3)).float()
    fused, plain = (beams(model, poses, correlations, points) for beams in (fused_beams, unfused_beams))
    assert_close(fused, plain, rtol=1e-4, atol=1e-4)


def test_the_kernel_refuses_shapes_that_do_not_fit():
    with pytest.raises(ValueError, match="fit together"):
        beam_powers(torch.ones(2, 8, 4).cfloat(), torch.ones(2, 3), torch.ones(2, 3, 3), torch.ones(5, 3), 1.0)
