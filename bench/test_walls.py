"""Finding the walls of a finished run, beside the run itself."""

import pytest

import aislam
from aislam.assembly import Setup, assemble
from aislam.charting import floor_plan
from aislam.formats import decode_state
from aislam.simulation import random_deployment, simulate


@pytest.mark.parametrize("kind", ["ceiling", "tags"])
def test_walls(benchmark, kind):
    recording = simulate(random_deployment(kind, 0), 0)[: None if benchmark.enabled else 30]
    _, slam = aislam.run(recording)
    pipeline = assemble(Setup.of(recording, slam.settings), recording.angles)
    run = decode_state(slam.state_dict(), pipeline)
    benchmark.extra_info.update(table="deployments", row=kind, column="its walls")
    plan = benchmark(floor_plan, pipeline, run)
    assert plan.segments == pytest.approx(slam.walls, abs=1e-6)
