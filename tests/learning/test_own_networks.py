"""Modules with no `assign` as maps."""

import copy
import dataclasses
import math

import numpy as np
import pytest
import torch
from torch import nn

import aislam
from aislam.simulation import corner as whole_corner
from aislam.simulation import simulate
from aislam.tracking import Tracker

from ..support import deployment, draw, errors, quick, tensor

IMAGES = tensor([0, 6], [-14, 0], [-14, 6])  # from the corner's station
OUTPUTS = {"softplus": lambda x: nn.functional.softplus(x - 6), "exp": torch.exp, "linear": lambda x: x}


class Network(nn.Module):
    def __init__(self, output="softplus"):
        super().__init__()
        with torch.random.fork_rng():
            torch.manual_seed(0)
            self.layers = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 24))
        self.output = output

    def forward(self, stations):
        table = self.layers(stations).unflatten(-1, (8, 3))
        return aislam.Features(10 * table[..., :2], OUTPUTS[self.output](table[..., 2]))


def assert_holds_the_images(network):
    features = network(torch.zeros(1, 2, dtype=network.layers[0].weight.dtype))
    loudest = features.positions[0, features.variances[0].topk(4).indices].detach().double()
    assert torch.cdist(IMAGES, loudest).amin(1).max() < 0.6
    assert features.variances.abs().median() < 0.01


@pytest.mark.parametrize(
    ("output", "dtype"), [("softplus", torch.float32), ("exp", torch.float32), ("linear", torch.float64)]
)
def test_a_network_gets_births_and_refinement_and_holds_the_map(corner, output, dtype):
    network = Network(output).to(dtype)
    track, _ = aislam.run(corner, quick(), map=network)
    assert errors(track, corner)[10:].max() < 0.4 and not np.array_equal(track.smoothed[:, :2], track.positions)
    assert {parameter.dtype for parameter in network.parameters()} == {dtype}
    assert all(parameter.grad is None for parameter in network.parameters())
    assert_holds_the_images(network)


@pytest.mark.slow
def test_a_variance_comes_back_from_deep_in_a_softplus(corner):
    network = Network()
    network.layers[2].bias.data[2::3] = -20
    aislam.run(corner[:40], quick(), map=network)
    assert_holds_the_images(network)


@pytest.mark.slow
def test_a_trained_network_serves_a_blocked_start_frozen_or_not(corner):
    network = Network()
    aislam.run(corner[:40], quick(), map=network)
    blocked = corner[42:60]
    start, following = blocked.true_positions[:2]
    blocked = dataclasses.replace(blocked, initial_position=start, initial_velocity=10 * (following - start))
    blocked = dataclasses.replace(
        blocked, z=blocked.z * (np.arange(18) > 1)[:, None, None, None]
    )  # and silent at first
    for frozen in (True, False):
        own = copy.deepcopy(network)
        track, _ = aislam.run(blocked, quick(frozen=frozen), map=own)
        assert errors(track, blocked)[5:].max() < 0.4
        assert torch.equal(own.layers[2].bias, network.layers[2].bias) == frozen


class Crowded(nn.Module):
    """Four features on each image, as gradient descent leaves them."""

    def __init__(self):
        super().__init__()
        self.positions = nn.Parameter(IMAGES.repeat(4, 1))
        self.levels = nn.Parameter((tensor(0.2, 0.2, 0.1).repeat(4) / 4).log())

    def forward(self, stations):
        return aislam.Features(stations[:, None] + self.positions, self.levels.exp()[None])


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{"frozen": True}, {"search": False}], ids=["frozen", "no search"])
def test_several_features_on_each_path_hold_a_blocked_track(changes):
    recording = simulate(whole_corner(), seed=1)[:140]
    track, _ = aislam.run(recording, aislam.Settings(particles=1000, **changes), map=Crowded())
    assert errors(track, recording)[10:].max() < 0.4


def test_the_search_takes_over_one_feature_for_each_path():
    """The LOS goes after 0.65 s, long before it could have retired the others."""
    recording = simulate(dataclasses.replace(whole_corner(), blockage=(0.65, 5)), seed=4)[:45]
    _, slam = aislam.run(recording[:1], quick(), map=Crowded())
    assert (slam.features.variances > 0).sum() == 3
    track, _ = aislam.run(recording, quick(), map=Crowded())
    assert errors(track, recording)[5:].max() < 0.4


@pytest.mark.parametrize("kind", ["ceiling", "street", "uplink"])
def test_features_about_the_station_do_not_pass_for_trained(kind):
    """As a new network gives them. Within a pulse of the LOS they all find something."""
    recording = deployment(kind, steps=1, clock="synchronised")
    module = Crowded()
    module.positions.data = 0.5 * draw(12, 2)
    _, slam = aislam.run(recording, quick(), map=module)
    _, anew = aislam.run(recording, quick(features=12))
    assert torch.equal((slam.features.variances > 0).sum(1), (anew.features.variances > 0).sum(1))


@pytest.mark.parametrize("changes", [{}, {"refine": False, "segment": 15, "iterations": 150}])
@pytest.mark.slow
def test_the_users_optimiser_does_the_training(corner, changes):
    network = Network()
    hidden = network.layers[0].weight.clone()
    optimiser = torch.optim.Adam(network.layers[2].parameters(), lr=0.003)
    aislam.run(corner[:45], quick(**changes), map=network, optimiser=optimiser)
    assert torch.equal(network.layers[0].weight, hidden) and optimiser.state[network.layers[2].bias]["step"] > 40
    features = network(torch.zeros(1, 2))
    loudest = features.positions[0, features.variances[0].topk(3).indices].detach().double()
    assert torch.cdist(IMAGES, loudest).min() < 0.5


class Walls(nn.Module):
    """Two numbers, in another order than the search finds the images."""

    def __init__(self):
        super().__init__()
        self.offsets = nn.Parameter(torch.tensor([-5.0, 1.5]))

    def forward(self, stations):
        return aislam.Features(stations[:, None] + 2 * torch.diag_embed(self.offsets - stations), torch.tensor(0.3))


def test_a_module_of_few_parameters_is_fitted_from_far_off(corner):
    walls = Walls()
    aislam.run(corner[:40], quick(), map=walls)
    assert walls.offsets.tolist() == pytest.approx([-7, 3], abs=0.15)


@pytest.mark.slow
def test_a_module_with_no_heights_holds_the_lengths():
    recording = deployment("ceiling", steps=20)
    network = Network()
    _, slam = aislam.run(recording, quick(iterations=200), map=network)
    stations = torch.from_numpy(recording.station_positions)
    centre = stations[:, :2].mean(0)
    pole = torch.from_numpy(recording.true_positions.mean(0))
    given = network((stations[:, :2] - centre).float())
    held = torch.hypot((given.positions + centre - pole).norm(dim=-1), stations[:, 2:] - recording.mobile_height)
    found = slam.features
    lengths = torch.hypot((found.positions - pole).norm(dim=-1), found.heights) + found.biases
    gaps = (lengths[:, :, None] - held[:, None]).abs().amin(2)[found.variances > 0]
    assert found.heights[found.variances > 0].std() > 0.3 and gaps.median() < 0.08


def test_a_run_with_a_network_resumes_with_the_same_bits(corner):
    networks = Network(), Network()
    first, second = (Tracker(corner[:24], quick(), map=network) for network in networks)
    for _ in range(14):
        first.advance()
    second.load_state_dict(first.state_dict())
    for _ in range(10):
        first.advance()
        second.advance()
    np.testing.assert_equal(vars(first.track), vars(second.track))
    assert torch.equal(networks[0].layers[2].weight, networks[1].layers[2].weight)


@pytest.mark.parametrize("refine", [True, False])
def test_training_that_diverges_is_undone(corner, refine):
    """It ends the run only if the track depends on it."""
    network = Network("exp")
    before = copy.deepcopy(network.state_dict())
    optimiser = torch.optim.SGD(network.parameters(), lr=math.inf, momentum=0.9)
    settings = quick(refine=refine, search=refine, quiet_start=False)
    with pytest.warns(UserWarning, match="diverged") if refine else pytest.raises(ValueError, match="not finite"):
        aislam.run(corner[:5], settings, map=network, optimiser=optimiser)
    torch.testing.assert_close(network.state_dict(), before, rtol=0, atol=0)
    assert not optimiser.state


@pytest.mark.parametrize("changes", [{"search": False}, {"search": False, "refine": False, "segment": 30}])
def test_a_loud_random_module_does_no_harm_with_no_search(corner, changes):
    track, _ = aislam.run(corner[:28], quick(**changes), map=Network("exp"))
    assert errors(track, corner[:28])[10:].max() < 0.3


def test_wrong_features_that_meet_a_path_by_chance_are_not_taken_for_a_trained_map(corner):
    for seed in range(4):
        walls = Walls()
        walls.offsets.data = torch.tensor([3.0, -7.0])
        _, slam = aislam.run(corner[:1], quick(seed=seed), map=walls)
        assert (slam.state_dict()["atlas.born"] >= 0).all()


@pytest.mark.parametrize("dtype", [torch.half, torch.bfloat16])
@pytest.mark.slow
def test_a_module_of_16_bits_is_trained_and_saved(corner, dtype, tmp_path):
    network = Network().to(dtype)
    _, slam = aislam.run(corner[:30], quick(), map=network)
    slam.save_map(tmp_path / "map.npz")
    loaded = Network().to(dtype)
    aislam.run(corner[:2], quick(frozen=True), map=loaded)[1].load_state_dict(slam.state_dict())
    assert loaded.layers[2].bias.dtype == dtype and torch.equal(loaded.layers[2].bias, network.layers[2].bias)
    assert_holds_the_images(loaded)


def test_dropout_is_off_and_the_mode_is_kept(corner):
    network = Network()
    network.layers[1] = nn.Sequential(nn.BatchNorm1d(16), nn.Tanh(), nn.Dropout(0.3))
    with torch.inference_mode():
        aislam.run(corner[:30], quick(), map=network)
    assert all(part.training for part in network.modules())
    assert_holds_the_images(network.eval())


def test_a_module_that_needs_float64_gets_it(corner):
    network = Network()
    forward = Network.forward
    network.__class__ = type(
        "Turned", (Network,), {"forward": lambda self, x: forward(self, x @ torch.eye(2).double())}
    )
    with pytest.warns(UserWarning, match="float64 only"):
        aislam.run(corner[:3], quick(), map=network)
    assert network.layers[0].weight.dtype == torch.float64


@pytest.mark.slow
def test_a_built_in_map_trains_a_module(corner, tmp_path):
    aislam.run(corner[:30], quick(features=8))[1].save_map(tmp_path / "map.npz")
    network = Network()
    slam = aislam.Slam(corner.radio(), corner.station_positions, quick(), initial_position=[-1, 1], map=network)
    slam.load_map(tmp_path / "map.npz")
    for step in range(3):
        slam.step(corner.z[step], corner.times[step], corner.orientations[step])
    assert_holds_the_images(network)


def test_mistakes_are_named(corner):
    network = Network()
    adam = torch.optim.Adam(network.parameters())
    with pytest.raises(ValueError, match="needs a module of your own"):
        aislam.run(corner, quick(), optimiser=adam)
    with pytest.raises(ValueError, match="none of the map's parameters"):
        aislam.run(corner, quick(), map=Network(), optimiser=adam)
    with pytest.raises(TypeError, match="must be a torch.optim.Optimizer"):
        aislam.run(corner, quick(), map=network, optimiser=torch.optim.Adam)
    network.forward = lambda stations: aislam.Features(torch.zeros(1, 8, 2), torch.ones(1, 7))
    with pytest.raises(TypeError, match=r"variances of shape \[1, 8\]"):
        aislam.run(corner, quick(), map=network)
    network.forward = lambda stations: aislam.Features(torch.full((1, 8, 2), torch.nan), torch.ones(1, 8))
    with pytest.raises(ValueError, match="positions that are not finite at the start"):
        aislam.run(corner, quick(), map=network)
