"""How badly a fitted reading explains the first paths."""

from dataclasses import dataclass

import numpy as np

from .first_paths import FEWEST_STEPS
from .reading_fit import costs, start_costs
from .readings import Reading

KEPT = 2 / 3  # of the steps. The worst may be blocked under any reading.
START_WEIGHT = 0.08


@dataclass(frozen=True)
class Misfit:
    """Two costs, each near zero for a fit, and near one for signals that are unrelated to the reading.

    Attributes:
        paths: for each measurement that is left over once the steps' own numbers are fitted, in the better steps.
            It is zero if too few steps have one.
        start: for missing `initial_position`.
    """

    paths: float
    start: float

    @property
    def total(self) -> float:
        """What readings are ranked by."""
        return self.paths + START_WEIGHT * self.start


def misfit(reading: Reading) -> Misfit:
    """Of a fitted reading."""
    start = float(start_costs(reading, reading.values[:, None]).sum())
    return Misfit(_of_paths(reading), start)


def _of_paths(reading: Reading) -> float:
    cost = costs(reading, reading.values[:, None])[:, 0].sum(1)
    shapes = reading.uses_array * (reading.sightings.live.sum() > 2)  # three antennas show if a wave is plane
    spare = spare_measurements(reading) + shapes * reading.sightings.heard.sum(1)
    is_telling = spare > 0
    if is_telling.sum() < FEWEST_STEPS:
        return 0.0
    ordered = np.sort(cost[is_telling] / spare[is_telling])
    return float(ordered[: round(KEPT * len(ordered))].mean())


def spare_measurements(reading: Reading) -> np.ndarray:
    """[N] how many more lengths and bearings each step has than numbers of its own."""
    kinds = int(reading.uses_lengths) + int(reading.uses_array) + int(reading.uses_departures)
    unknowns = reading.own.any(2).sum(1)
    return (kinds * reading.sightings.heard.sum(1) - unknowns).clip(min=0)
