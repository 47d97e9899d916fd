import numpy as np
import pytest

from selfcal.gains.timeline import Timeline, survey
from selfcal.visibilities import Rows


@pytest.mark.parametrize("missing", [0.0, 0.2])
@pytest.mark.parametrize(("antennas", "stagger"), [(8, 0.0), (8, 0.3), (8, 0.7), (20, 0.0), (20, 0.7)])
def test_integrations_are_whole_however_the_stamps_are_staggered(antennas, stagger, missing):
    rng = np.random.default_rng(1)
    first, second = np.triu_indices(antennas, 1)
    dump, baseline = np.nonzero(rng.random((30, len(first))) >= missing)
    time = 5e9 + 160 * (dump + stagger * rng.random(len(first))[baseline])
    zeros = np.zeros(len(time), dtype=np.int32)
    ends = first[baseline], second[baseline]
    rows = Rows(0, np.arange(len(time)), time, zeros, *ends, zeros, zeros, zeros, np.zeros((len(time), 3)))
    timeline = Timeline([[survey([rows], antennas)]], antennas, [0], [0])
    assert timeline.cadence == pytest.approx(160)
    np.testing.assert_array_equal(timeline.integration[timeline.stamps(rows)], dump)
