"""The first particles, under a first path of a known length."""

import dataclasses

import numpy as np

from aislam.radio import SPEED_OF_LIGHT

from ..support import deployment, parts, seeded, true_steps


def ranges_of_first_particles(recording, lead):
    """Their distances from the station less the true one, with a strong path added `lead` metres before the LOS."""
    true_range = np.linalg.norm(recording.true_positions[0] - recording.station_positions[0])
    delay = (true_range - lead) / SPEED_OF_LIGHT
    early = recording.spectrum * np.exp(-2j * np.pi * recording.frequencies * delay)
    recording = dataclasses.replace(
        recording, z=recording.z + early[:, None], initial_position=recording.true_positions[0]
    )
    pipeline = parts(recording, particles=2000)
    model = pipeline.model
    particles = pipeline.starter.first(model, true_steps(model, recording).snapshot[0], None, seeded())
    return model.los_lengths(particles.position)[:, 0].numpy() - true_range


def test_the_first_particles_lie_within_the_first_path(corner):
    assert np.quantile(ranges_of_first_particles(corner[:2], lead=0.3), 0.9) < 0


def test_a_rough_start_counts_as_unsure_however_the_first_paths_narrow_it():
    recording = deployment("tags", steps=2)
    pipeline = parts(recording, position_spread=3.0, particles=4000)
    model = pipeline.model
    snapshot = pipeline.starter.marked(model.prepared(true_steps(model, recording).snapshot[0]))
    prior = pipeline.filter.start(model, pipeline.starter.first(model, snapshot, None, seeded()), snapshot, seeded())
    update = pipeline.filter.step(model, prior, snapshot, model.no_multipath, seeded())
    assert 16 < update.predicted.position_covariance.trace() < 20


def test_a_first_path_that_hardly_any_particle_fits_is_ignored(corner):
    assert abs(ranges_of_first_particles(corner[:2], lead=4).mean()) < 0.1
