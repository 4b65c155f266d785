import numpy as np
import pytest

from aislam.simulation import FloorPlan, corner, random_room, simulate
from aislam.simulation.floorplan import image_sources

BOX = [(0, 0, 4, 0), (4, 0, 4, 3), (4, 3, 0, 3), (0, 3, 0, 0)]


@pytest.mark.parametrize("bounces", [1, 2, 3])
def test_a_box_has_4n_images_of_order_n(bounces):
    images = list(image_sources(FloorPlan(walls=BOX), np.array([1.0, 1.1]), np.array([[2.7, 2.2]]), bounces))
    assert sum(order == bounces for _, order, _ in images) == 4 * bounces


@pytest.mark.parametrize(("kind", "count"), [("obstacles", 0), ("screens", 1)])
def test_obstacles_block_reflections_and_screens_do_not(kind, count):
    plan = FloorPlan(walls=BOX[:1], **{kind: [(1, 0.5, 3, 0.5)]})
    assert len(list(image_sources(plan, np.array([1.0, 1]), np.array([[3.0, 1]]), 1))) == count


def test_the_corner_has_the_stated_features_and_levels():
    recording = simulate(corner(), 0)
    rows = sorted(map(tuple, recording.true_features[0][:, [0, 1, 4]].round(2)))
    assert rows == [(-10, 6, 0.5), (-10, 12, 0.25), (4, 12, 0.5)]
    assert recording.z.shape == (190, 1, 81, 4) and (~recording.true_visible).sum() == 57
    assert np.mean(np.abs(recording.z[:, :, [0, -1]]) ** 2) == pytest.approx(4 * 10**-4.2, rel=0.1)


def test_random_rooms_repeat_and_are_blocked_for_seconds():
    first, again, other = (simulate(random_room(seed), seed) for seed in (1, 1, 3))
    assert np.array_equal(first.z, again.z) and not np.array_equal(first.walls[0], other.walls[0])
    assert first.true_visible[:40].any(1).all() and (~first.true_visible.any(1)).sum() >= 20
