import dataclasses
import math

import numpy as np
import pytest
import torch

import aislam
from aislam.model.maps import NeuralMap
from aislam.radio import SPEED_OF_LIGHT, pulse_width
from aislam.simulation import FloorPlan, corner, simulate

from ..support import advanced, errors, parts, quick, short_corner

IMAGES = torch.tensor([[4.0, 12], [-10, 6], [-10, 12]], dtype=torch.double)


def misses(slam):
    features = slam.features
    return torch.cdist(IMAGES, features.positions[0, features.variances[0] > 0]).amin(1)


@pytest.mark.parametrize("changes", [{}, {"map": "points"}, {"encodings": 3}, {"window": 0}, {"window": 15}])
def test_the_mirror_images_are_found(corner, changes):
    track, slam = aislam.run(corner, quick(**changes))
    assert misses(slam).max() < 0.5 and errors(track, corner)[10:].max() < 0.4
    window = slam.settings.window
    assert len(slam.smoothed()[0]) in (range(int(0.4 * window), window + 1) if window else [70])


@pytest.mark.slow
def test_without_the_search_they_are_not(corner):
    """Now and then a random map has a feature that gradients alone can bring home."""
    runs = [aislam.run(corner[:30], quick(search=False, seed=seed))[1] for seed in range(7)]
    assert np.median([misses(slam).min() for slam in runs]) > 1


def test_learning_once_from_the_whole_track(corner):
    recording = corner[:35]
    track, slam = aislam.run(recording, quick(segment=1000, window=0))
    assert np.array_equal(track.positions, aislam.run(recording, quick(method="los-only"))[0].positions)
    assert misses(slam).max() < 1.5


def test_encodings_tell_close_stations_apart():
    stations = torch.tensor([[5.0, 0], [5.1, 0]], dtype=torch.double)
    inputs = [NeuralMap(stations, 2, torch.Generator(), octaves, True)._encode(stations) for octaves in (0, 8)]
    assert inputs[1].diff(dim=0).norm() > 20 * inputs[0].diff(dim=0).norm()


class Guess(torch.nn.Module):
    """Features 15 cm off, with no `assign`, so that Adam alone must move them."""

    def __init__(self):
        super().__init__()
        self.offsets = torch.nn.Parameter(IMAGES - torch.tensor([4, 6]) + torch.tensor([-0.1, 0.11]))

    def forward(self, stations):
        return aislam.Features(stations[:, None] + self.offsets, torch.full((1, 3), 0.3))


@pytest.mark.parametrize("count", [0, 4])
def test_adam_trains_a_users_module_from_points_or_particles(corner, count):
    settings = quick(refine=False, segment=20, iterations=30, learning_particles=count)
    _, slam = aislam.run(corner[:40], settings, supervised_steps=40, map=Guess())
    lengths = [
        torch.cdist(torch.from_numpy(corner.true_positions[:40]), x) for x in (slam.features.positions[0], IMAGES)
    ]
    assert (lengths[0] - lengths[1]).abs().mean() < 0.03
    assert slam.state_dict()["window.positions"].shape[1] == max(1, count)


def test_the_paper_preset_trains_every_layer_and_searches_nothing(corner):
    settings = aislam.Settings.preset("paper", particles=500, iterations=2, learning_particles=3)
    before = aislam.Slam(corner.radio(), corner.station_positions, settings)
    track, after = aislam.run(corner[:30], settings)
    layers = [name for name in before.state_dict() if name.startswith("network.")]
    assert len(layers) == 12
    assert not any(np.array_equal(before.state_dict()[name], after.state_dict()[name]) for name in layers)
    assert before.features.positions.abs().max() <= 35 and np.array_equal(track.smoothed[:, :2], track.positions)


def test_the_paper_preset_tracks_from_a_quiet_start(corner):
    """From its own loud random map, it loses the track with most seeds."""
    settings = aislam.Settings.preset("paper", particles=500, iterations=2, learning_particles=3, quiet_start=True)
    track, _ = aislam.run(corner[:30], settings)
    assert errors(track, corner[:30])[10:].max() < 0.5


def test_supervision_pins_the_steps_that_have_a_truth(corner):
    truth = corner.true_positions[:20].copy()
    truth[1::2] = np.nan
    track, _ = aislam.run(dataclasses.replace(corner[:20], true_positions=truth), quick(), supervised_steps=12)
    error = errors(track, corner[:20])
    assert error[:12:2].max() < 0.003 < error[12:].mean()


def test_variance_follows_position():
    walls = [(-3, 9, -3, -6), (-3, 9, 3.55, 9)]  # the second ends, and its reflection with it
    recording = short_corner(plan=FloorPlan(walls=walls), blockage=None)
    index = np.abs(recording.true_features[0, :, :2] - [4, 12]).sum(1).argmin()
    seen = recording.true_features_visible[:, 0, index]
    assert seen[15] and not seen[65]
    for local in (True, False):
        pipeline = parts(recording, local_variance=local)
        run = advanced(pipeline, recording)
        slot = (pipeline.features(run).positions[0] - IMAGES[0]).norm(dim=1).argmin()
        places = torch.from_numpy(np.pad(recording.true_positions[[15, 65]], ((0, 0), (0, 1))))
        there, gone = pipeline.learner.variances(pipeline.model, run.knowledge, places, torch.ones(2, 1))[:, 0, slot]
        assert (gone < 0.05 * there) == local


@pytest.mark.parametrize("protect", [True, False])
def test_nothing_is_learned_while_lost(corner, protect):
    z = corner.z.copy()
    z[20:] = 0
    track, slam = aislam.run(dataclasses.replace(corner, z=z), quick(protect=protect))
    assert track.lost.any() and (slam.smoothed()[0].max() > track.lost.argmax()) != protect


def test_a_reflection_is_not_kept_as_the_los(corner):
    """The start is given near where the station's image would be the station, and has no tails that reach the truth."""
    recording = short_corner(plan=FloorPlan(walls=[(-9, 7, 15, 7)]), bounce_loss_db=1, blockage=None)[:25]
    recording = dataclasses.replace(recording, initial_position=recording.true_positions[0] - [0, 2])
    settings = quick(adaptive=False, reacquire=False, position_spread=0.1)
    assert errors(aislam.run(recording, dataclasses.replace(settings, search=False))[0], recording)[-1] > 1
    assert errors(aislam.run(recording, settings)[0], recording)[-1] < 0.4


@pytest.mark.parametrize("frozen", [True, False])
@pytest.mark.slow
def test_a_saved_map_serves_a_run_that_starts_blocked(corner, tmp_path, frozen):
    _, first = aislam.run(corner, quick())
    first.save_map(path := tmp_path / "map.npz")
    later = short_corner(seed=1, blockage=(0, 5))
    later = dataclasses.replace(later, z=1e3 * later.z)
    track, second = aislam.run(later, quick(frozen=frozen), map=path)
    assert errors(track, later)[10:].max() < 0.45 < errors(aislam.run(later, quick())[0], later)[10:].max()
    assert torch.allclose(first.features.positions, second.features.positions) == frozen
    with pytest.raises(ValueError, match="station_positions differ"):
        aislam.run(dataclasses.replace(later, station_positions=[[0, 0]]), quick(), map=path)
    with pytest.raises(FileExistsError):
        first.save_map(path)


@pytest.mark.slow
def test_calibration_removes_most_of_the_added_error():
    perfect = dataclasses.replace(corner(), track=corner().track[:100])
    faulty = dataclasses.replace(perfect, phase_error=math.radians(20), ripple=0.15)
    found = []
    for scenario, calibrate in [(perfect, False), (faulty, False), (faulty, True)]:
        recording = simulate(scenario, 0)
        error = errors(aislam.run(recording, quick(calibrate=calibrate, particles=2000))[0], recording)
        found.append(np.sqrt(np.mean(error[10:] ** 2)))
    assert found[2] - found[0] < 0.2 * (found[1] - found[0])


def test_supervision_finds_a_cable_delay(corner):
    late = np.exp(-2j * np.pi * corner.frequencies * 5e-9)[:, None]
    recording = dataclasses.replace(corner[:35], z=corner.z[:35] * late)
    track, slam = aislam.run(recording, quick(calibrate=True), supervised_steps=15)
    assert slam.state_dict()["calibration.lag"] * pulse_width(corner.radio()) / SPEED_OF_LIGHT == pytest.approx(
        5e-9, abs=1e-10
    )
    assert errors(track, recording).max() < 0.25


def test_the_calibration_has_no_free_gauge(corner):
    calibration = aislam.Calibration(radio := corner.radio())
    with torch.no_grad():
        calibration.gains += 0.3
        calibration.offsets += 0.1 + radio.antenna_positions.flip(1) * torch.tensor([-1, 1])
        calibration.weights += 0.2 + torch.linspace(0, 1, 24, dtype=torch.double)[:, None] * torch.tensor([0, 1])
    for name in ("spectrum", "antenna_gains", "antenna_positions"):
        torch.testing.assert_close(getattr(calibration(), name), getattr(radio, name), check_dtype=False)
