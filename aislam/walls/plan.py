"""What is known of a building's walls."""

from dataclasses import dataclass

import numpy as np

from .lines import Lines, Rows


@dataclass(frozen=True, eq=False)
class Stretches(Rows):
    """[N] the parts of lines where there is wall. Those of a plan are in order, line by line.

    Attributes:
        wall: [N] the index of each one's line.
        extent: [N, 2] metres along it from its pivot, the lower end first.
    """

    wall: np.ndarray
    extent: np.ndarray

    @staticmethod
    def none() -> "Stretches":
        """[0]"""
        return Stretches(np.zeros(0, np.int64), np.zeros((0, 2)))

    def ends(self, lines: Lines) -> np.ndarray:
        """[N, 2, 2] metres: the two ends of each."""
        return lines[self.wall[:, None]].at(self.extent)

    def gaps(self, walls: int) -> np.ndarray:
        """[n, W] the middle of each gap between two stretches of a line, in that line's column. The rest is NaN."""
        before = np.flatnonzero(np.diff(self.wall) == 0)
        middles = (self.extent[before, 1] + self.extent[before + 1, 0]) / 2
        return np.where(self.wall[before, None] == np.arange(walls), middles[:, None], np.nan)

    def hold(self, along: np.ndarray, margin: float = 0) -> np.ndarray:
        """[..., N] whether each, with a margin in metres at either end, holds the points [..., W] on the lines."""
        own = along[..., self.wall]
        return (own >= self.extent[:, 0] - margin) & (own <= self.extent[:, 1] + margin)


@dataclass(frozen=True, eq=False)
class Plan:
    """A floor plan, as far as the radio has shown it.

    Attributes:
        lines: [W] of the walls.
        reflectivity: [W] the share of the power that each wall reflects.
        stretches: where on those lines there is wall. Each line has one or more.
        viewpoints: [P, 2] metres, a sample of the places from which the walls were heard.
    """

    lines: Lines
    reflectivity: np.ndarray
    stretches: Stretches
    viewpoints: np.ndarray

    @staticmethod
    def empty() -> "Plan":
        """One with no walls."""
        return Plan(Lines.none(), np.zeros(0), Stretches.none(), np.zeros((0, 2)))

    @property
    def segments(self) -> np.ndarray:
        """[N, 4] the stretches as (x1, y1, x2, y2) in metres. The side that was heard is on the left."""
        return self.stretches.ends(self.lines).reshape(-1, 4)
