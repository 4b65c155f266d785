"""The paper's learning, with a ring to start from and a band that widens."""

import dataclasses

import numpy as np
import pytest
import torch

import aislam
from aislam.learning.adam import Ascent
from aislam.learning.annealing import Annealing, central_bins, narrowed
from aislam.model.maps import MapModule, PointMap, Ring
from aislam.radio import SPEED_OF_LIGHT
from aislam.simulation import FloorPlan, corner, simulate
from aislam.simulation.scenarios import paper_radio

from ..support import errors, parts, seeded, short_corner, tensor, true_steps


def model_with(frequencies):
    radio = aislam.Radio(frequencies, 7e9, [[0, 0], [0.02, 0]])
    return parts(short_corner(radio=radio)[:2]).model


def counts(model):
    return [len(central_bins(model, bandwidth)) for bandwidth in Annealing().bandwidths(model)]


def test_the_papers_radio_gets_doubling_bands_and_a_ring_within_its_range(corner):
    model = parts(corner).model
    assert counts(model) == [3, 5, 9, 17, 33]
    assert Annealing().radii(model) == pytest.approx((2, 20), rel=1e-3)
    narrow, steps = narrowed(model, true_steps(model, corner[:2]), 2e7)
    assert narrow.radio.frequencies.tolist() == [-1e7, 0, 1e7]
    assert torch.equal(narrow.radio.spectrum, model.radio.spectrum[39:42])
    assert np.array_equal(steps.snapshot.z, corner.z[:2, :, 39:42])


def test_other_radios_get_theirs():
    fine = model_with(np.linspace(-2e8, 2e8, 1001))  # whose unambiguous range is 750 m
    assert Annealing().span(fine) == pytest.approx(64 * fine.width) and Annealing().span(fine) < 60
    assert counts(fine)[0] > 25 and counts(fine)[-1] < 501
    gapped = model_with(1e7 * np.r_[20:9:-1, -10:-21:-1])  # nothing in the middle, and out of order
    assert min(counts(gapped)) >= 3
    assert Annealing().bandwidths(model_with(np.array([-1e7, 0, 1e7]))) == []


def test_features_start_on_the_ring_at_their_stations_height():
    stations = [[0, 0, 3.0], [40, 5, 2.0]]
    settings = aislam.Settings.preset("annealed", adaptive=False)
    slam = aislam.Slam(paper_radio(), stations, settings, initial_position=[1, 1], mobile_height=1)
    state = slam.state_dict()
    offsets = state["atlas.positions"] - np.array(stations)[:, None]
    radii = np.linalg.norm(offsets, axis=-1)
    assert radii.min() > 1.99 and radii.max() < 20 and np.abs(offsets[..., 2]).max() < 1e-6
    assert np.diff(np.sort(np.arctan2(offsets[..., 1], offsets[..., 0]))).max() < np.radians(24)
    assert (state["atlas.excess_lengths"] > 0).all()


@pytest.mark.parametrize("ring", [Ring(2, 20, tensor(0)), None])
def test_a_bias_learns_from_the_rings_start_and_not_from_the_papers(ring):
    """A scatterer's path is 0.4 m longer than the way from it. Only the bias is left free to tell."""
    recording = short_corner(plan=FloorPlan(), blockage=None)[:20]
    model = parts(recording).model
    steps = true_steps(model, recording)
    offsets = tensor(1, 4) - steps.positions[:, :2]
    lengths = offsets.norm(dim=1) + 0.4
    local = torch.view_as_complex(offsets) * torch.polar(1 / (lengths - 0.4), -steps.mobile.angles[:, 0, 0])
    echo = model.radio.response(lengths / SPEED_OF_LIGHT, torch.view_as_real(local)) / lengths[:, None, None]
    steps = steps.replace(snapshot=steps.snapshot.replace(z=steps.snapshot.z + 0.5 * echo[:, None]))

    points = PointMap(model.stations[:, :2], 1, seeded(), ring)
    with torch.no_grad():
        points.geometry[..., :2] = tensor(1, 4)
        points.variance.fill_(0.25)
    points.geometry.register_hook(lambda gradient: gradient * tensor(0, 0, 0, 1))
    map = MapModule(points, model.stations, tensor(0, 0, 0))
    Ascent(180, 0.03, annealing=Annealing())(model, map, [(steps, tensor(1))])
    assert map.read()[0].excess_length.item() == pytest.approx(0.4 if ring else 0, abs=0.05)


def test_the_paper_preset_has_none_of_it():
    paper = aislam.Settings.preset("paper")
    annealed = aislam.Settings.preset("annealed")
    changed = {name for name, value in vars(annealed).items() if value != getattr(paper, name)}
    assert changed == {"quiet_start", "ring_start", "anneal", "adaptive", "learning_particles"}
    assert annealed.map == "neural" and not (annealed.search or annealed.refine or paper.anneal or paper.ring_start)


def scaled_corner(seed, scale):
    """The corner `scale` times as large, for a band as many times as narrow, and at another level of signal."""
    base = corner()
    radio = aislam.Radio(base.radio.frequencies / scale, 7e9, base.radio.antenna_positions, base.radio.spectrum)
    scenario = dataclasses.replace(
        base,
        plan=FloorPlan(walls=scale * np.array(base.plan.walls)),
        radio=radio,
        stations=scale * np.array(base.stations),
        track=scale * base.track[:90],
        snr_db=42 + 20 * np.log10(scale),
        blockage=(6.05, 9),
    )
    recording = simulate(scenario, seed)
    return dataclasses.replace(recording, z=recording.z * 1e3)


@pytest.mark.parametrize("scale", [1, pytest.param(5, marks=pytest.mark.slow)])
def test_adam_alone_holds_a_blocked_track(scale):
    recording = scaled_corner(0, scale)[:89]
    settings = aislam.Settings.preset("annealed", particles=1000, acceleration=2.0 * scale)
    track, slam = aislam.run(recording, settings)
    assert errors(track, recording)[10:].max() < 0.75 * scale
    features = slam.features
    loud = features.positions[0, features.variances[0] > 0.1 * features.variances.max()]
    assert torch.cdist(scale * tensor([4, 12], [-10, 6]), loud).amin(1).max() < 1.5 * scale
