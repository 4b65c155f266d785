"""Settles from the heights that are given, and those that are not, which space the mobile moves in."""

import warnings
from dataclasses import dataclass

import numpy as np

SPACES = ("auto", "planar", "level", "3d")
SAME_HEIGHT = 1e-3  # metres


@dataclass(frozen=True)
class Site:
    """Where everything is, in three dimensions.

    Attributes:
        space: "planar", "level" or "3d".
        level: the mobile's height in metres, or None if it flies.
        stations: [J, 3] metres.
        initial_position: [3] metres, or None. Its height is NaN if the mobile flies and none was given.
        initial_velocity: [3] m/s, or None.
    """

    space: str
    level: float | None
    stations: np.ndarray
    initial_position: np.ndarray | None
    initial_velocity: np.ndarray | None

    @property
    def in_plane(self) -> bool:
        """Whether the mobile stays on a level that all stations share."""
        return self.level is not None and bool((self.stations[:, 2] == self.level).all())


def heights_of(points: np.ndarray | None) -> np.ndarray:
    """[N] the third coordinates of points [..., d]. There are none if d is 2."""
    return np.empty(0) if points is None else points[..., 2:].ravel()


def all_one(heights: np.ndarray) -> bool:
    """Whether no two of these heights differ. NaN stands for none."""
    heights = heights[np.isfinite(heights)]
    return not heights.size or bool(np.ptp(heights) <= SAME_HEIGHT)


def at_height(points: np.ndarray, height: float) -> np.ndarray:
    """[..., 3] of points [..., d]. Those that have no height get this one."""
    if points.shape[-1] == 3:
        return points
    return np.concatenate([points, np.full((*points.shape[:-1], 1), height)], -1)


@dataclass(frozen=True)
class Heights:
    """What the user said of where things are. Lists of points have two or three columns.

    Attributes:
        stations: [J, d] metres.
        initial_position, initial_velocity: [d], or None.
        mobile_height: metres, or None.
    """

    stations: np.ndarray
    initial_position: np.ndarray | None = None
    initial_velocity: np.ndarray | None = None
    mobile_height: float | None = None

    def auto(self, three_angles: bool) -> str | None:
        """The space that "auto" stands for, or None if nothing settles it."""
        if self.mobile_height is not None:
            return "level"
        if three_angles:
            return "3d"
        if all_one(np.concatenate([heights_of(self.stations), heights_of(self.initial_position)])):
            return "planar"
        return "level" if heights_of(self.initial_position).size else None

    def settle(self, space: str, three_angles: bool, position_spread: float, velocity_spread: float) -> Site:
        """The site, for one of `SPACES`. The spreads, in m and m/s, say how rough the initial values are."""
        chosen = self.auto(three_angles) if space == "auto" else space
        own = self._own_height(position_spread)
        of_stations = heights_of(self.stations)
        if chosen is None or (chosen == "level" and own is None and of_stations.size):
            low = of_stations.min()
            high = of_stations.max()
            where = f"at {low:g} m" if all_one(of_stations) else f"at heights from {low:g} to {high:g} m"
            raise ValueError(
                f"station_positions are {where}, and nothing says how high the mobile is. Give mobile_height"
                " (--value mobile_height=METRES), or use --space 3d if it flies, or --space planar to ignore heights"
            )
        height = float(of_stations.mean() if of_stations.size else 0) if own is None else own
        stations = at_height(self.stations, height)
        velocity = None if self.initial_velocity is None else at_height(self.initial_velocity, 0)
        if chosen == "3d":
            if not of_stations.size:
                message = f"station_positions have no heights, so they are put at {height:g} m; give them as [J, 3]"
                warnings.warn(message, stacklevel=2)
            start_height = np.nan if own is None and of_stations.size else height
            position = None if self.initial_position is None else at_height(self.initial_position, start_height)
            return Site(chosen, None, stations, position, velocity)

        if velocity is not None and abs(velocity[2]) > 3 * velocity_spread:
            raise ValueError(
                f"initial_velocity climbs at {velocity[2]:g} m/s, but the mobile is taken to stay at one height;"
                " use --space 3d if it flies, or give initial_velocity as [VX,VY]"
            )
        if chosen == "planar":
            self._warn_of_flattening(height, own, asked=space == "planar")
            stations = at_height(stations[:, :2], height)
        position = None if self.initial_position is None else at_height(self.initial_position[:2], height)
        return Site(chosen, height, stations, position, velocity)

    def warn_of_rough_level(self, space: str, three_angles: bool) -> None:
        """Says when "auto" holds the mobile at the height of its rough start, though it may be elsewhere, or fly."""
        if space == "auto" and self.mobile_height is None and self.auto(three_angles) == "level":
            (height,) = heights_of(self.initial_position)
            message = (
                f"the mobile is held at {height:g} m, the height of initial_position; give mobile_height"
                " (--value mobile_height=METRES) if it stays on a level, or use --space 3d if it flies"
            )
            warnings.warn(message, stacklevel=2)

    def _own_height(self, position_spread: float) -> float | None:
        """The mobile's height, if anything gives it."""
        start = heights_of(self.initial_position)
        if self.mobile_height is None:
            return float(start[0]) if start.size else None
        if start.size and abs(start[0] - self.mobile_height) > position_spread:
            raise ValueError(
                f"initial_position is at a height of {start[0]:g} m, but mobile_height is {self.mobile_height:g} m;"
                " correct one with --value mobile_height=METRES or --value initial_position=[X,Y]"
            )
        return self.mobile_height

    def _warn_of_flattening(self, height: float, own: float | None, asked: bool) -> None:
        of_stations = heights_of(self.stations)
        if not all_one(np.append(of_stations, height)):
            if own is None:
                extent = f"run from {of_stations.min():g} to {of_stations.max():g} m; with mobile_height,"
            else:
                extent = f"are up to {np.abs(of_stations - own).max():g} m from the mobile's;"
            message = (
                f"the space planar ignores the heights in station_positions, which {extent} --space level uses them"
            )
            warnings.warn(message, stacklevel=2)
        elif own is None and not asked:
            warn_of_assumed_height(height)


def warn_of_assumed_height(height: float) -> None:
    """Says that the mobile is put at the stations' common height, unless that is zero, as in a plain drawing."""
    if abs(height) > SAME_HEIGHT:
        message = (
            f"station_positions are at a height of {height:g} m, and the mobile is taken to be there too;"
            " if it is not, give mobile_height (--value mobile_height=METRES)"
        )
        warnings.warn(message, stacklevel=2)
