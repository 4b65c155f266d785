"""The walls that a run has heard."""

import torch

from .pipeline import Pipeline
from .run_state import RunState
from .walls.echoes import Echoes, Listener
from .walls.finder import WallFinder
from .walls.plan import Plan


@torch.inference_mode(False)
@torch.no_grad()
def echoes_of(pipeline: Pipeline, run: RunState) -> Echoes | None:
    """What a run's features say of walls, or None if it learns no map, or no LOS has ever confirmed its track.

    A track that is lost counts only up to its last LOS.
    """
    learner = pipeline.learner
    health = run.health
    if learner.frozen or health.sighted < 0:
        return None
    model = pipeline.model_of(run)
    knowledge = learner.forget(run.knowledge, health.sighted) if health.lost else run.knowledge
    atlas = learner.retire(model, knowledge).atlas
    usual = health.testimony.usual
    is_comparable = (usual > 0) & (model.clutter is None)  # which whitens the map's variances, but not the first paths
    return Listener()(model, atlas, usual.where(is_comparable, atlas.unit))


def floor_plan(pipeline: Pipeline, run: RunState) -> Plan:
    """The walls that a run began with, and those that it has found."""
    echoes = echoes_of(pipeline, run)
    return run.given_walls if echoes is None else WallFinder()(echoes, run.given_walls, pipeline.model.building_cell)
