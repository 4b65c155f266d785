"""Short texts that change when the input of a study does, and are alike in every process."""

import argparse
import dataclasses
import dis
import enum
import functools
import hashlib
import inspect
import numbers
from collections.abc import Callable, Iterator, Mapping, Set
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, SimpleNamespace
from typing import Any

import numpy as np
import torch

from ..data.stream import Stream
from ..radio import Radio

SCALARS = (type(None), numbers.Number, np.generic, str, bytes, range, enum.Enum, PurePath, torch.dtype)
MUTABLE = (list, dict, set)
WRITERS = {"append", "extend", "insert", "add", "update", "setdefault", "pop", "popitem", "remove", "discard", "clear"}


def plain(value: Any) -> Any:
    """A value for JSON: numbers, words and short lists of them as they are, and anything else as its fingerprint."""
    if isinstance(value, np.generic | np.ndarray | torch.Tensor):
        value = value.tolist()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple) and len(value) <= 8:
        return [plain(item) for item in value]
    return f"{type(value).__name__}-{fingerprint(value)}"


def fingerprint(value: Any) -> str:
    """Twelve hexadecimal digits that stand for the content of a recording, a scenario, or a callable.

    A function is its code and its defaults, with the constants, arrays and modules that it names and the functions of
    its own module that it calls. Variables that it assigns, and lists, dicts and sets if it writes to any, are taken
    for its notes, and do not count. Nor does the code of other modules.
    """
    digest = hashlib.sha256()
    for chunk in _chunks(value, seen={}):
        digest.update(chunk if isinstance(chunk, bytes) else chunk.encode())
        digest.update(b"\0")
    return digest.hexdigest()[:12]


def version_of(method: Callable[..., Any]) -> str:
    """The callable's attribute `version`, by which its author says when it has changed, or else its fingerprint."""
    return str(method.version) if hasattr(method, "version") else fingerprint(method)


def _chunks(value: Any, seen: dict[int, Any]) -> Iterator[str | bytes]:
    """The content, piece by piece. An object that is among those `seen`, by their id, is given by its place there."""
    if isinstance(value, SCALARS):
        yield str(value)
    elif isinstance(value, np.ndarray | torch.Tensor | Stream):
        yield from _array_chunks(value)
    elif id(value) in seen:
        yield f"#{list(seen).index(id(value))}"
    else:
        if not isinstance(value, tuple | frozenset):  # which Python shares or copies as it likes
            seen[id(value)] = value
        yield "("
        for part in _parts(value):
            yield from _chunks(part, seen)
        yield ")"


def _array_chunks(array: Any) -> Iterator[str | bytes]:
    """Row by row, so that samples on disk stay there."""
    yield str(list(array.shape))
    if isinstance(array, torch.Tensor):
        array = array.detach().cpu().to(torch.promote_types(array.dtype, torch.float32)).resolve_conj().numpy()
    for row in array if len(array.shape) > 2 else [array]:
        yield str(row.tolist()) if row.dtype == object else row.tobytes()


def _parts(value: Any) -> list[Any]:
    """What a compound value is made of. An object of another module's making is known by its plain attributes."""
    if isinstance(value, Mapping):
        return sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, Set):
        return sorted(map(fingerprint, value))
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, FunctionType | type) and _is_of_a_library(value):
        return [value.__qualname__]
    if isinstance(value, FunctionType):
        return [value.__code__, value.__defaults__, value.__kwdefaults__, _named_by(value)]
    if isinstance(value, MethodType):
        return [value.__func__, _state_of(value.__self__)]
    if isinstance(value, type):
        return [value.__name__, _methods_of(value)]
    if isinstance(value, Radio):
        return [{name: own for name, own in vars(value).items() if own is not None}]
    if callable(value):
        return [getattr(value, "__name__", ""), getattr(value, "__wrapped__", None), type(value), _state_of(value)]
    if dataclasses.is_dataclass(value):
        return [_changed_fields(value)]
    attributes = {} if inspect.ismodule(value) or _is_of_a_library(type(value)) else getattr(value, "__dict__", {})
    public = {name: own for name, own in attributes.items() if not name.startswith("_") and _is_data(own)}
    return [type(value).__name__, *sorted(public.items())]


def _is_data(value: Any) -> bool:
    """Whether a value is numbers and words, in any arrays and containers."""
    if isinstance(value, Mapping):
        return all(map(_is_data, value.values()))
    if isinstance(value, list | tuple | Set):
        return all(map(_is_data, value))
    return isinstance(value, (*SCALARS, np.ndarray, torch.Tensor))


def _keeps_notes(code: CodeType) -> bool:
    """Whether the code may write to a list, a dict or a set."""
    return bool(
        _operands(code, "LOAD_ATTR", "LOAD_METHOD") & WRITERS or _operands(code, "STORE_SUBSCR", "DELETE_SUBSCR")
    )


def _changed_fields(value: Any) -> dict[str, Any]:
    """The fields that are not at their default, so that a field which a later release adds strands no study."""
    fields = {field.name: (getattr(value, field.name), field.default) for field in dataclasses.fields(value)}
    return {
        name: own
        for name, (own, default) in fields.items()
        if not (isinstance(own, SCALARS) and isinstance(default, SCALARS) and own == default)
    }


def _named_by(function: FunctionType) -> dict[str, Any]:
    """The values from outside that a function reads."""
    code = function.__code__
    outside = {name: function.__globals__.get(name) for name in _operands(code, "LOAD_GLOBAL")}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            outside[name] = cell.cell_contents
        except ValueError:  # the variable has no value yet
            continue
    assigned = _operands(code, "STORE_GLOBAL", "STORE_DEREF")
    attributes = _operands(code, "LOAD_ATTR") - _operands(code, "STORE_ATTR")
    named = {}
    for name, value in outside.items():
        is_global_code = name not in code.co_freevars and (inspect.isroutine(value) or inspect.isclass(value))
        is_imported = is_global_code and getattr(value, "__module__", None) != function.__module__
        is_note = isinstance(value, MUTABLE) and (_keeps_notes(code) or not _is_data(value))
        if name in assigned or is_note or is_imported:
            continue
        named[name] = value
        if isinstance(value, argparse.Namespace | SimpleNamespace):  # a script's options, of which it reads a few
            named[name] = {
                key: own for key, own in vars(value).items() if key in attributes and isinstance(own, SCALARS)
            }
    return named


def _state_of(instance: Any) -> list[Any]:
    """A module's weights, and the attributes that only the constructor assigns."""
    methods = [own for name, own in _methods_of(type(instance)).items() if name not in ("__init__", "__post_init__")]
    assigned = set().union(*(_operands(method.__code__, "STORE_ATTR") for method in methods))
    attributes = getattr(instance, "__dict__", {})
    keeps_notes = any(_keeps_notes(method.__code__) for method in methods)
    kept = {
        name: own
        for name, own in attributes.items()
        if name not in assigned
        and not (isinstance(own, MUTABLE) and (keeps_notes or name[0] == "_" or not _is_data(own)))
    }
    if isinstance(instance, torch.nn.Module):
        kept.pop("training", None)
        return [kept, instance.state_dict()]
    return [kept]


def _is_of_a_library(code: FunctionType | type) -> bool:
    """Whether a function or a class is aislam's or torch's. It is known by its name, so an upgrade strands no study."""
    return str(code.__module__).partition(".")[0] in ("aislam", "torch")


def _methods_of(kind: type) -> dict[str, FunctionType]:
    """Those that the class defines itself, or inherits from another of its module."""
    bases = [base for base in reversed(kind.__mro__) if base.__module__ == kind.__module__]
    return {name: member for base in bases for name, member in vars(base).items() if isinstance(member, FunctionType)}


def _operands(code: CodeType, *operations: str) -> set[str]:
    """The names that these operations act on, in the code and in the functions that it defines."""
    names = {step.argval for step in dis.get_instructions(code) if step.opname in operations}
    inner = [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return names.union(*(_operands(own, *operations) for own in inner))
