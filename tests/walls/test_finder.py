"""What the finder makes of known echoes."""

import numpy as np
import pytest

from aislam.simulation.lines import mirror
from aislam.simulation.scenarios import follow
from aislam.walls.echoes import Echoes
from aislam.walls.finder import WallFinder
from aislam.walls.plan import Plan

from .rooms import CROOKED, ELL, WALK, echo, gaps, outline, score, true_echoes

STATION = np.array([2.0, 4.0])
ELL_WALK = follow([(10, 2), (3, 2), (3.5, 8)], 100)


def found(*echoes, known=None):
    return WallFinder()(Echoes.join(echoes), known or Plan.empty(), cell=0.6)


@pytest.mark.parametrize(
    ("walls", "stations", "track", "least"),
    [
        (CROOKED, [STATION], WALK, 22),
        (outline((0, 0), (8, 0), (8, 6), (0, 6)), [STATION], WALK, 22),
        (ELL, [(1.5, 1), (9, 4), (5, 8)], ELL_WALK, 34),
    ],
    ids=["crooked", "right angles", "ell"],
)
def test_only_single_bounces_make_walls(walls, stations, track, least):
    plan = found(true_echoes(walls, stations, track, bounces=3))
    right, covered = score(plan.segments, walls)
    assert len(plan.lines) == len(walls) and right > 0.98 and covered > least
    np.testing.assert_allclose(plan.reflectivity, 0.3)


def test_double_bounces_lengthen_the_walls_and_sharpen_them():
    singles, both = (found(true_echoes(CROOKED, [STATION], WALK, bounces)) for bounces in (1, 2))
    assert score(both.segments, CROOKED)[1] > score(singles.segments, CROOKED)[1] + 8 > 16
    assert np.linalg.det(both.lines.covariance).max() < np.linalg.det(singles.lines.covariance).min()


def test_survey_coordinates_give_the_same_walls():
    far = np.array([5e5, 5e6])
    echoes = true_echoes(CROOKED, [STATION], WALK)
    moved = echoes.replace(station=echoes.station + far, image=echoes.image + far, places=echoes.places + far)
    np.testing.assert_allclose(found(moved).segments - np.tile(far, 2), found(echoes).segments, atol=1e-5)


@pytest.mark.parametrize(
    "flaw",
    [
        {"gain": 150},
        {"strength": 0.01},
        {"deviation": 1.0},
        {"doubt": 0.3**2},
        {"places": WALK[:8]},
        {"places": WALK[:1]},
    ],
    ids=["faint", "weak", "vague", "on a vague track", "heard briefly", "heard from one place"],
)
def test_a_lone_echo_must_be_beyond_doubt(flaw):
    sound = {"station": STATION, "image": mirror(STATION, CROOKED[0]), "places": WALK}
    assert len(found(echo(**sound)).segments) == 1
    assert found(echo(**sound | flaw)).segments.shape == (0, 4)


def test_a_scatterer_that_two_stations_light_is_no_wall():
    scatterer = np.array([4.0, -3.0])
    places = WALK[5:30]
    towards = (scatterer - places.mean(0)) / np.linalg.norm(scatterer - places.mean(0))
    stations = np.array([(3.5, 4), (4.2, 5)])
    images = scatterer + np.linalg.norm(stations - scatterer, axis=1)[:, None] * towards
    assert not len(
        found(*(echo(s, image, places, deviation=0.2) for s, image in zip(stations, images, strict=True))).lines
    )


def test_a_double_bounce_off_an_unheard_wall_is_no_wall():
    by_top = mirror(STATION, CROOKED[2])
    plan = found(
        echo(STATION, mirror(STATION, CROOKED[0]), WALK), echo(STATION, mirror(by_top, CROOKED[0]), WALK, gain=900)
    )
    assert len(plan.lines) == 1 and score(plan.segments, CROOKED)[0] == 1


def test_a_doorway_that_paths_pass_stays_open_in_later_runs():
    walls = np.array([(-6, 0, 1, 0), (2, 0, 9, 0), (-9, 5, 12, 5)], float)
    track = follow([(-3, 2), (6, 2)], 200)
    inside = true_echoes(walls, [(1, 2)], track, bounces=1)
    from_behind_the_door = true_echoes(walls, [(1.5, -0.6)], track, bounces=1)
    first = found(inside, from_behind_the_door)
    points = np.array([(1.5, 0), (0, 0), (3, 0)])
    assert gaps(points, found(inside).segments).max() < 0.1
    for plan in (first, found(inside, known=first)):
        door, left, right = gaps(points, plan.segments)
        assert door > 0.4 and max(left, right) < 0.1


def test_known_walls_stay_and_new_ones_join_them():
    first = found(true_echoes(ELL, [(9, 4)], ELL_WALK[:45]))
    both = found(true_echoes(ELL, [(5, 8)], ELL_WALK[55:]), known=first)
    assert len(first.lines) < len(both.lines) <= len(ELL)
    assert score(first.segments, both.segments, near=0.1)[0] == 1 and score(both.segments, ELL)[0] > 0.98


def test_hearing_the_same_echoes_again_does_not_make_a_wall_certain():
    echoes = true_echoes(CROOKED, [STATION], WALK)
    plan = first = found(echoes)
    for _ in range(12):
        plan = found(echoes, known=plan)
    assert (plan.lines.variance(np.zeros(4)) > first.lines.variance(np.zeros(4)) / 4).all()
