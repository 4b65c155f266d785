import dataclasses

import numpy as np
import pytest
import torch

import aislam
from aislam.evaluation import scores
from aislam.ops import traced
from aislam.simulation import corner as full_corner
from aislam.simulation import random_room, simulate

from .support import errors, quick, short_corner


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def test_the_map_carries_the_track_round_the_corner(device):
    recording = simulate(full_corner(), 0)
    methods = ("learned", "genie", "los-only")
    learned, genie, alone = (aislam.run(recording, quick(method=m, particles=2000, device=device))[0] for m in methods)
    assert scores(learned, recording)["worst"] < 0.35 and scores(genie, recording)["rmse"] < 0.07
    assert scores(learned, recording)["rmse_smoothed"] < scores(learned, recording)["rmse"]
    assert ((learned.visibility > 0.5) == recording.true_visible).mean() > 0.97 and not learned.lost.any()
    assert errors(alone, recording).max() > 2


def test_a_closed_room_with_floor_and_ceiling():
    recording = simulate(random_room(2), 2)[:90]
    assert scores(aislam.run(recording, quick(particles=2000, features=30))[0], recording)["worst"] < 0.45


def test_a_half_wavelength_array_does_not_turn_the_track_around():
    for seed in (3, 4, 6, 16):
        recording = simulate(full_corner(), seed)[:25]
        assert errors(aislam.run(recording, aislam.Settings(seed=1))[0], recording)[10:].max() < 0.35


def test_rows_depend_on_neither_the_future_nor_the_truth(corner):
    whole, _ = aislam.run(corner[:30], quick())
    hidden = {name: None for name in vars(corner) if name.startswith("true_") or name == "walls"}
    cut, _ = aislam.run(dataclasses.replace(corner[:20], **hidden), quick())
    assert np.array_equal(cut.positions, whole.positions[:20])
    assert not np.array_equal(aislam.run(corner[:20], quick(seed=1))[0].positions, cut.positions)


def test_scale_survey_coordinates_and_unix_times(corner):
    corner, shift = corner[:30], np.array([4.5e5, 5.4e6])
    moved = {name: getattr(corner, name) + shift for name in ("station_positions", "initial_position")}
    other = dataclasses.replace(corner, z=corner.z * 2.0**-80, times=corner.times + 1.8e9, **moved)
    plain, far = (aislam.run(recording, quick())[0] for recording in (corner, other))
    assert np.abs(far.positions[:3] - shift - plain.positions[:3]).max() < 1e-3
    assert np.abs(far.positions - shift - corner.true_positions)[10:].max() < 0.3


def test_uneven_steps_and_lost_snapshots(corner):
    z = corner.z.copy()
    z[0], z[20:23], z[30, 0, 5, 1] = 0, np.nan, np.inf
    keep = np.flatnonzero(np.arange(70) % 5 < 3)
    rows = {
        name: getattr(corner, name)[keep] for name in ("times", "orientations", "true_positions", "true_orientations")
    }
    recording = dataclasses.replace(corner, z=z[keep], true_visible=None, true_features_visible=None, **rows)
    track, _ = aislam.run(recording, quick())
    assert errors(track, recording)[8:].max() < 0.45
    assert track.covariances[14].trace() > 2 * track.covariances[11].trace()


def test_very_high_snr_moves_to_double_precision(monkeypatch):
    seen = set()
    real = traced.value
    monkeypatch.setattr(traced, "value", lambda scene, tracing: seen.add(scene.z.dtype) or real(scene, tracing))
    recording = short_corner(snr_db=90)[:30]
    assert errors(aislam.run(recording, quick(method="genie", reacquire=False))[0], recording)[10:].max() < 0.02
    assert torch.complex128 in seen


def test_the_start_is_acquired_or_asked_for(corner):
    # The station starts along an axis of the array, on either side for all it knows, until the mobile turns.
    blind = dataclasses.replace(short_corner(blockage=None), initial_position=None, initial_velocity=None)
    track, _ = aislam.run(blind, quick())
    found = ~track.lost
    assert not found[0] and found[-1] and errors(track, blind)[found].max() < 0.4
    aside = dataclasses.replace(short_corner(stations=[(5, 2.5)])[:10], initial_position=None)
    assert errors(aislam.run(aside, quick())[0], aside).max() < 0.5
    with pytest.raises(ValueError, match="initial_position is needed, because a linear array"):
        aislam.run(dataclasses.replace(blind, z=blind.z[..., :2], antenna_positions=blind.antenna_positions[:2]))


def test_one_antenna_and_three_stations(corner):
    radio = aislam.Radio(corner.frequencies, 7e9, [[0.0, 0.0]], corner.spectrum)
    recording = short_corner(radio=radio, stations=[(4, 6), (-2, -4), (8, -3)])[:25]
    recording = dataclasses.replace(recording, orientations=None, initial_position=None)
    assert errors(aislam.run(recording, quick())[0], recording)[5:].max() < 0.15


@pytest.mark.parametrize("method", ["learned", "los-only"])
def test_a_lost_track_says_so_and_comes_back(method):
    walk = np.array(full_corner().track[:90])
    walk[45:] -= [3.5, 1.5]  # carried off while nothing is heard
    recording = short_corner(track=walk, blockage=None)
    recording.z[30:62] = 0
    track, _ = aislam.run(recording, quick(method=method, particles=5000))
    assert track.lost[55:62].all() and not track.lost[:30].any() and not track.lost[72:].any()
    assert errors(track, recording)[75:].max() < 0.45


def test_a_saved_state_goes_on_with_the_same_bits(corner):
    settings = quick(window=12, calibrate=True)

    def advance(slam, steps):
        return [slam.step(corner.z[k], corner.times[k], corner.orientations[k]).position for k in steps]

    first, second = (
        aislam.Slam(corner.radio(), corner.station_positions, settings, initial_position=[-1, 1]) for _ in range(2)
    )
    advance(first, range(20))
    second.load_state_dict(first.state_dict())
    with pytest.raises(ValueError, match="^time must"):
        advance(second, [3])
    with pytest.raises(ValueError, match="^z must"):
        second.step(corner.z[20].real, corner.times[20], 0.0)
    with torch.inference_mode():
        assert np.array_equal(advance(first, range(20, 30)), advance(second, range(20, 30)))


@pytest.mark.parametrize("changes", [{"calibrate": True}, {"refine": False, "learning_particles": 2, "iterations": 1}])
def test_no_tensor_is_made_on_the_default_device(corner, changes, tmp_path, monkeypatch):
    begin = torch.optim.Adam._init_group

    def begin_on_the_cpu(*arguments):
        """The Adam of torch 2.11 and before makes its own step counter on the default device."""
        with torch.device("cpu"):
            return begin(*arguments)

    monkeypatch.setattr(torch.optim.Adam, "_init_group", begin_on_the_cpu)
    recording = dataclasses.replace(corner[:16], initial_position=None)
    settings, radio = quick(window=9, **changes), corner.radio()

    def track():
        slam = aislam.Slam(radio, corner.station_positions, settings)
        for k, (z, time, heading) in enumerate(zip(recording.z, recording.times, recording.orientations, strict=True)):
            position = slam.step(z, time, heading, known_position=corner.true_positions[k] if k == 3 else None).position
        slam.save_map(tmp_path / "map.npz", overwrite=True)
        return position

    wanted = track()
    with torch.device("meta"):
        assert np.array_equal(track(), wanted)


@pytest.mark.parametrize(
    "changes", [{"particles": 0}, {"particles": 1.5}, {"search": 1}, {"map": "x"}, {"acceleration": np.nan}]
)
def test_bad_settings_are_named(changes):
    with pytest.raises(ValueError, match=f"setting {next(iter(changes))} must"):
        aislam.Settings(**changes)


def test_a_blockage_does_not_make_the_track_jump_to_a_reflection():
    recording = short_corner(bounce_loss_db=1)[:48]
    assert errors(aislam.run(recording, quick(method="los-only"))[0], recording)[10:].max() < 1
