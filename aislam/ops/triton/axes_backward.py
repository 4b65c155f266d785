"""The gradients of an axis's paths and elements.

A plane wave's coordinates have theirs in registers. The others are summed in memory, since a long axis has more of
them than a lane has registers. For given responses `clear_given` starts the sums, `steering_backward` adds to them,
and `normalise_backward` finishes them.
"""

import triton.language as tl

from .axes import Element, Response, padded_length, steering
from .band_arguments import Axis, Band, Gradients
from .lanes import Place, across
from .language import decoded, is_set, step
from .memory import accumulate, accumulate_complex, load, load_complex_where, store, store_complex
from .numbers import TWO_PI, Complex, add_scaled, imaginary_inner, real_inner, scale
from .paths import Paths


@step
def given_gradient(axis: Axis, place: Place) -> tl.tensor:
    """Points at each lane's row of `d_paths`."""
    return axis.d_paths + place.path * decoded(axis.length) * 2


@step
def element_gradient(axis: Axis, place: Place, element: Element) -> tl.tensor:
    """Points at the share's sums for the element's place and weight."""
    return axis.d_elements + (place.share * padded_length(axis) + element.index) * 4


@step
def clear_given(axis: Axis, place: Place) -> None:
    if axis.dims == 0 and is_set(axis.for_paths):
        row = given_gradient(axis, place)
        zero = tl.full(row.shape, 0, row.dtype.element_ty)
        for n in range(2 * decoded(axis.length)):
            store(row + n, zero, place.has_path)
        tl.debug_barrier()


@step
def plane_wave_backward(
    band: Band,
    out: Gradients,
    axis: Axis,
    place: Place,
    response: Response,
    elements: list[Element],
    d_values: list[Complex],
    d_coordinates: list[tl.tensor],
) -> list[tl.tensor]:
    """e = exp(j2π turns), with turns = coordinates·place, so d_turns = 2π Im(conj(e) d_e)."""
    for a in tl.static_range(len(elements)):
        d_turns = imaginary_inner(elements[a].value, d_values[a]) * TWO_PI
        position = response.source.elements + elements[a].index * 4
        for d in tl.static_range(axis.dims):
            d_coordinate = d_coordinates[d] + d_turns * load(position + d)
            d_coordinates = d_coordinates[:d] + [d_coordinate] + d_coordinates[d + 1 :]
        if out.for_radio and is_set(axis.for_elements):
            for d in tl.static_range(axis.dims):
                d_place = across(d_turns * response.source.coordinates[d], band.lanes)
                accumulate(element_gradient(axis, place, elements[a]) + d, d_place, place.leads)
            tl.debug_barrier()
    return d_coordinates


@step
def given_backward(axis: Axis, place: Place, elements: list[Element], d_values: list[Complex]) -> None:
    if is_set(axis.for_paths):
        for a in tl.static_range(len(elements)):
            inside = place.has_path & (elements[a].index < decoded(axis.length))
            accumulate_complex(given_gradient(axis, place) + elements[a].index * 2, d_values[a], inside)
        tl.debug_barrier()


@step
def steering_backward(
    band: Band,
    out: Gradients,
    place: Place,
    paths: Paths,
    elements: list[Element],
    d_values: list[Complex],
    d_coordinates: list[tl.tensor],
    AXIS: tl.constexpr,
) -> list[tl.tensor]:
    """Adds what follows from d_e, the gradient of these elements' values. Returns the coordinates' new sums."""
    if band.axes[AXIS].dims == 0:
        given_backward(band.axes[AXIS], place, elements, d_values)
    else:
        own = paths.responses[AXIS]
        d_coordinates = plane_wave_backward(band, out, band.axes[AXIS], place, own, elements, d_values, d_coordinates)
    return d_coordinates


@step
def normalise_backward(axis: Axis, place: Place, response: Response, d_log_snr: tl.tensor) -> None:
    """Turns the gradient of e = h / |h| into that of the given h, whose norm acts through s ∝ |h|² alone:

    d_h = (d_e + e (2 s d_s - Re(eᴴ d_e))) / |h|.
    """
    if axis.dims == 0 and is_set(axis.for_paths):
        row = given_gradient(axis, place)
        along = 2 * d_log_snr
        for index in tl.range(decoded(axis.length)):
            d_value = load_complex_where(row + index * 2, place.has_path)
            along -= real_inner(steering(axis, response.source, index).value, d_value)
        tl.debug_barrier()
        for index in tl.range(decoded(axis.length)):
            d_value = load_complex_where(row + index * 2, place.has_path)
            d_value = add_scaled(d_value, steering(axis, response.source, index).value, along)
            store_complex(row + index * 2, scale(d_value, response.source.inverse_norm), place.has_path)
