"""Runs at the edges of the size limits, and past them."""

import dataclasses

import numpy as np
import pytest
import torch

import aislam
from aislam import pieces, spectra
from aislam.assembly import limits
from aislam.learning import atlas, births, scan
from aislam.patterns import pattern_gains
from aislam.simulation import corner, simulate
from aislam.spectra import DelayGrid
from aislam.track import empty_track
from aislam.tracking import Tracker
from aislam.walls import prediction

from .support import ROOT, assert_resumes_with_the_same_bits, deployment, draw, errors, python, quick, short_corner

STATIONS = [(4, 6), (0, -4), (9, 2)]


def radio_of(bins=81, antennas=2, **further):
    return aislam.Radio(np.linspace(-4e8, 4e8, bins), 7e9, 0.02 * draw(antennas, 2), **further)


def two_bands(bins, apart):
    return aislam.Radio(1e4 * np.append(np.arange(bins), apart + np.arange(bins)), 7e9, 0.02 * np.eye(2))


@pytest.mark.parametrize(
    ("radio", "stations", "settings", "cause"),
    [
        (radio_of(), 257, {}, "J = 257"),
        (radio_of(65537), 1, {}, "F = 65537"),
        (radio_of(antennas=1025), 1, {}, "A = 1025"),
        (radio_of(antennas=65, station_antenna_positions=np.ones((64, 2))), 1, {}, "4160 pairs"),
        (radio_of(65536, 257), 1, {}, "16777216 samples"),
        (radio_of(antenna_patterns=np.ones((2, 4097))), 1, {}, "N = 4097"),
        (radio_of(65536, 1), 65, {}, "65,536 frequencies, past the limit of 64,527"),
        (two_bands(4096, 65536), 128, {}, "with the band's gaps"),
        (radio_of(), 256, {"particles": 10**7}, "set particles to 131,072"),
        (radio_of(), 256, {"features": 1000}, "set features to 128"),
        (radio_of(), 33, {"clock": "packet"}, "32 stations"),
    ],
)
def test_a_run_past_a_limit_is_refused(radio, stations, settings, cause):
    with pytest.raises(ValueError, match=cause):
        aislam.Slam(radio, draw(stations, 2), quick(**settings), initial_position=[0, 0])


def test_a_track_too_large_to_hold_is_refused():
    with pytest.raises(ValueError, match="in parts"):
        empty_track(np.arange(10.0**6), 256)


@pytest.mark.parametrize("kind", ["sounder", "wifi", "uwb"])
def test_a_run_in_pieces_has_the_same_track(kind, monkeypatch):
    recording = deployment(kind, steps=4)
    if kind == "sounder":
        recording = dataclasses.replace(recording, initial_position=None)
    settings = quick(particles=100, clock="packet" if kind == "wifi" else "synchronised")
    whole, _ = aislam.run(recording, settings)
    monkeypatch.setattr(pieces, "VALUES_AT_ONCE", 1000)
    monkeypatch.setattr(scan, "RESPONSES_AT_ONCE", 1000)
    track, _ = aislam.run(recording, settings)
    assert np.isfinite(track.smoothed).all()
    np.testing.assert_allclose(track.smoothed, whole.smoothed, atol=1e-4)


def test_an_uneven_band_needs_no_whole_table(monkeypatch):
    radio = aislam.Radio(4e8 * draw(40).tanh(), 7e9, np.zeros((1, 2)))
    monkeypatch.setattr(spectra, "MOST_PHASORS", 100)
    grid = DelayGrid(radio)
    z = torch.view_as_complex(draw(2, 40, 3, 2))
    table = torch.exp(2j * np.pi * grid.lengths[:, None] / 299792458 * radio.frequencies)
    assert not grid.even
    found, wanted = grid.filtered(z), table @ z  # up to a phase that the antennas share
    torch.testing.assert_close(found * found[..., :1].conj(), wanted * wanted[..., :1].conj(), atol=1e-4, rtol=0)


def test_the_mobile_is_found_on_an_uneven_band_of_many_bins():
    frequencies = np.linspace(-4e8, 4e8, 8192) + 4e4 * draw(8192).tanh().numpy()
    radio = aislam.Radio(frequencies, 7e9, corner().radio.antenna_positions)
    recording = simulate(dataclasses.replace(corner(), radio=radio, stations=STATIONS, track=corner().track[:2]), 0)
    track, _ = aislam.run(dataclasses.replace(recording, initial_position=None), quick(method="los-only"))
    assert errors(track, recording)[-1] < 0.3


def test_a_few_directions_get_the_gains_that_they_have_among_many():
    table, directions = torch.view_as_complex(draw(3, 16, 2)), draw(40, 2, seed=1)
    torch.testing.assert_close(pattern_gains(table, directions[:5]), pattern_gains(table, directions)[:5])


def test_a_window_of_large_snapshots_is_shorter(monkeypatch):
    recording = short_corner()[:24]
    monkeypatch.setattr(limits, "MOST_WINDOW_SAMPLES", 2 * recording.z[0].size)
    tracker = Tracker(recording, quick())
    lengths = []
    for _ in recording.times:
        tracker.advance()
        lengths.append(len(tracker.slam.smoothed()[0]))
    assert max(lengths) == 2 and errors(tracker.track, recording)[-1] < 0.5


def three_stations(stations=STATIONS):
    return simulate(dataclasses.replace(corner(), stations=stations, track=corner().track[:24]), 0)


def hold_at_most(features, monkeypatch):
    for module in (atlas, births, prediction):
        monkeypatch.setattr(module, "MOST_FEATURES", features)


def test_a_large_map_with_rows_for_its_used_features_alone_gives_the_same_run(monkeypatch, tmp_path):
    recording = three_stations()
    settings = quick(features=12, window=6)
    dense, slam = aislam.run(recording, settings)
    slam.save_map(tmp_path / "dense.npz")
    again, _ = aislam.run(three_stations(STATIONS[:0:-1]), settings, map=tmp_path / "dense.npz")

    hold_at_most(35, monkeypatch)
    track, slam = aislam.run(recording, settings)
    np.testing.assert_allclose(track.smoothed, dense.smoothed, atol=1e-6)
    slam.save_map(tmp_path / "partial.npz")
    saved = np.load(tmp_path / "partial.npz")
    rows = saved["retired.held"].repeat(4)
    assert 0 < rows.mean() < 0.5
    whole = np.load(tmp_path / "dense.npz")["retired.hessian"]
    np.testing.assert_allclose(saved["retired.hessian"], whole[rows][:, rows], rtol=1e-5, atol=1e-5)
    track, _ = aislam.run(three_stations(STATIONS[:0:-1]), settings, map=tmp_path / "partial.npz")
    np.testing.assert_allclose(track.smoothed, again.smoothed, atol=1e-6)
    assert_resumes_with_the_same_bits(recording, settings, 15)


@pytest.mark.parametrize("search", [True, False])
def test_no_more_features_than_the_limit_are_refined(search, monkeypatch):
    hold_at_most(2, monkeypatch)
    recording = three_stations()
    tracker = Tracker(recording, quick(window=6, search=search))
    counts = []
    for _ in recording.times:
        tracker.advance()
        state = tracker.slam.state_dict()
        counts.append([state["atlas.used"].sum(), state["retired.held"].sum()])
    used, held = np.max(counts, 0)
    assert used == (2 if search else 18) and held == 2
    assert errors(tracker.track, recording)[-1] < 0.3


@pytest.mark.slow
def test_one_large_map_is_learned_from_recordings(monkeypatch, tmp_path):
    recordings = [three_stations(STATIONS[:2])[:12], three_stations(STATIONS[:0:-1])[:12]]
    settings = quick(features=12, iterations=2)
    aislam.learn_map(recordings, tmp_path / "dense.npz", settings)
    hold_at_most(35, monkeypatch)
    aislam.learn_map(recordings, tmp_path / "partial.npz", settings)
    dense, partial = (np.load(tmp_path / name) for name in ("dense.npz", "partial.npz"))
    rows = partial["retired.held"].repeat(4)
    assert partial["retired.hessian"].any()
    np.testing.assert_allclose(partial["retired.hessian"], dense["retired.hessian"][rows][:, rows])


@pytest.mark.slow
@pytest.mark.parametrize(
    "edge", ["256 stations", "65,536 uneven bins", "1,024 antennas, with patterns of 4,096 azimuths"]
)
def test_a_run_at_an_edge_fits_in_4_gib(edge):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))"
    code = f"{limit}; from bench.edges import EDGES, error_at; print(error_at(**EDGES[{edge!r}]))"
    assert float(python("-c", code, cwd=ROOT)) < 2
