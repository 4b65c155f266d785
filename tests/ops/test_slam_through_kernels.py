"""A short run through each kernel follows the same run through the `torch` twin."""

import dataclasses

import numpy as np
import pytest

from aislam.learning.smoother import Smoother
from aislam.ops import cpu

from ..support import advanced, parts


def outcome(recording, **options):
    """The mean position and visibility after three steps, and the track after one round of learning."""
    pipeline = parts(recording, particles=64, features=3, segment=10, adaptive=False, reacquire=False, **options)
    learner = dataclasses.replace(pipeline.learner, smoother=Smoother(calls=1))
    pipeline = dataclasses.replace(pipeline, learner=learner)
    run = advanced(pipeline, recording)
    with pipeline.all_or_nothing():
        _, smoothed = pipeline.smoothed(pipeline.learn(run))
    return run.belief.mobile.position.mean(0).cpu().numpy(), smoothed.position.numpy()


def gaps(recording, options):
    """Metres between the kernel's run and the twin's: filtered, and smoothed."""
    twin = outcome(recording, precision="float64", **options | {"backend": "torch"})
    own = outcome(recording, precision="float64", **options)
    return [np.abs(a - b).max() for a, b in zip(own, twin, strict=True)]


def test_a_few_steps_of_filtering_and_learning(kernel, corner):
    assert max(gaps(corner[:3], kernel)) < 1e-5


@pytest.mark.parametrize("spoiled", ["value", "gradients"])
def test_a_kernel_of_zeros_is_caught_by_a_wide_margin(corner, monkeypatch, spoiled):
    real = cpu.run

    def zeros(x, sizes, outputs, *geometry):
        real(x, sizes, outputs, *geometry)
        if spoiled == "value" and outputs.value is not None:
            outputs.value.zero_()
        if spoiled == "gradients" and outputs.d_geometry is not None:
            outputs.d_geometry.places.zero_()
            outputs.d_geometry.angles.zero_()

    monkeypatch.setattr(cpu, "run", zeros)
    assert max(gaps(corner[:3], {"backend": "cpu"})) > 1e-2
