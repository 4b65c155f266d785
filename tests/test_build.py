"""setup.py, with shell scripts for compilers."""

import os
import runpy
import shutil
import subprocess
import sys

import pytest

from .support import ROOT

pytestmark = pytest.mark.slow
# It notes its arguments, fails on the word in $REFUSE, and else writes an empty output.
COMPILER = """#!/bin/sh
echo "$@" >> "$0.log"
case "$*" in
  *$REFUSE*) echo "kernel.cpp:1: error: no $REFUSE here" >&2; exit 1;;
  --list-gpu-code) echo sm_70 sm_75 sm_80 sm_86 sm_90; exit;;
esac
while [ $# -gt 1 ]; do
  if [ "$1" = -o ]; then : > "$2"; fi
  shift
done
"""


class Project:
    """setup.py beside an empty package."""

    def __init__(self, folder):
        self.folder = folder
        for name in ("setup.py", "pyproject.toml", "README.md"):
            shutil.copy(ROOT / name, folder)
        (folder / "aislam").mkdir()
        (folder / "aislam" / "__init__.py").touch()
        for name in ("compiler", "nvcc"):
            (folder / name).write_text(COMPILER)
            (folder / name).chmod(0o755)

    def build(self, system="Linux", **variables):
        """In place."""
        tools = {"CXX": str(self.folder / "compiler"), "PATH": f"{self.folder}:{os.environ['PATH']}"}
        usual = {"REFUSE": "nothing at all", "AISLAM_STRICT": "0", "AISLAM_CUDA": "1"}
        script = f"import platform, runpy; platform.system = lambda: {system!r}; runpy.run_path('setup.py')"
        command = [sys.executable, "-c", script, "build_ext", "--inplace"]
        environment = os.environ | tools | usual | variables
        return subprocess.run(command, cwd=self.folder, env=environment, capture_output=True, text=True)

    def made(self):
        """The modules that the build left, without their platform's tag."""
        return sorted(f"{path.name.partition('.')[0]}{path.suffix}" for path in self.folder.glob("aislam/_c*"))

    def excuse(self, name):
        with pytest.raises(ImportError) as raised:
            runpy.run_path(self.folder / "aislam" / f"{name}.py")
        return str(raised.value)


@pytest.fixture
def project(tmp_path):
    for module in ("pybind11", "ninja", "setuptools"):
        pytest.importorskip(module, reason="building needs the extra `dev`")
    return Project(tmp_path)


def test_a_failure_in_place_leaves_its_reason_and_nothing_stale(project):
    assert "OpenMP" not in project.build().stderr and project.made() == ["_cpu.so", "_cuda.so"]
    assert project.build(REFUSE="cuda/bindings", CXXFLAGS="-DCHANGED").returncode == 0
    assert project.made() == ["_cpu.so", "_cuda.py"]
    assert "the compiler failed (kernel.cpp:1: error: no cuda/bindings here)" in project.excuse("_cuda")
    assert project.build().returncode == 0 and project.made() == ["_cpu.so", "_cuda.so"]


def test_a_strict_build_fails_with_the_reason(project):
    done = project.build(REFUSE="bindings", AISLAM_STRICT="1")
    assert done.returncode and "aislam._cpu was not built: the compiler failed (kernel.cpp:1" in done.stderr


def test_the_cuda_source_is_compiled_once_for_all_known_targets_and_a_lack_of_openmp_is_said(project):
    assert "will run on one thread" in project.build(REFUSE="-fopenmp").stderr
    assert "-arch=compute_75 -code=sm_75,sm_80,sm_90,compute_75" in (project.folder / "nvcc.log").read_text()
    assert project.made() == ["_cpu.so", "_cuda.so"]


def test_no_compiler_and_windows_are_named(project):
    assert project.build(CXX="absent++").returncode == 0
    assert "the C++ compiler 'absent++' was not found" in project.excuse("_cpu")
    assert project.build("Windows").returncode == 0
    assert all("Windows; use WSL 2" in project.excuse(name) for name in ("_cpu", "_cuda"))
