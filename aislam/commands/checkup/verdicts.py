"""Prints how the backends do. Each function returns whether nothing failed."""

import warnings

import torch

from ...evaluation.backend_check import CPU, TOLERANCES, Report, check_backend, pairings, worst
from ...evaluation.graph_check import check_replay
from ...evaluation.probes import probes
from ...ops import cpu
from .machine import LONE_THREAD, is_single_threaded

LEGEND = "Errors: worst of value and gradients, relative to the dense covariance. Time: 5,000 particles, 31 paths."


def print_verdicts() -> bool:
    """One line for each backend, on the CPU and on the current GPU if there is one."""
    gpu = torch.device("cuda", torch.cuda.current_device()) if torch.cuda.is_available() else None
    gpu_name = "no GPU" if gpu is None else torch.cuda.get_device_name(gpu)
    build = "" if cpu.unavailable(CPU) else f", {cpu.instruction_set()}"
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads{build}, {gpu_name}")
    print(LEGEND)
    failed = False
    for name, device in pairings(gpu):
        report = check_backend(name, device)
        failed |= report.failed
        print(f"{name:<7}on {device!s:<7}{_verdict(report)}", flush=True)
    if is_single_threaded():
        warnings.warn(LONE_THREAD, stacklevel=2)
    return not failed


def _verdict(report: Report) -> str:
    if report.problem:
        return f"{'FAILED' if report.failed else 'unavailable'}: {report.problem}"
    speed = "not timed" if report.seconds is None else f"{1e3 * report.seconds:.2f} ms"
    single, double = (worst(errors.values()) for errors in report.errors)
    return f"{'FAILED' if report.failed else 'ok'}: float32 {single:.1e}, float64 {double:.1e}, {speed}"


def print_errors(backend: str, device: torch.device) -> bool:
    """One backend's verdict, and its error in each kind of call."""
    report = check_backend(backend, device)
    print(_verdict(report))
    if report.errors:
        single, double = report.errors
        print(f"\n{'':<26}{'float32':>9}{'float64':>9}")
        for name in single:
            print(f"{name:<26}{single[name]:>9.1e}{double[name]:>9.1e}")
        print(f"{'allowed':<26}" + "".join(f"{limit:>9.1e}" for limit in TOLERANCES.values()))
    return report.problem is None and not report.failed


def print_replays(backend: str, device: torch.device) -> bool:
    """How each kind of call does in a CUDA graph. A capture that fails raises, since the stream is then spoiled."""
    print(f"{'':<26}{'difference':>12}{'plain, ms':>12}{'replay, ms':>12}", flush=True)
    errors = []
    for probe in probes(torch.complex64):
        print(f"{probe.name:<26}", end="", flush=True)
        error, plain, replay = check_replay(probe, backend, device)
        errors.append(error)
        print(f"{error:>12.1e}{1e3 * plain:>12.3f}{1e3 * replay:>12.3f}", flush=True)
    return worst(errors) <= TOLERANCES[torch.complex64]
