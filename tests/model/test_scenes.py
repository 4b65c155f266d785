"""The op with its geometry fused in, against `trace` and autograd."""

import math

import pytest
import torch
from torch.testing import assert_close

from aislam import Radio
from aislam.model.scenes import Likelihood
from aislam.model.state import Pose
from aislam.ops import traced

from ..support import draw, tensor

RADIO_FIELDS = {"spectrum", "positions", "gains", "station_positions", "station_gains"}


def radio_with(dimensions=2, station_dimensions=None):
    arrays = {}
    if station_dimensions:
        arrays["station_antenna_positions"] = 0.02 * draw(2, 3, station_dimensions)
        arrays["station_antenna_gains"] = tensor(1, 0.5, 2) * 1j
    return Radio(1e7 * torch.arange(-4, 5).double(), 7e9, 0.02 * draw(3, dimensions), **arrays)


def scene_of(likelihood, particles=21, steps=3, paths=5, dtype=torch.cdouble):
    """Two stations. One source is in the near field of the first pose, and one has no variance."""
    bins, *antennas = likelihood.radio.snapshot_shape
    z = torch.view_as_complex(draw(steps, 2, bins, math.prod(antennas), 2, seed=7)).to(dtype)
    pose = Pose(draw(steps, particles, 3, seed=1), 2 * draw(steps, particles, 3, seed=2))
    table = torch.cat([4 * draw(2, paths, 3, seed=3), 3 * draw(2, paths, 2, seed=4).abs()], -1)
    table[0, 1] = torch.cat([pose.position[0, 0] + 0.02, tensor(0.01, 0.05)])
    table[1, 2, 4] = 0
    mirrors = torch.cat([3 * draw(2, paths, 1), draw(2, paths, 2, seed=6).sign()], -1) if len(antennas) > 1 else None
    return likelihood.scene(z, pose, table, tensor(20), tensor(0.7), 3 * draw(2, particles, seed=8), mirrors)


def differentiable(scene):
    return [name for name, own in scene._asdict().items() if own is not None and name != "frequencies"]


@pytest.mark.parametrize("way", ["particles", "factored"])
@pytest.mark.parametrize("particles", [1, 21])
@pytest.mark.parametrize(("dimensions", "station_dimensions"), [(2, None), (3, None), (2, 3), (3, 2)])
def test_value_and_gradients_equal_those_through_trace(dimensions, station_dimensions, particles, way, monkeypatch):
    monkeypatch.setenv("AISLAM_WAY", way)
    radio = radio_with(dimensions, station_dimensions)
    fused, plain = (Likelihood(radio, dimensions == 2, backend) for backend in ("cpu", "torch"))
    scene = scene_of(fused, particles)
    weights = draw(*scene.noise.shape, 2, seed=9)
    names = differentiable(scene)
    values, expected = plain.with_slopes(scene, weights, names)
    assert_close(fused(scene), values)
    for wanted in (names, set(names) - RADIO_FIELDS - {"z"}):
        beside, found = fused.with_slopes(scene, weights, wanted)
        assert_close(beside, values)
        for name in wanted:
            assert_close(getattr(found, name), getattr(expected, name), msg=lambda text, name=name: f"{name}: {text}")


@pytest.mark.parametrize("way", ["particles", "factored"])
def test_an_illegal_pose_is_nan_and_adds_to_no_gradient(way, monkeypatch):
    monkeypatch.setenv("AISLAM_WAY", way)
    likelihood = Likelihood(radio_with(3, 2), False, "cpu")
    scene = scene_of(likelihood)
    weights = torch.ones(*scene.noise.shape, 2)
    spoiled = scene._replace(places=scene.places.index_fill(1, torch.tensor(4), math.nan))
    values, found = likelihood.with_slopes(spoiled, weights, differentiable(scene))
    expected = likelihood.slopes(scene, weights.index_fill(2, torch.tensor(4), 0), differentiable(scene))
    assert values[:, :, 4].isnan().all() and values.isnan().sum() == values[:, :, 4].numel()
    assert_close(found, expected)


def test_threads_add_up_the_gradients_of_the_sources():
    likelihood = Likelihood(radio_with(2, 2), False, "cpu")
    scene = scene_of(likelihood, particles=999, steps=1)
    weights = draw(*scene.noise.shape, 2)
    alone = likelihood.slopes(scene, weights, ["sources", "places"])
    torch.set_num_threads(3)
    try:
        assert_close(likelihood.slopes(scene, weights, ["sources", "places"]), alone)
    finally:
        torch.set_num_threads(1)


@pytest.mark.parametrize("idle", [0.0, math.nan])
def test_idle_paths_at_the_end_change_nothing_unless_they_are_illegal(idle):
    radio = radio_with(2, 3)
    fused, plain = (Likelihood(radio, False, backend) for backend in ("cpu", "torch"))
    scene = scene_of(fused, particles=400, steps=2, paths=12)
    table = scene.sources.clone()
    table[:, 0, 3:, 4] = 0
    table[:, 1, 9:, 4] = 0
    table[1, 1, -1, 0] += idle
    scene = scene._replace(sources=table)
    assert_close(fused(scene), plain(scene), equal_nan=True)


def test_autograd_takes_the_fused_backward_pass(monkeypatch):
    likelihood = Likelihood(radio_with(), True, "cpu")
    scene = scene_of(likelihood, particles=2, steps=1, paths=3)
    monkeypatch.setattr(Likelihood, "unfused", None)

    def value(places, sources, noise):
        return likelihood(scene._replace(places=places, sources=sources, noise=noise, los_variances=30 * noise))

    leaves = [
        own.clone().requires_grad_() for own in (scene.places, scene.sources + tensor(0, 0, 0, 0, 1), scene.noise)
    ]
    assert torch.autograd.gradcheck(value, leaves, fast_mode=True, atol=1e-4)


def test_a_backward_pass_that_keeps_its_graph_gives_the_same_gradient():
    likelihood = Likelihood(radio_with(), True, "cpu")
    scene = scene_of(likelihood, particles=2, steps=1, paths=3)
    noise = scene.noise.clone().requires_grad_()
    total = likelihood(scene._replace(noise=noise, los_variances=30 * noise)).sum()
    (plain,) = torch.autograd.grad(total, noise, retain_graph=True)
    (kept,) = torch.autograd.grad(total, noise, create_graph=True)
    assert_close(kept, plain)
    with pytest.raises(NotImplementedError, match="first derivatives"):
        kept.sum().backward()


def test_a_tensor_of_another_size_never_reaches_the_kernel():
    scene = scene_of(Likelihood(radio_with(), True, "cpu"))
    with pytest.raises(ValueError, match="the scene's angles does not fit"):
        traced.value(scene._replace(angles=scene.angles[:, 1:]), traced.Tracing(0.04, 0.1, True, "cpu"))
