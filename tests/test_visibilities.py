import numpy as np
import pytest

from selfcal.visibilities import Chunk, Rows


@pytest.mark.parametrize("weight_channels", [1, 5])
@pytest.mark.parametrize("count", [0, 300])
def test_usable_samples_are_unflagged_finite_nonzero_weighted_cross_correlations(weight_channels, count):
    random = np.random.default_rng(0)
    values = np.float32([1, -2, 3e38, 1e-40, 0, 0, np.nan, np.inf, -np.inf, 4, 5, 6])
    data = random.choice(values, (count, 5, 3, 2)).view(np.complex64)[..., 0]
    flag, weight = random.random(data.shape) < 0.2, random.choice(values, (count, weight_channels, 3))
    first, second = random.integers(0, 4, (2, count))
    rows = Rows(0, np.arange(count), *[first] * 3, second, *[first] * 4)
    expected = ~flag & np.isfinite(data) & (data != 0) & np.isfinite(weight) & (weight > 0)
    found = Chunk(rows, 0, np.ones(5), ("RR", "RL", "LL"), data, flag, weight).usable()
    np.testing.assert_array_equal(found, expected & (first != second)[:, None, None])
