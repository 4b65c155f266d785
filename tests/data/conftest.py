import pytest


@pytest.fixture
def path(tmp_path):
    """For a file of any format, since its content tells which."""
    return tmp_path / "input.mat"
