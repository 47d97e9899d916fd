"""The lattice engine against RTKLIB's LAMBDA and against fplll."""

import numpy as np
import pytest

from selfcal.ambiguity import integer_least_squares
from selfcal.lattice import nearest
from tests.ambiguity.problems import draw, gnss_covariance
from tests.lattice.twins import random_covariance

pytestmark = pytest.mark.peer


def seeded_problem(seed):
    """GNSS from strong to weak, or a random ellipsoid; either way with integers up to 1e7."""
    rng = np.random.default_rng(seed)
    if seed % 2:
        covariance = random_covariance(rng, rng.integers(1, 25), 10 ** rng.uniform(0, 6), 10 ** rng.uniform(-2.5, 0))
    else:
        layout = rng.integers(5, 18), rng.integers(1, 4), rng.integers(1, 3)
        covariance = gnss_covariance(rng, *layout, ionosphere=10 ** rng.uniform(-2.7, -1))
    return draw(rng, covariance, 10**7)[0], covariance


def test_the_best_two_equal_rtklib_on_a_thousand_problems():
    from tests.ambiguity.rtklib import Lambda

    compared = 0
    for seed in range(1200):
        estimate, covariance = seeded_problem(seed)
        peer = Lambda(estimate, covariance)
        if peer.run():
            points, costs = peer.result()
            ours = integer_least_squares(estimate, covariance)
            assert ours.complete
            np.testing.assert_array_equal(ours.points, points, err_msg=f"seed {seed}")
            # RTKLIB transforms the estimate with its integers still in, which costs it digits.
            np.testing.assert_allclose(ours.costs, costs, rtol=1e-4, atol=1e-4, err_msg=f"seed {seed}")
            compared += 1
    assert compared >= 1000


def test_the_nearest_point_agrees_with_fplll():
    from fpylll import CVP, LLL, IntegerMatrix

    for seed in range(300):
        rng = np.random.default_rng(seed)
        n = int(rng.integers(2, 33))
        basis, target = rng.integers(-100, 101, (n, n)), rng.integers(-10_000, 10_001, n)
        reduced = LLL.reduction(IntegerMatrix.from_matrix(basis.tolist()))
        theirs = np.array(CVP.closest_vector(reduced, target.tolist()))
        ours = nearest(np.linalg.solve(basis.T, target), basis @ basis.T, count=2)
        distances = ((ours.points @ basis - target) ** 2).sum(axis=1)
        assert ours.complete
        assert distances[0] == ((theirs - target) ** 2).sum(), f"seed {seed}"
        if distances[0] < distances[1]:
            np.testing.assert_array_equal(ours.points[0] @ basis, theirs)
