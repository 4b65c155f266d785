"""Tones, noise alone, dead antennas and diffuse tails, in samples whose content is known."""

import math

import numpy as np
import pytest
import torch

import aislam
from aislam.model.diffuse import DiffuseTail
from aislam.model.screening import DeadAntennas, Squelch, Tones
from aislam.radio import SPEED_OF_LIGHT, changed, frequency_response
from aislam.spectra import gamma_peak

from ..support import parts, quick, seeded, short_corner, tensor


@pytest.fixture(scope="module")
def model(corner):
    return parts(corner).model


def noise(generator, stations=1):
    return torch.randn(stations, 81, 4, dtype=torch.cdouble, generator=generator)


def path(model, length, snr):
    """[1, F, 4] from straight above, with this SNR at each antenna."""
    response = frequency_response(model.radio, tensor(length) / SPEED_OF_LIGHT)
    return snr**0.5 * response[..., None].expand(-1, -1, 4)


def test_the_gamma_peak_is_that_of_the_distribution():
    for count, probability in [(1, 1e-2), (4, 1e-4), (72, 1e-4)]:
        tail = torch.special.gammaincc(tensor(count), tensor(count * gamma_peak(count, probability)))
        assert float(tail) == pytest.approx(probability, rel=0.25)


@pytest.mark.parametrize("shuffled", [False, True])
def test_a_tone_is_blanked_and_fading_is_not(model, shuffled):
    order = torch.randperm(81, generator=seeded()) if shuffled else torch.arange(81)
    radio = changed(model.radio, frequencies=model.radio.frequencies[order], spectrum=model.radio.spectrum[order])
    z = path(model, 7, 100) + path(model, 9, 80) + noise(seeded())
    assert torch.equal(Tones().blanked(z[:, order], radio), z[:, order])
    z[0, [0, 47]] += 30
    blank = (Tones().blanked(z[:, order], radio) == 0).all(-1)[0]
    assert sorted(order[blank].tolist()) == [0, 47]


def test_a_comb_of_pilots_is_no_tone(model):
    z = noise(seeded())
    z[:, ::6] += 30
    assert torch.equal(Tones().blanked(z, model.radio), z)


def passing(model, snapshots):
    """[K, J] for snapshots in noise of unit variance."""
    excess = np.zeros((len(snapshots[0]), len(model.grid.lengths)))
    verdicts = []
    for z in snapshots:
        excess, passes = Squelch()(excess, model.profiles(z), np.ones(len(z)), model.grid)
        verdicts.append(passes)
    return np.array(verdicts)


def test_noise_seldom_passes_and_a_faint_path_does_once_it_has_lasted(model):
    generator = seeded()
    noises = [noise(generator, 40) for _ in range(25)]
    assert passing(model, noises).mean() < 0.03
    faint = passing(model, [z + path(model, 7, 1.5) for z in noises])
    assert faint[0].mean() < 0.4 and faint[15:].mean() > 0.9


def test_a_strong_path_passes_at_once_and_is_forgotten_within_a_second(model):
    generator = seeded()
    verdicts = passing(model, [noise(generator, 20) + path(model, 7, 1e4 * (k < 10)) for k in range(30)])
    assert verdicts[:10].all() and verdicts[20:].mean() < 0.1


def deaths(model, gains, noise_gains=(1, 1, 1, 1), radio=None):
    """[K, 4] the verdicts, for the antennas' gains [K, 4] on a path of 20 dB."""
    generator = seeded()
    odds = np.zeros(4)
    dead = odds > 0
    verdicts = []
    for row in gains:
        z = path(model, 7, 100) * tensor(*row) + noise(generator) * tensor(*noise_gains)
        odds, dead = DeadAntennas()(odds, dead, model.profiles(z), np.ones(1), radio or model.radio)
        verdicts.append(dead.tolist())
    return verdicts


def test_an_antenna_dies_within_three_steps_of_noise_and_lives_again(model):
    verdicts = deaths(model, [(1, 1, 1, 1)] * 2 + [(1, 0, 1, 1)] * 4 + [(1, 1, 1, 1)])
    assert not any(verdicts[2]) and verdicts[5] == [False, True, False, False] and not any(verdicts[6])


def test_an_antenna_of_zeros_is_dead_at_once_and_a_weak_one_never(model):
    assert deaths(model, [(1, 1, 0, 1)], noise_gains=(1, 1, 0, 1)) == [[False, False, True, False]]
    assert deaths(model, [(0.1, 0, 0, 0)], noise_gains=(1, 0, 0, 0)) == [[False, True, True, True]]
    assert not any(map(any, deaths(model, [(1, 0.35, 1, 1)] * 20)))


def test_an_antenna_in_the_null_of_one_path_lives_by_another(model):
    first, second = frequency_response(model.radio, tensor(7, 12) / SPEED_OF_LIGHT)[..., None]
    generator = seeded()
    odds = np.zeros(4)
    dead = odds > 0
    for _ in range(20):
        z = (20 * first * tensor(1, 0, 1, 1) + 6 * second) / first.norm() + noise(generator)
        odds, dead = DeadAntennas()(odds, dead, model.profiles(z.view(1, -1, 4)), np.ones(1), model.radio)
        assert not dead.any()


def test_an_element_that_may_face_away_is_not_taken_for_dead(model):
    radio = changed(model.radio, antenna_patterns=torch.ones(4, 8).double())
    assert not any(map(any, deaths(model, [(1, 0, 1, 1)] * 10, radio=radio)))


def learned_level(model, make):
    diffuse = DiffuseTail()
    tail = diffuse.observed(model.profiles(make()), np.ones(1))
    for _ in range(30):
        tail = diffuse.updated(tail, diffuse.observed(model.profiles(make()), np.ones(1)), np.array([True]))
    return diffuse.level(model, tail)


def test_whitening_by_the_learned_tail_brings_it_down_to_the_noise(model):
    generator = seeded()
    lengths = torch.arange(7, 22, 0.1).double()
    responses = frequency_response(model.radio, lengths / SPEED_OF_LIGHT).T * (-(lengths - 7) / 9).exp()

    def make():
        gains = torch.randn(len(lengths), 4, dtype=torch.cdouble, generator=generator)
        return 2 * responses @ gains + noise(generator)

    level = learned_level(model, make)
    snapshots = torch.cat([make() for _ in range(50)])
    whitened = model.grid.weighted(snapshots, torch.from_numpy(level**-0.5))
    before, after = (model.grid.profile(z, model.radio.spectrum).mean(0) for z in (snapshots, whitened))
    inside = (model.grid.lengths > 9) & (model.grid.lengths < 14)
    assert before[inside].min() > 5 and after[inside].min() > 0.6 and after[inside].max() < 1.6
    assert (level[0, model.grid.lengths.numpy() > 26] == 1).all()
    for snr, matters in [(100, True), (1e4, False)]:  # of the LOS
        observed = DiffuseTail().observed(model.profiles(make() + path(model, 7, snr)), np.ones(1))
        assert bool(DiffuseTail.share(level, observed) > DiffuseTail.harmless) == matters


def test_lone_paths_leave_no_tail(model):
    generator = seeded()
    level = learned_level(model, lambda: path(model, 7, 100) + path(model, 15, 30) + noise(generator))
    assert math.isclose(level.max(), 1)


def test_snapshots_whose_known_paths_are_too_faint_to_pass_are_heard():
    """At 30 dB the corner's reflections have an SNR of about 2. An unheard step has no evidence."""
    recording = short_corner(snr_db=30)
    track, _ = aislam.run(recording, quick(method="genie"))
    assert (track.log_evidence[40:60] != 0).all()
    loud = short_corner()
    loud.z[40:60] = recording.z[40:60] / 4  # the same noise, and next to no paths
    track, _ = aislam.run(loud, quick(method="genie"))
    assert (track.log_evidence[54:60] == 0).mean() >= 0.8
