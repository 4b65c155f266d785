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

from .intake import usable_device

PATIENCE = datetime.timedelta(days=1)  # for the slowest rank

Item = TypeVar("Item")
_ALONE = contextvars.ContextVar("alone", default=False)
_group: "dist.ProcessGroup | None" = None  # that the ranks talk through, if not the default one


def _grouped() -> bool:
    return dist.is_available() and dist.is_initialized() and not _ALONE.get()


def ranks() -> tuple[int, int]:
    """This process's rank, and how many there are."""
    return (dist.get_rank(), dist.get_world_size()) if _grouped() else (0, 1)


def barrier() -> None:
    """Waits for every rank."""
    if _grouped():
        # Unless it is told, NCCL guesses a rank's GPU from its number.
        own_gpu = [torch.cuda.current_device()] if dist.get_backend(_group) == "nccl" else None
        dist.barrier(_group, device_ids=own_gpu)


def add_up(tensor: Tensor) -> Tensor:
    """Sums over the ranks, in place."""
    if not _grouped():
        return tensor
    carried = tensor.cuda() if tensor.is_cpu and dist.get_backend(_group) == "nccl" else tensor  # NCCL takes no other
    dist.all_reduce(carried, group=_group)
    return tensor if carried is tensor else tensor.copy_(carried)


def gathered(own: list[Item]) -> list[Item]:
    """Every rank's items, in the order of the ranks."""
    if not _grouped():
        return own
    shares: list[list[Item]] = [[] for _ in range(dist.get_world_size())]
    dist.all_gather_object(shares, own, _group)
    return [item for share in shares for item in share]


@contextlib.contextmanager
def entered_by_rank_0(context: contextlib.AbstractContextManager[object]) -> Iterator[None]:
    """Rank 0 enters the context for all. If the system refuses it that, every rank raises the same error."""
    with contextlib.ExitStack() as stack:
        refusals: list[OSError] = []
        if ranks()[0] == 0:
            try:
                stack.enter_context(context)
            except OSError as error:
                refusals.append(error)
        for refusal in gathered(refusals):
            raise refusal
        yield


def _is_waiting_to_join() -> bool:
    """Whether torchrun started this process, and nobody has made its group."""
    return "RANK" in os.environ and "WORLD_SIZE" in os.environ and not dist.is_initialized()


def launched_rank() -> int:
    """The rank that torchrun gave this process, or 0. It needs no group."""
    rank = os.environ.get("RANK", "")
    size = os.environ.get("WORLD_SIZE", "")
    return int(rank) if rank.isdecimal() and size.isdecimal() and int(size) > 1 else 0


def take_device(name: str) -> torch.device:
    """`usable_device`. Under torchrun a GPU is first made the current one, so that a rank touches no other.

    For "cuda" a machine's GPUs are dealt out to its ranks. "cuda:N" is that GPU, for every rank that names it.
    """
    kind, _, number = name.partition(":")
    if kind == "cuda" and _is_waiting_to_join() and (count := torch.cuda.device_count()):
        index = int(number) if number.isdecimal() else int(os.environ.get("LOCAL_RANK", 0)) % count
        if index >= count:
            raise ValueError(f"device {name!r} cannot be used: the last GPU is cuda:{count - 1}")
        torch.cuda.set_device(index)
    return usable_device(name)


def join_ranks(device: str) -> None:
    """Takes the device. Under torchrun, joins its group too: with NCCL for a GPU, and else with gloo.

    The process stays in it to its end, since a second group would find the first one's addresses in torchrun's store.
    """
    global _group
    taken = take_device(device)
    if not _is_waiting_to_join():
        return
    on_gpu = taken.type == "cuda"
    dist.init_process_group("nccl" if on_gpu else "gloo", timeout=PATIENCE)
    atexit.register(_leave)
    if on_gpu and ranks()[1] > 1:
        _group = _group_for_shared_gpus(taken)


def _group_for_shared_gpus(gpu: torch.device) -> "dist.ProcessGroup | None":
    """A gloo group if any two ranks have one GPU, which NCCL refuses as soon as it is used. Else None."""
    group = dist.new_group(backend="gloo", timeout=PATIENCE)
    identities = [""] * dist.get_world_size()
    dist.all_gather_object(identities, str(torch.cuda.get_device_properties(gpu).uuid), group)
    return group if len(set(identities)) < len(identities) else None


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
