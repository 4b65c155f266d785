import numpy as np
import pytest

from aislam import Layout, Recording, load_recording
from aislam.cli import main
from aislam.data.units import UNITS, unit_named

from .files import CLEAN, assert_clean, flat_hdf5, matlab6, npz, without

pytestmark = pytest.mark.filterwarnings("error")
PLACES = ("station_positions", "initial_position", "true_positions", "walls")
WAVELENGTH = 299_792_458 / 7e9
TAPS = np.fft.ifft(np.fft.ifftshift(CLEAN["z"], 2), axis=2, norm="ortho")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "input.npz"


def times(factor, *names):
    return {name: factor * CLEAN[name] for name in names}


@pytest.mark.parametrize(
    ("changes", "unit", "spelling"),
    [
        (times(1e3, *PLACES), "mm", "Millimetres"),
        (times(1 / 0.3048, *PLACES), "ft", "feet"),
        (times(1 / WAVELENGTH, "antenna_positions"), "wavelengths", "lambda"),
        (times(1e3, "times"), "ms", "milliseconds since 2024-05-01 10:00:00"),
        (times(1 / 86400, "times"), "days", "days since 2000-1-1"),
        (times(1e-6, "frequencies", "carrier_frequency"), "MHz", "[MHz]"),
        (times(180 / np.pi, "orientations", "true_orientations"), "deg", "degrees"),
        (times(3.6, "initial_velocity"), "km/h", "kilometres per hour"),
        (times(100, "initial_velocity"), "cm/s", "cm s-1"),
        ({"spectrum": 20 * np.log10(np.abs(CLEAN["spectrum"]).clip(1e-12))}, "dB", "dBm (normalised)"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_unit_from_a_flag_an_attribute_or_a_variable(path, changes, unit, spelling):
    npz(path, CLEAN | changes)
    assert_clean(load_recording(path, Layout(units=dict.fromkeys(changes, unit))))
    matlab6(path, CLEAN | changes | {f"{name}_unit": spelling for name in changes})
    assert_clean(load_recording(path))
    flat_hdf5(path, CLEAN | changes, **{name: {"Units": spelling} for name in changes})
    assert_clean(load_recording(path))
    assert_clean(load_recording(path, Layout(units=dict.fromkeys(changes, unit), degrees=unit == "deg")))


@pytest.mark.parametrize("factor", [0.1, "1e-1"])
def test_a_unit_may_be_a_factor(path, factor):
    npz(path, CLEAN | {"times": np.arange(6)})
    assert_clean(load_recording(path, Layout(units={"times": factor})))
    with pytest.raises(ValueError, match="or a factor, not -1"):
        Layout(units={"times": -1})


def test_every_unit_goes_by_its_own_name():
    assert all(unit_named(field, unit) == unit for field, units in UNITS.items() for unit in units)


def test_a_flag_wins_over_an_attribute_and_one_that_is_unknown_is_pointed_out(path):
    flat_hdf5(path, CLEAN, times={"units": "ticks"})
    with pytest.warns(UserWarning, match="times is in 'ticks'.*--unit times=UNIT"):
        load_recording(path)
    assert_clean(load_recording(path, Layout(units={"times": "s"})))
    with pytest.raises(ValueError, match="the unit of times must be one of s, ms.*not 'mm'"):
        Layout(units={"times": "mm"})


def test_a_place_with_no_unit_beside_one_in_millimetres_is_pointed_out(path):
    flat_hdf5(path, without("true_positions", "walls"), station_positions={"units": "mm"})
    with pytest.warns(UserWarning, match="station_positions is in mm, but initial_position has no unit"):
        load_recording(path)


def test_the_unit_of_all_positions_spares_a_height_from_a_flag(path):
    npz(path, CLEAN | times(1e3, *PLACES) | {"mobile_height": 1200})
    for values in ({}, {"mobile_height": 1.2}):
        layout = Layout(units={"positions": "mm"}, values=values)
        assert_clean(load_recording(path, layout), CLEAN | {"mobile_height": 1.2})


def test_latitude_and_longitude_become_metres_east_and_north_of_the_first_station(path):
    """At 45° on WGS 84 a degree of latitude is 111,132 m, and one of longitude 78,847 m."""
    origin = CLEAN["station_positions"][0]
    local = {name: CLEAN[name].reshape(-1, 2) - origin for name in PLACES}
    for unit, columns in ("lonlat", slice(None)), ("latlon", slice(None, None, -1)):
        degrees = {name: (points / [78_847, 111_132] + [-70, 45])[:, columns] for name, points in local.items()}
        npz(path, CLEAN | {name: points.reshape(CLEAN[name].shape) for name, points in degrees.items()})
        recording = load_recording(path, Layout(units={"positions": unit}))
        for name, points in local.items():
            np.testing.assert_allclose(getattr(recording, name).reshape(-1, 2), points, atol=2e-4)
    npz(path, CLEAN)
    with pytest.raises(ValueError, match="over 100 km from the first station"):
        load_recording(path, Layout(units={"positions": "latlon"}))
    with pytest.raises(ValueError, match="--unit positions=latlon or lonlat"):
        load_recording(flat_hdf5(path, CLEAN, station_positions={"units": "degrees"}))


def test_numpy_dates_and_durations_become_seconds(path):
    durations = np.arange(0, 600, 100).astype("m8[ms]")
    npz(path, CLEAN | {"times": durations})
    assert_clean(load_recording(path))
    dates = np.datetime64("2001-09-09T01:46:40") + durations
    npz(path, CLEAN | {"times": dates})
    for recording in (load_recording(path), Recording(**CLEAN | {"times": dates})):
        np.testing.assert_allclose(recording.times - 1e9, CLEAN["times"], atol=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"carrier_frequency": 28e3}, "--unit carrier_frequency=MHz"),
        ({"carrier_frequency": 7.0}, "--unit carrier_frequency=GHz$"),
        (times(1e-9, "frequencies"), "--unit frequencies=GHz$"),
        ({"frequencies": 7 + CLEAN["frequencies"] / 1e9}, "--unit frequencies=GHz$"),
        (times(1e-6, "frequencies") | {"carrier_frequency": 7}, "--unit frequencies=MHz --unit carrier_frequency=GHz$"),
        ({"frequencies": CLEAN["frequencies"] + 28e9, "carrier_frequency": 28e6 * 20}, "--unit carrier_frequency"),
        (times(1e-6, "frequencies"), "--unit frequencies=MHz"),
        ({"delay_offsets": 12.0}, "--unit delay_offsets=ns"),
    ],
)
def test_numbers_that_cannot_be_in_si_units_name_the_flag(path, changes, message):
    npz(path, CLEAN | changes)
    with pytest.raises(ValueError, match=message):
        load_recording(path)


def test_survey_coordinates_in_single_precision_are_pointed_out(path):
    stations = CLEAN["station_positions"] + [5e5, 5.2e6]
    npz(path, CLEAN | {"station_positions": stations.astype("f4")})
    with pytest.warns(UserWarning, match="station_positions is stored as float32, which rounds it to about 0.3 m"):
        load_recording(path)
    npz(path, CLEAN | {name: CLEAN[name].astype("f4") for name in (*PLACES, "times")})
    load_recording(path)


@pytest.mark.parametrize(
    ("changes", "layout"),
    [
        ({"z": np.fft.ifftshift(CLEAN["z"], 2)}, {"bin_order": "fft"}),
        ({"z": np.fft.ifftshift(CLEAN["z"], 2)}, {"domain": "fft"}),
        ({"z": CLEAN["z"][:, :, ::-1]}, {"bin_order": "descending"}),
        ({name: np.fft.ifftshift(CLEAN[name]) for name in ("frequencies", "spectrum")}, {"bin_order": "ascending"}),
        ({"frequencies": None, "sample_rate": 8.1e8}, {"domain": "fft", "bin_order": "ascending"}),
        ({"z": TAPS}, {"domain": "taps"}),
        ({"z": np.roll(TAPS, 6, 2)}, {"domain": "taps", "first_tap": -6}),
    ],
)
def test_bins_and_taps_in_any_order(path, changes, layout):
    tilt = np.linspace(1, 2, 81)  # which shows a spectrum that is left in the wrong order
    is_shifted = "spectrum" in changes
    npz(path, CLEAN | changes | {"spectrum": np.fft.ifftshift(tilt) if is_shifted else tilt})
    assert_clean(load_recording(path, Layout(**layout)), CLEAN | {"spectrum": tilt})


def test_the_flags_reach_the_loader(path, tmp_path, capsys):
    npz(path, CLEAN | times(1e3, "times", *PLACES) | {"z": np.roll(TAPS, 6, 2)})
    (tmp_path / "a.toml").write_text('[input]\nunits = {times = "ms", positions = "cm"}')
    flags = ["--config", tmp_path / "a.toml", "--unit", "positions=mm", "--domain", "taps", "--first-tap", "-6"]
    assert main(["inspect", *map(str, [path, "--out", tmp_path / "a.png", *flags])]) == 0
    said = capsys.readouterr()
    assert "0.5 s" in said.out and "at [4.0, 6.0]" in said.out and not said.err


def test_truth_on_its_own_clock(path):
    own = np.arange(-0.02, 0.45, 0.03)
    truth = {"true_times": own, "true_positions": np.outer(own, [1, -2]), "true_orientations": (3 + own) % (2 * np.pi)}
    truth["true_orientations"] = np.angle(np.exp(1j * truth["true_orientations"]))  # which wraps at 0.14 s
    truth["true_visible"] = np.tile(own[:, None] < 0.25, 3)
    steps = np.append(CLEAN["times"][:5], np.nan)
    matlab6(path, CLEAN | {name: rows[::-1].T for name, rows in truth.items()})
    for recording in (load_recording(path), Recording(**CLEAN | truth)):
        np.testing.assert_allclose(recording.true_positions, np.outer(steps, [1, -2]), atol=1e-12)
        np.testing.assert_allclose(np.sin(recording.true_orientations), np.sin(3 + steps), atol=1e-12)
        assert recording.true_visible[:5, 0].tolist() == [True, True, True, False, False]
        assert recording[1:].true_positions.shape == (5, 2)


def test_truth_is_not_made_up_over_a_gap_or_from_another_zero(path):
    own = np.array([0, 0.1, 0.2, 0.3, 4.0, 4.1])
    content = without("true_orientations") | {"times": np.array([0.05, 0.3, 1, 3.9, 4, 4.1]), "true_times": own}
    assert np.isnan(Recording(**content).true_positions[:, 0]).tolist() == [False, False, True, True, False, False]
    with pytest.warns(UserWarning, match="true_times run from 60 to 64.1 s.*taken row by row.*one zero"):
        assert np.array_equal(Recording(**content | {"true_times": own + 60}).true_positions, CLEAN["true_positions"])
    with pytest.warns(UserWarning, match="true_positions is left out.*--unit true_times"):
        in_ms = {"true_times": 100.0 * np.arange(42), "true_positions": np.ones((42, 2))}
        assert Recording(**content | in_ms).true_positions is None
    since = {"times": {"units": "s since 2024-05-01 10:01:00"}, "true_times": {"units": "s since 2024-5-1 10:00:0 UTC"}}
    flat_hdf5(path, CLEAN | {"true_times": CLEAN["times"] + 60}, **since)
    assert_clean(load_recording(path))


@pytest.mark.parametrize(
    "beside",
    [{"time_unit": "ms", "positions_unit": "mm"}, {"units": {"times": "ms", "positions": "mm", "frequency": "Hz"}}],
)
def test_other_places_for_a_unit(path, beside):
    content = CLEAN | times(1e3, "times", *PLACES)
    for variables in content, {"meas": content}:
        matlab6(path, variables | beside)
        assert_clean(load_recording(path))


def test_a_unit_for_each_column_and_a_truth_that_says_its_own(path):
    content = without("walls", "initial_position", "true_positions") | times(100, "station_positions")
    said = {"station_positions": {"units": ["cm", "cm"]}, "true_orientations": {"units": "rad"}}
    flat_hdf5(path, content | times(180 / np.pi, "orientations"), **said)
    assert_clean(load_recording(path, Layout(degrees=True)), without("walls", "initial_position", "true_positions"))


def test_a_true_position_with_no_fix_is_a_gap(path):
    truth = np.full((6, 2), 45.0)
    truth[3] = 0
    npz(path, without(*PLACES) | {"station_positions": np.full((3, 2), 45.0), "true_positions": truth})
    found = load_recording(path, Layout(units={"positions": "latlon"})).true_positions
    assert np.flatnonzero(np.isnan(found[:, 0])).tolist() == [3]


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("times", {"scale": 10}),
        ("times", {"scale": 2, "units": "ms since 2024-05-01"}),
        ("spectrum", {"scale": 0.01, "units": "dB"}),
        ("times", {"units": "s (x 0.1)"}),
        ("orientations", {"units": "rad (clockwise from north)"}),
    ],
)
def test_a_scale_of_no_convention_or_a_remark_is_pointed_out_until_it_is_settled(path, name, said):
    flat_hdf5(path, CLEAN | {"spectrum": np.abs(CLEAN["spectrum"])}, **{name: said}, z={"scale": 3})
    with pytest.warns(UserWarning, match=rf"{name} is in '.* \(.*\)'.*--unit {name}="):
        load_recording(path)
    recording = load_recording(path, Layout(units={name: 1}))
    np.testing.assert_allclose(np.abs(getattr(recording, name)), np.abs(CLEAN[name]))


@pytest.mark.parametrize("said", [{"units": "ms", "scale": 1}, {"units": "milliseconds (ms)"}, {"units": "ms (UTC)"}])
def test_a_scale_or_a_remark_that_changes_nothing_is_passed_over(path, said):
    flat_hdf5(path, CLEAN | times(1e3, "times"), times=said)
    assert_clean(load_recording(path))


@pytest.mark.parametrize(
    ("variables", "names"),
    [
        (CLEAN | times(1e3, "times") | {"times_unit": "ms", "t_sec": CLEAN["times"]}, {"times": "t_sec"}),
        ({"meas": CLEAN, "time": np.arange(9.0), "time_unit": "min"}, {}),
        ({"meas": CLEAN, "position": {"x": np.ones(4)}, "position_unit": "ft"}, {}),
        ({"meas": CLEAN, "z": CLEAN["z"], "times_unit": "ms"}, {"z": "meas/z"}),
    ],
)
def test_the_unit_of_another_variable_is_pointed_out_and_not_taken(path, variables, names):
    matlab6(path, variables)
    with pytest.warns(UserWarning, match=r"_unit may be meant for [\w ]+ alone.*--unit \w+=(ms|min|ft) or"):
        assert_clean(load_recording(path, Layout(names=names)))
    assert_clean(load_recording(path, Layout(names=names, units={"times": "s", "positions": "m"})))


def test_a_unit_counts_from_any_group_around_its_field_and_beside_a_note_of_its_name(path):
    run = CLEAN | times(1e3, "times")
    matlab6(path, {"day": {"run": run, "time_unit": "ms", "time": "2024-05-01 14:03"}})
    assert_clean(load_recording(path))


def test_the_flags_of_a_heading_answer_the_remark_on_its_unit(path):
    bearings = {"orientations": 90 - np.degrees(CLEAN["orientations"])}
    flat_hdf5(path, without("true_orientations") | bearings, orientations={"units": "degrees (from north)"})
    recording = load_recording(path, Layout(clockwise=True, heading_offset=90))
    np.testing.assert_allclose(np.exp(1j * recording.orientations), np.exp(1j * CLEAN["orientations"]))


def test_true_times_that_nothing_goes_by_are_not_read(path):
    visible = np.ones((6, 3), bool)
    npz(path, without("true_positions", "true_orientations") | {"true_visible": visible, "true_times": "none"})
    assert load_recording(path).true_visible.all()


def test_visibility_alone_on_its_own_clock_is_blocked_only_where_it_says_so(path):
    log = {"true_times": np.linspace(0.05, 0.35, 31), "true_visible": np.zeros((31, 3), bool)}
    npz(path, without("true_positions", "true_orientations") | log)
    assert load_recording(path).true_visible.all(1).tolist() == [True, False, False, False, True, True]


def test_points_as_a_compound_and_times_as_rows_of_dates(path):
    npz(path, CLEAN | {"true_positions": np.rec.fromarrays(CLEAN["true_positions"].T, names="X,Y")})
    assert_clean(load_recording(path))
    npz(path, CLEAN | {"times": np.ones((6, 6))})
    with pytest.raises(ValueError, match="times must be a vector of seconds"):
        load_recording(path)
