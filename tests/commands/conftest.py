import shutil

import pytest

from .folders import RUN, cli, stop


@pytest.fixture(scope="session")
def template(corner, tmp_path_factory):
    """A folder with the recording a.npz, and with a finished and a stopped run of it."""
    folder = tmp_path_factory.mktemp("template")
    corner[:8].save(folder / "a.npz")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert cli(f"{RUN} done")[0] == 0
        stop(f"{RUN} stopped")
    return folder


@pytest.fixture
def here(template, tmp_path, monkeypatch):
    """A copy of the template, as the current folder."""
    shutil.copytree(template, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path
