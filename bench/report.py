"""Runs the benchmarks, prints their tables, and draws docs/performance.png: `python -m bench.report`."""

import json
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

from matplotlib.figure import Figure

from .test_op import SWEEPS

HERE = Path(__file__).parent
# Multiply-adds of one particle at R = 31, A = 4 with a real Gram matrix: the factorisation and its solve, then for
# each pair of paths a table polynomial and the array term, then each path's correlation.
USEFUL = 31**3 // 6 + 31**2 + 465 * (7 + 4 + 1) + 31 * 4 * (14 + 4)


def measured():
    with tempfile.TemporaryDirectory() as folder:
        options = ["-q", "--benchmark-quiet", "--benchmark-max-time=0.5", "--benchmark-min-rounds=3"]
        subprocess.run(
            [sys.executable, "-m", "pytest", HERE, *options, f"--benchmark-json={folder}/b.json"], check=True
        )
        report = json.loads(Path(folder, "b.json").read_text())
    tables = defaultdict(lambda: defaultdict(dict))
    for entry in report["benchmarks"]:
        facts = entry["extra_info"]
        tables[facts["table"]][facts["row"]][facts["column"]] = entry["stats"]["median"]
    return report["machine_info"]["cpu"]["brand_raw"], tables


def show(title, rows, cell=lambda seconds, _: f"{1e3 * seconds:.3g} ms"):
    columns = list(dict.fromkeys(column for row in rows.values() for column in row))
    print(f"\n| {title} | {' | '.join(map(str, columns))} |\n" + "|---" * (1 + len(columns)) + "|")
    for name, row in rows.items():
        print(f"| {name} | {' | '.join(cell(row[c], c) if c in row else '' for c in columns)} |")


def show_sizes(rows):
    print("\n| Workload | aislam | Best plain form | Speed-up |\n|---|---|---|---|")
    for name, row in rows.items():
        ours = row.pop("aislam")
        best = min(row, key=row.get)
        print(f"| {name} | {1e3 * ours:.3g} ms | {best}, {1e3 * row[best]:.3g} ms | {row[best] / ours:.1f}× |")


def draw(tables, path):
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    bars, *sweeps = figure.subplots(1, 1 + len(SWEEPS), width_ratios=[1.6, 1, 1, 1, 1])
    times = dict(sorted(((name, 1e3 * row["filter"]) for name, row in tables["workloads"].items()), key=lambda x: x[1]))
    bars.barh(list(times), list(times.values()), log=True)
    bars.set_xlabel("ms for 5,000 particles, 31 paths")
    for axes, size in zip(sweeps, SWEEPS, strict=True):
        for name, row in tables[size].items():
            axes.loglog(list(row), [1e3 * seconds for seconds in row.values()], "o-", label=name)
        axes.set(xlabel=size, ylim=(0.05, 200))
        axes.set_xticks(SWEEPS[size], map(str, SWEEPS[size]))
        axes.set_xticks([], minor=True)
    sweeps[0].set_ylabel("ms")
    figure.legend(*sweeps[0].get_legend_handles_labels(), loc="outside upper right", ncols=4, frameon=False)
    figure.savefig(path, dpi=90)


def main():
    processor, tables = measured()
    print(f"\nMedians on {processor}")
    base = tables["workloads"]["published in chunks (cpu)"]
    show("Way", tables["workloads"], lambda seconds, column: f"{1e3 * seconds:,.1f} ms, {base[column] / seconds:,.1f}×")
    show_sizes(tables["sizes"])
    for name in ("slam", "deployments", "builds", *SWEEPS):
        show(name, tables[name])
    ((build, peaks),) = tables["peak"].items()
    ((count, seconds),) = peaks.items()
    share = 5000 * USEFUL / tables["builds"][build]["1 thread"] / (count / seconds)
    print(f"\nOne core peaks at {count / seconds / 1e9:.0f} G multiply-adds a second. The op uses {share:.0%}.")
    draw(tables, HERE.parent / "docs" / "performance.png")


if __name__ == "__main__":
    main()
