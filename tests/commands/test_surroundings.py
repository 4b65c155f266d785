"""Other processes, ranks, and terminals that are closed or know only ASCII."""

import contextlib
import errno
import io
import os
import signal
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest

from aislam.cli import main
from aislam.data.claims import locked

from .folders import RUN, STUDY, after_step, cli, contents, refused, stop


@pytest.mark.parametrize("line", [f"{RUN} new", f"{STUDY} new"])
def test_a_folder_is_locked_while_in_use_and_no_longer(here, line):
    def intrude():
        refused(f"{RUN} link --overwrite", "link is in use")
        refused(f"{STUDY} new --overwrite", "new is in use")
        intruded.append(True)

    intruded = []
    os.symlink("new", "link")
    with after_step(1, intrude):
        assert cli(line)[0] == 0 and intruded
    with locked("new"):
        assert not list(Path("new").rglob(".*"))


def test_a_filesystem_with_no_locks_stops_nothing(tmp_path):
    with mock.patch("fcntl.flock", side_effect=OSError(errno.ENOLCK, "none")), locked(tmp_path), locked(tmp_path):
        assert not os.listdir(tmp_path)


@pytest.mark.slow
def test_a_lock_dies_with_its_process_though_a_forked_worker_lives(tmp_path):
    code = """
import os, sys
from aislam.data.claims import locked
with locked(sys.argv[1]):
    if not os.fork():
        print("forked", flush=True)
    sys.stdin.read()
"""
    with subprocess.Popen([sys.executable, "-c", code, tmp_path], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as own:
        own.stdout.readline()
        with pytest.raises(BlockingIOError, match="in use"), locked(tmp_path):
            pass
        own.kill()
        own.wait()
        with locked(tmp_path):
            assert not os.listdir(tmp_path)


@pytest.mark.parametrize(
    "line", [f"{RUN} new", "demo", "inspect a.npz", "simulate --out b.npz", "plot done --out b.png", "check --report b"]
)
def test_only_rank_0_does_what_ranks_do_not_share(here, monkeypatch, line):
    monkeypatch.setenv("RANK", "1")
    monkeypatch.setenv("WORLD_SIZE", "2")
    before = contents()
    status, said = cli(line)
    assert status == 0 and "to rank 0" in said and contents() == before


def test_a_terminal_that_hangs_up_leaves_a_checkpoint(here):
    before = signal.signal(signal.SIGHUP, signal.SIG_DFL)
    try:
        stop(f"{RUN} new", steps=1, number=signal.SIGHUP)
    finally:
        signal.signal(signal.SIGHUP, before)
    assert os.listdir("new") == ["checkpoint.npz"]


def test_a_run_needs_no_reader_and_no_standard_error(here):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w", buffering=1) as pipe, contextlib.redirect_stdout(pipe), contextlib.redirect_stderr(None):
        assert main(f"{RUN} stopped --resume".split()) == 0
    assert Path("stopped/track.csv").read_text() == Path("done/track.csv").read_text()


@pytest.mark.parametrize("encoding", ["ascii", "koi8-r"])
def test_what_the_terminal_cannot_show_is_escaped(here, encoding):
    terminal = io.TextIOWrapper(io.BytesIO(), encoding)
    with contextlib.redirect_stdout(terminal):
        assert main(["simulate", "--steps", "2", "--out", "größe.npz"]) == 0
    assert rb"gr\xf6\xdfe.npz" in terminal.buffer.getvalue()


@pytest.mark.slow
@pytest.mark.parametrize("redirect", [">&- 2>&- <&-", "2>&1 | true"])
def test_closed_streams_do_not_change_the_exit_status(here, redirect):
    line = f'set -o pipefail; "$0" -m aislam {RUN} stopped --resume {redirect}'
    assert subprocess.run(["bash", "-c", line, sys.executable], timeout=120).returncode == 0
    assert Path("stopped/track.csv").read_text() == Path("done/track.csv").read_text()


def test_a_study_takes_a_file_whose_name_the_locale_cannot_decode(here):
    os.rename(b"a.npz", b"gr\xf6sse.npz")
    name = os.fsdecode(b"gr\xf6sse.npz")
    assert cli(f"experiment {name} --methods los-only --particles 100 --out study")[0] == 0
    assert r"gr\xf6sse" in Path("study/table.md").read_text()
