"""Thin helpers over torch.distributed that also serve a single process."""

import atexit
import contextlib
import contextvars
import datetime
import os
from collections.abc import Iterator
from typing import TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

Item = TypeVar("Item")
_ALONE = contextvars.ContextVar("alone", default=False)


def _grouped() -> bool:
    return dist.is_available() and dist.is_initialized() and not _ALONE.get()


def ranks() -> tuple[int, int]:
    """This process's rank, and how many there are."""
    return (dist.get_rank(), dist.get_world_size()) if _grouped() else (0, 1)


def barrier() -> None:
    """Waits for every rank."""
    if _grouped():
        dist.barrier()


def add_up(tensor: Tensor) -> Tensor:
    """Sums over the ranks, in place."""
    if _grouped():
        dist.all_reduce(tensor)
    return tensor


def gathered(own: list[Item]) -> list[Item]:
    """Every rank's items, in the order of the ranks."""
    if not _grouped():
        return own
    shares: list[list[Item]] = [[] for _ in range(dist.get_world_size())]
    dist.all_gather_object(shares, own)
    return [item for share in shares for item in share]


def join_ranks(device: str) -> None:
    """Under torchrun, joins its group: NCCL with a GPU a rank for the device "cuda", else gloo.

    The process stays in it to its end, since a second group would find the first one's addresses in torchrun's store.
    """
    if "RANK" not in os.environ or "WORLD_SIZE" not in os.environ or dist.is_initialized():
        return
    if device == "cuda":
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)))
    dist.init_process_group("nccl" if device == "cuda" else "gloo", timeout=datetime.timedelta(days=1))
    atexit.register(_leave)


def _leave() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()


@contextlib.contextmanager
def alone() -> Iterator[None]:
    """Hides the other ranks from work that only this one does, so that it waits for none of them."""
    token = _ALONE.set(True)
    try:
        yield
    finally:
        _ALONE.reset(token)
