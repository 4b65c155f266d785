import dataclasses

import numpy as np
import pytest
import torch

from aislam import Radio
from aislam.evaluation import position_bound
from aislam.evaluation.bound import pose_information
from aislam.evaluation.diagnosis import survey
from aislam.geometry import paths

from ..support import short_corner


def test_fisher_information_equals_the_dense_formula():
    radio = Radio(1e8 * np.arange(5), 7e9, [[0, 0], [0.02, 0], [0, 0.02]])
    sources = torch.tensor([[[3.0, 1, 0, 0, 0], [2, -4, 1, 0.3, 0.5]]], dtype=torch.double)
    pose, los = torch.tensor([0.2, 0.1, 0.7], dtype=torch.double), torch.ones(1, dtype=torch.double)
    variances = paths(pose[None, :2], pose[None, 2], sources, los[:, None])[2][0, 0]

    def covariance(x):
        h = radio.response(*paths(x[None, :2], x[None, 2], sources, los[:, None])[:2])[0, 0].flatten(1)
        return 0.01 * torch.eye(15) + (h.T * variances) @ h.conj()

    steps = [
        covariance(pose).inverse() @ (covariance(pose + d) - covariance(pose - d)) / 2e-5
        for d in 1e-5 * torch.eye(3).double()
    ]
    wanted = torch.tensor([[(a @ b).trace().real for a in steps] for b in steps])
    torch.testing.assert_close(pose_information(pose, sources, los, 0.01, radio), wanted, rtol=1e-4, atol=1e-4)


def test_the_bound_rises_when_blocked_and_falls_with_snr(corner):
    bound = position_bound(corner)
    assert 0.02 < bound[30] < bound[55] < 0.15 and (position_bound(short_corner(snr_db=60)) < bound).all()


def aligned(r):
    distances = np.hypot(*(r.true_positions - r.station_positions).T)
    return {"z": r.z * np.exp(2j * np.pi * r.frequencies * distances[:, None] / 299792458)[:, None, :, None]}


@pytest.mark.parametrize(
    ("spoil", "sign"),
    [
        (aligned, "pinned"),
        (lambda r: {"orientations": np.degrees(r.orientations)}, "--degrees"),
        (lambda r: {"initial_position": r.initial_position - 4}, "first path is"),
        (lambda r: {"z": r.z.conj()}, "--conjugate"),
        (lambda r: {"antenna_positions": r.antenna_positions * [1, -1], "orientations": r.orientations}, "--mirror"),
        (lambda r: {"times": 1000 * r.times}, "seconds"),
    ],
)
def test_signs_of_misfit(spoil, sign):
    recording = short_corner(stations=[(5, 2.5)])[:40]
    assert not survey(recording, 30).warnings
    assert any(sign in warning for warning in survey(dataclasses.replace(recording, **spoil(recording)), 30).warnings)
