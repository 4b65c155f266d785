import ast
import re

import pytest

from .support import ROOT, python

LAYERS = [
    *("scalars", "pieces"),
    *("tensor_checks", "axes", "patterns", "radio", "ops", "spectra", "heights", "settings", "model", "data"),
    *("signs", "spa", "learning", "walls", "stations"),
    *("estimate", "track", "intake", "reception", "run_state", "pipeline", "assembly", "charting", "formats"),
    *("slam", "tracking", "elbo", "distributed", "mapping"),
    *("simulation", "evaluation", "commands", "cli", "__main__", "__init__"),
]
OF_NAMED_TUPLES = ("_asdict", "_fields", "_replace")  # which are public
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_imports_point_up_the_layers():
    for path in (ROOT / "aislam").rglob("*.py"):
        parts = path.relative_to(ROOT / "aislam").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for name in [node.module] if node.module else [alias.name for alias in node.names]:
                    assert LAYERS.index(name.split(".")[0]) <= LAYERS.index(parts[0]), f"{path} imports {name}"


def test_no_module_or_benchmark_reaches_into_the_private_state_of_another():
    layer = ["radio", "model", "spa", "learning", "formats", "commands", "evaluation", "signs", "walls"]
    paths = [*(ROOT / "aislam").glob("*.py"), *(ROOT / "bench").glob("*.py"), *(ROOT / "examples").glob("*.py")]
    paths.remove(ROOT / "bench" / "gpu_kernels.py")  # which drives Triton's compiler by hand
    paths.remove(ROOT / "aislam" / "tensor_checks.py")  # which, like ops/, marks a function for torch's
    for path in [*paths, *(path for folder in layer for path in (ROOT / "aislam" / folder).glob("*.py"))]:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr) and node.attr not in OF_NAMED_TUPLES:
                assert ast.unparse(node.value) == "self", f"{path} reads {ast.unparse(node)}"


def test_import_is_light():
    loaded = python("-c", "import sys, aislam; print(*sys.modules)").split()
    assert not {"matplotlib", "h5py", "scipy", "triton", "sionna", "torch._dynamo"} & set(loaded)


def test_the_manual_lists_every_setting():
    from aislam import Settings

    listed = set(re.findall(r"`(\w+)`", (ROOT / "docs" / "cli.md").read_text()))
    assert set(vars(Settings())) <= listed


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda p: p.name)
def test_code_samples_run(page, tmp_path):
    python("-c", "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), cwd=tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "limit", "unit"),
    [
        ("fit_paths", 2, "cm"),
        ("train_network", 15, "cm"),
        ("sparse_bayes", 0.6, "degrees"),
        ("full_slam", 12, "cm"),
        ("train_map", 40, "cm"),
        ("own_parts", 12, "cm"),
    ],
)
def test_examples_reach_their_goal(name, limit, unit, tmp_path):
    last = python(ROOT / "examples" / f"{name}.py", cwd=tmp_path).splitlines()[-1]
    assert float(re.search(rf"([\d.]+) {unit}", last)[1]) < limit
