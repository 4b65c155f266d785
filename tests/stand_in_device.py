"""A device that is as strict as a GPU, and computes on the CPU.

Its tensors say that they are on `meta`. As on CUDA, they mix with the host's only if those are scalars or indices.
Every read is listed, and so is every call of a kernel, with what Triton would compile for it.
"""

import contextlib
import sys
from types import SimpleNamespace
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

from aislam.assembly import run as assembly
from aislam.model import devices, scenes
from aislam.ops import backends, cpu, library, triton

NAME = "meta"
aten = torch.ops.aten
READS = {aten._local_scalar_dense, aten.nonzero, aten.masked_select, aten.equal, aten._linalg_check_errors}
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, inner):
        inner = inner.resolve_conj().resolve_neg()
        own = torch.Tensor._make_wrapper_subclass(
            cls, inner.shape, inner.stride(), inner.storage_offset(), dtype=inner.dtype, device=NAME
        )
        own.inner = inner
        return own

    @classmethod
    def __torch_dispatch__(cls, function, types, arguments=(), options=None):
        return Device().__torch_dispatch__(function, types, arguments, options)


class Generator(torch.Generator):
    device = torch.device(NAME)


def inner(value):
    return tree_map(lambda own: own.inner if isinstance(own, OnDevice) else own, value)


class Device(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.reads = []
        self.calls = []

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        options = dict(options or {})
        tensors = [own for own in tree_leaves((arguments, options)) if isinstance(own, torch.Tensor)]
        is_here = any(isinstance(own, OnDevice) for own in tensors)
        assert all(isinstance(own, OnDevice) or not own.is_meta for own in tensors), "a list was copied, and waited for"
        target = options.get("device")
        if not is_here and (target is None or target.type != NAME):
            return function(*arguments, **options)
        stays = is_here if target is None else target.type == NAME
        kind = function.overloadpacket
        if kind is aten.copy_:
            stays = isinstance(arguments[0], OnDevice)
        elif is_here:
            self._check_mixing(function, arguments, tensors)
        has_mask = kind in INDEXING and any(own is not None and own.dtype == torch.bool for own in arguments[1])
        if kind in READS or has_mask or (not stays and kind in (aten._to_copy, aten.copy_)):
            self.reads.append(f"{function} in {_caller()}")
        if target is not None:
            options["device"] = torch.device("cpu")
        result = function(*inner(arguments), **inner(options))
        if function._schema.is_mutable:
            return arguments[0]
        return tree_map(lambda own: OnDevice(own) if stays and isinstance(own, torch.Tensor) else own, result)

    @staticmethod
    def _check_mixing(function, arguments, tensors):
        if function.overloadpacket in INDEXING and isinstance(arguments[0], OnDevice):
            tensors = arguments[2:3]
        if any(not isinstance(own, OnDevice) and own.dim() for own in tensors):
            raise RuntimeError(f"{function} got tensors of the host and of the device")

    def run(self, *arguments):
        """A backend's `run`."""
        assert all(isinstance(own, OnDevice) for own in tree_leaves(arguments) if isinstance(own, torch.Tensor))
        arguments = inner(arguments)
        x, *_ = arguments
        variants = triton.variants(*arguments)
        self.calls.append(SimpleNamespace(dtype=x.z.dtype, variants=variants))
        cpu.run(*arguments)


def _caller():
    frame = sys._getframe()
    while frame.f_back and ("aislam" not in frame.f_globals["__name__"] or frame.f_globals is vars(devices)):
        frame = frame.f_back
    return f"{frame.f_globals['__name__']}.{frame.f_code.co_name}"


@contextlib.contextmanager
def installed():
    """The device, with a backend of its own in Triton's place."""
    device = Device()
    load = backends.load
    patches = [
        mock.patch.dict(backends.PREFERENCE, {NAME: ("triton",)}),
        mock.patch.object(backends, "load", lambda name: device if name == "triton" else load(name)),
        mock.patch.object(backends, "unavailable", lambda name, on: None),
        mock.patch.object(backends, "_failed_trial", lambda *_: None),
        mock.patch.object(devices, "torch", SimpleNamespace(**vars(torch) | {"Generator": lambda on: Generator()})),
        # A mode and a subclass would send the op through the dispatcher, and inference mode hide reads in composites.
        *(mock.patch.object(module, "is_plain", lambda tensors: True) for module in (scenes, library)),
        mock.patch.object(assembly, "_needs_autograd", lambda *_: True),
    ]
    with contextlib.ExitStack() as stack:
        for patch in [*patches, device]:
            stack.enter_context(patch)
        yield device
