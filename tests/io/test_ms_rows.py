import numpy as np
import pytest

from selfcal.io.ms_rows import Places
from tests.sets import get, opened, small_set

ROWS = {
    "one": [5],
    "contiguous": np.arange(3, 400),
    "runs": np.r_[0:150, 300:450, 600:750],
    "stepped": np.arange(1, 800, 3),
    "stepped runs": np.r_[0:300:2, 401:801:2],
    "scattered": np.flatnonzero(np.random.default_rng(0).random(840) < 0.5),
}


@pytest.mark.parametrize("numbers", ROWS.values(), ids=ROWS)
def test_any_rows_are_read_and_written_as_numpy_indexes_them(tmp_path, numbers):
    path = small_set(tmp_path / "a.ms", integrations=40).metadata.path
    names = "DATA", "FLAG", "WEIGHT", "TIME", "ANTENNA2"
    columns = dict(zip(names, get(path, *names), strict=True))
    with opened(path, write=True) as table:
        places = Places(table, np.array(numbers))
        for name, expected in columns.items():
            np.testing.assert_array_equal(places.get(name), expected[numbers])
            if expected.ndim > 1:
                expected[numbers] = expected[numbers] == 0 if name == "FLAG" else 2 * expected[numbers]
                places.put(name, expected[numbers])
                places.get_into(name, found := np.empty_like(expected[numbers]))
                np.testing.assert_array_equal(found, expected[numbers])
            np.testing.assert_array_equal(table.getcol(name), expected)
        del places
