"""The gradients of an axis's paths and elements.

They are summed in memory, since a long axis has more of them than a lane has registers. `clear_paths` starts the sums,
`steering_backward` adds to them, and `normalise_backward` finishes those of given responses.
"""

import triton.language as tl

from .axes import Element, Response, steering
from .band_arguments import Axis, Band
from .lanes import Place, across
from .language import step
from .memory import accumulate, accumulate_complex, load_complex_where, store_complex
from .numbers import TWO_PI, Complex, add_scaled, filled, imaginary_inner, real_inner, scale


@step
def own_gradient(axis: Axis, place: Place) -> tl.tensor:
    """Points at each lane's row of `d_paths`."""
    return axis.d_paths + place.path * (2 * axis.length if axis.dims == 0 else axis.dims)


@step
def element_gradient(axis: Axis, place: Place, element: Element) -> tl.tensor:
    """Points at the share's sums for the element's place and weight."""
    return axis.d_elements + (place.share * axis.padded + element.index) * 4


@step
def clear_paths(axis: Axis, place: Place) -> None:
    if axis.for_paths:
        row = own_gradient(axis, place)
        for n in range(2 * axis.length if axis.dims == 0 else axis.dims):
            tl.store(row + n, 0, place.has_path)
        tl.debug_barrier()


@step
def plane_wave_backward(
    band: Band, axis: Axis, place: Place, response: Response, elements: list[Element], d_values: list[Complex]
) -> None:
    """e = exp(j2π turns), with turns = coordinates·place, so d_turns = 2π Im(conj(e) d_e)."""
    for d in tl.static_range(axis.dims):
        d_coordinate = filled(response.norm, 0)
        for a in tl.static_range(len(elements)):
            d_turns = imaginary_inner(elements[a].value, d_values[a]) * TWO_PI
            d_coordinate += d_turns * tl.load(response.source.elements + elements[a].index * 4 + d)
            if axis.for_elements:
                d_place = across(d_turns * response.source.coordinates[d], band.lanes)
                accumulate(element_gradient(axis, place, elements[a]) + d, d_place, place.leads)
        accumulate(own_gradient(axis, place) + d, d_coordinate, place.has_path)


@step
def steering_backward(
    band: Band, axis: Axis, place: Place, response: Response, elements: list[Element], d_values: list[Complex]
) -> None:
    """Adds what follows from d_e, the gradient of these elements' values."""
    if axis.dims > 0:
        plane_wave_backward(band, axis, place, response, elements, d_values)
    elif axis.for_paths:
        for a in tl.static_range(len(elements)):
            inside = place.has_path & (elements[a].index < axis.length)
            accumulate_complex(own_gradient(axis, place) + elements[a].index * 2, d_values[a], inside)
    tl.debug_barrier()


@step
def normalise_backward(axis: Axis, place: Place, response: Response, d_log_snr: tl.tensor) -> None:
    """Turns the gradient of e = h / |h| into that of the given h, whose norm acts through s ∝ |h|² alone:

    d_h = (d_e + e (2 s d_s - Re(eᴴ d_e))) / |h|.
    """
    if axis.dims == 0 and axis.for_paths:
        row = own_gradient(axis, place)
        along = 2 * d_log_snr
        for index in tl.range(axis.length):
            d_value = load_complex_where(row + index * 2, place.has_path)
            along -= real_inner(steering(axis, response.source, index).value, d_value)
        tl.debug_barrier()
        for index in tl.range(axis.length):
            d_value = load_complex_where(row + index * 2, place.has_path)
            d_value = add_scaled(d_value, steering(axis, response.source, index).value, along)
            store_complex(row + index * 2, scale(d_value, response.source.inverse_norm), place.has_path)
