"""The smoother's matrix, its prior and its gradient, against dense algebra and finite differences."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from aislam.learning import arrow
from aislam.learning.arrow import Arrow, Eliminated, cholesky
from aislam.learning.objective import explain
from aislam.learning.prior import Prior
from aislam.learning.problem import Problem
from aislam.model.channel import Precision
from aislam.tracking import Tracker

from ..support import densely, deployment, draw, quick, short_corner
from .test_parts import scene_of


def random_arrow(steps, size=3, border=4):
    diagonal = draw(steps, size, size)
    corner = draw(border, border, seed=1)
    return Arrow(
        diagonal + diagonal.mT + 20 * torch.eye(size),
        draw(steps, size, size, seed=2),
        draw(steps * size, border, seed=3),
        corner + corner.T + 30 * torch.eye(border),
    )


@pytest.mark.parametrize(("steps", "dense", "border"), [(1, 256, 4), (7, 256, 4), (7, 9, 4), (7, 1, 4), (4, 6, 0)])
def test_an_arrow_is_solved_as_its_dense_matrix_is(steps, dense, border, monkeypatch):
    monkeypatch.setattr(arrow, "DENSE", dense)
    matrix = random_arrow(steps, border=border)
    inverse = densely(matrix).inverse()
    whole = Eliminated.of(matrix)
    columns = draw(len(inverse), 2, seed=4)
    assert_close(whole.solve(columns, cholesky(whole.schur)), inverse @ columns)
    assert_close(whole.schur.inverse(), inverse[3 * steps :, 3 * steps :])


def test_a_track_that_is_not_definite_has_no_factor(monkeypatch):
    monkeypatch.setattr(arrow, "DENSE", 6)
    matrix = random_arrow(7)
    matrix.diagonal[5] *= -1
    assert Eliminated.of(matrix) is None


def problem_after(recording, **changes):
    tracker = Tracker(recording, quick(precision="float64", **changes))
    for _ in recording.times:
        tracker.advance()
    run = tracker.slam._run
    knowledge = run.knowledge
    model = tracker.slam._pipeline.model_of(run)
    return Problem(model, knowledge.window, knowledge.atlas, knowledge.atlas.slots.used, phase_slope=True)


@pytest.mark.parametrize(
    ("kind", "clock"),
    [("drone", "synchronised"), ("ceiling", "common"), ("uplink", "station"), ("sounder", "synchronised")],
)
def test_the_gradient_is_that_of_the_cost_and_the_prior_has_one_matrix(kind, clock):
    problem = problem_after(deployment(kind, steps=4, clock=clock), clock=clock)
    assert len(problem.coordinates)
    at = 1e-3 * draw(problem.size).abs().numpy()
    _, gradient = problem.radio_cost(at)
    for part in range(4):
        direction = np.zeros(problem.size)
        own = list(vars(problem.split(direction)).values())[part]
        own[:] = 1e-6 * draw(*own.shape, seed=part).numpy()
        difference = (problem.radio_cost(at + direction)[0] - problem.radio_cost(at - direction)[0]) / 2
        assert difference == pytest.approx(gradient @ direction, rel=1e-4, abs=1e-10)
    assert problem.radio_cost()[0] == pytest.approx(problem.radio_cost(0 * at)[0], abs=1e-3)

    prior = Prior.of_track(problem)
    prior.damping[:] = at
    prior.corner.add_(1)
    np.testing.assert_allclose(prior.times(gradient), densely(prior.arrow()).numpy() @ gradient, rtol=1e-8)


@pytest.mark.parametrize("snr_db", [42, 62])
def test_single_precision_gives_the_evidence_of_double_up_to_its_limit(snr_db):
    scene = scene_of(short_corner(snr_db=snr_db)[:30])
    arguments = scene.steps, scene.atlas.sources, scene.variances, 3
    exact, _ = explain(scene.model, *arguments)
    found, residual = explain(scene.model.replace(precision=Precision()), *arguments)
    assert residual.dtype == torch.complex64
    assert_close(vars(found), vars(exact), rtol=0.02, atol=1e-3)
