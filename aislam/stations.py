"""Carries an atlas from one list of stations to another."""

import numpy as np
import torch
from torch import Tensor

from .heights import SAME_HEIGHT
from .learning.atlas import Atlas, Places, Retired
from .learning.information import Quadratic
from .model.batch import each

SAME_PLACE = 1e-3  # metres
ABSENT = -1


def matched(stations: np.ndarray, among: np.ndarray) -> np.ndarray:
    """[J] the index of each of the stations [J, 3] `among` others [S, 3], or ABSENT.

    Stations at one place, like the sectors of a mast, are paired in their order.
    """
    gaps = np.abs(stations[:, None] - among)
    is_same = (gaps[..., :2].max(2) <= SAME_PLACE) & (gaps[..., 2] <= SAME_HEIGHT)
    index = np.full(len(stations), ABSENT)
    for station, candidates in enumerate(is_same):
        if candidates.any():
            index[station] = candidates.argmax()
            is_same[:, index[station]] = False
    return index


def taken(values: Tensor, index: np.ndarray, otherwise: Tensor) -> Tensor:
    """[J, ...] the rows of values [S, ...] that the index [J] names, and those of `otherwise` where it is ABSENT."""
    result = otherwise.clone()
    is_present = index != ABSENT
    result[is_present] = values[index[is_present]]
    return result


def rows_of(retired: Retired, index: np.ndarray) -> Tensor:
    """The rows in `retired.cost` of the constants, and then of the held features of these stations [J], in order."""
    every = torch.arange(len(retired.cost.gradient), device=retired.constants.device)
    constants, features = every.tensor_split([len(retired.constants)])
    counts = retired.held.sum(1) * retired.coordinates.shape[-1]
    of_stations = features.split(counts.tolist())
    return torch.cat([constants, *(of_stations[station] for station in index)])


def rearranged(atlas: Atlas, index: np.ndarray, blank: Atlas) -> Atlas:
    """The atlas of the stations that the index [J] names. One that is ABSENT is as in `blank`, an atlas of J stations.

    What the stations that are left out told of the others stays.
    """
    is_left_out = torch.ones_like(atlas.slots.used)
    is_left_out[index[index != ABSENT]] = False
    atlas = atlas.without(is_left_out)

    def take(values: Tensor, otherwise: Tensor) -> Tensor:
        return taken(values, index, otherwise)

    def take_at_places(values: Tensor) -> Tensor:
        by_station = values.transpose(0, 1)
        return take(by_station, values.new_zeros((len(index), *by_station.shape[1:]))).transpose(0, 1).contiguous()

    old = atlas.retired
    held = take(old.held, torch.zeros_like(blank.retired.held))
    size = len(old.constants) + old.coordinates.shape[-1] * int(held.sum())
    nothing = Quadratic(old.weight.new_zeros((size, size)), old.weight.new_zeros(size))
    new = old.replace(coordinates=take(old.coordinates, blank.retired.coordinates), cost=nothing, held=held)
    (present,) = np.nonzero(index != ABSENT)
    cost = nothing.plus(rows_of(new, present), old.cost.part(rows_of(old, index[present])))
    places = atlas.places
    return atlas.replace(
        sources=each(take, atlas.sources, blank.sources),
        variances=take(atlas.variances, blank.variances),
        unit=take(atlas.unit, blank.unit),
        slots=each(take, atlas.slots, blank.slots),
        places=Places(places.position, take_at_places(places.power), take_at_places(places.leverage)),
        retired=new.replace(cost=cost).over(held),
    )
