"""The commands that rewrite the tables of speed, on made-up times."""

import shutil

import pytest

from bench import report
from bench.pages import page_of

from .pages import DOCS


def medians():
    """Seconds. The op takes 2 ms, and all that it is compared with 1.2 s."""
    workloads = {way: dict.fromkeys(report.WORKLOADS, 1.2) for way in report.WAYS}
    workloads["cpu (cpu)"] = dict.fromkeys(report.WORKLOADS, 0.002)
    workloads["triton (cuda)"] = {"filter": 0.0004}
    sweeps = {size: {"cpu, forward": dict.fromkeys(counts, 0.002)} for size, counts in report.SWEEPS.items()}
    return sweeps | {
        "workloads": workloads,
        "builds": {"avx2": {"1 thread": 0.002}},
        "peak": {"avx2": {4 * 5000 * report.USEFUL: 0.002}},
        "sizes": {"Small": {"aislam": 0.002, "dense": 1.2, "Woodbury": 0.003}},
        "slam": {"cpu": {"filter step": 0.00412, "learning segment": 0.0168}},
        "deployments": {"street": {"a run of 15 s": 12.4}, "tags": {"a run of 15 s": 1.5, "its walls": 0.1}},
    }


def test_the_report_rewrites_its_tables_and_nothing_else(tmp_path):
    page = tmp_path / "performance.md"
    shutil.copy(DOCS / page.name, page)
    report.write("A processor", medians(), tmp_path)

    text = page.read_text("utf-8")
    assert "| **`cpu` backend** | 2.0 ms, 600× |" in text
    assert "| Published form in chunks | 1,200 ms | 1,200 ms |" in text
    assert "| triton (cuda) | 0.40 ms, 3,000× | | | |" in text
    assert "Those that the op needs are 25%." in text
    assert "| Small | 2.0 ms | Woodbury, 3.0 ms | 1.5× |" in text
    assert "| `cpu` | 4.1 ms | 17 ms |" in text
    assert "| One run over 15 s of signal | 1.5 s | 12 s |" in text
    assert "\nA processor, " in text
    assert text.partition("### Growth")[2] == (DOCS / page.name).read_text("utf-8").partition("### Growth")[2]
    assert (tmp_path / "performance.png").exists()


@pytest.mark.parametrize("name", ["growth", "processes", "long-run", "walls"])
def test_the_manual_has_a_place_for_each_other_table(name):
    assert page_of(name, DOCS).name == ("walls.md" if name == "walls" else "performance.md")
