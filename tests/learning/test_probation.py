"""Which features may pull a track that has no LOS."""

import dataclasses

import numpy as np
import pytest
import torch

import aislam
from aislam.learning.atlas import Atlas
from aislam.learning.probation import Probation
from aislam.model.geometry import Sources
from aislam.simulation import corner as full_corner
from aislam.simulation import simulate

from ..support import errors, parts, tensor

HERE = tensor(0, 0, 0)  # 7.2 m from the corner's station
LAST_LOS = 50
ACROSS = [(20, 0, 0), (0, 20, 0)]


def share_of_last(corner, places, born, snr=30.0):
    """What is kept of a feature of SNR 40, beside others of this SNR."""
    pipeline = parts(corner)
    snr = tensor([*[snr] * (len(places) - 1), 40.0])
    atlas = Atlas.blank(Sources.at(tensor(places)), snr, pipeline.initial.knowledge.atlas.polar, 1, used=True)
    atlas = atlas.with_poles(HERE)
    atlas = atlas.replace(slots=atlas.slots.replace(born=torch.tensor([born])))
    return float(Probation().shares(pipeline.model, atlas, HERE, snr, LAST_LOS)[0, -1])


@pytest.mark.parametrize(
    ("place", "born", "is_held"),
    [((-15, 0, 0), 60, True), ((-15, 0, 0), 40, False), ((-7.5, 0, 0), 40, True), ((-7.5, 0, 0), -1, False)],
    ids=["born while blocked", "heard beside the LOS", "merged with the LOS", "of a saved map"],
)
def test_a_feature_is_held_back_unless_it_is_an_anchor(corner, place, born, is_held):
    share = share_of_last(corner, [*ACROSS, place], [0, 0, born])
    assert share == pytest.approx(0.4 * (1 + 0.1**2) / 40 if is_held else 1, rel=2e-3)


def test_nothing_is_held_back_where_the_anchors_fade_or_leave_a_direction_open(corner):
    assert share_of_last(corner, [*ACROSS, (-15, 0, 0)], [0, 0, 60], snr=0.1) == 1
    assert share_of_last(corner, [(20, 0, 0), (-25, 0, 0), (0, 15, 0)], [0, 0, 60]) == 1


def with_passer_by(recording):
    """A scatterer of -6 dB walks between the station and the mobile."""
    places = np.linspace((1, 4), (14, 0), len(recording.times))
    offsets = places - recording.true_positions
    lengths = np.linalg.norm(offsets, axis=1) + np.linalg.norm(places - recording.station_positions[0], axis=1)
    angles = np.arctan2(offsets[:, 1], offsets[:, 0]) - recording.orientations
    delays = lengths / aislam.radio.SPEED_OF_LIGHT
    responses = recording.radio().response(torch.tensor(delays), torch.tensor(np.c_[np.cos(angles), np.sin(angles)]))
    amplitudes = 0.5 / lengths * np.exp(-2j * np.pi * recording.carrier_frequency * delays)
    return recording.z + (amplitudes[:, None, None] * responses.numpy())[:, None]


@pytest.mark.slow
def test_a_passer_by_does_not_drag_a_blocked_track_away():
    def worst(seed):
        recording = simulate(full_corner(), seed)[:140]
        recording = dataclasses.replace(recording, z=with_passer_by(recording))
        track, _ = aislam.run(recording, aislam.Settings(particles=1500, seed=seed))
        return errors(track, recording)[~recording.true_visible[:, 0]].max()

    assert np.median([worst(seed) for seed in range(1, 6)]) < 1
