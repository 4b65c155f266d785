"""Upright mirrors of unlimited length, seen from above: their images, and the paths that bounce off them."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

SLACK = 0.05  # metres within which a point is on a line, and on neither side


@dataclass(frozen=True, eq=False)
class Rows:
    """Arrays that share their first axis, and never change."""

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self, index: Any) -> Self:
        return type(self)(*(array[index] for array in vars(self).values()))

    def replace(self, **changes: np.ndarray) -> Self:
        """A copy with these fields changed."""
        return dataclasses.replace(self, **changes)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """One part after the other."""
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """[...] of vectors [..., 2]."""
    return a[..., 0] * b[..., 0] + a[..., 1] * b[..., 1]


def norm(vectors: np.ndarray) -> np.ndarray:
    """[...] lengths of vectors [..., 2]."""
    return np.sqrt(dot(vectors, vectors))


def squared_distances(errors: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """[...] eᵀ Σ⁻¹ e, for errors [..., 2] and covariances [..., 2, 2]."""
    return dot(errors, np.linalg.solve(covariances, errors[..., None])[..., 0])


def leftwards(vectors: np.ndarray) -> np.ndarray:
    """Vectors [..., 2] turned by 90°, anticlockwise."""
    return np.stack([-vectors[..., 1], vectors[..., 0]], -1)


@dataclass(frozen=True, eq=False)
class Lines(Rows):
    """The lines of walls. Each reflects on one side, its front. Their leading axes broadcast with those of points.

    Attributes:
        pivot: [..., 2] metres, a point of the line.
        normal: [..., 2] the unit vector into the wall, away from its front.
        covariance: [..., 2, 2] of a shift along the normal in metres, and a turn about the pivot in radians.
    """

    pivot: np.ndarray
    normal: np.ndarray
    covariance: np.ndarray

    @staticmethod
    def none() -> "Lines":
        """[0]"""
        return Lines(np.zeros((0, 2)), np.zeros((0, 2)), np.zeros((0, 2, 2)))

    @staticmethod
    def between(station: np.ndarray, image: np.ndarray, covariance: np.ndarray) -> "Lines":
        """The lines that give stations [..., 2] these images [..., 2], which have these covariances [..., 2, 2].

        With d = |image - station|, a move e of the image shifts its line by n·e / 2, and turns it by t·e / d.
        """
        gap = norm(image - station).clip(min=1e-9)[..., None]
        normal = (image - station) / gap
        slopes = np.stack([normal / 2, leftwards(normal) / gap], -2)
        return Lines((station + image) / 2, normal, slopes @ covariance @ slopes.swapaxes(-1, -2))

    @property
    def tangent(self) -> np.ndarray:
        """[..., 2] t, the unit vector along the line that has the front on its left."""
        return leftwards(self.normal)

    def depth(self, points: np.ndarray) -> np.ndarray:
        """[...] metres by which points [..., 2] lie behind the line."""
        return dot(points - self.pivot, self.normal)

    def along(self, points: np.ndarray) -> np.ndarray:
        """[...] metres along the line from the pivot to points [..., 2]."""
        return dot(points - self.pivot, self.tangent)

    def at(self, along: np.ndarray) -> np.ndarray:
        """[..., 2] the line's points so many metres [...] from the pivot."""
        return self.pivot + along[..., None] * self.tangent

    def variance(self, along: np.ndarray) -> np.ndarray:
        """[...] m² of the line's place across itself, so many metres [...] from the pivot: var(shift - along turn)."""
        covariance = self.covariance
        return covariance[..., 0, 0] - 2 * along * covariance[..., 0, 1] + along**2 * covariance[..., 1, 1]

    def moved(self, change: np.ndarray) -> "Lines":
        """After a shift and a turn [..., 2]."""
        shift = change[..., :1]
        turn = change[..., 1:]
        normal = np.cos(turn) * self.normal + np.sin(turn) * self.tangent
        return self.replace(pivot=self.pivot + shift * self.normal, normal=normal)

    def image(self, points: np.ndarray) -> np.ndarray:
        """[..., 2] p - 2 depth(p) n."""
        return points - 2 * self.depth(points)[..., None] * self.normal

    def image_slopes(self, points: np.ndarray) -> np.ndarray:
        """[..., 2, 2] derivatives of `image` (rows) by the shift and the turn: 2n, and -2 (along n + depth t)."""
        by_turn = -2 * (self.along(points)[..., None] * self.normal + self.depth(points)[..., None] * self.tangent)
        return np.stack(np.broadcast_arrays(2 * self.normal, by_turn), -1)

    @property
    def reflection(self) -> np.ndarray:
        """[..., 2, 2] I - 2 n nᵀ, the derivative of `image` by the point."""
        return np.eye(2) - 2 * self.normal[..., :, None] * self.normal[..., None, :]

    def meeting(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """[..., 2] where the rays from starts [..., 2] through ends [..., 2] meet the line."""
        before = self.depth(starts)
        rise = self.depth(ends) - before
        share = -before / np.where(rise == 0, 1e-9, rise)
        return starts + share[..., None] * (ends - starts)

    def piercings(self, paths: np.ndarray) -> np.ndarray:
        """[..., n - 1, W] metres along each of W lines at which the legs of paths [..., n, 2] pass it, or else NaN.

        A leg passes if it reaches SLACK to either side.
        """
        depth = self.depth(paths[..., None, :])
        along = self.along(paths[..., None, :])
        before = depth[..., :-1, :]
        after = depth[..., 1:, :]
        passes = (np.minimum(before, after) < -SLACK) & (np.maximum(before, after) > SLACK)
        share = before / np.where(passes, before - after, np.nan)
        return along[..., :-1, :] + share * np.diff(along, axis=-2)
