"""The learner's parts, one at a time, on steps whose truth is known."""

import dataclasses
import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from aislam import Radio
from aislam.learning.atlas import Atlas, LocalVariance, Places
from aislam.learning.births import Births
from aislam.learning.duplicates import merged, pooled
from aislam.learning.objective import elbo, explain
from aislam.learning.prior import Prior
from aislam.learning.problem import Problem
from aislam.learning.schedule import AsNeeded, Moment, Segments
from aislam.learning.search import Search, Seed
from aislam.learning.smoother import FeaturePrior, Smoother
from aislam.learning.window import Window
from aislam.model.batch import each
from aislam.model.features import to_sources, unpack
from aislam.model.geometry import Sources, trace
from aislam.radio import SPEED_OF_LIGHT, rms_bandwidth
from aislam.simulation import FloorPlan

from ..support import densely, deployment, differences, draw, parts, short_corner, tensor, true_steps


def scene_of(recording, **changes):
    """A recording's steps at their true poses, and an atlas of its true features."""
    pipeline = parts(recording, **{"mismatch": 0.0, "precision": "float64"} | changes)
    model = pipeline.model
    steps = true_steps(model, recording)
    sources, variances = to_sources(unpack(torch.from_numpy(recording.true_features)), pipeline.plane)
    constants = model.space.size - model.space.step_size
    atlas = Atlas.blank(sources, variances, pipeline.initial.knowledge.atlas.polar, constants, used=True)
    variances = variances * torch.from_numpy(recording.true_features_visible)
    return SimpleNamespace(
        model=model, steps=steps, atlas=atlas.with_poles(steps.positions.mean(0)), variances=variances
    )


def explained(scene, steps=None, atlas=None, heard=1):
    """The window and the residual, with the features' variances times `heard`."""
    steps = steps or scene.steps
    atlas = atlas or scene.atlas
    variances = scene.variances * torch.tensor(heard)
    evidence, residual = explain(scene.model, steps, atlas.sources, variances, variances.shape[-1])
    return Window(steps, variances, evidence), residual


@pytest.fixture(scope="module")
def scene(corner):
    return scene_of(corner[:30])


@pytest.mark.parametrize("kind", ["drone", "ceiling", "planar"])
def test_the_information_is_that_of_the_geometry_in_every_variable(kind):
    """A level, flat array has a floor's feature below it, which its coordinates mirror."""
    scene = scene_of(short_corner()[:2] if kind == "planar" else deployment(kind, steps=2, bounces=1))
    if kind == "ceiling":
        mirrored = scene.atlas.sources.position * tensor(1, 1, -1) + tensor(0, 0, 2 * scene.model.space.level)
        scene.atlas = scene.atlas.replace(sources=Sources.at(mirrored))
    sources = scene.atlas.sources  # differences must not straddle the bounds of the lift and the excess length
    inside = Sources(sources.position + tensor(0, 0, 0.5), sources.excess_length + 0.1)
    scene.atlas = scene.atlas.replace(sources=inside)
    model = scene.model
    window, _ = explained(scene)
    problem = Problem(model, window, scene.atlas, scene.atlas.slots.used & (scene.atlas.variances > 0), True)
    array = model.radio.antenna_positions * 2 * math.pi / model.radio.wavelength
    weights = window.evidence.weight

    def phases(vector):
        change = problem.split(vector.numpy())
        moved = problem.moved_sources(change)
        sources = Sources(torch.cat([model.stations[:, None], moved.position], 1), torch.zeros_like(weights[0]))
        sources = sources.replace(excess_length=torch.nn.functional.pad(moved.excess_length, (1, 0)))
        paths = trace(problem.moved_track(change)[:, None], sources)
        ranging = 2 * math.pi * rms_bandwidth(model.radio) / SPEED_OF_LIGHT * paths.length
        steering = (
            (paths.arrival[..., : array.shape[1]] + torch.from_numpy(change.phase_slope)) @ array.T / len(array) ** 0.5
        )
        return (torch.cat([ranging[..., None], steering], -1) * weights.sqrt()[..., None]).flatten()

    jacobian = differences(phases, torch.zeros(problem.size).double(), nudge=1e-7)
    information = each(torch.zeros_like, Prior.of_track(problem).arrow())
    problem.add_radio_information(information)
    dense = densely(information)
    assert_close(dense, jacobian.T @ jacobian, rtol=1e-5, atol=1e-4)


def test_a_paths_gain_is_what_the_elbo_loses_without_it(scene):
    window, residual = explained(scene)
    whole = elbo(scene.model, scene.steps, scene.atlas.sources, scene.variances)
    without = elbo(scene.model, scene.steps, scene.atlas.sources, scene.variances * tensor(1, 0, 1))
    assert float(window.evidence.gain[..., 2].sum()) == pytest.approx(float(whole - without), rel=1e-6)
    assert float((residual.abs().square() / scene.steps.noise[..., None]).mean()) == pytest.approx(1, abs=0.05)


def test_a_resolved_path_weighs_twice_its_usable_snr(scene):
    """The mean of 2 s² / (1 + s), which is the Fisher weight of a Gaussian amplitude."""
    window, _ = explained(scene)
    snr = scene.variances * scene.model.gains(scene.atlas.sources, scene.steps.positions) / scene.steps.noise
    expected = 2 * snr**2 / (1 + snr)
    assert_close(window.evidence.features.weight.mean(0), expected.mean(0), rtol=0.15, atol=0)


def weights_of(scene, copies, shares):
    """Pooled, and given the others, with each feature a copy of a true one that has a share of its variance."""
    sources = scene.atlas.sources[:, copies]
    variances = scene.variances[..., copies] * shares
    evidence, _ = explain(scene.model, scene.steps, sources, variances, len(copies))
    atlas = Atlas.blank(sources, variances[0], scene.atlas.polar, 0, used=True)
    return pooled(scene.model, scene.steps, atlas, variances, evidence).weight, evidence.weight


def test_a_feature_on_a_path_of_its_own_keeps_its_weight(scene):
    assert_close(*weights_of(scene, [1], 1))


def test_features_on_one_path_share_its_weight(scene):
    copies = [0, 0, 0, 1, 1, 2]
    shares = tensor(0.5, 0.3, 0.2, 0.9, 0.1, 1)
    whole, _ = weights_of(scene, [0, 1, 2], 1)
    split, _ = weights_of(scene, copies, shares)
    assert_close(split[..., 1:], whole[..., 1:][..., copies] * shares)


def test_features_of_one_length_and_bearing_are_merged(scene):
    """The first two straddle a path. The next has their length alone, then one their bearing, and the last neither."""
    positions = tensor([10, 0.6, 0], [10, -0.2, 0], [0, 10, 0], [11, 0, 0], [0, 0, 0])[None]
    atlas = Atlas.blank(Sources.at(positions), tensor([0.1, 0.3, 0.2, 0.1, 0.05]), scene.atlas.polar, 0, used=True)
    thinned = merged(atlas, tensor(0, 0, 0), width=0.4)
    assert_close(thinned.variances, tensor([0, 0.4, 0.2, 0.1, 0.05]))
    assert_close(thinned.sources.position[0, 1], tensor(10, 0, 0))
    assert_close(thinned.sources.position[0, 2:], positions[0, 2:])


def test_the_search_finds_the_feature_that_is_left_out(scene):
    seed = Search()(scene.model, scene.steps, explained(scene, heard=[0, 1, 1])[1])[0]
    assert (seed.position - scene.atlas.sources.position[0, 0]).norm() < 1
    assert 0.3 < seed.variance / float(scene.atlas.variances[0, 0]) < 1.5
    assert not Search()(scene.model, scene.steps, explained(scene)[1])


def test_the_threshold_holds_down_the_seeds_of_noise_in_a_long_unambiguous_range(corner):
    def seeds_in_noise(bins, search):
        frequencies = np.linspace(corner.frequencies[0], corner.frequencies[-1], bins)
        radio = Radio(frequencies, corner.carrier_frequency, corner.antenna_positions, np.ones(bins))
        scene = scene_of(short_corner(radio=radio)[:10])
        generator = torch.Generator().manual_seed(0)
        draws = torch.randn(40, *scene.steps.snapshot.z.shape, dtype=torch.cfloat, generator=generator)
        residuals = draws * scene.steps.noise[..., None].sqrt()
        return sum(len(search(scene.model, scene.steps, residual)) for residual in residuals)

    usual = seeds_in_noise(256, Search())
    assert seeds_in_noise(4096, Search()) <= usual
    assert seeds_in_noise(4096, Search(cells=math.inf)) > 2 * usual


def seeds_of(recording):
    scene = scene_of(recording)
    found = Search()(scene.model, scene.steps, explained(scene, heard=0)[1])
    return [seed.position for seed in found], scene.atlas.sources.position[0]


def one_wall(**changes):
    return short_corner(**{"plan": FloorPlan(walls=[(-20, 9, 20, 9)]), "blockage": None, "snr_db": 50} | changes)


def test_one_antenna_waits_for_a_bend_to_tell_the_side(corner):
    radio = Radio(corner.frequencies, 7e9, [[0.0, 0.0]], corner.spectrum)
    along = 0.1 * np.arange(40)
    assert not seeds_of(one_wall(radio=radio, track=np.c_[along, 0 * along]))[0]
    found, (image,) = seeds_of(one_wall(radio=radio, track=3 * np.c_[np.sin(along / 3), -np.cos(along / 3)]))
    assert (found[0] - image).norm() < 1.5


def test_a_ceilings_image_is_put_straight_above_the_station():
    found, images = seeds_of(one_wall(plan=FloorPlan(), floor_and_ceiling=(2.0,), stations=[(1, 4)])[:5])
    assert_close(found[0][:2], tensor(1, 4))
    assert abs(found[0][2] - images[0, 2]) < 0.2


def test_in_flight_the_search_looks_up_and_down():
    radio = deployment("drone", steps=2).radio()
    along = 0.1 * np.arange(20)
    flight = one_wall(radio=radio, stations=[(4, 6, -5)], track=np.c_[along, 0 * along, 0.5 * along])
    found, (image,) = seeds_of(flight)
    assert (found[0] - image).norm() < 2.5 and found[0][2] < -3


def test_a_useless_feature_gives_its_slot_to_a_missed_path(scene):
    position = scene.atlas.sources.position.clone()
    position[0, 0] = tensor(25, 25, 0)
    astray = scene.atlas.replace(sources=Sources.at(position))
    window, residual = explained(scene, atlas=astray)
    window, atlas = Births()(scene.model, window, astray, residual)
    assert (atlas.sources.position - scene.atlas.sources.position).norm(dim=-1).max() < 1
    assert atlas.slots.born.tolist() == [[29, 0, 0]] and window.evidence.gain[-1, 0, 1] > 3


def test_of_two_useless_features_one_is_given_up_in_a_round(scene):
    position = scene.atlas.sources.position.clone()
    position[0, :2] = tensor([25, 25, 0], [-25, 20, 0])
    astray = scene.atlas.replace(sources=Sources.at(position))
    window, _ = explained(scene, atlas=astray)
    _, nothing_missed = explained(scene)
    _, atlas = Births()(scene.model, window, astray, nothing_missed)
    assert atlas.slots.used[0, :2].sum() == 1 and atlas.slots.used[0, 2]


def refined(scene, steps=None, atlas=None, rounds=1, smoother=None):
    steps = steps or scene.steps
    atlas = atlas or scene.atlas
    for _ in range(rounds):
        result = (smoother or Smoother()).refine(
            scene.model, explained(scene, steps, atlas)[0], atlas, atlas.slots.used
        )
        steps = steps.replace(mobile=result.track[:, None])
        atlas = atlas.replace(sources=result.sources)
    return result


def test_refinement_moves_track_and_features_towards_the_truth(scene):
    truth = scene.steps.mobile
    rough = scene.steps.replace(mobile=truth.replace(position=truth.position + draw(30, 1, 3) * tensor(0.08, 0.08, 0)))
    atlas = scene.atlas.replace(sources=Sources.at(scene.atlas.sources.position + tensor(0.1, -0.1, 0)))
    result = refined(scene, rough, atlas)
    assert (result.track.position - truth.position[:, 0])[:, :2].square().mean().sqrt() < 0.04
    lengths = [
        torch.cdist(truth.position[:, 0], sources.position[0]) for sources in (result.sources, scene.atlas.sources)
    ]
    assert (lengths[0] - lengths[1]).abs().mean() < 0.04
    assert 0 < result.covariance[0, 0] < 0.1**2 and result.covariance[2, 2] == 0


def test_a_compass_bias_is_found_where_two_stations_show_it():
    scene = scene_of(short_corner(stations=[(4, 6), (6, -5)], compass_bias=0.2)[:40])
    believed = scene.steps.mobile.replace(angles=scene.steps.snapshot.aiding.orientation.nan_to_num(0)[:, None])
    result = refined(scene, scene.steps.replace(mobile=believed))
    assert float(result.track.extra["compass_bias"][0]) == pytest.approx(0.2, abs=0.01)


@pytest.mark.parametrize(("position", "moves"), [((4.2, 6, 3), [1, 0, 0]), ((4, 12, 0.4), [0, 0, 1])])
def test_a_feature_is_held_to_a_floors_image_or_a_walls(scene, position, moves):
    sources = Sources.at(tensor(*position).expand(1, 3, 3))
    problem = Problem(scene.model, explained(scene)[0], scene.atlas.replace(sources=sources), scene.atlas.slots.used)
    _, gradients = FeaturePrior().cost(problem)
    in_space = np.linalg.solve(problem.placed.jacobian[0].T, gradients[0])
    assert (in_space[:3] > 1e-6).tolist() == moves


def test_retired_steps_keep_what_they_knew_of_the_features(scene):
    window, _ = explained(scene)
    shifted = scene.atlas.replace(sources=Sources.at(scene.atlas.sources.position + tensor(0, 0.1, 0)))
    retired = Smoother().retire(scene.model, window[:27], shifted, shifted.slots.used)
    last = SimpleNamespace(model=scene.model, variances=0 * scene.variances[27:])
    pulled = refined(last, scene.steps[27:], shifted.replace(retired=retired))
    before, after = (
        (
            torch.cdist(scene.steps.positions, x.position[0])
            - torch.cdist(scene.steps.positions, scene.atlas.sources.position[0])
        )
        .abs()
        .mean()
        for x in (shifted.sources, pulled.sources)
    )
    assert after < before / 2


def test_places_merge_when_near_and_the_oldest_go():
    def at(*xs):
        ones = torch.ones(len(xs), 1, 1).double()
        return Places(tensor(*xs)[:, None] * tensor(1, 0, 0), 3 * ones, ones)

    places = LocalVariance(most_places=2).visit(at(0.0), at(1.0, 1.1, 2.0), width=0.6)
    assert places.position[:, 0].tolist() == [1, 2] and places.power.flatten().tolist() == [6, 3]
    near, far = LocalVariance()(np.array([[1, 0, 0], [9, 0, 0]]), places, np.array([[7.0]]), 0.6).flatten().tolist()
    assert (near, far) == pytest.approx((3, 7), rel=1e-3)


def first_due(schedule, sighted, speed=0.0, step=20, seconds=2.0):
    """How many steps wait for a round, at so many pulse widths a step."""
    return next(n for n in range(1, 99) if schedule.due(Moment(step + n - 1, seconds, n, speed * (n - 1), sighted)))


def test_rounds_are_eager_at_a_start_with_one_los_and_patient_while_any_holds():
    assert first_due(Segments(3), 1, step=0) == 3 and first_due(Segments(3), 1, step=4) == 2
    schedule = AsNeeded(3, patience=(2, 3))
    assert [first_due(schedule, sighted) for sighted in range(4)] == [3, 6, 9, 9]
    assert [first_due(schedule, sighted, seconds=0.5) for sighted in range(3)] == [3, 1, 9]
    assert first_due(schedule, 2, step=0, seconds=0) == 1


def test_a_round_waits_no_longer_once_the_track_is_disputed():
    now = Moment(step=20, seconds=2.0, waiting=3, travelled=0.1, sighted=2, is_disputed=True)
    assert AsNeeded(3).due(now) and not AsNeeded(3).due(dataclasses.replace(now, is_disputed=False))


def test_a_fast_mobile_has_its_rounds_sooner():
    schedule = AsNeeded(3, patience=(3, 3))
    assert [first_due(schedule, 1, speed) for speed in (0.05, 0.15, 1)] == [9, 6, 3]
    assert first_due(schedule, 2, 0.3) == 6


def test_retired_steps_whose_information_fails_draw_the_map_no_further_than_is_trusted(scene):
    """The paths' weights are a thousandth of what they should be, and the slope is right."""
    window, _ = explained(scene)
    window = window.replace(evidence=window.evidence.replace(weight=window.evidence.weight / 1000))
    shifted = scene.atlas.replace(sources=Sources.at(scene.atlas.sources.position + tensor(0, 0.1, 0)))

    def drawn(trusted):
        cost = Smoother(trusted=trusted, least_weight=0).retire(scene.model, window, shifted, shifted.slots.used).cost
        step = torch.linalg.solve(cost.hessian + 0.01 * torch.eye(len(cost.gradient)), cost.gradient)
        return float(step[len(shifted.retired.constants) :: 4].abs().median()) / scene.model.width

    assert drawn(math.inf) > 2
    assert drawn(0.25) == pytest.approx(0.25, rel=1e-3)


def test_a_faint_features_variance_is_averaged_further_than_a_loud_ones():
    """Both were steady for 2 m, and silent in the last three steps."""
    powers = (torch.arange(23) < 20).double()[:, None, None].expand(-1, 2, 1)
    places = Places(torch.arange(23)[:, None] * tensor(0.1, 0, 0), powers, torch.ones_like(powers))
    faint, loud = LocalVariance()(np.array([[2.4, 0, 0]]), places, np.ones((2, 1)), 0.6, np.array([[1.5], [100]])).flat
    assert loud < 0.25 and faint > 0.55


def test_a_step_after_a_gap_stays_near_where_the_filter_had_it():
    """It hears noise where paths are expected, so it would gain by being anywhere else."""
    scene = scene_of(short_corner(snr_db=30, blockage=(0, 9))[:20])
    chosen = torch.tensor([*range(10), 19])
    steps = scene.steps[chosen]
    variances = scene.variances[chosen]
    moves = {Smoother(): [], Smoother(gap_stride=math.inf): []}
    for seed in range(8):
        z = steps.snapshot.z.clone()
        z[-1] = torch.view_as_complex(draw(*z.shape[1:], 2, seed=seed)) * (steps.noise[-1, 0, 0] / 2).sqrt()
        own = steps.replace(snapshot=steps.snapshot.replace(z=z))
        window = Window(own, variances, explain(scene.model, own, scene.atlas.sources, variances, 3)[0])
        for smoother, own_moves in moves.items():
            track = smoother.refine(scene.model, window, scene.atlas, ~scene.atlas.slots.used).track
            own_moves.append((track.position[-1] - own.positions[-1]).norm())
    held, loose = map(max, moves.values())
    assert held < 2.5 * scene.model.width < loose


@pytest.mark.parametrize(("snr", "score", "is_born"), [(500, 5, False), (500, 8, True), (1, 5, True)])
def test_a_seed_that_would_be_the_loudest_path_must_be_sure(snr, score, is_born):
    scene = scene_of(short_corner(blockage=(0, 9))[:10])
    atlas = scene.atlas.without(torch.tensor([[False, False, True]]))
    variances = scene.variances * atlas.slots.used
    evidence, residual = explain(scene.model, scene.steps, atlas.sources, variances, atlas.depth)
    seed = Seed(0, tensor(20, 20, 0), tensor(0, 0, 0), steps=5, snr=snr, variance=1.0, score=score)
    births = Births(search=lambda *_: [seed])
    _, after = births(scene.model, Window(scene.steps, variances, evidence), atlas, residual)
    assert after.slots.used[0].tolist() == [True, True, is_born]
