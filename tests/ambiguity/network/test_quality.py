import numpy as np
import pytest

from selfcal.ambiguity.network import QualityControl, RecursiveQR
from selfcal.ambiguity.network.quality import identify
from selfcal.errors import UsageError
from tests.ambiguity.network.cases import batch

ROWS = 10


def refit(design, data, flagged):
    """Biases, residual sum and largest residual, with a free bias on each flagged datum."""
    extended = np.hstack([design, np.eye(ROWS)[:, flagged]])
    values, _, rss = batch(extended, data)
    return values[design.shape[1] :], rss, np.abs(data - extended @ values).max()


def test_identification_equals_refitting_for_every_suspect():
    rng, control, doubted = np.random.default_rng(0), QualityControl(threshold=3), 0
    for _ in range(40):
        design, data = rng.normal(size=(ROWS, 6)), rng.normal(size=ROWS)
        data[rng.choice(ROWS, 2)] += rng.normal(0, 12, 2)
        flagged, doubtful = [], set()
        while refit(design, data, flagged)[2] > 3:
            others = [j for j in range(ROWS) if j not in flagged]
            flagged.append(min(others, key=lambda j: refit(design, data, [*flagged, j])[1]))
        biases, rss, _ = refit(design, data, flagged)
        for datum in flagged:
            rest = [j for j in flagged if j != datum]
            limit = min(rss, refit(design, data, rest)[1] - 9) + 4.5
            rivals = {j for j in range(ROWS) if j not in flagged and refit(design, data, [*rest, j])[1] < limit}
            doubtful |= {datum, *rivals} if rivals else set()

        found = identify(RecursiveQR().update(data, local=dict(enumerate(design.T))), np.eye(ROWS), 4, control)
        assert (list(found.flagged), set(found.doubtful), found.conclusive) == (flagged, doubtful, True)
        np.testing.assert_allclose(found.biases, biases)
        doubted += bool(doubtful)
    assert 0 < doubted < 30


@pytest.mark.parametrize("options", [{"threshold": 0}, {"threshold": np.nan}, {"kappa": 2}])
def test_bad_limits_are_refused(options):
    with pytest.raises(UsageError):
        QualityControl(**options)
