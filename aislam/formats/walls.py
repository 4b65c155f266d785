"""A floor plan as plain arrays, in maps and in states."""

import numpy as np

from ..walls.lines import Lines
from ..walls.plan import Plan, Stretches
from . import schema
from .schema import Reader, typed


def encode_walls(plan: Plan) -> dict[str, np.ndarray]:
    """The arrays of `schema.WALLS`."""
    values = {
        "walls.pivots": plan.lines.pivot,
        "walls.normals": plan.lines.normal,
        "walls.covariances": plan.lines.covariance,
        "walls.reflectivities": plan.reflectivity,
        "walls.stretch_lines": plan.stretches.wall,
        "walls.stretch_extents": plan.stretches.extent,
        "walls.viewpoints": plan.viewpoints,
    }
    return typed(schema.WALLS, values)


def decode_walls(stored: Reader) -> Plan:
    """The inverse of `encode_walls`."""
    stored.check(schema.WALLS)
    own = typed(schema.WALLS, stored.arrays)
    for name, array in own.items():
        if not np.isfinite(array).all():
            raise ValueError(f"{stored.source}: the field {name} is not finite")
    lines = Lines(own["walls.pivots"], own["walls.normals"], own["walls.covariances"])
    stretches = Stretches(own["walls.stretch_lines"], own["walls.stretch_extents"])
    if not np.array_equal(np.unique(stretches.wall), np.arange(len(lines))):
        raise ValueError(f"{stored.source}: the field walls.stretch_lines must name each of the {len(lines)} lines")
    if len(lines) and not len(own["walls.viewpoints"]):
        raise ValueError(f"{stored.source}: the field walls.viewpoints is empty, though there are walls")
    return Plan(lines, own["walls.reflectivities"], stretches, own["walls.viewpoints"])
