import pytest
import torch


@pytest.fixture
def measure(benchmark):
    """Times a function after one warm-up call, waiting for any GPU."""

    def run(function, **facts):
        def finished():
            function()
            if torch.cuda.is_available():
                torch.cuda.synchronize()

        finished()
        benchmark.extra_info.update(facts)
        benchmark(finished)

    return run
