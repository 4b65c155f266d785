"""The one mechanism for the axes after the frequency: each path's response on an axis, and their inner products.

plane wave:  e[n, a] = exp(j2π coordinates[n]·place[a]),  with the weight |gain[a]|²
given:       e[n, a] = response[n, a] / |response[n]|,    with the weight 1
"""

from typing import NamedTuple

import triton.language as tl

from .band_arguments import Axis
from .lanes import Place, complex_from_lane
from .language import step
from .memory import load_complex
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
    phasor,
    scale,
    squared,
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
def steering(axis: Axis, source: Source, index: tl.tensor) -> Element:
    """One element of each lane's response. The padding of the last tile has no weight, or no value."""
    if axis.dims == 0:
        given = load_complex(source.elements + tl.minimum(index, axis.length - 1) * 2)
        present = (source.inverse_norm > 0) & (index < axis.length)
        value = only_where(present, scale(given, source.inverse_norm))
        weight = tl.full([], 1, given.re.dtype)
    else:
        element = source.elements + index * 4
        turns = source.coordinates[0] * tl.load(element)
        for d in tl.static_range(1, axis.dims):
            turns += source.coordinates[d] * tl.load(element + d)
        value = phasor(turns - tl.floor(turns + 0.5))
        weight = tl.load(element + 3)
    return Element(index, value, weight)


@step
def steer_tile(axis: Axis, source: Source, tile: tl.tensor) -> list[Element]:
    start = tile * axis.width
    return [steering(axis, source, start + a) for a in axis.in_tile]


@step
def tile_of(axis: Axis, response: Response, tile: tl.tensor) -> list[Element]:
    """A short axis stays in registers. A long one is made again whenever it is needed."""
    return response.held if axis.one_tile else steer_tile(axis, response.source, tile)


@step
def load_plane_wave(axis: Axis, place: Place) -> Response:
    legal = place.lane >= 0
    coordinates: list[tl.tensor] = []
    for d in tl.static_range(axis.dims):
        coordinate = tl.load(axis.paths + place.path * axis.dims + d)
        usable = tl.abs(coordinate) < 1e30  # so that no phase overflows
        coordinates = coordinates + [tl.where(usable, coordinate, 0)]
        legal &= usable
    elements = axis.elements + place.item * axis.padded * 4 if axis.per_item else axis.elements
    one = filled(coordinates[0], 1)
    source = Source(coordinates, elements, inverse_norm=one)
    return Response(source, held=steer_tile(axis, source, 0), norm=one, legal=legal)


@step
def load_given(axis: Axis, place: Place) -> Response:
    elements = axis.paths + place.path * axis.length * 2
    energy = tl.full(place.lane.shape, 0, axis.paths.dtype.element_ty)
    for index in tl.range(axis.length):
        energy += squared(load_complex(elements + index * 2))
    legal = finite(energy)
    energy = tl.where(legal, energy, 0)
    source = Source([], elements, inverse_root(energy))
    return Response(source, held=steer_tile(axis, source, 0), norm=energy * source.inverse_norm, legal=legal)


@step
def load_response(axis: Axis, place: Place) -> Response:
    """An illegal path gets harmless numbers."""
    return load_given(axis, place) if axis.dims == 0 else load_plane_wave(axis, place)


@step
def tile_overlap(elements: list[Element], other: tl.tensor) -> Complex:
    """Σ_a weight[a] conj(e[own, a]) e[other, a] over these elements, where `other` is a lane."""
    total = complex_zero(elements[0].value.re)
    for a in tl.static_range(len(elements)):
        own = conjugate(scale(elements[a].value, elements[a].weight))
        total = add_product(total, own, complex_from_lane(elements[a].value, other))
    return total


@step
def overlap(axis: Axis, response: Response, other: tl.tensor) -> Complex:
    """The axis's factor of the Gram matrix, between each lane's path and that in lane `other`."""
    if axis.one_tile:
        total = tile_overlap(response.held, other)
    else:
        total = complex_zero(response.norm)
        for tile in tl.range(axis.tiles):
            total = add(total, tile_overlap(steer_tile(axis, response.source, tile), other))
    return total
