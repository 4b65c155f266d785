"""The simulator and studies at their limits, and past them."""

import dataclasses
import itertools

import numpy as np
import pytest

import aislam
from aislam import pieces
from aislam.evaluation import compare, study
from aislam.simulation import FloorPlan, corner, random_deployment, random_room, scenarios, simulate
from aislam.simulation.floorplan import clear, images_of
from aislam.simulation.lines import crossings, mirror, segments

from ..support import fields

BOX = FloorPlan(walls=[(0, 0, 4, 0), (4, 0, 4, 3), (4, 3, 0, 3), (0, 3, 0, 0)])
STATION = np.array([1.03, 1.17])


def by_every_chain(plan, station, track, bounces):
    """Which points of the track see each image, from all chains of walls."""
    walls = segments(plan.walls)
    found = {}
    for order in range(1, bounces + 1):
        for chain in itertools.product(range(len(walls)), repeat=order):
            images = list(itertools.accumulate(walls[list(chain)], mirror, initial=station))
            points, seen = track, np.ones(len(track), bool)
            for wall, image in zip(chain[::-1], images[::-1], strict=False):
                hit, along = crossings(points, image, walls[wall, None])
                bounce = points + along * hit * (image - points)
                seen &= hit[:, 0] & clear(plan, points, bounce)
                points = bounce
            if (seen := seen & clear(plan, points, station)).any():
                found[*images[-1].round(9), order] = seen.tolist()
    return found


@pytest.mark.parametrize("seed", range(4))
def test_beams_lose_no_path_among_walls_that_cross(seed):
    rng = np.random.default_rng(seed)
    plan = FloorPlan(walls=rng.uniform(-6, 6, (6, 4)), obstacles=rng.uniform(-6, 6, (1, 4)))
    station, track = rng.uniform(-3, 3, 2), rng.uniform(-6, 6, (300, 2))
    found = {(*image.position, image.order): image.seen.tolist() for image in images_of(plan, station, track, 3)}
    assert len(found) > 3 and found == by_every_chain(plan, station, track, 3)


def test_twelve_bounces_in_a_box_take_few_of_its_million_chains():
    images = list(images_of(BOX, STATION, np.array([[2.71, 2.23]]), 12, most=2000))
    assert np.bincount([image.order for image in images]).tolist() == [4 * order for order in range(13)]


def test_too_many_chains_are_refused_with_the_bounces_that_fit():
    with pytest.raises(ValueError, match="limit of 20; at most 2 bounces"):
        list(images_of(BOX, STATION, np.array([[2.71, 2.23]]), 5, most=20))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"bounces": 10**9}, "bounces .* limit of 100"),
        ({"bounces": -1}, "bounces must not be negative"),
        ({"bounces": 2.5}, "bounces must be a whole number"),
        ({"interval": 0}, "interval must be positive"),
        ({"snr_db": np.nan}, "snr_db"),
        ({"diffuse": -1}, "diffuse must not be negative"),
        ({"stations": np.zeros((257, 2))}, "J = 257"),
        ({"stations": []}, "J = 0"),
        ({"track": np.zeros((10**6, 2))}, "at most 828,504 steps"),
        ({"radio": aislam.Radio(np.arange(65537), 7e9, np.zeros((1, 2)))}, "F = 65537"),
        ({"plan": FloorPlan(walls=np.ones((1001, 4)))}, "segments .* limit of 1,000"),
        ({"plan": FloorPlan(walls=[(0, 0, 1e6, 0)]), "diffuse": 0.1}, "scatterers .* limit"),
    ],
)
def test_a_scenario_past_a_limit_is_refused(changes, cause):
    with pytest.raises(ValueError, match=cause):
        simulate(dataclasses.replace(corner(), **changes), 0)


@pytest.mark.parametrize("steps", [-1, 1, 10**9])
def test_a_random_scene_refuses_its_steps(steps):
    for draw in (lambda: random_room(0, steps), lambda: random_deployment("street", 0, steps)):
        with pytest.raises(ValueError, match="steps"):
            draw()


@pytest.mark.parametrize("kind", ["random", "tags", "drone"])
def test_a_long_random_walk_is_found_and_keeps_clear(kind, monkeypatch):
    monkeypatch.setattr(scenarios, "PATIENCE", 0)
    scenario = random_room(1, 3000) if kind == "random" else random_deployment(kind, 1, 3000)
    track = scenario.track[:, :2]
    strides = np.linalg.norm(np.diff(track, axis=0), axis=1)
    assert len(track) == 3000 and clear(scenario.plan, track[:-1], track[1:]).all()
    assert np.linalg.norm(track[:, None] - scenario.stations[:, :2], axis=-1).min() >= 1
    assert 0.05 < strides.mean() < strides.max() < 0.14


def test_a_recording_made_in_pieces_is_the_same(monkeypatch):
    changes = {"track": corner().track[:9], "stations": [(4, 6), (0, -3)], "diffuse": 0.1}
    scenario = dataclasses.replace(corner(), **changes, fading=True, aligned=True, clock="station")
    whole = simulate(scenario, 3)
    monkeypatch.setattr(pieces, "VALUES_AT_ONCE", 2000)
    for name, value in fields(simulate(scenario, 3)).items():
        np.testing.assert_allclose(value, getattr(whole, name), rtol=1e-6, err_msg=name)


def test_a_scenario_takes_numpy_scalars():
    plain = {"snr_db": 40.5, "bounces": 1, "fading": True, "clock": "common", "track": corner().track[:5]}
    given = {name: np.array(value)[()] for name, value in plain.items()} | {"snr_db": np.float32(40.5)}
    recording = simulate(dataclasses.replace(corner(), **given), np.int64(2))
    np.testing.assert_equal(fields(recording), fields(simulate(dataclasses.replace(corner(), **plain), 2)))


@pytest.mark.parametrize(
    "asked",
    [
        {"runs": 10**9},
        {"source": "random", "steps": 10**6},
        {"sweep": {"particles": itertools.count(8)}},
        {"sweep": {"particles": range(8, 1000), "features": range(1, 1000)}},
        {"runs": 1000, "sweep": {"features": range(1, 1000)}},
        {"conditions": {"bounces": 10**9}},
    ],
)
def test_a_study_past_a_limit_is_refused_before_it_writes(asked, tmp_path):
    with pytest.raises(ValueError, match="limit"):
        compare(["los-only"], folder=tmp_path / "study", **asked)
    assert not (tmp_path / "study").exists()


SMALL = dataclasses.replace(corner(), track=corner().track[:4])
CROWDED = dataclasses.replace(SMALL, stations=[(4, 6 + j / 10) for j in range(4)])
TOO_MANY = 9_000_000  # particles for four stations


@pytest.mark.parametrize(
    ("asked", "cause"),
    [
        ({"source": CROWDED, "sweep": {"particles": [64, TOO_MANY]}}, "set particles to"),
        ({"source": CROWDED, "methods": {"a": {"particles": 64}, "b": {"particles": TOO_MANY}}}, "set particles to"),
        ({"source": lambda seed: [SMALL, CROWDED][seed], "settings": {"particles": TOO_MANY}}, "set particles to"),
        ({"sweep": {"stations": {"one": [(4, 6)], "many": np.ones((257, 2))}}}, "J = 257"),
        ({"sweep": {"plan": {"box": BOX, "maze": FloorPlan(walls=np.ones((1001, 4)))}}}, "limit of 1,000"),
        ({"conditions": {"stations": np.ones((33, 2))}, "sweep": {"clock": ["common", "station"]}}, "up to 32"),
        ({"steps": 4, "sweep": {"track": {"long": SMALL.track, "short": SMALL.track[:3]}}}, "the scenario has 3"),
    ],
)
def test_a_study_is_refused_before_its_first_trial_if_a_later_one_is_too_large(asked, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        compare(**{"methods": ["los-only"], "source": SMALL, "runs": 2, "folder": tmp_path / "study"} | asked)
    assert not (tmp_path / "study").exists()


def test_a_study_holds_each_recording_against_the_limits_but_no_callable(monkeypatch):
    recordings = [simulate(scenario, 0) for scenario in (SMALL, CROWDED)]
    monkeypatch.setattr(aislam.track, "MOST_STATION_STEPS", 15)
    assert "mine" in str(compare({"mine": lambda *_: np.zeros((4, 2))}, recordings, settings={"particles": TOO_MANY}))
    assert "los-only" in str(compare(["los-only"], recordings, steps=3, settings={"particles": 64}))
    monkeypatch.setattr(study, "_conduct", lambda *_, **__: pytest.fail("a trial began"))
    with pytest.raises(ValueError, match="4 steps and 4 stations"):
        compare(["los-only"], recordings)


def test_a_size_that_shows_only_in_its_trial_ends_the_study(monkeypatch):
    monkeypatch.setattr(study, "check_limits", lambda _: None)
    with pytest.raises(ValueError, match="set particles to"):
        compare(["los-only"], CROWDED, runs=1, settings={"particles": TOO_MANY}, bound=False)
