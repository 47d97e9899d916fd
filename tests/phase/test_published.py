"""The two sets of Prieur (2014), to the last digit printed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from selfcal import Verdict, closure_phases, find_minima, solve_phases
from tests.phase.reference import CLOSURES, certificate_matrices, published, rms_degrees, wrap

# turns, (sqrt g, sqrt f there, sqrt f refined), linked, residuals
MINIMA = {
    1: [
        ([0, 0, 0], (10.62, 10.43, 10.42), True, [3.4, -5.0, 14.5, 4.5, -47.2, -22.2]),
        ([-1, -1, 0], (69.79, 55.14, 10.42), False, None),
        ([-1, -1, -1], (71.04, 55.76, 10.42), False, None),
    ],
    2: [
        ([0, 0, 1], (38.39, 35.82, 35.69), True, [7.0, -27.3, 75.5, -74.1, -61.1, -101.4]),
        ([-1, -1, 0], (39.63, 36.99, 36.82), True, [-7.3, 29.4, -78.0, 75.6, 74.3, 90.7]),
        ([-1, 0, 1], (57.47, 40.46, 35.69), False, None),
    ],
}
OFFSETS = [np.zeros(4), *np.random.default_rng(0).uniform(-20, 20, (5, 4))]

pytestmark = pytest.mark.parametrize("offsets", OFFSETS)


def without(offsets, phases):
    return np.degrees(wrap(phases - offsets + offsets[0]))


@pytest.mark.parametrize("number", [1, 2])
def test_every_minimum(number, offsets):
    minima = find_minima(*published(number, offsets))
    assert minima.complete
    for found, (turns, costs, linked, residuals) in zip(minima, MINIMA[number], strict=True):
        assert_array_equal(found.ambiguity, turns)
        assert_allclose(rms_degrees([found.arc_cost, found.chord_cost, found.refined_chord_cost]), costs, atol=0.005)
        assert found.linked is linked
        if residuals:
            assert_allclose(np.degrees(found.residuals), residuals, atol=0.05)
    assert [found.returns_to for found in minima] == {1: [0, 0, 0], 2: [0, 1, 0]}[number]


@pytest.mark.parametrize(
    ("number", "phases", "eigenvalue", "verdict"),
    [(1, [0, 3.15, 21.72, 17.06], 0.19072, Verdict.CLEAR), (2, [0, 4.94, 102.38, 80.17], 0.00624, Verdict.AMBIGUOUS)],
)
def test_chord_minimum_and_verdict(number, phases, eigenvalue, verdict, offsets):
    problem = published(number, offsets)
    solution = solve_phases(*problem)
    assert_allclose(without(offsets, solution.phases), phases, atol=0.005)
    assert_allclose(
        np.linalg.eigvalsh(certificate_matrices(*problem, solution.phases)[0])[:2], [0, eigenvalue], atol=5e-6
    )
    assert (solution.certified, solution.gap, solution.verdict) == (True, 0, verdict)


def test_rival_of_set_2(offsets):
    problem = published(2, offsets)
    rival = solve_phases(*problem).rival_phases
    assert_allclose(without(offsets, rival), [0, -5.17, -108.62, -85.97], atol=0.005)
    assert_allclose(np.linalg.eigvalsh(certificate_matrices(*problem, rival)[0])[:2], [-0.00626, 0], atol=5e-6)


@pytest.mark.parametrize("number", [1, 2])
def test_closures_and_arc_method(number, offsets):
    closures = closure_phases(*published(number, offsets))
    assert_allclose(np.degrees(closures.phases), CLOSURES[number])
    assert_array_equal(closures.matrix, [[0, 1, -1, 1, 0, 0], [-1, 1, -1, 0, 1, 0], [-1, 0, -1, 0, 0, 1]])
    solution = solve_phases(*published(number, offsets), method="arc")
    assert solution.certified
    assert rms_degrees(solution.cost) == pytest.approx(MINIMA[number][0][1][0], abs=0.005)
