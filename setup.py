"""Builds the two optional extensions with ninja. Neither needs torch.

AISLAM_CUDA=0 skips the CUDA one. AISLAM_STRICT=1 makes a failed build an error. CXX, CXXFLAGS and LDFLAGS are honoured.
"""

import os
import platform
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
Commands = dict[str, list[str]]


def compile_command(source: str, *flags: str) -> list[str]:
    return [*CXX, *COMMON, *flags, *shlex.split(os.environ.get("CXXFLAGS", "")), str(SOURCE / source)]


def cpu_plan() -> tuple[Commands, list[str]]:
    """The command for each object, and the flags that link them."""
    probe = [*CXX, "-fopenmp", "-xc++", "-", "-o", os.devnull]
    has_openmp = not subprocess.run(probe, input=b"int main() {}", capture_output=True, check=False).returncode
    openmp = ["-fopenmp"] if has_openmp else []
    x86 = platform.machine().lower() in ("x86_64", "amd64")
    objects = {"bindings": compile_command("cpu/bindings.cpp", *PYTHON, *(["-DAISLAM_X86"] if x86 else []))}
    for name in INSTRUCTION_SETS if x86 else ["portable"]:
        objects[name] = compile_command("cpu/kernel.cpp", f"-DISA={name}", *INSTRUCTION_SETS[name], *openmp)
    return objects, openmp


def cuda_plan() -> tuple[Commands, list[str]]:
    if os.environ.get("AISLAM_CUDA") == "0":
        raise LookupError("AISLAM_CUDA=0 was set")
    nvcc = shutil.which("nvcc") or shutil.which("nvcc", path=f"{os.environ.get('CUDA_HOME', '/usr/local/cuda')}/bin")
    if nvcc is None:
        raise LookupError("nvcc was not found")
    known = subprocess.check_output([nvcc, "--list-gpu-code"], text=True).split()
    targets = [n for n in (80, 90, 100, 120) if f"sm_{n}" in known]
    codes = [f"-gencode=arch=compute_{n},code=sm_{n}" for n in targets] + ["-gencode=arch=compute_80,code=compute_80"]
    kernel = [nvcc, "-std=c++17", "-O3", "-Xcompiler=-fPIC,-fvisibility=hidden", *codes, str(SOURCE / "cuda/launch.cu")]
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
    subprocess.run([shutil.which("ninja") or f"{BIN_DIR}/ninja", "-C", folder], check=True)
    target.unlink(missing_ok=True)  # a running process may have the old file mapped
    shutil.copy(folder / "module.so", target)


class Build(build_ext):
    """A failed extension leaves a module of the same name whose import error gives the reason."""

    def build_extension(self, ext: Extension) -> None:
        name = ext.name.rpartition(".")[2]
        target = Path(self.get_ext_fullpath(ext.name)).resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        excuse = target.with_name(f"{name}.py")
        excuse.unlink(missing_ok=True)
        try:
            run_ninja(Path(self.build_temp, name), *(cpu_plan if name == "_cpu" else cuda_plan)(), target)
        except (LookupError, OSError, subprocess.CalledProcessError) as error:
            if os.environ.get("AISLAM_STRICT") == "1" and not isinstance(error, LookupError):
                raise
            causes = {FileNotFoundError: f"the C++ compiler '{CXX[0]}' was not found", LookupError: str(error)}
            reason = causes.get(type(error), "the compiler failed; `pip install -v` shows its output")
            print(f"warning: {ext.name} was not built: {reason}", file=sys.stderr)
            target.unlink(missing_ok=True)
            excuse.write_text(f"raise ImportError({f'it was not built at installation: {reason}'!r})\n")


setup(
    ext_modules=[Extension(f"aislam.{name}", [], optional=True) for name in ("_cpu", "_cuda")],
    cmdclass={"build_ext": Build},
)
