"""Line segments in the plane: where rays cross them, and mirror images in them."""

import numpy as np
from numpy.typing import ArrayLike

EDGE = 1e-9  # a ray does not hit the wall on which it starts or ends


def segments(value: ArrayLike) -> np.ndarray:
    """[N, 4] as (x0, y0, x1, y1)."""
    return np.asarray(value, float).reshape(-1, 4)


def cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """[...] a × b of vectors [..., 2]."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def meeting(ray: np.ndarray, side: np.ndarray, gap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """s and t [...] for which s · ray = gap + t · side, of vectors [..., 2]. Parallel lines meet very far away."""
    area = cross(ray, side)
    area = np.where(area == 0, 1e-30, area)
    return cross(gap, side) / area, cross(gap, ray) / area


def crossings(starts: np.ndarray, ends: np.ndarray, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each ray [..., 2] crosses each of N segments, and how far along the ray: both [..., N]."""
    ray = (ends - starts)[..., None, :]
    side = lines[:, 2:] - lines[:, :2]
    gap = lines[:, :2] - starts[..., None, :]
    along, across = meeting(ray, side, gap)
    return (along > EDGE) & (along < 1 - EDGE) & (across >= 0) & (across <= 1), along


def mirror(point: np.ndarray, wall: np.ndarray) -> np.ndarray:
    """The point's image in the wall's line."""
    side = wall[2:] - wall[:2]
    foot = wall[:2] + side * ((point - wall[:2]) @ side) / (side @ side)
    return 2 * foot - point


def distances(points: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """[n, N] metres from each of the points [n, 2] to the nearest point of each segment."""
    side = lines[:, 2:] - lines[:, :2]
    offsets = points[:, None] - lines[:, :2]
    along = ((offsets * side).sum(-1) / (side * side).sum(-1)).clip(0, 1)
    return np.asarray(np.linalg.norm(offsets - along[..., None] * side, axis=-1))
