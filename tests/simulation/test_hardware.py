"""Station arrays, antenna patterns, free clocks and aligned responses."""

import dataclasses

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from aislam import Radio
from aislam.evaluation.experiment import simulated
from aislam.model.features import to_sources
from aislam.model.geometry import trace
from aislam.model.state import Pose
from aislam.simulation import FloorPlan, Scenario, random_deployment, simulate
from aislam.simulation.deployments import clock_of
from aislam.tracking import true_features

from ..support import parts, short_corner

C = 299792458
CARRIER = 6e9
FREQUENCIES = 2e7 * np.arange(-8, 8)
ANTENNAS = np.array([[0.01, 0, 0], [0, 0.02, 0.01]])
STATIONS = np.array([[1, 2, 2.5], [2, 3, 2.0]])
STATION_ARRAYS = np.random.default_rng(0).normal(0, 0.02, (2, 3, 3))
TRACK = np.array([[4, 1.5, 1], [4.2, 1.6, 1.2]])
ANGLES = np.array([[0.3, 0.2, -0.1], [0.9, -0.3, 0.2]])


def cardioids(azimuths):
    """[2, ...] gains of two elements."""
    return np.stack([1 + np.cos(azimuths), 1 + 0.5j * np.sin(azimuths)])


def flight(walls, **changes):
    """Two steps with arrays at both ends, patterns, and no noise."""
    patterns = cardioids(np.radians(np.arange(0, 360, 0.25)))
    radio = Radio(FREQUENCIES, CARRIER, ANTENNAS, antenna_patterns=patterns, station_antenna_positions=STATION_ARRAYS)
    given = {"stations": STATIONS, "track": TRACK, "angles": ANGLES, "snr_db": 200, "bounce_loss_db": 20} | changes
    return simulate(Scenario(plan=FloorPlan(walls=walls), radio=radio, **given), 0)


def unit(vector):
    return vector / np.linalg.norm(vector)


def samples_along(points, step, station):
    """[F, A, B] of one path through these points, from the station to the mobile, with 20 dB lost in each bounce."""
    length = np.linalg.norm(np.diff(points, axis=0), axis=1).sum()
    arrival = Rotation.from_euler("ZYX", ANGLES[step]).inv().apply(unit(points[-2] - points[-1]))
    departure = unit(points[1] - points[0])
    over_f = np.exp(-2j * np.pi * (CARRIER + FREQUENCIES) * length / C) / 4
    over_a = np.exp(2j * np.pi * ANTENNAS @ arrival * CARRIER / C) * cardioids(np.arctan2(arrival[1], arrival[0]))
    over_b = np.exp(2j * np.pi * STATION_ARRAYS[station] @ departure * CARRIER / C)
    return 0.1 ** (len(points) - 2) / length * np.einsum("f,a,b->fab", over_f, over_a, over_b)


def ray(start, end, planes):
    """The points of the path that bounces off these planes (point, normal) in turn, or None if there is none."""
    if not planes:
        return [start, end]
    image = start
    for point, normal in planes:
        image = image - 2 * normal * ((image - point) @ normal)
    share = ((point - end) @ normal) / ((image - end) @ normal)
    before = ray(start, end + share * (image - end), planes[:-1]) if 0 < share < 1 else None
    return before and [*before, end]


WEDGE = [(0, 0, 90, -9), (0, 0, 12, 60)]  # two walls at 84°


def rays_in_the_wedge(start, end):
    """Every path with up to two bounces, off the walls and a floor at z = 0."""
    planes = [(np.zeros(3), unit(np.array([-y, x, 0]))) for _, _, x, y in WEDGE] + [(np.zeros(3), np.eye(3)[2])]
    chains = [[], *([plane] for plane in planes), *([a, b] for a in planes for b in planes if a is not b)]
    rays = [points for chain in chains if (points := ray(start, end, chain))]
    return [points for points in rays if all(x > -1e-9 and z > -1e-9 for x, _, z in points)]


@pytest.mark.parametrize("clock", ["synchronised", "station"])
@pytest.mark.parametrize("aligned", [False, True])
def test_every_path_leaves_towards_its_first_reflection_point(clock, aligned):
    recording = flight(WEDGE, floor_and_ceiling=(1,), clock=clock, aligned=aligned)
    shifts = np.zeros((2, 2)) if recording.true_clock_offsets is None else recording.true_clock_offsets
    shifts = shifts - recording.delay_offsets if aligned else shifts
    for step, station in np.ndindex(2, 2):
        rays = rays_in_the_wedge(STATIONS[station], TRACK[step])
        late = np.exp(-2j * np.pi * (CARRIER + FREQUENCIES) * shifts[step, station])
        wanted = sum(samples_along(points, step, station) for points in rays) * late[:, None, None]
        assert len(rays) >= 7
        np.testing.assert_allclose(recording.z[step, station], wanted, atol=1e-7)


def test_the_true_mirrors_give_the_true_departures():
    recording = flight(WEDGE, floor_and_ceiling=(1,))
    seen = recording.true_features_visible[0, 1]
    outwards = TRACK[0] - recording.true_features[1, seen, :3]
    x, y, z = (outwards / np.linalg.norm(outwards, axis=1, keepdims=True)).T
    turn, parity, flip = recording.true_feature_mirrors[1, seen].T
    level = np.exp(1j * turn) * (x + 1j * parity * y)
    found = np.column_stack([level.real, level.imag, flip * z])
    wanted = [unit(points[1] - points[0]) for points in rays_in_the_wedge(STATIONS[1], TRACK[0])[1:]]
    np.testing.assert_allclose(sorted(found.round(6).tolist()), sorted(np.round(wanted, 6).tolist()), atol=2e-6)


def test_a_scattered_path_leaves_towards_its_scatterer():
    post = [(6, 5, 6, 5.3)]  # which holds one scatterer, at the first height, and reflects nothing to the mobile
    recording = flight(post, diffuse=1.0, bounce_loss_db=0, blockage=(0, 1))
    places = np.linspace(5, 5.3, 101)
    for step, station in np.ndindex(2, 2):
        found = unit(recording.z[step, station].ravel())
        paths = ([STATIONS[station], np.array([6, y, 1]), TRACK[step]] for y in places)
        fits = [abs(np.vdot(unit(samples_along(points, step, station).ravel()), found)) for points in paths]
        assert max(fits) > 0.9999


def test_the_genie_explains_a_level_walk_under_upright_panels():

    scenario = dataclasses.replace(random_deployment("uplink", 0, 50), clock="synchronised", blockage=(0, 9))
    recording = simulate(dataclasses.replace(scenario, snr_db=200, bounces=2), 0)
    model = parts(recording).model
    plane = model.stations.new_tensor([0, 0, recording.mobile_height])
    sources, variances = to_sources(true_features(recording, 0), plane, model.stations)
    position = plane + plane.new_tensor([*recording.true_positions[0], 0])
    paths = trace(Pose(position, plane.new_zeros(3)), sources)
    responses = model.radio.response(paths.delay, paths.arrival[..., :2], departures=paths.departure).numpy()
    lengths = paths.length.numpy()
    amplitudes = np.sqrt(variances.numpy()) / lengths * np.exp(-2j * np.pi * lengths / model.radio.wavelength)
    np.testing.assert_allclose(recording.z[0], np.einsum("jr,jrfab->jfab", amplitudes, responses), atol=1e-7)


def test_station_antennas_have_unreported_phases_of_their_own():
    ratios = flight([], phase_error=0.3).z / flight([]).z
    relative = np.angle(ratios / ratios[..., :1])[:, :, 0, 0, 1:]  # [K, J, B - 1]
    np.testing.assert_allclose(relative[0], relative[1], atol=1e-5)
    assert np.abs(relative[0, 0] - relative[0, 1]).min() > 1e-3


def test_each_clock_has_its_offsets_and_changes_no_other_draw():
    def with_clock(clock):
        return short_corner(stations=[(4, 6), (0, 5)], clock=clock)

    plain, common, station, packet = map(with_clock, ("synchronised", "common", "station", "packet"))
    assert plain.true_clock_offsets is None and plain.delay_offsets is None and plain.true_feature_mirrors is None
    assert np.array_equal(plain.orientations, packet.orientations)
    assert np.array_equal(*common.true_clock_offsets.T) and not np.array_equal(*station.true_clock_offsets.T)
    for offsets in (common.true_clock_offsets, station.true_clock_offsets):
        changes = np.diff(offsets, axis=0)
        assert np.abs(offsets[0]).max() <= 100e-9 and np.abs(changes.mean(0)).max() <= 10.2e-9
        np.testing.assert_allclose(changes.std(0), 1e-9 * 0.1**0.5, rtol=0.3)
    assert 90e-9 < np.abs(packet.true_clock_offsets).max() <= 100e-9
    assert np.diff(packet.true_clock_offsets, axis=0).std() > 50e-9


def test_an_aligned_response_starts_just_before_its_first_path():
    recording = short_corner(aligned=True, silence=(0.95, 1.45))
    silent = np.isnan(recording.z).all((1, 2, 3))
    assert silent.sum() == 5 and np.array_equal(np.isnan(recording.delay_offsets[:, 0]), silent)
    assert np.nanstd(recording.true_clock_offsets) * C == pytest.approx(0.05, rel=0.3)

    sources = np.vstack([recording.station_positions, recording.true_features[0, :, :2]])
    seen = np.column_stack([recording.true_visible, recording.true_features_visible[:, 0]])
    lengths = np.linalg.norm(recording.true_positions[:, None] - sources, axis=-1)
    first = np.where(seen, lengths, np.inf).min(1) / C  # which is a reflection while the LOS is blocked
    leads = (first + recording.true_clock_offsets[:, 0] - recording.delay_offsets[:, 0])[~silent]
    assert not recording.true_visible.all() and ((leads > 8e-9) & (leads < 12e-9)).all()


def test_a_chip_does_not_hear_a_station_with_no_path_above_the_noise():
    recording = short_corner(aligned=True, plan=FloorPlan())
    assert np.array_equal(np.isnan(recording.delay_offsets), ~recording.true_visible)
    assert np.array_equal(np.isnan(recording.z).all((2, 3)), ~recording.true_visible)


@pytest.mark.parametrize(
    ("kind", "shape", "clock", "field"),
    [
        ("sounder", (1, 128, 4, 4), "synchronised", "antenna_patterns"),
        ("uwb", (4, 128, 1), "synchronised", "delay_offsets"),
        ("wifi", (3, 124, 4), "packet", "true_clock_offsets"),
        ("uplink", (2, 96, 1, 8), "common", "station_antenna_positions"),
    ],
)
def test_each_kind_of_hardware_has_a_scenario_that_states_its_clock(kind, shape, clock, field):
    recording = simulated(kind, 1, None, {"bounces": 1})
    assert recording.z.shape == (150, *shape) and getattr(recording, field) is not None
    assert recording.true_visible[:40].all() and (recording.true_visible.sum(1) <= (kind == "uwb")).sum() >= 20
    assert random_deployment(kind, 1).clock == clock_of(kind) == clock


def test_a_condition_frees_the_clock():
    assert simulated("corner", 0, 2, {"clock": "packet"}).true_clock_offsets.shape == (2, 1)


def test_an_unknown_clock_and_a_wrong_count_of_arrays_are_refused():
    with pytest.raises(ValueError, match="clock must be one of synchronised, common, station, packet"):
        flight([], clock="atomic")
    with pytest.raises(ValueError, match="has 2 arrays, but there are 1 stations"):
        flight([], stations=STATIONS[:1])
