"""The `cpu` backend: hands addresses to the C++ kernel in csrc/cpu."""

import functools
import importlib
import os
from typing import Any

import torch
from torch import Tensor

from .inputs import Inputs, Partials


@functools.cache
def extension() -> Any:
    """The compiled module. Raises ImportError with the reason if there is none."""
    return importlib.import_module("aislam._cpu")


@functools.cache
def instruction_sets() -> list[str]:
    """The builds that this processor can run, fastest first."""
    return list(extension().instruction_sets())


def instruction_set() -> str:
    """The build in use: the fastest, unless AISLAM_ISA names another."""
    return os.environ.get("AISLAM_ISA") or instruction_sets()[0]


def unavailable(device: torch.device) -> str | None:
    """Why this backend cannot run on the device, or None."""
    if device.type != "cpu":
        return f"it needs CPU tensors, and z is on {device}"
    try:
        extension()
    except ModuleNotFoundError:
        return f"{os.path.dirname(os.path.dirname(__file__))} holds no compiled extension"
    except ImportError as error:
        return str(error)
    return None


def fill(problem: Any, fields: dict[str, Any]) -> Any:
    """Sets a kernel's arguments. Tensors must be contiguous and outlive the launch."""
    for name, value in fields.items():
        if value is not None:
            setattr(problem, name, value.data_ptr() if isinstance(value, Tensor) else value)
    return problem


def run(**fields: Any) -> None:
    """Runs the kernel on the fields of csrc/cpu/problem.h."""
    problem = fill(extension().Problem(), fields)
    problem.is_double, problem.threads = fields["z"].dtype == torch.complex128, torch.get_num_threads()
    extension().run(instruction_set(), problem)


def forward(x: Inputs, project_los: bool) -> Tensor:
    value = x.noise.new_empty((*x.noise.shape, 2))
    run(**x._asdict(), **x.sizes(), project_los=project_los, value=value)
    return value


def backward(x: Inputs, project_los: bool, d_value: Tensor, for_z: bool, for_radio: bool) -> Partials:
    zeros = x.frequencies.new_zeros
    partials = Partials._make(
        [
            *(torch.empty_like(tensor) for tensor in x[1:5]),
            zeros((*x.z.shape, 2)) if for_z else None,
            zeros(x.spectrum.shape) if for_radio else None,
            zeros((len(x.gains), 1 + x.positions.shape[1])) if for_radio else None,
        ]
    )
    run(**x._asdict(), **x.sizes(), **partials._asdict(), project_los=project_los, d_value=d_value)
    return partials
