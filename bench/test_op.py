"""The op, beside other ways to compute it. `python -m bench.report` runs this and makes the table."""

import functools

import numpy as np
import pytest
import torch

import aislam
from aislam.evaluation.verification import example
from aislam.ops import backends, cpu
from aislam.simulation.scenarios import paper_radio

from . import forms

DEVICES = ["cpu", *(["cuda"] if torch.cuda.is_available() else [])]
FORMS = {"published": forms.published, "kronecker": forms.kronecker, "low_rank_normal": forms.low_rank_normal}


def present(device):
    fused = ["cpu"] if device == "cpu" else ["triton", "cuda"]
    return [name for name in fused if not backends.unavailable(name, torch.zeros(1, device=device).device)]


def workload(name, device="cpu", particles=5000, paths=31, bins=81, stations=None):
    radio = paper_radio()
    if bins != 81:
        frequencies = np.linspace(-4e8, 4e8, bins)
        pulse = np.interp(frequencies, radio.frequencies, radio.spectrum)
        radio = aislam.Radio(frequencies, 7e9, radio.antenna_positions, (pulse + pulse[::-1]) / 2)
    if name == "calibrated":
        radio.spectrum = radio.spectrum * torch.exp(0.1j * torch.arange(bins).sin()) * torch.linspace(0.9, 1.1, bins)
        radio.antenna_gains = radio.antenna_gains * torch.tensor([1, 0.9j, 1.1, -0.8])
    if name == "learning":
        particles = stations = 30
    tensors = example(particles, paths, torch.complex64, radio, spread=5 if name == "wide" else 0.1)
    if stations:
        tensors = [x.expand(stations, *x.shape).contiguous() for x in tensors]
    return [x.to(device) for x in tensors], radio.to(device)


def task(function, tensors, radio, backward):
    if not backward:
        return lambda: function(*tensors, radio)
    leaves = [x.requires_grad_() for x in tensors[1:4]]
    return lambda: torch.autograd.grad(function(*tensors, radio).sum(), leaves)


@pytest.mark.parametrize("name", ["filter", "calibrated", "wide", "learning"])
@pytest.mark.parametrize(
    ("device", "way"), [(d, w) for d in DEVICES for w in [*present(d), "torch", "published", "kronecker"]]
)
def test_workload(measure, name, device, way):
    tensors, radio = workload(name, device)
    function = functools.partial(aislam.path_log_likelihood, backend=way)
    if way in FORMS:
        function = torch.vmap(FORMS[way], (0, 0, 0, 0, 0, None)) if name == "learning" else FORMS[way]
    measure(task(function, tensors, radio, name == "learning"), table="workloads", row=f"{way} ({device})", column=name)


@pytest.mark.parametrize("name", ["filter", "calibrated", "wide", "learning"])
@pytest.mark.parametrize(("way", "particles"), [("published", 64), ("kronecker", 128)])
def test_form_in_chunks(measure, name, way, particles):
    """So many particles at a time stay in the cache, which makes each form its fastest."""
    (z, *paths), radio = workload(name)
    if name == "learning":
        chunks = list(zip(z, *paths, strict=True))
    else:
        chunks = [(z, *chunk) for chunk in zip(*(x.split(particles) for x in paths), strict=True)]
    tasks = [task(FORMS[way], chunk, radio, name == "learning") for chunk in chunks]
    measure(lambda: [each() for each in tasks], table="workloads", row=f"{way} in chunks (cpu)", column=name)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("way", ["compiled kronecker", "low_rank_normal", "cholesky alone"])
def test_rival(measure, device, way):
    tensors, radio = workload("filter", device)
    function = torch.compile(forms.kronecker) if way.startswith("compiled") else forms.low_rank_normal
    matrices = (torch.eye(31, dtype=torch.complex64, device=device) + 0.1).repeat(5000, 1, 1)
    work = (lambda: torch.linalg.cholesky(matrices)) if way.endswith("alone") else task(function, tensors, radio, False)
    measure(work, table="workloads", row=f"{way} ({device})", column="filter")


@pytest.mark.parametrize("way", FORMS)
def test_the_forms_compute_the_same_thing(way):
    tensors = example(4, 31, torch.complex128, radio := paper_radio())
    torch.testing.assert_close(
        FORMS[way](*tensors, radio), aislam.path_log_likelihood(*tensors, radio, project_los=False)
    )


SWEEPS = {
    "particles": [500, 5000, 50_000],
    "paths": [4, 16, 31, 64],
    "bins": [21, 81, 256, 1024],
    "stations": [1, 3, 10],
}


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize(("size", "count"), [(size, count) for size, counts in SWEEPS.items() for count in counts])
@pytest.mark.parametrize(("device", "way"), [(device, way) for device in DEVICES for way in present(device)])
def test_sweep(measure, device, way, size, count, backward):
    function = functools.partial(aislam.path_log_likelihood, backend=way)
    row = f"{way}, {'forward and backward' if backward else 'forward'}"
    measure(task(function, *workload("filter", device, **{size: count}), backward), table=size, row=row, column=count)


@pytest.mark.parametrize("name", cpu.instruction_sets())
def test_build(measure, monkeypatch, request, name):
    monkeypatch.setenv("AISLAM_ISA", name)
    request.addfinalizer(functools.partial(torch.set_num_threads, torch.get_num_threads()))
    torch.set_num_threads(1)
    work = task(aislam.path_log_likelihood, *workload("filter"), False)
    measure(work, table="builds", row=name, column="1 thread")


def test_peak(measure):
    peak = cpu.extension().peak
    measure(peak, table="peak", row=cpu.instruction_set(), column=peak())
