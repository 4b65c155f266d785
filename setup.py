"""Builds the two optional extensions with ninja. Neither needs torch.

AISLAM_CUDA=0 skips the CUDA one. AISLAM_STRICT=1 makes a failed build an error. CXX, CXXFLAGS and LDFLAGS are honoured.
"""

import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pybind11
from ninja import BIN_DIR, ninja_syntax
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SOURCE = Path(__file__).resolve().parent / "csrc"
CXX = shlex.split(os.environ.get("CXX", "c++"))
COMMON = ["-std=c++17", "-O3", "-fPIC", "-fvisibility=hidden", "-fno-math-errno", "-ffp-contract=fast"]
PYTHON = ["-O1", f"-I{pybind11.get_include()}", f"-I{sysconfig.get_path('include')}"]
SHARED = ["-bundle", "-undefined", "dynamic_lookup"] if sys.platform == "darwin" else ["-shared"]
# Link order matters. Of a standard-library function that several objects define, the linker keeps the first.
INSTRUCTION_SETS = {
    "portable": [],
    "avx2": ["-mavx2", "-mfma"],
    "avx512": ["-mavx512f", "-mavx512dq", "-mavx512vl", "-mfma"],
}
GPU_TARGETS = (75, 80, 90, 100, 120)  # each also serves the later GPUs of its major version
Commands = dict[str, list[str]]


class Skipped(Exception):
    """An extension cannot be built here, or is not wanted."""


def warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)


def compile_command(source: str, *flags: str) -> list[str]:
    return [*CXX, *COMMON, *flags, *shlex.split(os.environ.get("CXXFLAGS", "")), str(SOURCE / source)]


def cpu_plan() -> tuple[Commands, list[str]]:
    """The command for each object, and the flags that link them."""
    probe = [*CXX, "-fopenmp", "-xc++", "-", "-o", os.devnull]
    has_openmp = not subprocess.run(probe, input=b"int main() {}", capture_output=True, check=False).returncode
    if not has_openmp:
        warn(f"'{CXX[0]}' has no OpenMP, so backend 'cpu' will run on one thread; set CXX to a compiler that has it")
    openmp = ["-fopenmp"] if has_openmp else []
    x86 = platform.machine().lower() in ("x86_64", "amd64")
    objects = {"bindings": compile_command("cpu/bindings.cpp", *PYTHON, *(["-DAISLAM_X86"] if x86 else []))}
    for name in INSTRUCTION_SETS if x86 else ["portable"]:
        objects[name] = compile_command("cpu/kernel.cpp", f"-DISA={name}", *INSTRUCTION_SETS[name], *openmp)
    return objects, openmp


def cuda_plan() -> tuple[Commands, list[str]]:
    if os.environ.get("AISLAM_CUDA") == "0":
        raise Skipped("AISLAM_CUDA=0 was set")
    nvcc = shutil.which("nvcc") or shutil.which("nvcc", path=f"{os.environ.get('CUDA_HOME', '/usr/local/cuda')}/bin")
    if nvcc is None:
        raise Skipped("nvcc was not found")
    known = subprocess.check_output([nvcc, "--list-gpu-code"], text=True).split()
    targets = [n for n in GPU_TARGETS if f"sm_{n}" in known]
    if not targets:
        raise Skipped(f"{nvcc} knows none of the GPUs that the kernel is for")
    # The C++ is compiled once, to the oldest target's PTX. That is assembled for each target, and kept for later GPUs.
    ptx = f"compute_{targets[0]}"
    codes = ",".join([*(f"sm_{n}" for n in targets), ptx])
    options = ["-std=c++17", "-O3", "-Xcompiler=-fPIC,-fvisibility=hidden", "--threads=0"]
    kernel = [nvcc, *options, f"-arch={ptx}", f"-code={codes}", str(SOURCE / "cuda/launch.cu")]
    # nvcc knows where its libraries are, even when it is a wrapper script.
    steps = subprocess.run([nvcc, "--dryrun", "x.o"], capture_output=True, text=True, check=True).stderr
    folders = [word for line in steps.splitlines() if "LIBRARIES=" in line for word in shlex.split(line)]
    libraries = [word for word in folders if word.startswith("-L")] + ["-lcudart_static", "-ldl", "-lrt", "-lpthread"]
    return {"bindings": compile_command("cuda/bindings.cpp", *PYTHON), "launch": kernel}, libraries


def run_ninja(folder: Path, objects: Commands, libraries: list[str], target: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    link = [*CXX, *SHARED, *(f"{name}.o" for name in objects), *libraries, *shlex.split(os.environ.get("LDFLAGS", ""))]
    with open(folder / "build.ninja", "w") as file:
        ninja = ninja_syntax.Writer(file, width=10_000)
        ninja.rule("compile", "$run -c -MD -MF $out.d -o $out", "compiling $out", depfile="$out.d", deps="gcc")
        ninja.rule("link", "$run -o $out", "linking $out")
        for name, command in objects.items():
            ninja.build(f"{name}.o", "compile", variables={"run": ninja_syntax.escape(shlex.join(command))})
        inputs = [f"{name}.o" for name in objects]
        ninja.build("module.so", "link", inputs, variables={"run": ninja_syntax.escape(shlex.join(link))})
    command = [shutil.which("ninja") or f"{BIN_DIR}/ninja", "-C", str(folder)]
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, errors="replace")
    print(done.stdout, end="")
    done.check_returncode()
    target.unlink(missing_ok=True)  # a running process may have the old file mapped
    shutil.copy(folder / "module.so", target)


def build(name: str, folder: Path, target: Path) -> None:
    if platform.system() == "Windows":
        raise Skipped("the kernels do not build on Windows; use WSL 2")
    objects, libraries = cpu_plan() if name == "_cpu" else cuda_plan()
    run_ninja(folder, objects, libraries, target)


def reason_for(error: Exception) -> str:
    """Why a build failed, in one line."""
    if isinstance(error, FileNotFoundError) and error.filename == CXX[0]:
        return f"the C++ compiler '{CXX[0]}' was not found"
    if not isinstance(error, subprocess.CalledProcessError):
        return str(error)
    complaint = re.search(r"^.*\b(error|fatal) *:.*$", error.output or "", re.MULTILINE)
    detail = f" ({complaint[0].strip()})" if complaint else ""
    return f"the compiler failed{detail}; `pip install -v` shows its output"


def excuse_for(extension: Path) -> Path:
    """The module that stands in for an extension that was not built."""
    return extension.with_name(f"{extension.name.partition('.')[0]}.py")


class Build(build_ext):
    """A failed extension leaves a module of the same name whose import error gives the reason."""

    def build_extension(self, ext: Extension) -> None:
        name = ext.name.rpartition(".")[2]
        target = Path(self.get_ext_fullpath(ext.name)).resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        excuse_for(target).unlink(missing_ok=True)
        try:
            build(name, Path(self.build_temp, name), target)
        except (Skipped, OSError, subprocess.CalledProcessError) as error:
            if os.environ.get("AISLAM_STRICT") == "1" and not isinstance(error, Skipped):
                raise RuntimeError(f"{ext.name} was not built: {reason_for(error)}") from error
            warn(f"{ext.name} was not built: {reason_for(error)}")
            target.unlink(missing_ok=True)
            message = f"it was not built at installation: {reason_for(error)}"
            excuse_for(target).write_text(f"raise ImportError({message!r})\n", encoding="utf-8")

    def copy_extensions_to_source(self) -> None:
        """An in-place or editable build takes the excuses along, and leaves nothing of an earlier build."""
        for ext in self.extensions:
            built = Path(self.build_lib, self.get_ext_filename(ext.name))
            in_place = Path(self.get_ext_fullpath(ext.name))
            for source, copy in ((built, in_place), (excuse_for(built), excuse_for(in_place))):
                copy.unlink(missing_ok=True)
                if source.exists():
                    shutil.copy(source, copy)


setup(
    ext_modules=[Extension(f"aislam.{name}", [], optional=True) for name in ("_cpu", "_cuda")],
    cmdclass={"build_ext": Build},
)
