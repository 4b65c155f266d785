"""What the first paths say of a track, and of the model's error."""

import math

import pytest
import torch

from aislam.model.state import Pose
from aislam.spa import testimony as record
from aislam.spa.misfit import Misfit, Residuals
from aislam.spa.referee import Claim, Referee

from ..support import deployment, parts, tensor
from .judging import LEVEL, paths_at, seen_from

HERE = tensor(0, 0, 0)  # 7.2 m from the corner's station


@pytest.fixture(scope="module")
def model(corner):
    return parts(corner).model


def heard(model, sightings, position=HERE, drift=0.0):
    """The testimony and the hearing after each of the sightings, for a track that stands still."""
    testimony = record.Testimony.blank(torch.zeros_like(model.stations[:, 0]))
    claim = Claim(paths_at(model, position), None, 0.05, drift, is_held=True, is_lost=False)
    steps = []
    for one in sightings:
        testimony, hearing = Referee().hear(model, testimony, one, claim, 0.1)
        steps.append((testimony, hearing))
    return steps


def contradicted(steps):
    return [Referee().contradicts(testimony) for testimony, _ in steps]


def test_a_los_confirms_the_track_and_gives_its_strength(model):
    testimony, hearing = heard(model, [seen_from(model, HERE, strength=3.0)] * 3)[-1]
    assert hearing.confirms.all() and hearing.fit[0] == pytest.approx(1, abs=1e-4)
    assert float(testimony.usual) == pytest.approx(3, rel=1e-3) and not testimony.most_objections


@pytest.mark.parametrize(
    ("change", "objects"),
    [
        ({"late": -1.0}, True),  # early
        ({"position": tensor(1.2, -0.8, 0)}, True),  # aside
        ({"position": tensor(1.2, -0.8, 0), "strength": 0.2}, False),  # too weak for a LOS
        ({"late": 2.0}, False),  # a leap to a later path is a blockage, however strong that is
        ({"late": -5.0, "strength": 0.05}, False),  # a long echo that has wrapped round
    ],
)
def test_which_first_paths_contradict_a_track(model, change, objects):
    other = seen_from(model, **{"position": HERE} | change)
    verdicts = contradicted(heard(model, [seen_from(model, HERE)] * 3 + [other] * 8))
    assert not any(verdicts[:5]) and verdicts[-1] == objects


def test_a_los_that_slowly_parts_from_the_track_contradicts_it(model):
    assert contradicted(heard(model, [seen_from(model, HERE, late=0.1 * k) for k in range(10)]))[-1]


@pytest.mark.parametrize(("drift", "objects"), [(0.02, False), (0.5, True)])
def test_a_late_return_objects_only_if_the_track_can_have_drifted_so_far(model, drift, objects):
    blocked = seen_from(model, HERE, late=4.0, strength=0.2)
    sightings = [seen_from(model, HERE)] * 2 + [blocked] * 3 + [seen_from(model, HERE, late=1.0)] * 5
    assert contradicted(heard(model, sightings, drift=drift))[-1] == objects


@pytest.mark.parametrize(("strength", "objects"), [(1.0, True), (0.3, False)])
def test_a_path_that_keeps_leaping_is_a_clock_if_it_has_the_strength_of_the_los(model, strength, objects):
    leaping = [seen_from(model, HERE, late, strength) for late in (9.0, 12.0, 7.0, 14.0)]
    assert contradicted(heard(model, [seen_from(model, HERE)] * 2 + leaping))[-1] == objects


def test_a_blockage_does_not_acquit_a_track_and_agreement_does(model):
    sound = seen_from(model, HERE)
    early = seen_from(model, HERE, late=-1.0)
    blocked = seen_from(model, HERE, late=4.0, strength=0.2)
    verdicts = contradicted(heard(model, [sound] + [early] * 5 + [blocked] * 40 + [sound] * 3))
    assert all(verdicts[3:-1]) and not verdicts[-1]


@pytest.mark.parametrize(("strength", "objects"), [(0.15, False), (1.0, True)])
def test_a_station_that_is_late_from_the_start_is_hidden_if_weak_and_misplaced_if_not(strength, objects):
    recording = deployment("ceiling", steps=2)
    model = parts(recording).model
    position = tensor(*recording.true_positions[0, :2], model.space.level)
    is_last = torch.arange(len(model.stations)) == len(model.stations) - 1
    sightings = seen_from(model, position, 1.5 * is_last, torch.where(is_last, strength, 1))
    assert contradicted(heard(model, [sightings] * 6, position))[-1] == objects


def widening(model, sightings, position=HERE, speed=1.0):
    residuals = Residuals.blank(model)
    for one, (_, hearing) in zip(sightings, heard(model, sightings, position), strict=True):
        residuals = Misfit().updated(model, residuals, one, hearing, 0.1, speed)
    return torch.from_numpy(Misfit().covariance(model, residuals, Pose(position, LEVEL)))


def test_an_exact_model_widens_nothing(model):
    assert widening(model, [seen_from(model, HERE)] * 30).trace() < 1e-6


def test_a_lasting_lag_widens_the_range_by_its_size_and_one_that_alternates_hardly_does(model):
    towards = torch.nn.functional.normalize(model.stations[0], dim=0)
    lasting = widening(model, [seen_from(model, HERE, late=0.1)] * 150)
    alternating = widening(model, [seen_from(model, HERE, late=0.1 * (-1) ** k) for k in range(150)])
    assert float(towards @ lasting @ towards) == pytest.approx(0.1**2, rel=0.02)
    assert float(lasting.trace()) == pytest.approx(0.1**2, rel=0.02) and alternating.trace() < 0.02**2


def test_a_bent_wavefront_widens_the_bearing_as_noise_of_its_size_would(model):
    phase = math.radians(10)  # in a pattern that no bearing gives
    bend = torch.polar(torch.ones(4).double(), phase * tensor(1, -1, -1, 1))
    covariance = widening(model, [seen_from(model, HERE, bend=bend)] * 150)
    of_bearing = math.sin(phase) ** 2 / 3 / (2 * (math.pi / 2) ** 2)  # 1 / (2 SNR · the phases' variance)
    assert float(covariance.trace()) == pytest.approx(of_bearing * (4**2 + 6**2), rel=0.05)


def test_the_widening_doubles_over_two_metres_without_a_los(model):
    sighted = [seen_from(model, HERE, late=0.1)] * 50
    blocked = [seen_from(model, HERE, late=4.0, strength=0.2)] * 20
    ratio = (widening(model, sighted + blocked).trace() / widening(model, sighted).trace()).sqrt()
    assert float(ratio) == pytest.approx(2)
