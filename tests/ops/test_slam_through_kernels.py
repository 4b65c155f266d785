import numpy as np

import aislam

from ..support import errors, quick


def test_a_few_steps_of_filtering_and_learning(kernel, corner, monkeypatch):
    monkeypatch.setattr("aislam.learning.refinement.CALLS", 1)
    recording = corner[:3]
    track, slam = aislam.run(recording, quick(particles=64, features=3, segment=10, **kernel))
    assert errors(track, recording).max() < 0.6
    assert slam.smoothed()[0].tolist() == [0, 1, 2] and not np.array_equal(track.smoothed[:, :2], track.positions)
