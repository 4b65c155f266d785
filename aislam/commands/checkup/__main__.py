"""One step of the report, as a program: `errors BACKEND DEVICE`, `replays BACKEND DEVICE` or `pytest ARGUMENTS`."""

import sys

import torch

from .verdicts import print_errors, print_replays

PRINTERS = {"errors": print_errors, "replays": print_replays}


def main(task: str, *arguments: str) -> int:
    """Returns the exit status."""
    if task == "pytest":
        import pytest

        # aislam is imported by now, so the tests meet the installed one, and not a checkout's sources with no kernels.
        return int(pytest.main(list(arguments)))
    backend, device = arguments
    return 0 if PRINTERS[task](backend, torch.device(device)) else 1


sys.exit(main(*sys.argv[1:]))
