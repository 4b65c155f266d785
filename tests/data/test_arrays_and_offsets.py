"""Recordings with arrays at the stations, antenna patterns and delay offsets."""

import numpy as np
import pytest

from aislam import Layout, Recording, load_recording
from aislam.data.stream import Stream

from ..support import fields
from .files import assert_clean, hdf5, matlab5, matlab73, npz

STEPS = 6
BINS = 7


def content(stations=2, antennas=4, elements=5):
    """Random fields in their documented form."""
    rng = np.random.default_rng(0)

    def complex_numbers(*shape):
        return rng.normal(size=shape) + 1j * rng.normal(size=shape)

    offsets = rng.uniform(0, 1e-7, (STEPS, stations))
    offsets[2, 0] = np.nan
    return {
        "z": complex_numbers(STEPS, stations, BINS, antennas, elements),
        "frequencies": 1e7 * np.arange(-3, 4),
        "carrier_frequency": 7e9,
        "antenna_positions": rng.normal(0, 0.02, (antennas, 3)) if antennas > 1 else np.zeros((1, 3)),
        "station_positions": rng.uniform(2, 9, (stations, 3)),
        "times": 0.1 * np.arange(STEPS),
        "mobile_height": 1.0,
        "antenna_patterns": complex_numbers(antennas, 12),
        "station_antenna_positions": rng.normal(0, 0.02, (stations, elements, 3)),
        "delay_offsets": offsets,
        "true_clock_offsets": rng.normal(0, 1e-8, (STEPS, stations)),
        "true_feature_mirrors": np.tile([0.3, -1, 1], (stations, 4, 1)),
    }


def test_a_recording_is_sliced_and_saved_with_them_and_tells_its_radio(tmp_path):
    clean = content()
    Recording(**clean)[1:4].save(tmp_path / "a.npz")
    loaded = load_recording(tmp_path / "a.npz")
    stepped = ("z", "times", "delay_offsets", "true_clock_offsets")
    assert_clean(loaded, clean | {name: clean[name][1:4] for name in stepped})
    assert np.array_equal(loaded.delay_offsets, clean["delay_offsets"][1:4], equal_nan=True)
    radio = loaded.radio()
    assert radio.snapshot_shape == (BINS, 4, 5)
    assert np.array_equal(radio.antenna_patterns, clean["antenna_patterns"])
    assert np.array_equal(radio.station_antenna_positions, clean["station_antenna_positions"])


@pytest.mark.parametrize("write", [npz, hdf5, matlab5, matlab73])
@pytest.mark.parametrize("sizes", [(2, 4, 5), (4, 1, 8), (1, 4, 8), (4, 5, 1)])
def test_dropped_and_reversed_axes_come_back(tmp_path, write, sizes):
    clean = content(*sizes)
    for name, change in {"squeezed": np.squeeze, "reversed": lambda value: np.squeeze(value).T}.items():
        write(tmp_path / name, {key: change(value) for key, value in clean.items()})
        recording = load_recording(tmp_path / name)
        assert_clean(recording, clean)
        assert isinstance(recording.z, Stream) == (write in (hdf5, matlab73))
        assert np.array_equal(recording.z[-2], clean["z"][-2])


@pytest.mark.parametrize("elements", [2, 5])
def test_one_array_serves_all_stations(tmp_path, elements):
    clean = content(elements=elements)
    array = clean["station_antenna_positions"][0]
    shared = clean | {"station_antenna_positions": array}
    npz(tmp_path / "a.npz", shared)
    for recording in (Recording(**shared), load_recording(tmp_path / "a.npz")):
        assert np.array_equal(recording.station_antenna_positions, [array, array])


def test_arrays_of_one_size_follow_the_documented_order_or_a_flag(tmp_path):
    clean = content(elements=4)
    npz(tmp_path / "documented.npz", clean)
    assert_clean(load_recording(tmp_path / "documented.npz"), clean)
    npz(file := tmp_path / "reversed.npz", clean | {"z": clean["z"].T})
    with pytest.raises(ValueError, match="--z-axes ABFJK or BAFJK"):
        load_recording(file)
    assert_clean(load_recording(file, Layout(z_axes="BAFJK")), clean)


def test_three_arrays_as_columns_need_the_flag(tmp_path):
    clean = content(stations=3)
    npz(file := tmp_path / "a.npz", {name: np.transpose(value) for name, value in clean.items()})
    with pytest.raises(ValueError, match="--points columns"):
        load_recording(file, Layout(values={"true_feature_mirrors": None}))
    del clean["true_feature_mirrors"]
    assert_clean(load_recording(file, Layout(points="columns", values={"true_feature_mirrors": None})), clean)


@pytest.mark.parametrize("write", [npz, matlab5])
def test_what_is_shared_may_be_given_once(tmp_path, write):
    clean = content()
    once = {
        "delay_offsets": np.array([3e-9, -1e-9]),
        "true_clock_offsets": clean["true_clock_offsets"][:, 0],
        "antenna_patterns": clean["antenna_patterns"][0],
    }
    write(file := tmp_path / "a", clean | once)
    recording = load_recording(file)
    assert np.array_equal(recording.delay_offsets, [once["delay_offsets"]] * STEPS)
    assert np.array_equal(recording.true_clock_offsets.T, [once["true_clock_offsets"]] * 2)
    assert np.array_equal(recording.antenna_patterns, [once["antenna_patterns"]] * 4)
    offsets = load_recording(file, Layout(values={"delay_offsets": 2e-9})).delay_offsets
    assert np.array_equal(offsets, np.full((STEPS, 2), 2e-9))


def test_offsets_that_cannot_be_placed_are_refused(tmp_path):
    npz(file := tmp_path / "a.npz", content(stations=STEPS))
    with pytest.raises(ValueError, match=r"delay_offsets must have shape \[K=6, J=6\]"):
        load_recording(file, Layout(values={"delay_offsets": [1e-9] * STEPS}))
    with pytest.raises(ValueError, match="write NaN"):
        load_recording(file, Layout(values={"delay_offsets": [[None] * STEPS] * STEPS}))


def test_the_opposite_phase_covers_the_patterns(tmp_path):
    clean = content()
    npz(tmp_path / "a.npz", clean | {name: clean[name].conj() for name in ("z", "antenna_patterns")})
    assert_clean(load_recording(tmp_path / "a.npz", Layout(conjugate=True)), clean)


@pytest.mark.parametrize("count", [12, 9])
@pytest.mark.parametrize("axes", ["x", "y", "xy"])
def test_a_mirrored_arrays_elements_still_face_outwards(tmp_path, axes, count):
    def outward(antennas):
        facing = np.arctan2(antennas[:, 1], antennas[:, 0])
        return 1 + np.cos(2 * np.pi * np.arange(count) / count - facing[:, None])

    clean = content()
    npz(tmp_path / "a.npz", clean | {"antenna_patterns": outward(clean["antenna_positions"])})
    mirrored = load_recording(tmp_path / "a.npz", Layout(mirror=axes))
    np.testing.assert_allclose(mirrored.antenna_patterns, outward(mirrored.antenna_positions), atol=1e-12)
    assert np.array_equal(mirrored.station_antenna_positions, clean["station_antenna_positions"])


def test_level_arrays_in_one_plane_have_two_columns(tmp_path):
    clean = content()
    clean["station_positions"][:, 2] = clean["mobile_height"]
    npz(tmp_path / "upright.npz", clean)
    assert load_recording(tmp_path / "upright.npz").station_antenna_positions.shape == (2, 5, 3)
    clean["station_antenna_positions"][..., 2] = 0
    npz(tmp_path / "level.npz", clean)
    assert fields(load_recording(tmp_path / "level.npz"))["station_antenna_positions"].shape == (2, 5, 2)


CLEAN = content()
ABSOLUTE = CLEAN["station_antenna_positions"] + CLEAN["station_positions"][:, None]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"station_antenna_positions": None}, "axis B needs station_antenna_positions"),
        ({"z": CLEAN["z"][..., 0]}, "station_antenna_positions.*(=null|needs z of shape)"),
        ({"station_antenna_positions": np.zeros((4, 5, 3))}, r"station_antenna_positions .*\[J"),
        ({"station_antenna_positions": ABSOLUTE}, "must be offsets from each station"),
        ({"delay_offsets": 1e9 * CLEAN["delay_offsets"]}, "delay_offsets reach .* must be in seconds"),
        ({"delay_offsets": 3e8 * CLEAN["delay_offsets"]}, "delay_offsets reach .* must be in seconds"),
        ({"delay_offsets": np.zeros(STEPS)}, r"delay_offsets must have shape \[K=6, J=2\]"),
        ({"antenna_patterns": np.ones((3, 12))}, r"antenna_patterns must have shape \[A=4, N\]"),
        ({"antenna_patterns": np.zeros((4, 12))}, "antenna_patterns holds nothing but zeros"),
        ({"antenna_patterns": np.ones((4, 4097))}, "N = 4097, outside the limits"),
        ({"true_feature_mirrors": np.zeros((2, 4, 3))}, "a parity of ±1"),
    ],
)
def test_slips_are_refused_by_their_cause(tmp_path, changes, message):
    given = {name: value for name, value in (CLEAN | changes).items() if value is not None}
    npz(tmp_path / "a.npz", given)
    with pytest.raises(ValueError, match=message):
        Recording(**given)
    with pytest.raises(ValueError, match=f"a.npz: .*{message}"):
        load_recording(tmp_path / "a.npz")


def test_too_many_pairs_of_antennas_are_refused():
    with pytest.raises(ValueError, match="A·B = 4160 pairs"):
        Recording(**content(1, 64, 65))
