"""What a run spares where a line of sight holds the track, and that it spares nothing elsewhere."""

import dataclasses

import numpy as np
import pytest
import torch

from aislam import Radio
from aislam.model.geometry import Sources

from ..support import advanced, deployment, parts, short_corner, tensor


def test_only_a_narrow_pulse_with_a_synchronised_clock_spares_work(corner):
    narrow_band = Radio(1e6 * torch.arange(-20, 21).double(), 7e9, corner.antenna_positions)
    runs = [
        parts(corner),
        parts(short_corner(radio=narrow_band)),
        parts(deployment("ceiling", steps=2), clock="common"),
    ]
    assert [(own.learner.spared, own.schedule.patience) for own in runs] == [(0.1, (2, 3)), (0, (1, 2)), (0, (1, 2))]


@pytest.mark.parametrize(("spared", "kept"), [(0.0, [100, 20, 8, 1]), (0.1, [100, 20])])
def test_the_filter_gets_the_loudest_features_that_hold_most_of_the_information(corner, spared, kept):
    pipeline = parts(corner, local_variance=False)
    model = pipeline.model
    atlas = pipeline.initial.knowledge.atlas
    atlas = atlas.replace(
        sources=Sources.at(tensor(1, 0, 0).expand(1, 6, 3)),
        variances=tensor(8, 0.2, 100, 1, 0, 20)[None] / model.energy,
        unit=tensor(1),
        slots=atlas.slots.replace(used=torch.ones(1, 6, dtype=torch.bool)),
    )
    learner = dataclasses.replace(pipeline.learner, spared=spared)
    multipath = learner.multipath(model, pipeline.initial.knowledge.replace(atlas=atlas), tensor(0, 0, 0), tensor(1))
    assert (multipath.variances[0] * model.energy).tolist() == pytest.approx(kept)


@pytest.mark.parametrize(("speed", "heard", "is_brief"), [(2.0, 2, True), (0.1, 2, False), (2.0, 1, False)])
def test_the_window_is_brief_only_if_it_spans_a_baseline_and_hears_several_stations(speed, heard, is_brief):
    track = [-1, 1] + 0.1 * speed * np.arange(38)[:, None] * [0.8, -0.6]
    recording = short_corner(track=track, blockage=None, stations=np.array([[4.5, 6.0], [0.0, 5.0]]))
    z = recording.z.copy()
    z[:, heard:] = np.nan
    recording = dataclasses.replace(recording, z=z)
    window = advanced(parts(recording, window=40), recording).knowledge.window
    assert len(window) <= 24 if is_brief else len(window) >= 30
