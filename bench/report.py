"""Runs the benchmarks, and rewrites their tables and their plot in docs/performance.md: `python -m bench.report`."""

import json
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

import torch
from matplotlib.figure import Figure

from aislam.evaluation.tables import head, row

from .pages import DOCS, publish
from .test_op import SWEEPS

HERE = Path(__file__).parent
# Multiply-adds of one particle at R = 31, A = 4 with a real Gram matrix: the factorisation and its solve, then for
# each pair of paths a table polynomial and the array term, then each path's correlation.
USEFUL = 31**3 // 6 + 31**2 + 465 * (7 + 4 + 1) + 31 * 4 * (14 + 4)
BASELINE = "published in chunks (cpu)"
WAYS = {  # those on a GPU follow, under the benchmarks' own names
    "cpu (cpu)": "**`cpu` backend**",
    "torch (cpu)": "`torch` backend, which works in float64",
    BASELINE: "Published form in chunks",
    "published (cpu)": "Published form, whole",
    "kronecker in chunks (cpu)": "Kronecker form in chunks",
    "kronecker (cpu)": "Kronecker form, whole",
    "compiled kronecker (cpu)": "`torch.compile` of that",
    "low_rank_normal (cpu)": "`LowRankMultivariateNormal`, real embedding",
    "cholesky alone (cpu)": "`torch.linalg.cholesky` alone, once",
}
WORKLOADS = ("filter", "calibrated", "wide", "learning")


def measured():
    """The processor's name, and the median seconds by table, row and column."""
    with tempfile.TemporaryDirectory() as folder:
        options = ["-q", "--benchmark-quiet", "--benchmark-max-time=0.5", "--benchmark-min-rounds=3"]
        subprocess.run(
            [sys.executable, "-m", "pytest", HERE, *options, f"--benchmark-json={folder}/b.json"], check=True
        )
        report = json.loads(Path(folder, "b.json").read_text())
    medians = defaultdict(lambda: defaultdict(dict))
    for entry in report["benchmarks"]:
        facts = entry["extra_info"]
        medians[facts["table"]][facts["row"]][facts["column"]] = entry["stats"]["median"]
    return report["machine_info"]["cpu"]["brand_raw"], medians


def rounded(number):
    """With two digits at the least, and no exponent."""
    return f"{number:,.0f}" if number >= 9.95 else f"{number:#.2g}"


def milliseconds(seconds):
    return f"{rounded(1e3 * seconds)} ms"


def machine(processor):
    return [f"{processor}, {torch.get_num_threads()} threads, torch {torch.__version__}."]


def ways(medians):
    times = medians["workloads"]

    def cell(way, workload):
        if workload not in times[way]:
            return ""
        seconds = times[way][workload]
        speed_up = times[BASELINE][workload] / seconds
        return milliseconds(seconds) + ("" if way == BASELINE else f", {rounded(speed_up)}×")

    yield from head("Way", *map(str.capitalize, WORKLOADS))
    for way in dict.fromkeys([*WAYS, *times]):
        yield row([WAYS.get(way, way), *(cell(way, workload) for workload in WORKLOADS)])


def builds(medians):
    times = {build: own["1 thread"] for build, own in medians["builds"].items()}
    yield from head("Build", *(f"`{build}`" for build in times))
    yield row(["Filter, on one thread", *map(milliseconds, times.values())])

    ((build, peak),) = medians["peak"].items()
    ((count, seconds),) = peak.items()
    peak_rate = count / seconds
    share = 5000 * USEFUL / times[build] / peak_rate
    yield ""
    yield f"One core peaks at {peak_rate / 1e9:.0f} G multiply-adds a second. Those that the op needs are {share:.0%}."


def sizes(medians):
    yield from head("Workload", "aislam", "Best plain form", "Speed-up")
    for workload, times in medians["sizes"].items():
        ours = times["aislam"]
        plain, form = min((seconds, form) for form, seconds in times.items() if form != "aislam")
        yield row([workload, milliseconds(ours), f"{form}, {milliseconds(plain)}", f"{rounded(plain / ours)}×"])


def slam_parts(medians):
    yield from head("Device", "A filter step", "A round of learning")
    for device, times in medians["slam"].items():
        yield row([f"`{device}`", milliseconds(times["filter step"]), milliseconds(times["learning segment"])])


def slam_runs(medians):
    times = {kind: own["a run of 15 s"] for kind, own in medians["deployments"].items()}
    kinds = sorted(times, key=times.get)
    yield from head("Scenario", *(f"`{kind}`" for kind in kinds))
    yield row(["One run over 15 s of signal", *(f"{rounded(times[kind])} s" for kind in kinds)])


TABLES = {"ways": ways, "builds": builds, "sizes": sizes, "slam-parts": slam_parts, "slam-runs": slam_runs}


def draw(medians, path):
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    bars, *sweeps = figure.subplots(1, 1 + len(SWEEPS), width_ratios=[1.6, 1, 1, 1, 1])
    times = {way: 1e3 * own["filter"] for way, own in medians["workloads"].items()}
    fastest_first = sorted(times, key=times.get)
    bars.barh(fastest_first, sorted(times.values()), log=True)
    bars.set_xlabel("ms for 5,000 particles, 31 paths")
    for axes, size in zip(sweeps, SWEEPS, strict=True):
        for name, own in medians[size].items():
            axes.loglog(list(own), [1e3 * seconds for seconds in own.values()], "o-", label=name)
        axes.set(xlabel=size, ylim=(0.05, 200))
        axes.set_xticks(SWEEPS[size], map(str, SWEEPS[size]))
        axes.set_xticks([], minor=True)
    sweeps[0].set_ylabel("ms")
    figure.legend(*sweeps[0].get_legend_handles_labels(), loc="outside upper right", ncols=4, frameon=False)
    figure.savefig(path, dpi=90)


def write(processor, medians, docs):
    publish("machine", machine(processor), docs)
    for name, table in TABLES.items():
        publish(name, table(medians), docs)
    draw(medians, docs / "performance.png")


if __name__ == "__main__":
    write(*measured(), DOCS)
