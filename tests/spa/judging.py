"""First paths that are made to order, in the corner's geometry or another."""

import torch

from aislam.model.state import Pose
from aislam.spa.sighting import Sightings, array_responses, direct_paths

from ..support import tensor

LEVEL = tensor(0, 0, 0)


def paths_at(model, position):
    return direct_paths(model, Pose(position, LEVEL))


def seen_from(model, position, late=0.0, strength=1.0, bend=1.0):
    """The lines of sight to a position, made late by so many metres, and with their amplitudes times `bend` [M]."""
    paths = paths_at(model, position)
    responses = array_responses(model, paths[None])[0].cdouble()
    amplitudes = responses * bend * (strength * model.gain(paths.length)).sqrt()[:, None]
    return Sightings(paths.length + late, amplitudes, torch.full_like(paths.length, 1e-6))
