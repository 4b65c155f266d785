"""The posterior Cramér-Rao bound for a known map."""

import numpy as np
import torch
from torch import Tensor

from ..data import Recording
from ..geometry import pack, paths, with_stations
from ..radio import Radio
from ..settings import Settings
from ..tracking import true_features

NUDGE = 1e-6  # metres and radians, for central differences


def pose_information(pose: Tensor, sources: Tensor, los: Tensor, noise: float, radio: Radio) -> Tensor:
    """[3, 3] Fisher information on (x, y, heading) of one snapshot: Σ_j tr(C⁻¹ ∂C C⁻¹ ∂C), with C = ηI + UUᴴ.

    The variances are known, and their change with the pose is not counted as information.
    """
    nudges = NUDGE * torch.eye(3, dtype=pose.dtype)
    poses = torch.cat([pose[None], pose + nudges, pose - nudges])
    delays, directions, variances = paths(poses[:, :2], poses[:, 2], sources, los[:, None])
    u = radio.response(delays, directions).flatten(-2) * (variances[:, :1, :, None] / noise).sqrt()
    count = u.shape[2]
    columns = torch.cat([u[:, :1], (u[:, 1:4] - u[:, 4:]) / (2 * NUDGE)], 1).flatten(1, 2)  # U, then its derivatives
    gram = columns.conj() @ columns.mT
    inner = torch.eye(count, dtype=gram.dtype) + gram[:, :count, :count]
    g = (gram - gram[:, :, :count] @ torch.linalg.solve(inner, gram[:, :count])).view(-1, 4, count, 4, count)
    twice = torch.einsum("sman,snbm->ab", g[:, 0, :, 1:], g[:, 0, :, 1:])
    return 2 * (twice + torch.einsum("smn,sbnam->ab", g[:, 0, :, 0], g[:, 1:, :, 1:])).real


def position_bound(recording: Recording, settings: Settings | None = None) -> np.ndarray:
    """[K] lower bound in metres on the position RMSE, along the true track of a simulated recording.

    J_k = (Q + F J_{k-1}⁻¹ Fᵀ)⁻¹ + I_k, with the motion model and priors of `settings`, and I_k the snapshot's Fisher
    information given the true features, visibility and noise, for Gaussian amplitudes and a LOS variance of 1. It
    bounds the error averaged over tracks that the motion model draws. On a smoother track a filter can beat it.
    """
    s = settings or Settings()
    for name in ("true_positions", "true_visible", "true_features", "true_noise_variance"):
        if getattr(recording, name) is None:
            raise ValueError(f"the bound needs {name}, which the recording lacks")
    radio, stations = recording.radio(), torch.from_numpy(recording.station_positions)
    covariance, bound = np.diag(np.repeat([s.position_spread, s.velocity_spread], 2) ** 2), []
    for k, interval in enumerate(np.diff(recording.times, prepend=recording.times[0])):
        move = np.kron([[1, interval], [0, 1]], np.eye(2))
        push = s.acceleration * np.kron([[interval**2 / 2], [interval]], np.eye(2))
        information = np.linalg.inv(move @ covariance @ move.T + push @ push.T)
        heading = 0 if recording.orientations is None else recording.orientations[k]
        pose = torch.tensor([*recording.true_positions[k], heading])
        sources = with_stations(stations, pack(true_features(recording, k)))
        los = torch.from_numpy(recording.true_visible[k]).double()
        seen = pose_information(pose, sources, los, recording.true_noise_variance, radio).numpy()
        information[:2, :2] += seen[:2, :2] - np.outer(seen[:2, 2], seen[2, :2]) / (seen[2, 2] + s.heading_noise**-2)
        covariance = np.linalg.inv(information)
        bound.append(np.sqrt(covariance[0, 0] + covariance[1, 1]))
    return np.array(bound)
