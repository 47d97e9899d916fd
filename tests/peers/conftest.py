import pytest

from tests.peers import programs


@pytest.fixture
def casa(tmp_path):
    return programs.casa(tmp_path)


@pytest.fixture
def peers_python(tmp_path):
    return programs.peers_python(tmp_path)


@pytest.fixture
def wsclean(tmp_path):
    return programs.wsclean(tmp_path)
