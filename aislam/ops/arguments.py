"""The checks of the public functions' arguments. Each error starts with the name of the argument at fault."""

from typing import Any

import torch
from torch import Tensor

from ..axes import Axis
from ..radio import COORDINATES, Radio, axes_of, check_given
from .precision import NOISE_RANGE, check_16_bits
from .shapes import broadcast


def check_radio(radio: Radio) -> None:
    """Raises unless this is a sound radio. Its attributes may have changed since it was made."""
    if not isinstance(radio, Radio):
        raise TypeError(f"radio must be an aislam.Radio, not {type(radio).__name__}")
    radio._check()
    for name in COORDINATES:
        tensor = getattr(radio, name)
        if tensor is not None and tensor.itemsize < 4 and tensor.is_floating_point():
            check_16_bits(name, tensor.dtype)


def check_samples(z: Tensor) -> None:
    if not isinstance(z, Tensor) or z.dtype not in (torch.complex64, torch.complex128):
        raise TypeError(f"z must be a complex64 or complex128 tensor, not {_describe(z)}")


def check_signal(z: Tensor, radio: Radio) -> None:
    """Raises unless z and the radio belong together."""
    check_radio(radio)
    check_samples(z)
    shape = radio.snapshot_shape
    if z.shape[-len(shape) :] != shape:
        names = (
            "F, A" + ", B" * (radio.station_antenna_positions is not None) + ", T" * (radio.symbol_times is not None)
        )
        raise ValueError(
            f"z must have shape [..., {names}] with {names} = {shape} as in the radio, not {list(z.shape)}"
        )
    if radio.frequencies.device != z.device:
        raise ValueError(f"radio is on {radio.frequencies.device}, but z is on {z.device}; use radio.to(device)")


def check_real(name: str, x: Any, form: str, rank: int, device: torch.device, tail: tuple[int, ...] = ()) -> None:
    """Raises unless x is a real tensor on the device, with at least `rank` axes that end in `tail`."""
    if not isinstance(x, Tensor) or not x.is_floating_point():
        raise TypeError(f"{name} must be a real floating-point tensor, not {_describe(x)}")
    shape = x.shape
    if len(shape) < rank or (tail and shape[-len(tail) :] != tail):
        ending = f" ending in {list(tail)}" if tail else ""
        raise ValueError(f"{name} must have shape {form}{ending}, not {list(shape)}")
    if x.device != device:
        raise ValueError(f"{name} is on {x.device}, but the call's other tensors are on {device}")
    if x.itemsize < 4:
        check_16_bits(name, x.dtype)


def checked_responses(name: str, x: Any, form: str, rank: int, device: torch.device, tail: tuple[int, ...]) -> Tensor:
    """Complex responses, from real or complex ones that pass `check_real`."""
    if not isinstance(x, Tensor) or not (x.is_complex() or x.is_floating_point()):
        raise TypeError(f"{name} must be a complex or real floating-point tensor, not {_describe(x)}")
    if x.dtype in (torch.complex64, torch.complex128) and x.dim() >= rank and x.device == device:
        if x.shape[-len(tail) :] == tail:
            return x
    check_real(name, x.real, form, rank, device, tail)
    return x.to(torch.complex128 if x.dtype == torch.float64 else torch.complex64)


def checked_noise(noise_variance: Tensor | float, like: Tensor) -> Tensor:
    """A tensor [...] beside the variances, from a tensor or a number."""
    if isinstance(noise_variance, Tensor):
        check_real("noise_variance", noise_variance, "[...]", 0, like.device)
        return noise_variance
    if not isinstance(noise_variance, int | float) or isinstance(noise_variance, bool):
        raise TypeError(f"noise_variance must be a float or a real tensor, not {_describe(noise_variance)}")
    fits_single = like.dtype == torch.float32 and NOISE_RANGE[0] < noise_variance < NOISE_RANGE[1]
    return like.new_full((), noise_variance, dtype=torch.float32 if fits_single or like.is_mps else torch.float64)


def checked_paths(
    radio: Radio,
    delays: Tensor,
    directions: Tensor | None,
    variances: Tensor,
    departures: Tensor | None,
    dopplers: Tensor | None,
    array_responses: Tensor | None,
    *,
    particle_axis: bool,
) -> tuple[tuple[Axis, ...], dict[str, tuple[int, ...]]]:
    """The paths' axes, and each argument's leading shape. The radio must have been checked."""
    front = "[..., P, R" if particle_axis else "[..., R"
    rank = 2 if particle_axis else 1
    device = radio.frequencies.device
    check_real("delays", delays, front + "]", rank, device)
    paths = delays.shape[-1]
    check_given(radio, directions, departures, dopplers, array_responses)
    leading = {"delays": delays.shape[:-1]}
    antennas, dims = radio.antenna_positions.shape
    if directions is not None:
        check_real("directions", directions, front + ", d]", rank + 1, device, (paths, dims))
        leading["directions"] = directions.shape[:-2]
    else:
        form = front + ", A]"
        array_responses = checked_responses(
            "array_responses", array_responses, form, rank + 1, device, (paths, antennas)
        )
        leading["array_responses"] = array_responses.shape[:-2]
    check_real("variances", variances, front + "]", rank, device, (paths,))
    leading["variances"] = variances.shape[:-1]
    if departures is not None and radio.station_antenna_positions is not None:
        *stations, _, dims = radio.station_antenna_positions.shape
        check_real("departures", departures, front + ", d]", rank + 1, device, (paths, dims))
        leading["departures"] = departures.shape[:-2]
        if stations:
            leading["station_antenna_positions"] = (*stations, 1) if particle_axis else tuple(stations)  # type: ignore[assignment]
    if dopplers is not None:
        check_real("dopplers", dopplers, front + "]", rank, device, (paths,))
        leading["dopplers"] = dopplers.shape[:-1]
    axes = axes_of(radio, delays, directions, departures, dopplers, array_responses, inner_axes=rank - 1)
    return axes, leading  # type: ignore[return-value]


def check_leading(shapes: dict[str, tuple[int, ...]]) -> None:
    """Raises unless the shapes broadcast."""
    broadcast(**shapes)


def _describe(x: object) -> str:
    return str(x.dtype) if isinstance(x, Tensor) else type(x).__name__
