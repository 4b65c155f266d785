"""The posterior Cramér-Rao bound for a known map."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..assembly import Setup, make_model
from ..data import Recording
from ..heights import at_height
from ..model import Factor, Process, State
from ..model.batch import join
from ..model.clock import OFFSET, turned_back
from ..model.custom import declared_inputs
from ..model.features import to_sources
from ..model.geometry import Sources, on_array, on_station, path_loss, trace, with_stations
from ..model.linearisation import linearise
from ..model.system import Model
from ..radio import SPEED_OF_LIGHT
from ..settings import Settings
from ..tracking import Feed, true_features
from .metrics import true_angles

NUDGE = 1e-6  # metres and radians, for central differences
NEEDED_TRUTH = ("true_positions", "true_visible", "true_features", "true_noise_variance")


def pose_information(model: Model, state: State, sources: Sources, snr: Tensor) -> Tensor:
    """[n, n] Fisher information of one snapshot: Σ_j tr(C⁻¹ ∂C C⁻¹ ∂C), with C = η (I + UUᴴ).

    It is on what the radio hears of a state: the pose, and then any clock offsets.
    The sources are [J, R]. Their variances at 1 m over η, `snr` [J, R], are known, and the change of the path loss
    with the pose is not counted as information.
    """
    size = model.space.heard_size
    nudges = NUDGE * torch.eye(size, dtype=torch.float64)
    states = model.space.plus(state, torch.cat([0 * nudges[:1], nudges, -nudges]))
    paths = trace(states[None], sources[:, None])  # [J, 1 + 2n, R]
    delays = paths.delay
    if model.clock is not None:
        delays = delays + states.extra[OFFSET].T[..., None] / SPEED_OF_LIGHT
    radio = model.radio
    departures = on_station(paths.departure, radio)
    responses = radio.response(delays, on_array(paths.arrival, radio), departures=departures, station_axis=-3)
    responses = responses.flatten(3)
    weighted = responses * (snr[:, None] * path_loss(paths.length[:, :1])).sqrt()[..., None]
    at, ahead, behind = weighted.split([1, size, size], 1)
    columns = torch.cat([at, (ahead - behind) / (2 * NUDGE)], 1).flatten(1, 2)  # U, then each ∂U

    # All products Xᴴ (I + UUᴴ)⁻¹ Y of those, by Woodbury's identity.
    count = snr.shape[1]
    gram = columns.conj() @ columns.mT
    inner = torch.eye(count, dtype=gram.dtype) + gram[:, :count, :count]
    products = gram - gram[:, :, :count] @ torch.linalg.solve(inner, gram[:, :count])
    products = products.view(-1, 1 + size, count, 1 + size, count)
    plain = products[:, 0, :, 0]
    mixed = products[:, 0, :, 1:]
    slopes = products[:, 1:, :, 1:]
    return 2 * (torch.einsum("sman,snbm->ab", mixed, mixed) + torch.einsum("smn,sbnam->ab", plain, slopes)).real


@torch.no_grad()
def position_bound(
    recording: Recording,
    settings: Settings | None = None,
    *,
    motion: Process | None = None,
    factors: Sequence[Factor] = (),
    aiding: Mapping[str, Any] | None = None,
) -> np.ndarray:
    """[K] lower bound in metres on the position RMSE, along the true track of a simulated recording.

    J_k = (Q + F J_{k-1}⁻¹ Fᵀ)⁻¹ + I_k, in the model that `run` would use with the same arguments: its space, priors,
    motion, compass, clock, odometry and factors. I_k is the snapshot's Fisher information given the true features,
    visibility and noise, for Gaussian amplitudes and a LOS variance of 1. It bounds the error averaged over tracks
    that the motion model draws. On a smoother track a filter can beat it.
    """
    for name in NEEDED_TRUTH:
        if getattr(recording, name) is None:
            raise ValueError(f"the bound needs {name}, which the recording lacks")
    settings = dataclasses.replace(settings or Settings(), device="cpu", backend="torch")
    setup = dataclasses.replace(Setup.of(recording, settings), motion=motion, factors=factors)
    model = make_model(setup, setup.site(recording.angles))
    space = model.space
    feed = Feed(recording, aiding=aiding)
    inputs = declared_inputs([motion, *factors])
    track = _true_track(model, recording)
    plane = model.stations.new_tensor([0, 0, space.level or 0])

    bound = []
    information = _initial_precisions(model).diag()
    last_time = -math.inf
    for k, time in enumerate(recording.times):
        snapshot = feed[k].snapshot(model, inputs, k, last_time)
        last_time = time
        if model.clock is not None:  # the bound is the same at any offset, so the true track has none
            snapshot = turned_back(snapshot, track.extra[OFFSET][k], model.radio.frequencies)
        pair = track[max(k - 1, 0) : k + 1]
        jacobian = linearise(model, pair, join([snapshot.aiding[None]] * len(pair.position))).jacobian[-1]
        information = (
            _advanced(information, jacobian, space.step_size) if k else information + _alone(jacobian, space.size)
        )
        if k and model.clock is not None and not model.clock.remembers:
            information.diagonal()[space.pose_size : space.heard_size] += model.clock.offset_spread**-2

        features, variances = to_sources(true_features(recording, k), plane, model.arrays_at)
        los = torch.from_numpy(recording.true_visible[k]).double()
        snr = torch.cat([los[:, None], variances], 1) * snapshot.heard[:, None] / recording.true_noise_variance
        seen = pose_information(model, track[k], with_stations(model.stations, features), snr)
        information[: space.heard_size, : space.heard_size] += seen
        bound.append(float(information.inverse().diagonal()[: space.axes].sum().sqrt()))
    return np.array(bound)


def _alone(jacobian: Tensor, size: int) -> Tensor:
    """The information of the first step's residuals, which involve no step before it."""
    return jacobian[:, -size:].T @ jacobian[:, -size:]


def _advanced(information: Tensor, jacobian: Tensor, step_size: int) -> Tensor:
    """The information on a step, from that on the one before and the Jacobian of the residuals that join them."""
    joint = jacobian.T @ jacobian  # over the step before, this step, and the constants
    earlier = torch.cat([torch.arange(step_size), torch.arange(2 * step_size, len(joint))])
    joint[earlier[:, None], earlier] += information
    coupling = joint[:step_size, step_size:]
    return joint[step_size:, step_size:] - coupling.T @ torch.linalg.solve(joint[:step_size, :step_size], coupling)


def _initial_precisions(model: Model) -> Tensor:
    """[size] of the prior. An unmeasured yaw is uniform, which a Gaussian with a spread of π stands for."""
    space = model.space
    angles = [math.pi, model.attitude.tilting, model.attitude.tilting][: space.turns]
    extras = [extra.spread for extra in space.extras for _ in range(extra.size)]
    clocks = space.heard_size - space.pose_size
    spreads = [model.start.position_spread] * space.axes + angles + extras[:clocks]
    spreads += [model.start.velocity_spread] * space.axes + extras[clocks:]
    return torch.tensor(spreads, dtype=torch.float64) ** -2


def _true_track(model: Model, recording: Recording) -> State:
    """[K]. Where the true angles are not known, the measured ones stand for them."""
    count = len(recording.times)
    if model.space.level is None and recording.true_positions.shape[1] == 2 and recording.mobile_height is None:
        raise ValueError("the bound in the space 3d needs true_positions with heights, of shape [K, 3]")
    position = at_height(recording.true_positions, recording.mobile_height or 0)
    velocity = np.gradient(position, recording.times, axis=0) if count > 1 else np.zeros_like(position)
    angles = true_angles(recording)
    extra = {own.name: model.stations.new_zeros((count, own.size)) for own in model.space.extras}
    return model.space.confine(State(torch.tensor(position), torch.tensor(angles), torch.tensor(velocity), extra))
