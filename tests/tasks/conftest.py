import pytest

from tests.sets import small_set


@pytest.fixture
def truth(tmp_path):
    return small_set(tmp_path / "a.ms")


@pytest.fixture
def path(truth):
    return truth.metadata.path
