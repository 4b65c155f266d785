import math

import pytest
import torch
from scipy.spatial.transform import Rotation
from torch.nn.functional import normalize
from torch.testing import assert_close

from aislam.model.directions import column, ring, sphere
from aislam.model.geometry import Sources, trace, trace_jacobian
from aislam.model.mirrors import single_bounce
from aislam.model.polar import Polar
from aislam.model.state import Pose, rotation_matrix
from aislam.track import angles_of

from ..support import differences, draw, tensor

ANGLES = draw(5, 3) * tensor(1, 0.5, 1)


def test_rotations_are_yaw_then_pitch_then_roll():
    wanted = Rotation.from_euler("ZYX", ANGLES.numpy()).as_matrix()
    assert_close(rotation_matrix(ANGLES).numpy(), wanted)
    assert_close(angles_of(wanted), ANGLES.numpy())


def test_a_path_worked_by_hand():
    nose_down_facing_y = Pose(tensor(1, 2, 1), tensor(math.pi / 2, math.pi / 2, 0))
    paths = trace(nose_down_facing_y, Sources(tensor([1, 6, 4]), tensor(0.5)))
    assert_close(paths.length, tensor(5.5))
    assert_close(paths.arrival, tensor([-0.6, 0, 0.8]))


def test_a_single_bounce_departs_towards_its_reflection_point():
    station = tensor(1, 1, 3)
    mobile = tensor(4, 2, 1)
    images = tensor([4, -2, 3], [1, 1, -3])  # in the wall y = x - 3, and in the floor
    points = torch.stack([images[0].lerp(mobile, 0.75), images[1].lerp(mobile, 0.75)])
    assert points[0, 1] == points[0, 0] - 3 and points[1, 2] == 0
    sources = Sources.at(images).replace(mirror=single_bounce(station, images))
    assert_close(trace(Pose(mobile, ANGLES[0]), sources).departure, normalize(points - station))


@pytest.mark.parametrize("mirror", [None, tensor([0, 1, 1], [2, -1, 1], [-1, 1, -1], [0.5, -1, -1])])
def test_the_jacobian_equals_that_of_autograd(mirror):
    sources = Sources(5 * draw(4, 3, seed=1), draw(4, seed=2).abs(), mirror)

    def outputs(x):
        paths = trace(Pose(*x.split(3)), sources)
        return torch.cat([paths.length[:, None], paths.arrival, *([] if mirror is None else [paths.departure])], 1)

    poses = torch.cat([draw(5, 3, seed=3), ANGLES], 1)
    wanted = torch.stack([torch.func.jacrev(outputs)(x) for x in poses])
    assert_close(trace_jacobian(Pose(*poses.split(3, 1)), sources), wanted)


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("mirror", [None, tensor(-2.5, 1, 1), tensor(0.5, -1, -1)])
def test_polar_coordinates_invert_and_have_their_jacobian(signed, mirror):
    polar = Polar(signed, departs=mirror is not None)
    pole = tensor(1, -2, 0.5)
    source = Sources(tensor(-4, 3, -2 if signed else 2), tensor(0.3)[0], mirror)
    coordinates = polar.coordinates(source, pole)
    mobile = Pose(tensor(2, 2, 1), ANGLES[0])
    assert_close(vars(trace(mobile, polar.sources(coordinates, pole, mirror)[None])), vars(trace(mobile, source[None])))

    def flat(x):
        moved = polar.sources(x, pole, mirror)
        return torch.cat([moved.position, moved.excess_length[None], *([] if mirror is None else [moved.mirror[:1]])])

    assert_close(polar.jacobian(coordinates, mirror), differences(flat, coordinates))


def test_azimuths_differ_the_short_way_round():
    assert_close(Polar.minus(tensor(1, 3.1, 0, 0), tensor(0, -3.1, 0, 0)), tensor(1, 6.2 - 2 * math.pi, 0, 0))


def test_search_grids_keep_their_distances():
    centre = tensor(1, 2, 3)
    distances = tensor(5, 9)
    grids = ring(centre, distances, 4.5, 12), sphere(centre, distances, 200), column(centre, distances, tensor(4, 2, 9))
    for points in grids:
        assert_close((points - centre).norm(dim=-1), distances[:, None].expand(points.shape[:2]))
    level, around, upright = grids
    assert (level[..., 2] == 4.5).all() and (around.mean(1) - centre).abs().max() < 0.05
    assert_close(upright[0], tensor([4, 2, 7], [4, 2, -1]))
