"""`aislam check` and its report. A GPU is a mock here, so its steps are planned and never run."""

import json
import platform
import re
import sys
from types import SimpleNamespace

import pytest
import torch

from aislam.cli import main
from aislam.commands.checkup import machine, parts, report, verdicts
from aislam.commands.checkup.parts import Part
from aislam.commands.checkup.steps import Step
from aislam.ops import backends, cpu

from ..support import ROOT, python


def script(name, code, **options):
    return Step(name, ("-S", "-c", code), **options)


@pytest.fixture
def planned(monkeypatch):
    """Gives the report these steps."""
    monkeypatch.setattr(report, "facts", lambda: {"GPU": "absent"})
    return lambda *steps: monkeypatch.setattr(report, "plan_parts", lambda scratch: [Part("Part", "Why.", list(steps))])


@pytest.fixture
def with_gpu(monkeypatch):
    gpu = SimpleNamespace(name="A100", major=8, minor=0, multi_processor_count=108, total_memory=40 << 30)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda index: gpu)
    monkeypatch.setattr(backends, "unavailable", lambda name, device: None)


def steps_of(scratch):
    return {f"{part.title}, {step.name}": step for part in parts.plan_parts(scratch) for step in part.steps}


def test_failures_crashes_and_hangs_are_recorded_and_the_rest_goes_on(planned, tmp_path):
    planned(
        script("raises", "print('so far'); 1 / 0"),
        script("crashes", "import os; os.kill(os.getpid(), 9)"),
        script("hangs", "import time; time.sleep(60)", patience=0.1),
        script("is wrong", "", objection=lambda: "far off"),
        script("is absent", "1 / 0", absent="no\nGPU"),
        script("works", "print('```', *range(1000), sep='\\n')"),
    )
    assert main(["check", "--report", str(tmp_path / "report.md")]) == 1
    text = (tmp_path / "report.md").read_text()
    results = dict(re.findall(r"^\| Part \| (.+?) \| (.+?) \|", text, re.MULTILINE)[1:])
    assert results.pop("crashes").startswith("FAILED: crashed with signal 9")
    assert results == {
        "raises": "FAILED: exit status 1",
        "hangs": "FAILED: stopped after 0.1 s",
        "is wrong": "FAILED: far off",
        "is absent": "absent: no GPU",
        "works": "ok",
    }
    assert "**1 ok, 4 failed, 1 absent.**" in text and "so far" in text and "ZeroDivisionError" in text
    assert "````text\n```\n0\n" in text and "[601 lines left out]" in text and text.endswith("999\n````\n")


def test_a_report_is_replaced_only_on_request(planned, tmp_path, capsys):
    planned(script("works", ""), script("is absent", "", absent="no GPU"))
    path = tmp_path / "report.md"
    path.write_text("mine")
    assert main(["check", "--report", str(path), "--overwrite"]) == 1 and "is no report" in capsys.readouterr().err
    assert path.read_text() == "mine"
    path.unlink()
    assert main(["check", "--report", str(path)]) == 0
    assert main(["check", "--report", str(path)]) == 1 and "use --overwrite" in capsys.readouterr().err
    assert main(["check", "--report", str(path), "--overwrite"]) == 0 and "1 ok, 0 failed" in path.read_text()
    assert main(["check", "--overwrite"]) == 1 and "goes with --report" in capsys.readouterr().err


def test_an_interrupted_report_keeps_what_it_had(planned, tmp_path):
    def interrupt():
        raise KeyboardInterrupt

    planned(script("works", "print('kept')"), script("is stopped", "", objection=interrupt))
    assert main(["check", "--report", str(tmp_path / "report.md")]) == 130
    text = (tmp_path / "report.md").read_text()
    assert "kept" in text and "| is stopped | not run |" in text and "0 absent, 1 not run" in text


def test_with_a_gpu_every_step_is_planned_and_the_head_names_it(with_gpu, tmp_path):
    assert [name for name, step in steps_of(tmp_path).items() if step.absent] == []
    assert machine.facts()["GPU 0"] == "A100, capability 8.0, 108 multiprocessors, 40 GiB"


def test_a_missing_backend_is_absent_from_its_own_steps_alone(with_gpu, monkeypatch, tmp_path):
    monkeypatch.setattr(backends, "unavailable", lambda name, device: "no nvcc" if name == "cuda" else None)
    absent = [name for name, step in steps_of(tmp_path).items() if step.absent == "no nvcc"]
    assert absent == ["Backends, `cuda` on cuda:0", "Graph capture, `cuda` on cuda:0", "GPU tests, of `cuda`"]


def test_an_installed_package_says_what_needs_the_checkout_or_pytest(with_gpu, monkeypatch, tmp_path):
    monkeypatch.setattr(machine, "PACKAGE", tmp_path / "aislam")
    monkeypatch.setitem(sys.modules, "hypothesis", None)
    monkeypatch.chdir(tmp_path)
    for name, step in steps_of(tmp_path).items():
        assert ("in a checkout" in (step.absent or "")) == name.startswith(("Benchmarks", "GPU tests"))
    monkeypatch.chdir(ROOT)
    for name, step in steps_of(tmp_path).items():
        assert step.absent == ("it needs hypothesis, of the extra `test`" if name.startswith("GPU tests") else None)


@pytest.mark.parametrize(("rmse", "is_right"), [(0.06, True), (3.0, False), (None, False)])
def test_the_demo_is_judged_by_its_error(tmp_path, rmse, is_right):
    (tmp_path / "cuda").mkdir()
    (tmp_path / "cuda" / "summary.json").write_text(json.dumps({"scores": {"rmse": rmse}}))
    assert (steps_of(tmp_path)["Demo, on cuda:0"].objection() is None) == is_right


@pytest.mark.filterwarnings("always")
def test_a_kernel_built_without_openmp_is_named(monkeypatch, tmp_path, capsys):
    if platform.system() == "Linux":
        assert not machine.is_single_threaded()
    (tmp_path / "kernel.so").write_bytes(b"starts no threads")
    monkeypatch.setattr(cpu.extension(), "__file__", str(tmp_path / "kernel.so"))
    monkeypatch.setattr(verdicts, "pairings", lambda gpu: [])
    assert main(["check"]) == 0 and "runs on one thread" in capsys.readouterr().err
    assert "runs on one thread" in machine.facts()["CPU kernel"]


@pytest.mark.slow
def test_check_reports_every_backend(capsys):
    assert main(["check"]) == 0
    lines = {line.split()[0]: line for line in capsys.readouterr().out.splitlines()[2:]}
    assert set(lines) == {"cpu", "torch", "triton", "cuda"} and "ok: float32" in lines["cpu"]


@pytest.mark.slow
@pytest.mark.skipif(torch.cuda.is_available(), reason="with a GPU the report runs these tests")
def test_the_report_of_a_machine_with_no_gpu(tmp_path):
    assert main(["check", "--report", str(tmp_path / "report.md")]) == 0
    text = (tmp_path / "report.md").read_text()
    assert f"| torch | {torch.__version__}" in text and "| GPU | absent: " in text
    assert "**4 ok, 0 failed, 10 absent.**" in text
    assert all(word in text for word in ("poses", "RMSE", "cpu-cpu-filter", "kronecker"))


@pytest.mark.slow
def test_the_gpu_steps_select_every_gpu_test_and_only_the_gpus_benchmarks(with_gpu, tmp_path):
    """They are only collected, by one process in which torch claims to have a GPU."""
    steps = [step for name, step in steps_of(tmp_path).items() if "pytest" in step.arguments and "on cpu" not in name]
    selections = [step.arguments[step.arguments.index("pytest") + 1 :] for step in steps]
    code = f"""
import pytest, torch
from aislam.ops import backends
torch.cuda.is_available = lambda: True
torch.zeros = lambda *shape, device=None, zeros=torch.zeros, **options: zeros(*shape, **options)
backends.unavailable = lambda name, device: None
for arguments in {[*selections, ("-q", "tests", "-m", "gpu")]}:
    assert pytest.main([*arguments, "--collect-only"]) == 0
    print("=====")
"""
    rounds = python("-c", code, cwd=ROOT).split("=====\n")[:-1]
    benchmarks, *shares, every = [sorted(line for line in own.splitlines() if "::" in line) for own in rounds]
    assert sorted(test for share in shares for test in share) == every
    assert all("cuda" in name for name in benchmarks)
    assert all(any(way in name for name in benchmarks) for way in ("cuda-triton", "cuda-kronecker", "test_size["))
