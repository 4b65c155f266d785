import dataclasses
import functools
import json
import os
import shutil
import socket

import numpy as np
import pytest
import torch

import aislam
from aislam.cli import main
from aislam.evaluation import compare, study_figure
from aislam.evaluation.fingerprints import fingerprint, version_of
from aislam.settings import PRESETS
from aislam.simulation import corner, random_deployment, simulate

from ..support import FIXTURES, ROOT, python, short_corner

SHORT = {"steps": 12, "bound": False}
FEW = {"particles": 200, "features": 4}
TRUTH = corner().track


@pytest.fixture
def undrawn(monkeypatch):
    """A figure takes longer than all of a test's trials."""
    monkeypatch.setattr(study_figure, "draw_comparison", lambda _, __, path: path.touch())


def off_by(metres, calls=None):
    """A method on the corner's walk that is so far off along x, and notes its calls."""

    def method(recording, settings):
        if calls is not None:
            calls.append((recording, settings))
        return TRUTH[: len(recording.times)] + np.array([metres, 0])

    return method


def test_settings_and_a_callable_that_runs_them_score_alike(tmp_path):
    methods = {"built in": aislam.Settings(), "run": aislam.run, "track": lambda *own: aislam.run(*own)[0]}
    study = compare(methods, "corner", tmp_path, runs=1, steps=12, settings=FEW)
    built_in, run, track = study.rows
    assert built_in["rmse"] < 0.2 and built_in["gospa"] < 3 and built_in | {"method": "run"} == run
    assert (track["rmse"], track["judged"], track["gospa"]) == (run["rmse"], 1, None)
    assert (tmp_path / "table.md").read_text() == f"{study}\n" and f"| {run['gospa']:.2f} m |" in str(study)
    assert json.loads((tmp_path / "summary.json").read_text()).items() >= study.summary.items()
    assert study.summary["bound"]["rmse"] > 0 and (tmp_path / "study.png").stat().st_size > 10_000
    assert np.load(tmp_path / "runs" / "run-0.npz")["images"].shape == (3, 4)


def test_a_callable_gets_no_truth_and_cannot_harm_another():
    def vandal(recording, _):
        recording.z[:] = 0
        return torch.randn(12, 3, requires_grad=True) + np.random.rand()

    calls = []
    state = torch.get_rng_state()
    vandalised, mine = compare({"vandal": vandal, "mine": off_by(0.4, calls)}, runs=2, seed=5, **SHORT).rows
    assert [settings.seed for _, settings in calls] == [5, 6]
    recording, _ = calls[0]
    assert np.array_equal(recording.z, simulate(corner(), 5).z[:12])
    assert not [name for name, own in vars(recording).items() if name.startswith(("true", "walls")) and own is not None]
    assert mine["rmse"] == pytest.approx(0.4) and (mine["under_35_cm"], mine["under_50_cm"]) == (0, 2)
    assert (mine["coverage"], mine["lost"], mine["judged"], mine["rmse_smoothed"]) == (None, None, 0, None)
    assert compare({"vandal": vandal}, runs=2, seed=5, **SHORT).rows == [vandalised]
    assert torch.equal(state, torch.get_rng_state())


def test_positions_may_come_with_a_map():
    features = aislam.Features(torch.tensor([[[4, 12.25], [-10, 6]]]), torch.ones(1, 2))
    (row,) = compare({"mine": lambda *_: (TRUTH[:12], features)}, runs=1, **SHORT).rows
    assert (row["gospa"], row["gospa_missed"], row["mapped"]) == (pytest.approx(1.25), 1, 1)


@pytest.mark.parametrize("returned", [None, np.zeros((2, 12)), np.zeros((11, 2)), "track", [[1, 2], [3]], {}])
def test_a_wrong_return_is_named(returned):
    with pytest.raises(ValueError, match=r"'mine' must return .* shape \[12, 2\] or \[12, 3\], not"):
        compare({"mine": lambda *_: returned}, runs=1, **SHORT)


def test_a_sweep_is_a_grid_of_settings_and_scenario_values(tmp_path):
    calls = []
    sweep = {"heading_noise": {"fine": 0.01, "rough": 0.1}, "particles": np.array([50, 100]), "fault": [None, "tone"]}
    study = compare({"a/b|$_$": off_by(0.1, calls)}, "corner", tmp_path, runs=1, sweep=sweep, **SHORT)
    assert [row["heading_noise"] for row in study.rows] == ["fine"] * 4 + ["rough"] * 4
    assert [(own.heading_noise, own.particles) for _, own in calls[::2]] == [
        (noise, particles) for noise in (0.01, 0.1) for particles in (50, 100)
    ]
    assert not np.array_equal(calls[0][0].orientations, calls[4][0].orientations)
    assert [list(point["by_fault"]["a/b|$_$"]) for point in study.summary["points"][:2]] == [[], ["tone"]]
    assert r"| a/b\|$_$ | rough | 100 | tone | 10.0 cm |" in str(study) and (tmp_path / "study.png").exists()


def test_a_name_that_both_have_can_be_swept_for_either():
    calls = []
    compare({"m": off_by(0, calls)}, runs=1, sweep={"settings.heading_noise": [0.01, 0.1]}, **SHORT)
    assert np.array_equal(calls[0][0].orientations, calls[1][0].orientations)
    compare({"m": off_by(0, calls)}, runs=1, sweep={"scenario.clock": ["packet"]}, **SHORT)
    compare({"m": off_by(0, calls)}, runs=1, sweep={"clock": ["packet"]}, **SHORT)
    assert [settings.clock for _, settings in calls[2:]] == ["packet", "packet"]
    assert [np.array_equal(recording.z, calls[0][0].z) for recording, _ in calls[2:]] == [False, True]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sweep": {"snr": [1]}}, "did you mean 'snr_db'"),
        ({"sweep": {"particles": [100, 2]}}, "particles must be finite and between"),
        ({"sweep": {"snr_db": [30, "high"]}}, "snr_db must be made of numbers"),
        ({"sweep": {"snr_db": [30, 30.0]}}, "named twice"),
        ({"sweep": {"snr_db": 30}}, "must be a list"),
        ({"sweep": {"snr_db": []}}, "at least one value of snr_db"),
        ({"sweep": {"seed": [1]}}, "cannot sweep the seed"),
        ({"sweep": {"fault": ["tones"]}}, "fault must be one of"),
        ({"sweep": {"snr_db": [1], "scenario.snr_db": [2]}}, "one thing twice"),
        ({"settings": {"particle": 9}}, "did you mean 'particles'"),
        ({"conditions": {"fadeing": True}}, "did you mean 'fading'"),
        ({"source": "conrer"}, "did you mean 'corner'"),
        ({"source": [], "runs": 1}, "at least one recording"),
        ({"methods": ["lerned"]}, "did you mean 'learned'"),
        ({"methods": {"a": {}, "A": {}}}, "differ in more than their case"),
        ({"methods": {"a\nb": {}}}, "one line of text"),
        ({"overwrite": ["mime"]}, "did you mean 'mine'"),
        ({"runs": 0}, "runs must be at least 1"),
    ],
)
def test_bad_input_is_refused_before_any_work(tmp_path, arguments, message):
    with pytest.raises(ValueError, match=message):
        compare(**{"methods": {"mine": off_by(0)}, "folder": tmp_path} | arguments)
    assert not list(tmp_path.iterdir())


def test_a_study_grows_and_an_exception_loses_nothing(tmp_path, undrawn):
    seeds = []

    def flaky(recording, settings):
        seeds.append(settings.seed)
        if len(seeds) == 3:
            raise ValueError("a slip")
        return TRUTH[:12]

    study = functools.partial(compare, source="corner", folder=tmp_path, **SHORT)
    with pytest.raises(ValueError, match="a slip") as caught:
        study({"flaky": flaky}, runs=3, sweep={"snr_db": [30]})
    assert "'flaky', with the seed 2" in caught.value.__notes__[0]
    grown = study({"flaky": flaky, "flaky-1": off_by(1)}, runs=3, sweep={"snr_db": [30.0, 40]})
    assert seeds == [0, 1, 2, 0, 1, 2, 2] and [row["runs"] for row in grown.rows] == [3] * 4
    assert [own["seed"] for own in grown.trials] == [0] * 4 + [1] * 4 + [2] * 4


def test_a_changed_input_is_never_mixed_with_stored_trials(tmp_path, undrawn):
    first = {"methods": {"mine": off_by(1), "own": {"method": "los-only", "acceleration": 1}}, "source": corner()}
    study = functools.partial(compare, folder=tmp_path, runs=1, settings=FEW, **SHORT)
    rows = study(**first).rows
    for change, message in [
        ({"methods": {"mine": off_by(2)}}, "another version of the callable"),
        ({"methods": {"mine": "learned"}}, "callable was"),
        ({"methods": {"own": "los-only"}}, "acceleration was 1, and is 1.5"),
        ({"methods": {"own": first["methods"]["own"] | {"preset": "paper"}}}, "preset was default"),
        ({"source": dataclasses.replace(corner(), stations=[(4, 5)])}, "scenario was"),
        ({"conditions": {"snr_db": 30}}, "conditions was"),
        ({"settings": {"particles": 300}}, "particles was 200, and is 300"),
    ]:
        with pytest.raises(ValueError, match=message):
            study(**first | change)
    assert study(**first | {"source": lambda _: corner()}).rows == rows

    vouched = off_by(2)
    vouched.version = fingerprint(off_by(1))
    assert study({"mine": vouched}, corner()).rows == rows[:1]
    kept = (tmp_path / "runs" / "own-0.npz").stat().st_mtime_ns
    renewed = study(first["methods"] | {"mine": off_by(2)}, corner(), overwrite=["mine"]).rows
    assert renewed[0]["rmse"] == pytest.approx(2) and (tmp_path / "runs" / "own-0.npz").stat().st_mtime_ns == kept


def test_stored_settings_serve_new_runs_methods_and_points(tmp_path, monkeypatch, undrawn):
    calls = []
    study = functools.partial(compare, source="corner", folder=tmp_path, **SHORT)
    study({"old": off_by(0, calls)}, runs=1, settings={"particles": 200}, sweep={"features": [5]})
    monkeypatch.setitem(PRESETS, "default", {"window": 40})
    with pytest.warns(UserWarning) as said:
        study({"old": off_by(0, calls), "new": off_by(0, calls)}, runs=1)
    assert [(own.particles, own.features, own.window) for _, own in calls[1:]] == [(200, 30, 80), (200, 30, 40)]
    assert str(said[0].message) == "old keeps the study's stored particles = 200, window = 80"


def test_a_fingerprint_sees_what_a_callable_computes_with_and_not_its_notes():
    class Scaled:
        def __init__(self, gain):
            self.gain = gain
            self.calls = 0

        def __call__(self):
            self.calls += 1
            return self.gain

    def network(seed):
        module = torch.nn.Linear(2, 2)
        torch.nn.init.constant_(module.weight, seed)
        torch.nn.init.zeros_(module.bias)
        return lambda x: module(x)

    for make in (Scaled, network, off_by, lambda n: functools.partial(off_by, {"metres": n}), np.ones):
        assert fingerprint(make(1)) == fingerprint(make(1)) != fingerprint(make(2))
    assert fingerprint(lambda x: x + 1) != fingerprint(lambda x: x - 1)
    used = Scaled(1)
    used()
    assert fingerprint(used) == fingerprint(Scaled(1))


def test_the_filter_is_told_of_a_scenario_of_ones_own():
    calls = []
    compare({"m": off_by(0, calls)}, functools.partial(random_deployment, "wifi"), runs=1, **SHORT)
    compare({"m": off_by(0, calls)}, dataclasses.replace(corner(), heading_noise=0.2), runs=1, **SHORT)
    assert (calls[0][1].clock, calls[1][1].heading_noise) == ("packet", 0.2)


@pytest.mark.filterwarnings("ignore:m keeps")
def test_a_study_takes_a_chosen_or_stored_clock_before_the_scenarios(tmp_path, undrawn):
    calls = []
    study = functools.partial(compare, {"m": off_by(0, calls)}, "wifi", conditions={"bounces": 1}, **SHORT)
    study(runs=1)
    study(tmp_path, runs=1, settings={"clock": "station"})
    study(tmp_path, runs=2)
    assert [settings.clock for _, settings in calls] == ["packet", "station", "station"]


def test_recordings_may_differ_in_length_stations_and_truth(tmp_path):
    short = short_corner(stations=[(4, 6), (0, 5)])[:14]
    gappy = np.where(np.arange(20)[:, None] < 16, TRUTH[:20], np.nan)
    bare = dataclasses.replace(short_corner()[:20], true_positions=gappy, true_visible=None, true_features=None)
    bare.save(tmp_path / "bare.npz")
    methods = {"mine": lambda recording, _: TRUTH[: len(recording.times)] + np.array([len(recording.times) / 100, 0])}
    study = compare(methods, [short, tmp_path / "bare.npz"], tmp_path)
    (row,) = study.rows
    assert row["rmse"] == pytest.approx(np.sqrt((4 * 0.14**2 + 6 * 0.2**2) / 10))
    assert (row["under_35_cm"], row["no_estimate"], study.summary["bound"]["rmse"]) == (2, 0, None)
    assert [own["recording"] for own in study.trials] == ["0", "bare"] and "| mine | bare | 20.0 cm |" in str(study)

    short.z[7, 1, 3, 2] += 1
    with pytest.raises(ValueError, match="scenario was recording-"):
        compare(methods, [short], tmp_path)
    with pytest.raises(ValueError, match="recording blind has no true_positions"):
        compare(methods, {"blind": dataclasses.replace(short, true_positions=None)})
    with pytest.raises(ValueError, match="recordings cannot be simulated again"):
        compare(methods, short, sweep={"snr_db": [30]})


def test_the_command_sweeps_over_recordings(tmp_path, capsys, undrawn):
    files = [tmp_path / name / "a.npz" for name in ("one", "two")]
    for seed, file in enumerate(files):
        dataclasses.replace(short_corner(seed)[:12], true_features=None).save(file)
    words = ["experiment", *map(str, files), "--out", str(tmp_path), "--methods", "los-only", "genie", "--particles=99"]
    assert main([*words, "--heading-noise", "0.1", "--sweep", "diffuse-tail=True,false"]) == 0
    printed = capsys.readouterr()
    assert "| los-only | false | two/a.npz |" in printed.out and "genie needs true_features" in printed.err
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["study"]["changes"] == {"particles": 99, "heading_noise": 0.1}
    for point in summary["points"]:
        assert [(own["runs"], own["refused"]) for own in point["results"].values()] == [(2, 0), (2, 2)]
    for flags in (["--scenario", "corner"], ["--snr-db", "30"], ["--sweep", "window=9", "--sweep", "window=8"]):
        assert main([*words, *flags]) == 1


def test_every_preset_is_a_method(tmp_path, monkeypatch, undrawn):
    monkeypatch.setitem(PRESETS, "small", FEW)
    assert main(["experiment", "--out", str(tmp_path), "--methods", "small", "--runs", "1", "--steps", "2"]) == 0
    assert json.loads((tmp_path / "summary.json").read_text())["study"]["settings"]["small"].items() >= FEW.items()


def test_a_study_does_not_replace_a_runs_summary(tmp_path):
    shutil.copy(FIXTURES / "version-1" / "summary.json", tmp_path)
    with pytest.raises(FileExistsError, match="run summary, not its study summary"):
        compare({"mine": off_by(0)}, "corner", tmp_path)


@pytest.mark.filterwarnings("ignore:genie keeps")
@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_an_older_trial_reports_beside_a_new_method_and_is_no_callables(tmp_path, version, undrawn):
    (tmp_path / "runs").mkdir()
    stored = shutil.copy(FIXTURES / f"version-{version}" / "trial.npz", tmp_path / "runs" / "genie-0.npz")
    study = compare({"genie": "genie", "mine": off_by(0)}, "corner", tmp_path, runs=1, **SHORT)
    assert study.rows[0]["worst"] == np.load(stored)["errors"][10:].max() and study.trials[0]["seconds"] is None
    assert study.summary["bound"]["rmse"] > 0 and ("unknown" in study.summary["versions"]) == (version == 1)
    with pytest.raises(ValueError, match="callable was None"):
        compare({"genie": off_by(0)}, "corner", tmp_path, runs=1, **SHORT)


SCRIPT = """
import os, sys, torch
from aislam.distributed import barrier
from aislam.evaluation import compare

def noisy(recording, settings):
    barrier()  # as learn_map would
    print("trial on rank", os.environ.get("RANK"), flush=True)
    return recording.initial_position + torch.randn(12, 2).numpy()

for values in ([30, 40], [30, 40, 50]):
    own = dict(runs=1, steps=12, settings={"particles": 100}, sweep={"snr_db": values})
    study = compare({"noisy": noisy, "learned": "learned"}, "corner", sys.argv[1], **own)
    assert len(study.rows) == 2 * len(values)
"""


@pytest.mark.slow
def test_two_ranks_share_one_seed_and_give_the_figures_of_one(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    launch = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    printed = python(*launch, script, tmp_path / "two", env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"}, timeout=300)
    assert (printed.count("rank 0"), printed.count("rank 1")) == (2, 1)
    python(script, tmp_path / "one")
    assert (tmp_path / "one" / "summary.json").read_text() == (tmp_path / "two" / "summary.json").read_text()


@pytest.mark.slow
def test_the_example_compares_its_method(tmp_path):
    *_, last = python(ROOT / "examples" / "own_method.py", cwd=tmp_path).splitlines()
    built_in, own = (float(word) for word in last.split() if word[0].isdigit())
    assert built_in < 10 < own


def test_a_callable_is_known_by_its_configuration_and_its_base_class():
    class Configuration:
        def __init__(self, offset):
            self.offset = offset

    def configured(options):
        return lambda recording, settings: options["offset"]

    def derived(offset):
        class Base:
            def __call__(self, recording, settings):
                return offset

        return type("Derived", (Base,), {"__module__": Base.__module__})()

    for make in (lambda x: functools.partial(max, Configuration(x)), lambda x: configured({"offset": x}), derived):
        assert version_of(make(0)) == version_of(make(0)) != version_of(make(9))


def test_a_method_may_not_set_the_seed():
    with pytest.raises(ValueError, match="sets a seed"):
        compare({"a": {"seed": 1}})
