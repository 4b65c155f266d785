"""Double bounces, and the two features that they are made of."""

import dataclasses

import numpy as np
import pytest
import torch

from aislam.learning.objective import explain
from aislam.learning.smoother import Smoother
from aislam.learning.ties import Ties, mirrored, polar_gaps, tie_slopes
from aislam.learning.window import Window
from aislam.model.geometry import Sources
from aislam.simulation import FloorPlan

from ..support import draw, short_corner
from .test_parts import scene_of


def in_plane(points):
    return torch.view_as_complex(points.contiguous()).numpy()


def test_mirroring_follows_the_wall_half_way_to_an_image():
    np.testing.assert_allclose(mirrored(np.array([1 + 2j, -6]), np.array(8.0)), [7 + 2j, 14])


def test_slopes_are_those_of_finite_differences():
    offsets = in_plane(5 * draw(4, 2))
    poles = in_plane(draw(4, 2, seed=1))
    made, first, wall = np.array([[3, 2], [0, 1], [1, 0]])
    offsets[made] = mirrored(offsets[first], offsets[wall])

    def errors(x):
        return polar_gaps(x[made], mirrored(x[first], x[wall]), poles[made])

    nudges = 1e-6 * np.kron(np.eye(4), [[1], [1j]])
    expected = np.stack([(errors(offsets + nudge) - errors(offsets - nudge)) / 2e-6 for nudge in nudges], -1)
    slopes = tie_slopes(offsets, poles, np.tile([1, 1j], (4, 1)), made, first, wall)
    np.testing.assert_allclose(slopes, expected, atol=1e-7)


def refined(recording, ties):
    """[D, 2] the features from their station, after refinement from the truth."""
    scene = scene_of(recording)
    atlas = scene.atlas
    steps = scene.steps
    for _ in range(3):
        evidence, _ = explain(scene.model, steps, atlas.sources, scene.variances, atlas.depth)
        window = Window(steps, scene.variances, evidence)
        result = Smoother(ties=ties, enough=0.01).refine(scene.model, window, atlas, atlas.slots.used)
        atlas = atlas.replace(sources=Sources(result.sources.position, result.sources.excess_length))
        steps = steps.replace(mobile=result.track[:, None])
    return (atlas.sources.position - scene.model.stations[:, None])[0, :, :2]


def test_a_double_bounce_is_held_to_its_parts_at_any_angle():
    crooked = FloorPlan(walls=[(-3, 9, -4.5, -6), (-3, 9, 15, 9)])
    misses = {None: [], Ties(): []}
    for seed in range(4):
        recording = short_corner(seed, plan=crooked, blockage=None)[:25]
        assert recording.true_features_visible[:, 0].all(0).tolist()[:2] == [True, True]
        double = 2 + recording.true_features_visible[:, 0, 2:].sum(0).argmax()
        for ties, own in misses.items():
            features = in_plane(refined(recording, ties))
            own.append(np.abs(features[double] - mirrored(features[:2], features[1::-1])).min())
    loose, tied = map(np.mean, misses.values())
    assert tied < 0.02 < 0.08 < loose


@pytest.mark.parametrize("bounces", [1, 2])
def test_features_that_are_not_made_of_others_are_left_alone(bounces):
    """Three walls' single bounces, or a true double bounce that no odds would convince of."""
    walls = [(-3, 9, -3, -6), (-3, 9, 15, 9), *([(-3, -6, 15, -5)] if bounces == 1 else [])]
    recording = short_corner(plan=FloorPlan(walls=walls), bounces=bounces, blockage=None)[:25]
    ties = Ties() if bounces == 1 else dataclasses.replace(Ties(), odds=1e12)
    assert torch.equal(refined(recording, ties), refined(recording, None))
