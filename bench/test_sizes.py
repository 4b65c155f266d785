"""The op away from the paper's size, on one thread, beside each plain form that could be the fastest there."""

import pytest
import torch

from .workloads import Call, Workload

WORKLOADS = {
    "One model of 8 paths": Workload(paths=8),
    "The same, with gradients": Workload(paths=8, gradients=("variances", "paths")),
    "One snapshot of 3,276 × 64": Workload(bins=3276, antennas=64),
    "16 such snapshots, 8 paths": Workload(items=16, paths=8, bins=3276, antennas=64),
    "A network's batch of 256, 8 paths, with gradients": Workload(256, paths=8, gradients=("variances", "paths")),
    "1,000 models, 64 antennas": Workload(models=1000, antennas=64),
    "1,000 models, 4 × 16 MIMO": Workload(models=1000, station_antennas=16),
    "1,000 models, Doppler over 14 symbols": Workload(models=1000, symbols=14),
    "1,000 models, given responses of 8 antennas": Workload(models=1000, antennas=8, own_array=True),
    "One model, 1,000 snapshots": Workload(snapshots=1000),
    "Low rank: 2,000 models, M = 64": Workload(models=2000, samples=64),
    "Low rank: 1,000 models × 200 snapshots, R = 3, M = 16": Workload(1, 1000, 200, paths=3, samples=16),
    "Low rank: 1,000 models of one dictionary, M = 1,024": Workload(models=1000, samples=1024, shared_paths=True),
    "Low rank: 20 snapshots, R = 361, M = 16, with gradients": Workload(1, 1, 20, 361, 16, gradients=("variances",)),
}
DEVICES = ["cpu", *(["cuda"] if torch.cuda.is_available() else [])]
WAYS = [(name, way) for name, workload in WORKLOADS.items() for way in ["aislam", *workload.plain_forms()]]


@pytest.fixture(autouse=True)
def _one_thread():
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize(("name", "way"), WAYS)
def test_size(measure, device, name, way):
    call = Call(WORKLOADS[name], device)
    task = call.task(call.op if way == "aislam" else call.plain(way))
    measure(task, table="sizes", row=name if device == "cpu" else f"{name} ({device})", column=way)


@pytest.mark.parametrize("name", WORKLOADS)
def test_the_forms_compute_the_same_thing(name):
    call = Call(WORKLOADS[name])
    (wanted,) = call.op()
    for way in WORKLOADS[name].plain_forms():
        torch.testing.assert_close(torch.cat(list(call.plain(way)()), 1), wanted, rtol=1e-4, atol=0)
