"""A sound file gets no warning, whatever its scenario, and whatever disturbs its signal."""

import pytest

from aislam import Settings
from aislam.evaluation.experiment import SCENARIOS, simulated
from aislam.simulation.deployments import clock_of
from aislam.simulation.faults.catalogue import DISTURBANCES

from .rooms import said

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_a_sound_scenario_gets_no_warning(scenario):
    for seed, steps in ((0, 150), (1, 45)):
        recording = simulated(scenario, seed, steps, {"odometry_noise": 0.05})
        assert not said(recording, Settings(clock=clock_of(scenario)))


@pytest.mark.parametrize("fault", DISTURBANCES)
def test_a_disturbance_is_no_fault_of_the_file(fault):
    for scenario in ("ceiling",) if fault == "hidden-station" else ("corner", "ceiling"):
        messages = said(simulated(scenario, 0, 100, {"fault": fault}))
        if fault == "blocked-start":  # which a hint may tell of
            messages = [message for message in messages if "or the start blocked" not in message]
        assert not messages
