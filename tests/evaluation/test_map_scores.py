import dataclasses
import itertools

import numpy as np
import pytest
import torch

from aislam import Features
from aislam.evaluation import gospa, map_score
from aislam.model.features import unpack

from ..support import deployment, short_corner


def by_enumeration(estimated, truth, cutoff, order):
    """The metric in its first form: cut distances under the best permutation, and cᵖ/2 for each point more."""
    fewer, more = sorted([estimated, truth], key=len)
    costs = [
        sum(min(np.linalg.norm(x - y), cutoff) ** order for x, y in zip(fewer, chosen, strict=True))
        for chosen in itertools.permutations(more, len(fewer))
    ]
    return (min(costs) + cutoff**order / 2 * (len(more) - len(fewer))) ** (1 / order)


@pytest.mark.parametrize("order", [1, 2, 3.5])
def test_gospa_equals_its_definition(order):
    rng = np.random.default_rng(0)
    for sizes in itertools.product(range(5), repeat=2):
        estimated, truth = (rng.uniform(0, 3, (size, 2)) for size in sizes)
        found = gospa(estimated, truth, 1.5, order)
        assert found["gospa"] == pytest.approx(by_enumeration(estimated, truth, 1.5, order))
        assert found["missed"] - found["false"] == pytest.approx(1.5**order / 2 * (len(truth) - len(estimated)))


def test_gospa_names_its_parts_and_refuses_what_is_no_set_of_points():
    found = gospa([[0, 0], [9, 9], [5, 5]], [[0, 0.5], [-9, 0]])
    assert found == {"gospa": 3.5, "localisation": 0.5, "missed": 1, "false": 2}
    assert gospa([], torch.zeros(2, 3, requires_grad=True))["missed"] == 2
    for arguments, message in [
        (([1, 2], [[1, 2]]), r"estimated must have shape \[N, d\]"),
        (([[1, 2]], [[1, 2, 3]]), "2 coordinates, and truth of 3"),
        (([[1, 2]], [[1, np.nan]]), "truth holds NaN"),
        (([], [], 0), "cutoff"),
        (([], [], 1, 0.5), "order"),
    ]:
        with pytest.raises(ValueError, match=message):
            gospa(*arguments)


def score_of(table, recording, **options):
    return map_score(unpack(torch.tensor(np.array(table))), recording, **options)


def test_only_what_the_walk_can_hear_counts(corner):
    images = corner.true_features[0][corner.true_features_visible[:, 0].any(0)]
    assert score_of([images], corner) == {"gospa": 0, "localisation": 0, "missed": 0, "false": 0} | {
        "images": 3,
        "features": 3,
    }
    quiet, idle, loud = ([20, 0, 0, 0, variance] for variance in (1e-4, 0, 1))
    assert score_of([[*images, quiet, idle]], corner)["gospa"] == 0
    assert score_of([[*images, loud]], corner)["false"] == 1
    assert score_of([images * [1, 1, 1, 1, 1e-4]], corner)["missed"] == 3
    assert score_of([[idle]], short_corner(snr_db=15))["gospa"] == 0
    assert score_of([[*images, quiet]], dataclasses.replace(corner, true_noise_variance=None))["false"] == 1


def test_an_image_that_is_seen_briefly_is_not_missed_and_its_feature_is_not_false(corner):
    brief = dataclasses.replace(corner, true_features_visible=corner.true_features_visible.copy())
    brief.true_features_visible[3:, 0, 0] = False
    seen = corner.true_features_visible[:, 0].any(0)
    images = corner.true_features[0][seen]
    assert score_of([images[1:]], brief)["gospa"] == score_of([images], brief)["gospa"] == 0
    brief.true_features_visible[:, 0, 0] = False
    assert score_of([images], brief)["false"] == 1


def test_heights_biases_and_stations_count():
    recording = deployment("ceiling", steps=2, bounces=1)
    truth = recording.true_features * recording.true_features_visible.any(0)[..., None]
    count = score_of(truth, recording)["images"]
    assert count > 4 and score_of(truth * [1, 1, -1, 1, 1], recording)["gospa"] == 0
    assert score_of(truth + np.array([0, 0, 0.03, 0.04, 0]), recording)["gospa"] == pytest.approx(0.05 * count)
    assert score_of(truth[::-1], recording)["missed"] > count / 2
    above_the_floor = truth + np.array([0, 0, recording.mobile_height, 0, 0])
    assert score_of(above_the_floor, recording, space="3d")["gospa"] == pytest.approx(0, abs=1e-9)

    flight = deployment("drone", steps=2, bounces=1)
    assert score_of(flight.true_features, flight, space="3d")["missed"] == 0
    assert score_of(flight.true_features * [1, 1, -1, 1, 1], flight)["missed"] > 0


def test_a_map_needs_its_stations_and_a_score_needs_truth(corner):
    features = Features(torch.zeros(2, 1, 2), torch.ones(2, 1))
    with pytest.raises(ValueError, match=r"\[J=1, D, 2\], not \[2, 1, 2\]"):
        map_score(features, corner)
    assert map_score(features, dataclasses.replace(corner, true_features=None)) == {}
