"""Double bounces, and the two features that they are made of."""

import dataclasses

import pytest
import torch
from torch.testing import assert_close

from aislam.learning.objective import explain
from aislam.learning.smoother import Smoother
from aislam.learning.ties import Ties, _polar_gaps, _slopes, mirrored
from aislam.learning.window import Window
from aislam.model.geometry import Sources
from aislam.simulation import FloorPlan

from ..support import draw, short_corner, tensor
from .test_parts import scene_of


def test_mirroring_follows_the_wall_half_way_to_an_image():
    assert_close(mirrored(tensor([1, 2], [-6, 0]), tensor(8, 0)), tensor([7, 2], [14, 0]))


def test_slopes_are_those_of_autograd():
    offsets = 5 * draw(4, 2)
    poles = draw(4, 2, seed=1)
    made, first, wall = torch.tensor([[3, 2], [0, 1], [1, 0]])
    offsets[made] = mirrored(offsets[first], offsets[wall])

    def errors(x):
        return _polar_gaps(x[made], mirrored(x[first], x[wall]), poles[made])

    slopes = _slopes(offsets, poles, torch.eye(2).double().expand(4, 2, 2), made, first, wall)
    assert_close(slopes, torch.autograd.functional.jacobian(errors, offsets).flatten(2))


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
            features = refined(recording, ties)
            own.append((features[double] - mirrored(features[:2], features[:2].flip(0))).norm(dim=1).min())
    loose, tied = (torch.stack(own).mean() for own in misses.values())
    assert tied < 0.02 < 0.08 < loose


@pytest.mark.parametrize("bounces", [1, 2])
def test_features_that_are_not_made_of_others_are_left_alone(bounces):
    """Three walls' single bounces, or a true double bounce that no odds would convince of."""
    walls = [(-3, 9, -3, -6), (-3, 9, 15, 9), *([(-3, -6, 15, -5)] if bounces == 1 else [])]
    recording = short_corner(plan=FloorPlan(walls=walls), bounces=bounces, blockage=None)[:25]
    ties = Ties() if bounces == 1 else dataclasses.replace(Ties(), odds=1e12)
    assert torch.equal(refined(recording, ties), refined(recording, None))
