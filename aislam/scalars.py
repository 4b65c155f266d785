"""Single values as users give them, which may be NumPy's or torch's."""

import dataclasses
from typing import Any

import numpy as np
from torch import Tensor


def python_scalar(value: Any) -> Any:
    """Python's own number, flag or word for a NumPy scalar, or for an array with no axes. Anything else as it is."""
    is_scalar = isinstance(value, np.generic | np.ndarray | Tensor) and value.ndim == 0
    return value.item() if is_scalar else value


def use_python_scalars(instance: Any) -> None:
    """Puts `python_scalar` of each field in its place, in a frozen dataclass that is being made."""
    for field in dataclasses.fields(instance):
        object.__setattr__(instance, field.name, python_scalar(getattr(instance, field.name)))


def whole_number(name: str, value: Any, least: int, most: int | None = None) -> int:
    """The value as an int, or an error that names it and its limits."""
    number = python_scalar(value)
    if not isinstance(number, int):
        raise ValueError(f"{name} must be a whole number, not {value!r}")
    if number < least:
        rule = "not be negative" if least == 0 else f"be at least {least}"
        raise ValueError(f"{name} must {rule}, not {number}")
    if most is not None and number > most:
        raise ValueError(f"{name} is {number:,}, past the limit of {most:,}")
    return number
