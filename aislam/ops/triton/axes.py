"""The one mechanism for the axes after the frequency: each path's response on an axis, and their inner products.

plane wave:  e[n, a] = exp(j2π coordinates[n]·place[a]),  with the weight |gain[a]|²
given:       e[n, a] = response[n, a] / |response[n]|,    with the weight 1
"""

from typing import NamedTuple

import triton.language as tl

from .band_arguments import Axis
from .lanes import Place, complex_from_lane
from .language import decoded, is_set, step
from .memory import load, load_complex, load_four
from .numbers import (
    Complex,
    add,
    add_product,
    complex_zero,
    conjugate,
    filled,
    finite,
    inverse_root,
    only_where,
    scale,
    squared,
    wrapped_phasor,
)


class Element(NamedTuple):
    """One element of an axis."""

    index: tl.tensor
    value: Complex  # e[n, index], for each lane's path n
    weight: tl.tensor


class Source(NamedTuple):
    """What `steering` makes a path's response from."""

    coordinates: list[tl.tensor]  # none if the response is given
    elements: tl.tensor  # points at the plane wave's places and weights, or at the given response
    inverse_norm: tl.tensor  # of the given response, and 0 if that is zero or illegal


class Response(NamedTuple):
    """Each lane's path on one axis."""

    source: Source
    held: list[Element]  # the first tile, which is read only if it is the whole axis
    norm: tl.tensor  # that was divided out
    legal: tl.tensor


@step
def tiles(axis: Axis) -> tl.tensor:
    return (decoded(axis.length) + (axis.tile - 1)) // axis.tile


@step
def padded_length(axis: Axis) -> tl.tensor:
    """Of the axis in `elements`, `d_elements` and `matched`."""
    return tiles(axis) * axis.tile


@step
def steering(axis: Axis, source: Source, index: tl.tensor) -> Element:
    """One element of each lane's response. The padding of the last tile has no weight, or no value."""
    if axis.dims == 0:
        given = load_complex(source.elements + tl.minimum(index, decoded(axis.length) - 1) * 2)
        present = (source.inverse_norm > 0) & (index < decoded(axis.length))
        value = only_where(present, scale(given, source.inverse_norm))
        weight = tl.full([], 1, given.re.dtype)
    else:
        element = load_four(source.elements + index * 4)
        turns = source.coordinates[0] * element[0]
        for d in tl.static_range(1, axis.dims):
            turns += source.coordinates[d] * element[d]
        value = wrapped_phasor(turns)
        weight = element[3]
    return Element(index, value, weight)


@step
def steer_tile(axis: Axis, source: Source, tile: tl.tensor) -> list[Element]:
    start = tile * axis.tile
    return [steering(axis, source, start + a) for a in axis.in_tile]


@step
def tile_of(axis: Axis, response: Response, tile: tl.tensor) -> list[Element]:
    """A short axis stays in registers. A long one is made again whenever it is needed."""
    return response.held if axis.one_tile else steer_tile(axis, response.source, tile)


@step
def plane_wave(axis: Axis, place: Place, given: list[tl.tensor]) -> Response:
    """Of the first `axis.dims` of these coordinates. An illegal path gets harmless numbers."""
    legal = place.lane >= 0
    coordinates: list[tl.tensor] = []
    for d in tl.static_range(axis.dims):
        usable = tl.abs(given[d]) < 1e30  # so that no phase overflows
        coordinates = coordinates + [tl.where(usable, given[d], 0)]
        legal &= usable
    row = tl.where(is_set(axis.per_item), place.item, 0)
    one = filled(coordinates[0], 1)
    source = Source(coordinates, axis.elements + row * padded_length(axis) * 4, inverse_norm=one)
    return Response(source, held=steer_tile(axis, source, 0), norm=one, legal=legal)


@step
def load_plane_wave(axis: Axis, place: Place) -> Response:
    coordinates: list[tl.tensor] = []
    for d in tl.static_range(axis.dims):
        coordinates = coordinates + [load(axis.paths + place.path * axis.dims + d)]
    return plane_wave(axis, place, coordinates)


@step
def load_given(axis: Axis, place: Place) -> Response:
    """An illegal path gets harmless numbers."""
    elements = axis.paths + place.path * decoded(axis.length) * 2
    energy = tl.full(place.lane.shape, 0, axis.paths.dtype.element_ty)
    for index in tl.range(decoded(axis.length)):
        energy += squared(load_complex(elements + index * 2))
    legal = finite(energy)
    energy = tl.where(legal, energy, 0)
    source = Source([], elements, inverse_root(energy))
    return Response(source, held=steer_tile(axis, source, 0), norm=energy * source.inverse_norm, legal=legal)


@step
def load_response(axis: Axis, place: Place) -> Response:
    return load_given(axis, place) if axis.dims == 0 else load_plane_wave(axis, place)


@step
def tile_overlap(own: list[Element], others: list[Element], lane: tl.tensor) -> Complex:
    """Σ_a weight[a] conj(e[i, a]) e[j, a] over a tile. Path i is the own, and j that of `lane` in `others`."""
    total = complex_zero(own[0].value.re)
    for a in tl.static_range(len(own)):
        weighted = conjugate(scale(own[a].value, own[a].weight))
        total = add_product(total, weighted, complex_from_lane(others[a].value, lane))
    return total


@step
def overlap(axis: Axis, own: Response, others: Response, lane: tl.tensor) -> Complex:
    """The axis's factor of the Gram matrix: the same sum over all tiles."""
    if axis.one_tile:
        total = tile_overlap(own.held, others.held, lane)
    else:
        total = complex_zero(own.norm)
        for tile in tl.range(tiles(axis)):
            total = add(total, tile_overlap(tile_of(axis, own, tile), tile_of(axis, others, tile), lane))
    return total
