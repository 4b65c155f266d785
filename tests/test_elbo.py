import dataclasses

import numpy as np
import pytest
import torch

import aislam
from aislam.model.features import unpack
from aislam.tracking import true_features

from .support import deployment, quick, short_corner, tensor


def truth_of(recording):
    return unpack(torch.from_numpy(recording.true_features))


def moved(features, shift):
    return dataclasses.replace(features, positions=features.positions + shift)


@pytest.fixture(scope="module")
def elbo(corner):
    return aislam.Elbo(corner, corner.true_positions)


def test_it_is_the_likelihood_along_the_track(corner, elbo):
    """Its own noise and LOS variances are estimates, and cost a few nats of the thousands that a snapshot has."""
    poses = torch.from_numpy(corner.true_positions)[:, None], torch.from_numpy(corner.orientations)[:, None]
    stations = torch.from_numpy(corner.station_positions)
    z = torch.from_numpy(corner.z).cdouble()
    variances = tensor(1), tensor(corner.true_noise_variance)
    values = aislam.log_likelihood(z, *poses, stations, truth_of(corner), *variances, corner.radio(), project_los=False)
    exact = values[:, 0, 0].gather(1, torch.from_numpy(corner.true_visible).long())
    assert abs(elbo(truth_of(corner)) - exact.sum()) < 4 * len(exact)
    assert elbo(truth_of(corner)) > elbo(moved(truth_of(corner), 0.3)) + 20 * len(exact)


def test_gradients_are_right(corner, elbo):
    truth = truth_of(corner)
    inputs = [x.clone().requires_grad_() for x in (truth.positions, truth.variances, truth.biases + 0.1)]
    assert torch.autograd.gradcheck(lambda *x: elbo(aislam.Features(*x), steps=slice(3)), inputs, atol=1e-4)


def test_steps_add_up_and_a_narrow_band_reaches_far(corner, elbo):
    truth = truth_of(corner)
    odd = np.arange(70) % 2 == 1
    torch.testing.assert_close(elbo(truth, odd) + elbo(truth, slice(0, None, 2)), elbo(truth))
    torch.testing.assert_close(elbo(truth, [3, 69]), elbo(truth, 3) + elbo(truth, torch.tensor([-1])))
    assert elbo(truth, bandwidth=elbo.bandwidths[-1]) == elbo(truth)
    narrow = [elbo(moved(truth, tensor(-1, 1) * metres), bandwidth=elbo.bandwidths[1]) for metres in (0, 1, 2, 3)]
    assert narrow == sorted(narrow, reverse=True)


def test_a_module_counts_as_it_does_in_a_run(corner):
    class Fixed(torch.nn.Module):
        def forward(self, stations):
            return aislam.Features(stations[:, None] + tensor([0, 6], [-14, 0]), tensor(0.2, 0.3))

    recording = dataclasses.replace(corner[:15], z=1e4 * corner.z[:15])
    track, slam = aislam.run(recording, quick(frozen=True), map=Fixed())
    elbo = aislam.Elbo(recording, track)
    assert elbo(Fixed()).item() == pytest.approx(elbo(slam.features).item(), abs=1)


@pytest.mark.parametrize(("kind", "clock"), [("ceiling", "common"), ("drone", "synchronised"), ("wifi", "packet")])
def test_a_runs_own_map_scores_well_on_other_hardware(kind, clock):
    recording = deployment(kind, steps=16, clock=clock)
    track, slam = aislam.run(recording, quick(clock=clock))
    elbo = aislam.Elbo(recording, track, slam.settings)
    silent = dataclasses.replace(slam.features, variances=0 * slam.features.variances)
    assert elbo(slam.features) > max(elbo(silent), elbo(moved(slam.features, 1.0))) + 50


def test_steps_with_no_pose_or_no_signal_add_nothing(corner, elbo):
    positions = corner.true_positions.copy()
    positions[:5] = np.nan
    z = corner.z.copy()
    z[5:10] = np.nan
    gapped = aislam.Elbo(dataclasses.replace(corner, z=z), positions)
    torch.testing.assert_close(gapped(truth_of(corner)), elbo(truth_of(corner), slice(10, None)))


def test_mistakes_are_named(corner, elbo):
    with pytest.raises(ValueError, match=r"track must be real numbers of shape \[70, 2\]"):
        aislam.Elbo(corner, corner.true_positions[:5])
    with pytest.raises(ValueError, match="no step with a pose"):
        aislam.Elbo(corner, np.nan * corner.true_positions)
    with pytest.raises(ValueError, match="need the recording's orientations"):
        aislam.Elbo(short_corner(compass=False), corner.true_positions)
    with pytest.raises(ValueError, match="needs a Track"):
        aislam.Elbo(corner, corner.true_positions, quick(clock="common"))
    with pytest.raises(ValueError, match="must be of this recording"):
        aislam.Elbo(corner, aislam.run(corner[:3], quick())[0])
    features = true_features(corner, 0)
    with pytest.raises(ValueError, match="negative variances"):
        elbo(dataclasses.replace(features, variances=-features.variances))
    with pytest.raises(ValueError, match="bandwidth must be positive"):
        elbo(features, bandwidth=0)
