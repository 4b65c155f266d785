import math

import pytest
import torch

from aislam.model import State
from aislam.model.channel import LineOfSight
from aislam.model.distributions import gamma_walk
from aislam.model.space import Space
from aislam.spa.belief import Prediction, resample, systematic, update, visibility_weights
from aislam.spa.tempering import Tempering


def test_messages_equal_integration_on_a_grid():
    """A mobile on a line, and two stations that each hear one complex sample."""
    z, visibility, birth, survival = torch.tensor([2.0, 0.7]), torch.tensor([0.3, 0.8]), 0.2, 0.9

    def density(j, x, los, noise):
        variance = noise + los * (x if j else 1 - x)
        return (-(z[j] ** 2) / variance).exp() / variance

    # x is uniform on (0, 1), the noise on (0.2, 1.2), and the LOS variance on (0, 2) for survivors, (2, 6) for births.
    grid = (torch.arange(100) + 0.5) / 100
    x, noise = grid[:, None, None], 0.2 + grid
    los = torch.cat([torch.zeros(1), 2 * grid, 2 + 4 * grid])[:, None]
    joints = []
    for j, p in enumerate(visibility):
        kept, born = survival * p, birth * (1 - p)
        prior = torch.cat([(1 - kept - born)[None], kept.expand(100) / 100, born.expand(100) / 100])
        joints.append(prior[:, None] * density(j, x, los, noise))
    on_x = joints[0].sum((1, 2)) * joints[1].sum((1, 2))

    count, births, generator = 400_000, 40_000, torch.Generator().manual_seed(0)
    xs, (loss, noises) = torch.rand(count, generator=generator), torch.rand(2, 2, count, generator=generator)
    loss, noises = torch.cat([2 + 4 * loss[:, :births], 2 * loss[:, births:]], 1), 0.2 + noises
    weights = visibility_weights(
        *LineOfSight(birth, survival, 100).predicted_visibility(visibility.numpy()), loss, births
    )
    values = [torch.stack([density(j, xs, r * loss[j], noises[j]) for r in (0, 1)], -1) for j in range(2)]
    posterior = update(Prediction(State(xs, xs, xs), loss, noises, *weights), torch.stack(values).log())
    belief = resample(posterior, generator)

    assert float(belief.mobile.position.mean()) == pytest.approx(float(on_x @ grid / on_x.sum()), rel=0.01)
    for j, joint in enumerate(joints):  # as in the paper, a station's own messages use the predicted mobile
        exact = [
            joint[:, 1:].sum() / joint.sum(),
            (joint * los).sum() / joint[:, 1:].sum(),
            (joint * noise).sum() / joint.sum(),
        ]
        found = [belief.visibility[j], belief.los[j].mean(), belief.noise[j].mean()]
        assert torch.stack(found).tolist() == pytest.approx(torch.stack(exact).tolist(), rel=0.01)


def test_the_exponent_softens_the_message_to_the_mobile_alone():
    ones = torch.ones(1, 2)
    predicted = Prediction(State(ones, ones, ones), ones, ones, ones * math.log(0.5), torch.tensor([[math.log(0.5)]]))
    likelihood = torch.tensor([[[1.0, 1.0], [9.0, 9.0]]])
    posterior = update(predicted, likelihood.log(), exponent=0.5)
    assert posterior.mobile_weights.tolist() == pytest.approx([0.25, 0.75])
    assert posterior.noise_weights[0].tolist() == pytest.approx([0.1, 0.9])


def test_resampling_follows_the_weights():
    weights = torch.rand(3, 1000, generator=(generator := torch.Generator().manual_seed(0))) ** 8
    for row, drawn in zip(weights, systematic(weights, generator), strict=True):
        assert (torch.bincount(drawn, minlength=1000) - 1000 * row / row.sum()).abs().max() < 1


@pytest.mark.parametrize("value", [0, math.nan, math.inf, 1e-45, 3e38])
def test_resampling_stays_in_range(value):
    drawn = systematic(torch.full((50,), float(value)), torch.Generator().manual_seed(0))
    assert len(drawn) == 50 and drawn.min() >= 0 and drawn.max() < 50


def test_gamma_walk_has_the_gamma_moments():
    draws = gamma_walk(torch.full((200_000,), 3.0), 10, torch.Generator().manual_seed(0))
    assert (float(draws.mean()), float(draws.var())) == pytest.approx((3, 0.9), rel=0.02)


@pytest.mark.parametrize("yaw", [0, math.pi])
def test_tempering_finds_a_sharp_gaussian_posterior(yaw):
    generator = torch.Generator().manual_seed(0)
    space = Space(0.0, [], torch.device("cpu"))
    position, angles, velocity = torch.randn(3, 4000, 3, generator=generator, dtype=torch.double)
    angles = (yaw + 0.1 * angles * torch.tensor([1, 0, 0]) + math.pi) % (2 * math.pi) - math.pi
    mobile = space.confine(State(position, angles, velocity + 2 * position))

    def score(state):
        return (state.position[:, :2] - 1).square().sum(1) / -2e-4

    drawn = Tempering().draw(space, mobile, space.pose_size, (4000, 12), score, generator)
    assert drawn.position.mean(0).tolist() == pytest.approx([1, 1, 0], abs=0.004)
    assert drawn.position.std(0).tolist() == pytest.approx([0.01, 0.01, 0], rel=0.25)
    assert (float(drawn.velocity[:, 0].mean()), float(drawn.velocity[:, 0].std())) == pytest.approx((2, 1), abs=0.1)
    assert (drawn.angles[:, 0] - yaw).cos().mean() > 0.99


def test_tempering_does_not_leap_past_the_predicted_particles():
    generator = torch.Generator().manual_seed(0)
    space = Space(0.0, [], torch.device("cpu"))
    mobile = space.confine(State(*torch.randn(3, 1000, 3, generator=generator, dtype=torch.double)))

    def score(state):
        return -50 * (state.position[:, 0] - 20).square()

    drawn = Tempering().draw(space, mobile, space.pose_size, (1000, 12), score, generator)
    assert 3 < drawn.position[:, 0].mean() < 5
