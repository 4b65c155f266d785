"""A `Track` as plain arrays, in results and in checkpoints."""

import numpy as np
import torch

from ..track import Track
from . import schema, version_1, version_2, version_3
from .schema import Arrays, Reader, typed


def encode_track(track: Track, prefix: str = "") -> dict[str, np.ndarray]:
    """The arrays of `schema.TRACK`, with a prefix to their names. Both these and `Track`'s own are promised.

    They are not copied, since the longest track takes gigabytes. So write them before the track goes on.
    """
    return {prefix + name: np.asarray(getattr(track, name), form.split()[0]) for name, form in schema.TRACK.items()}


def decode_track(arrays: Arrays, version: int, prefix: str = "", level: float = 0.0) -> Track:
    """The inverse of `encode_track`. A track of version 1 is put at this level, in metres."""
    own = {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
    stored = Reader(own, getattr(arrays, "path", "state"), torch.device("cpu"), {})
    if version == 1:
        stored.check({name: schema.TRACK[name] for name in version_1.TRACK})
        own |= version_1.migrate_track(own, level)
    if version <= 2:
        stored.check({"visibility": schema.TRACK["visibility"]})
        own |= version_2.migrate_track(own)
    if version <= 3:
        stored.check({name: schema.TRACK[name] for name in ("times", "visibility")})
        own |= version_3.migrate_track(own)
    stored.check(schema.TRACK)
    return Track(**typed(schema.TRACK, own))
