"""The checks of the public functions' arguments. Each error starts with the name of the argument at fault."""

import functools
import numbers
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..axes import Axis
from ..radio import COORDINATES, TENSORS, Radio, axes_of, check_given
from ..tensor_checks import broadcast, check_16_bits, check_real, check_responses, describe
from .precision import SINGLE_RANGE

Shapes = dict[str, tuple[int, ...]]  # each argument's leading axes
Result = TypeVar("Result")
REMEMBERED = 256  # signatures for each check

_radio_tensors = operator.attrgetter(*TENSORS)


class PathArguments(NamedTuple):
    """The paths as the caller gave them."""

    delays: Tensor
    directions: Tensor | None
    variances: Tensor
    departures: Tensor | None
    dopplers: Tensor | None
    array_responses: Tensor | None

    def axes(self, radio: Radio, particle_axis: bool) -> tuple[Axis, ...]:
        """For arguments that passed `check_paths`."""
        given = None if self.array_responses is None else as_complex(self.array_responses)
        return axes_of(radio, self.delays, self.directions, self.departures, self.dopplers, given, int(particle_axis))


def once_per_signature(check: Callable[..., Result]) -> Callable[..., Result]:
    """Remembers `check(radio, *tensors)` for the shapes, types and devices that have passed it.

    A small call would otherwise spend longer on its checks than in its kernel. They must read no tensor's values.
    """
    passed: dict[tuple[Any, ...], Result] = {}

    @functools.wraps(check)
    def checked(radio: Radio, *tensors: Tensor | None) -> Result:
        if torch.compiler.is_compiling() or not isinstance(radio, Radio):
            return check(radio, *tensors)
        everything = (*tensors, *_radio_tensors(radio))
        try:
            forms = [None if x is None else (type(x), x.shape, x.dtype, x.device) for x in everything]
            signature = (radio.carrier_frequency, *forms)
            return passed[signature]
        except (AttributeError, TypeError):  # something is no tensor, or has a symbolic size
            signature = ()
        except KeyError:
            pass
        result = check(radio, *tensors)
        if len(passed) >= REMEMBERED:
            passed.clear()
        if signature and all(x is None or x.itemsize >= 4 for x in everything):  # 16 bits are warned of every time
            passed[signature] = result
        return result

    return checked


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
        raise TypeError(f"z must be a complex64 or complex128 tensor, not {describe(z)}")


def check_signal(z: Tensor, radio: Radio) -> None:
    """Raises unless z and the radio belong together."""
    check_radio(radio)
    check_samples(z)
    shape = radio.snapshot_shape
    if z.shape[-len(shape) :] != shape:
        names = "F, A"
        if radio.station_antenna_positions is not None:
            names += ", B"
        if radio.symbol_times is not None:
            names += ", T"
        raise ValueError(
            f"z must have shape [..., {names}] with {names} = {shape} as in the radio, not {list(z.shape)}"
        )
    if radio.frequencies.device != z.device:
        raise ValueError(f"radio is on {radio.frequencies.device}, but z is on {z.device}; use radio.to(device)")


def as_complex(x: Tensor) -> Tensor:
    """In complex64, or complex128 if it has that precision."""
    if x.dtype in (torch.complex64, torch.complex128):
        return x
    return x.to(torch.complex128 if x.dtype == torch.float64 else torch.complex64)


def check_number(noise_variance: object) -> None:
    if not isinstance(noise_variance, (float, numbers.Real)) or isinstance(noise_variance, bool):
        raise TypeError(f"noise_variance must be a float or a real tensor, not {describe(noise_variance)}")


def checked_noise(noise_variance: Tensor | float, real: torch.dtype, device: torch.device) -> Tensor:
    """A tensor [...] from a tensor, or from a number for a call at this precision."""
    if isinstance(noise_variance, Tensor):
        check_real("noise_variance", noise_variance, "[...]", 0, device)
        return noise_variance
    check_number(noise_variance)
    fits_single = real == torch.float32 and SINGLE_RANGE[0] < noise_variance < SINGLE_RANGE[1]
    dtype = torch.float32 if fits_single or device.type == "mps" else torch.float64
    if torch.compiler.is_compiling():  # `full` would be compiled anew for each value
        return noise_variance * torch.ones((), dtype=dtype, device=device)
    return torch.full((), float(noise_variance), dtype=dtype, device=device)


def check_paths(radio: Radio, paths: PathArguments, particle_axis: bool) -> Shapes:
    """Raises unless the paths suit the radio, which must have been checked."""
    front = "[..., P, R" if particle_axis else "[..., R"
    rank = 2 if particle_axis else 1
    device = radio.frequencies.device
    check_real("delays", paths.delays, front + "]", rank, device)
    count = paths.delays.shape[-1]
    check_given(radio, paths.directions, paths.departures, paths.dopplers, paths.array_responses)
    leading: Shapes = {"delays": paths.delays.shape[:-1]}
    antennas, dims = radio.antenna_positions.shape
    if paths.directions is not None:
        check_real("directions", paths.directions, front + ", d]", rank + 1, device, (count, dims))
        leading["directions"] = paths.directions.shape[:-2]
    if paths.array_responses is not None:
        check_responses("array_responses", paths.array_responses, front + ", A]", rank + 1, device, (count, antennas))
        leading["array_responses"] = paths.array_responses.shape[:-2]
    check_real("variances", paths.variances, front + "]", rank, device, (count,))
    leading["variances"] = paths.variances.shape[:-1]
    if paths.departures is not None and radio.station_antenna_positions is not None:
        *stations, _, dims = radio.station_antenna_positions.shape
        check_real("departures", paths.departures, front + ", d]", rank + 1, device, (count, dims))
        leading["departures"] = paths.departures.shape[:-2]
        if stations:
            leading["station_antenna_positions"] = (*stations, 1) if particle_axis else (*stations,)
    if paths.dopplers is not None:
        check_real("dopplers", paths.dopplers, front + "]", rank, device, (count,))
        leading["dopplers"] = paths.dopplers.shape[:-1]
    return leading


@once_per_signature
def check_particles(radio: Radio, z: Tensor, noise_variance: Tensor, *given: Any) -> None:
    """The arguments of `path_log_likelihood`. The last ones are `PathArguments`."""
    check_signal(z, radio)
    paths = PathArguments(*given)
    leading = check_paths(radio, paths, particle_axis=True)
    if paths.delays.shape[-1] == 0:
        raise ValueError("delays must hold at least one path, the line of sight")
    check_real("noise_variance", noise_variance, "[..., P]", 1, z.device)
    snapshots = z.shape[: -len(radio.snapshot_shape)]
    broadcast(z=(*snapshots, 1), **leading, noise_variance=noise_variance.shape)
