"""Routes and predicted images, against the simulator's own ray tracing."""

import numpy as np
import pytest

from aislam.simulation import FloorPlan
from aislam.simulation.floorplan import images_of
from aislam.simulation.lines import mirror
from aislam.walls.lines import Lines, leftwards, norm
from aislam.walls.plan import Plan, Stretches
from aislam.walls.prediction import Predictor
from aislam.walls.routes import Routes

from .rooms import CROOKED, ELL, WALK, outline

STATION = np.array([2.0, 4.0])


def plan_of(walls, viewpoints=WALK):
    """Of whole walls that run anticlockwise."""
    sides = walls[:, 2:] - walls[:, :2]
    covariance = np.tile(np.diag([0.03, 0.004]) ** 2, (len(walls), 1, 1))
    lines = Lines(walls[:, :2], -leftwards(sides) / norm(sides)[:, None], covariance)
    stretches = Stretches(np.arange(len(walls)), norm(sides)[:, None] * [0, 1])
    return Plan(lines, np.full(len(walls), 0.25), stretches, viewpoints)


def test_segments_have_the_heard_side_on_their_left():
    np.testing.assert_allclose(plan_of(ELL).segments, ELL, atol=1e-12)


def test_the_slopes_of_an_image_match_finite_differences():
    lines = plan_of(CROOKED).lines
    routes, _ = Routes.of(STATION[None], lines)
    change = 1e-7 * np.random.default_rng(0).normal(size=(4, 2))
    by_first, by_last = routes.slopes(lines)
    expected = by_first @ change[routes.first, :, None] + by_last @ change[routes.last, :, None]
    assert len(routes) == 16
    np.testing.assert_allclose(routes.image(lines.moved(change)) - routes.image(lines), expected[..., 0], atol=1e-11)


def test_a_bisector_gives_back_its_image_and_that_image_s_covariance():
    image = mirror(STATION, CROOKED[1])[None]
    covariance = np.array([[[0.04, 0.01], [0.01, 0.09]]])
    lines = Lines.between(STATION[None], image, covariance)
    routes, _ = Routes.of(STATION[None], lines)
    np.testing.assert_allclose(routes.image(lines), image)
    np.testing.assert_allclose(routes.covariance(lines), covariance)


def test_a_traced_path_is_as_long_as_the_way_from_its_image():
    lines = plan_of(CROOKED).lines
    routes, _ = Routes.of(STATION[None], lines)
    paths, is_possible = routes.trace(lines, WALK[None])
    lengths = norm(np.diff(paths, axis=2)).sum(2)
    assert 0.5 < is_possible.mean() < 1
    np.testing.assert_allclose(lengths[is_possible], norm(WALK - routes.image(lines)[:, None])[is_possible])


@pytest.mark.parametrize("walls", [ELL, outline((0, 0), (8, 0), (8, 6), (0, 6))], ids=["ell", "right angles"])
def test_predicted_images_are_those_that_the_simulator_hears(walls):
    predicted = Predictor(margin=0, uncharted=0, same=0.01).images(plan_of(walls), STATION, width=0.6)
    true = [image for image in images_of(FloorPlan(walls=walls), STATION, WALK, 2) if image.seen.mean() > 0.1]
    assert len(predicted) == len(true) >= 12
    for image in true:
        (own,) = np.flatnonzero(norm(predicted.position - image.position) < 1e-6)
        assert predicted.parity[own] == (-1) ** image.order
        assert np.exp(1j * predicted.turn[own]) == pytest.approx(np.exp(1j * image.turn))
        assert predicted.strength[own] == pytest.approx(0.25**image.order * image.seen.mean(), rel=0.1)
