"""The ways from a station to the mobile by one wall or two."""

from dataclasses import dataclass

import numpy as np

from .lines import Lines, Rows


@dataclass(frozen=True, eq=False)
class Routes(Rows):
    """[R] paths that leave a station, and bounce off one wall or two.

    Attributes:
        station: [R, 2] metres.
        first, last: [R] the indices of the walls, counted from the station. They are equal for a single bounce.
    """

    station: np.ndarray
    first: np.ndarray
    last: np.ndarray

    @staticmethod
    def of(stations: np.ndarray, lines: Lines) -> tuple["Routes", np.ndarray]:
        """Every route from stations [S, 2] that meets its walls from the front, and the index [R] of its station."""
        sources = lines.image(stations[:, None])
        faces_first = lines.depth(stations[:, None]) < 0  # [S, W]
        faces_last = (lines.depth(sources[:, :, None]) < 0) | np.eye(len(lines), dtype=bool)  # [S, W, W]
        index, first, last = np.nonzero(faces_first[..., None] & faces_last)
        return Routes(stations[index], first, last), index

    @property
    def is_double(self) -> np.ndarray:
        """[R] bool."""
        return self.first != self.last

    def source(self, lines: Lines) -> np.ndarray:
        """[R, 2] what the last wall mirrors: the station, or its image in the first wall."""
        return np.where(self.is_double[:, None], lines[self.first].image(self.station), self.station)

    def image(self, lines: Lines) -> np.ndarray:
        """[R, 2] metres, from where the path seems to come."""
        return lines[self.last].image(self.source(lines))

    def slopes(self, lines: Lines) -> tuple[np.ndarray, np.ndarray]:
        """[R, 2, 2] derivatives of `image` by the shift and turn of the first wall, and of the last.

        The former are zero for a single bounce.
        """
        last = lines[self.last]
        by_first = last.reflection @ lines[self.first].image_slopes(self.station)
        return by_first * self.is_double[:, None, None], last.image_slopes(self.source(lines))

    def covariance(self, lines: Lines) -> np.ndarray:
        """[R, 2, 2] m² of `image`, for walls whose errors are independent."""
        by_first, by_last = self.slopes(lines)
        through_first = by_first @ lines.covariance[self.first] @ by_first.swapaxes(1, 2)
        return through_first + by_last @ lines.covariance[self.last] @ by_last.swapaxes(1, 2)

    def trace(self, lines: Lines, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The paths to places [R, M, 2], and whether [R, M] each bounces off the fronts of its walls in their order.

        A path is four points [R, M, 4, 2]: the station, the first bounce, the last, and the place.
        """
        first = lines[self.first[:, None]]
        last = lines[self.last[:, None]]
        is_double = self.is_double[:, None]
        last_bounce = last.meeting(places, self.image(lines)[:, None])
        first_bounce = first.meeting(last_bounce, self.source(lines)[:, None])
        first_bounce = np.where(is_double[..., None], first_bounce, last_bounce)
        is_possible = (last.depth(places) < 0) & (~is_double | (first.depth(last_bounce) < 0))
        corners = np.broadcast_arrays(self.station[:, None], first_bounce, last_bounce, places)
        return np.stack(corners, 2), is_possible
