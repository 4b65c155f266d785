"""Between the host and a GPU.

The particles and the likelihood's kernels are on the run's device. All else is small and full of branches, and stays on
the host. A read stalls the GPU until its queue is empty, so what a step needs is gathered and read at once.
"""

from typing import Any, TypeVar

import torch
from torch import Tensor

from .batch import each

HOST = torch.device("cpu")
Values = TypeVar("Values")


def sent(values: Values, device: torch.device) -> Values:
    """The values, as `each` takes them, on the device. The host does not wait for the copy."""
    if device.type == "cpu":
        return values
    return each(lambda tensor: tensor.to(device, non_blocking=True), values)


def numbers_like(like: Tensor, values: Any) -> Tensor:
    """`like.new_tensor(values)`, which would wait for a GPU."""
    return sent(torch.tensor(values, dtype=like.dtype, device=HOST), like.device)


def fetched(values: Values, device: torch.device) -> Values:
    """The values of a device on the host, by one read."""
    if device.type == "cpu":
        return values
    parts: list[Tensor] = []

    def take(tensor: Tensor) -> Tensor:
        parts.append((torch.view_as_real(tensor) if tensor.is_complex() else tensor).double().flatten())
        return tensor

    each(take, values)
    pieces = iter(torch.cat(parts).to(HOST).split([len(part) for part in parts]))

    def restore(like: Tensor) -> Any:
        piece = next(pieces).clone()
        whole = torch.view_as_complex(piece.view(-1, 2)) if like.is_complex() else piece
        return whole.view(like.shape).to(like.dtype)

    return each(restore, values)


def generator_on(device: torch.device, generator: torch.Generator) -> torch.Generator:
    """The host's generator, or one on the device that it has seeded. A run's stored state then suits any device."""
    if device.type == "cpu":
        return generator
    seed = torch.randint(2**62, (), generator=generator, device=HOST)
    return torch.Generator(device).manual_seed(int(seed))
