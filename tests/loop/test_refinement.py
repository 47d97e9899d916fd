"""Gains that mimic the sky, which rounds of imaging and solving alone would leave in."""

import numpy as np
import pytest

from selfcal.gains.amplitudes import Incidence
from selfcal.loop.policy import POLICY
from selfcal.loop.refinement import Sectors, _Cells


@pytest.mark.parametrize("sign", [1, -1])
def test_the_factors_are_those_of_the_whole_least_squares_problem(sign):
    rng, graph = np.random.default_rng(0), Incidence(*np.triu_indices(6, 1), 6)
    shape, interval, spectrum = (4, 2, 15), np.array([0, 0, 1, 2]), np.array([[0.8], [1.2]])
    sector, side = rng.integers(5, size=shape), rng.choice([-1.0, 1.0], (4, 1, 15))
    weight, values = rng.uniform(10, 100, shape), rng.normal(size=shape)
    design = np.zeros((*shape, 3 * 6 + 5))
    for time, band, baseline in np.ndindex(shape):
        row = design[time, band, baseline]
        row[6 * interval[time] + graph.antenna1[baseline]] = spectrum[band, 0]
        row[6 * interval[time] + graph.antenna2[baseline]] = sign * spectrum[band, 0]
        row[18 + sector[time, band, baseline]] = side[time, 0, baseline]
    design = design.reshape(-1, 23)
    normal = design.T @ (weight.reshape(-1, 1) * design) + np.eye(23) / POLICY.amplitude_prior**2
    expected = np.linalg.solve(normal, design.T @ (weight * values).ravel())[18:]
    found = _Cells(interval, sector, side, spectrum, weight, weight * values).factors(graph, sign, 5)
    np.testing.assert_allclose(found, expected, atol=1e-10)


def test_a_point_and_its_mirror_share_a_sector():
    uvw, sectors = np.random.default_rng(0).normal(size=(2000, 3)), Sectors(np.array([0.5, 1.5]), 4)
    (one, side), (other, mirrored) = (sectors.locate(sign * uvw, np.array([3e8])) for sign in (1, -1))
    assert np.array_equal(one, other)
    assert np.array_equal(side, ~mirrored)
    assert set(one.ravel()) == set(range(len(sectors)))
