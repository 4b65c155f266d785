"""The learner's parts, one at a time, on steps whose truth is known."""

import numpy as np
import pytest
import torch

import aislam
from aislam.evaluation import scores
from aislam.geometry import rays
from aislam.learning.information import fisher
from aislam.learning.memory import Memory
from aislam.learning.objective import Objective, shapes_of
from aislam.learning.refinement import refine
from aislam.learning.search import find_seeds
from aislam.learning.window import Window
from aislam.radio import SPEED_OF_LIGHT, rms_bandwidth
from aislam.spa.acquisition import audit
from aislam.spa.belief import Snapshot


@pytest.fixture
def scene(corner):
    """The first 30 steps at their true poses, and the true features."""
    steps = 30
    table = torch.from_numpy(corner.true_features)
    ones = torch.ones(steps, 1, dtype=torch.double)
    headings = torch.from_numpy(corner.orientations[:steps])
    window = Window(
        z=torch.from_numpy(corner.z[:steps]).cdouble(),
        heard=ones.bool(),
        steps=torch.arange(steps),
        times=torch.from_numpy(corner.times[:steps]),
        headings=headings,
        known=torch.zeros(steps, dtype=torch.bool),
        poses=torch.cat([torch.from_numpy(corner.true_positions[:steps]), headings[:, None]], 1)[:, None],
        los=ones[..., None],
        noise=ones[..., None] * corner.true_noise_variance,
        visibility=ones,
        variances=table[..., 4].expand(steps, -1, -1),
    )
    return Objective(corner.radio(), torch.from_numpy(corner.station_positions), aislam.Settings()), window, table


def test_fisher_equals_the_jacobian_of_the_geometry(corner):
    radio = corner.radio()
    pose = torch.tensor([0.3, -1, 0.7], dtype=torch.double)
    source = torch.tensor([4, 3, 2, 0.2], dtype=torch.double)
    array = radio.antenna_positions * 2 * np.pi / radio.wavelength

    def phases(x):
        distance, direction = rays(x[5:7] - x[:2], x[7], x[2])
        ranging = 2 * np.pi * rms_bandwidth(radio) / SPEED_OF_LIGHT * (distance + x[8])
        return torch.cat([ranging[None], array @ (direction + x[3:5]) / 2])

    jacobian = torch.func.jacrev(phases)(torch.cat([pose, pose.new_zeros(2), source]))
    found = fisher(pose[None], source[None], pose.new_full((1, 1), 7), radio)
    torch.testing.assert_close(found, 7 * jacobian.T @ jacobian)


def test_a_paths_gain_is_what_the_elbo_loses_without_it(scene):
    objective, window, table = scene
    evidence, residual = objective.explain(window, shapes_of(table))
    without = window._replace(variances=window.variances * torch.tensor([1, 0, 1]))
    loss = objective(window, shapes_of(table)) - objective(without, shapes_of(table))
    assert float(evidence.gain[..., 2].sum()) == pytest.approx(float(loss), rel=1e-6)
    assert float((residual.abs().square() / window.noise[..., None]).mean()) == pytest.approx(1, abs=0.05)


def test_the_search_finds_the_feature_that_is_left_out(scene):
    objective, window, table = scene
    without = window._replace(variances=window.variances * torch.tensor([1, 0, 1]))
    _, residual = objective.explain(without, shapes_of(table))
    seed = find_seeds(window, residual, objective.stations, objective.radio)[0]
    assert (seed.position - table[0, 1, :2]).norm() < 1
    assert not find_seeds(window, objective.explain(window, shapes_of(table))[1], objective.stations, objective.radio)


def test_refinement_moves_track_and_features_towards_the_truth(scene):
    objective, window, table = scene
    memory = Memory(objective.stations, 3)
    memory.used[:] = True
    jitter = 0.08 * torch.randn(30, 1, 3, generator=torch.Generator().manual_seed(0)) * torch.tensor([1, 1, 0])
    rough = window._replace(poses=window.poses + jitter)
    shapes = shapes_of(table) + torch.tensor([0.1, -0.1, 0, 0])
    refined = refine(objective, rough, shapes, memory, objective.explain(rough, shapes)[0].information, 1e12)
    assert (refined.poses - window.poses[:, 0])[:, :2].square().mean().sqrt() < 0.04
    lengths = [torch.cdist(window.poses[:, 0, :2], x[0, :, :2]) for x in (refined.shapes, table)]
    assert (lengths[0] - lengths[1]).abs().mean() < 0.04


@pytest.mark.parametrize("error", [0, 2])
def test_the_audit_offers_the_true_position_to_a_track_that_is_off(scene, error):
    objective, window, _ = scene
    snapshot = Snapshot(window.z[25], window.heard[25], 0.1, float(window.headings[25]))
    truth = window.poses[25, 0]
    state = window.los[25, :, 0], window.noise[25, :, 0], window.visibility[25] * (not error)
    pose = truth - torch.tensor([0, error, 0])
    found = audit(snapshot, pose, 0.1, state, state[0], objective.stations, None, objective.radio, "auto")
    assert found.adrift == bool(error)
    assert (found.rival - truth[:2]).norm() < 0.6 if error else found.rival is None


def test_the_ellipse_holds_the_truth_in_most_steps(corner):
    coverage = [scores(aislam.run(corner, aislam.Settings(seed=n, particles=1000))[0], corner) for n in range(2)]
    assert np.mean([score["coverage"] for score in coverage]) > 0.85
