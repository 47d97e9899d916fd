"""Each kernel against numpy and scipy."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

from selfcal.phase import linear
from selfcal.phase.data import prepare
from selfcal.phase.descent import descend, refine
from selfcal.phase.problem import arc, extract
from selfcal.phase.trees import by_falling_weight
from tests.phase import reference as ref

SIZES = [1, 2, 3, 4, 5, 7, 18, 31, 70]


def hermitian(rng, size):
    matrix = rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size))
    return matrix @ matrix.conj().T / size + 0.1 * np.eye(size)


def problem_of(first, second, coherence):
    data = prepare(np.array(first), np.array(second), np.array([coherence], complex))
    return extract(data.antenna1, data.antenna2, data.weights[0], data.phases[0], data.phasors[0], int(max(second)) + 1)


@pytest.mark.parametrize("size", SIZES)
def test_cholesky_and_solve(size):
    rng = np.random.default_rng(size)
    matrix, vector = hermitian(rng, size).real.copy(), rng.normal(size=size)
    lower, solved = matrix.copy(), vector.copy()
    assert linear.cholesky(lower, size) == size
    assert_allclose(np.tril(lower), np.linalg.cholesky(matrix), atol=1e-12)
    linear.solve(lower, solved, size)
    assert_allclose(matrix @ solved, vector, atol=1e-10)
    matrix[size // 2, size // 2] = -1
    assert linear.cholesky(matrix, size) == size // 2


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("least", [-1e-10, 1e-10])
def test_definiteness_is_decided_at_the_edge(size, least):
    matrix = hermitian(np.random.default_rng(size), size)
    matrix += (least - np.linalg.eigvalsh(matrix)[0]) * np.eye(size)
    assert linear.is_definite(matrix.real.copy(), matrix.imag.copy(), size) == (least > 0)


@pytest.mark.parametrize("size", SIZES)
def test_lowest_mode(size):
    rng = np.random.default_rng(size)
    matrix, metric = hermitian(rng, size) - 1.5 * np.eye(size), hermitian(rng, size).real + np.eye(size)
    mode = np.empty((2, size))
    value = linear.lowest_mode(matrix.real.copy(), matrix.imag.copy(), np.linalg.cholesky(metric), size, mode)
    exact, z = scipy.linalg.eigvalsh(matrix, metric)[0], mode[0] + 1j * mode[1]
    assert exact - 1e-9 <= value <= exact + (1e-6 if size <= linear.EXACT_SIZE else 1e-2)
    assert (z.conj() @ matrix @ z / (z.conj() @ metric @ z)).real == pytest.approx(value, abs=1e-6)


@pytest.mark.parametrize("antennas", [3, 5, 12, 40])
def test_descents_end_in_local_minima(antennas):
    rng = np.random.default_rng(antennas)
    first, second = np.triu_indices(antennas, 1)
    edges = ref.incidence(first, second)
    for coherence in ref.random_coherence(rng, (20, first.size), spread=2):
        problem, weights = problem_of(first, second, coherence), abs(coherence) / abs(coherence).sum()
        start = rng.uniform(-9, 9, antennas)
        for method, cost_of, slope in ((descend, ref.arc_cost, np.positive), (refine, ref.chord_cost, np.sin)):
            moving, phases = start[problem.antenna], np.empty(antennas)
            cost = method(problem, moving)
            phases[problem.antenna] = moving
            errors = ref.residuals(first, second, coherence, phases)
            assert cost == pytest.approx(cost_of(first, second, coherence, phases))
            assert cost <= cost_of(first, second, coherence, start)
            assert_allclose(edges.T @ (weights * slope(errors)), 0, atol=1e-10)
        assert np.linalg.eigvalsh(edges.T @ ((weights * np.cos(errors))[:, None] * edges))[0] > -1e-9


@pytest.mark.parametrize("start", [[0, np.pi, 0, 0], [0, np.pi, np.pi, 0], [0, np.pi / 2, np.pi, -np.pi / 2]])
def test_a_saddle_is_left(start):
    problem = problem_of(*np.triu_indices(4, 1), np.ones(6))
    assert refine(problem, np.array(start, float)) < 1e-20


def test_order_of_weights_breaks_ties_by_index():
    weights = np.array([0.5, 0, 1 - 1e-16, 1e-60, 1, 0.5, 0])
    assert_array_equal(by_falling_weight(weights), [2, 4, 0, 5, 3, 1, 6])


def test_arc_keeps_the_upper_end():
    assert_allclose(arc(np.array([np.pi, -np.pi, 7, -0.1])), [np.pi, np.pi, 7 - 2 * np.pi, -0.1])
