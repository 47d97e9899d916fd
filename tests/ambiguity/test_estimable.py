from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest

from selfcal.ambiguity import adop, estimable_functions, integer_least_squares
from selfcal.errors import DataError, UsageError
from selfcal.graph.integer import determinant, hermite_normal_form


def hermite(matrix):
    return hermite_normal_form(matrix)[0].tolist()


def reciprocals(numbers):
    return np.array([Fraction(1, number) for number in numbers])


def test_v9_a_network():
    links = [(1, 1), (2, 1), (1, 2), (2, 2), (3, 2), (4, 2), (3, 3), (4, 3)]
    real = [[r == i for i in range(1, 5)] + [s == j for j in range(1, 4)] for r, s in links]
    model, identity = estimable_functions(np.eye(8), real), np.eye(8, dtype=int)
    assert model.null_space.shape == (8, 6)
    assert hermite(model.functions) == [[1, -1, -1, 1, 0, 0, 0, 0], [0, 0, 0, 0, 1, -1, -1, 1]]
    assert model.is_admissible(identity[[1, 2, 3, 5, 6, 7]])
    assert model.is_admissible(identity[1:7])
    assert not model.is_admissible(identity[:6])
    assert model.is_admissible(identity[model.zeroable()])
    assert model.is_estimable([1, -1, -1, 1, -2, 2, 2, -2])
    assert not model.is_estimable([1, -1, 0, 0, 0, 0, 0, 0])
    assert hermite([[2, 3, 6, 2], [5, 6, 1, 6], [8, 3, 1, 1]]) == [[1, 0, 50, -11], [0, 3, 28, -2], [0, 0, 61, -13]]


def test_v10_unequal_wavelengths():
    ones = np.ones((3, 1), int)
    model = estimable_functions(np.diag(reciprocals([2841, 2842, 2845])), ones)
    assert hermite(model.null_space.T) == [[2841, 2842, 2845]]
    assert model.is_admissible([-1, 1, 0])
    assert not any(model.is_admissible(row) for row in np.eye(3))
    assert model.zeroable() is None
    even = estimable_functions(np.diag(reciprocals([2842, 2844, 2848])), ones)
    assert hermite(even.null_space.T) == [[1421, 1422, 1424]]
    inverse = reciprocals([2841, 2844, 2849])
    assert hermite(estimable_functions(np.diag(inverse), np.column_stack([ones, inverse])).functions) == [[5, -8, 3]]


@pytest.mark.parametrize(
    ("frequencies", "null"),
    [
        ((154, 120), [60, 77]),
        ((154, 115), [115, 154]),
        ((120, 115), [23, 24]),
        ((9, 7), [7, 9]),
        ((154, 120, 115), [1380, 1771, 1848]),
        ((308, 230, 236, 233, 250), [39522625, 52925950, 51580375, 52244500, 48691874]),
    ],
)
def test_v10_phase_only_ionosphere(frequencies, null):
    inverse = reciprocals(frequencies)
    assert hermite(estimable_functions(np.diag(inverse), inverse[:, None] ** 2).null_space.T) == [null]


@pytest.mark.parametrize("antennas", [4, 5, 6])
def test_the_estimable_integers_of_an_array_are_its_closure_loops(antennas):
    identity = np.eye(antennas, dtype=int)
    real = [identity[i] - identity[j] for i, j in combinations(range(antennas), 2)]
    model = estimable_functions(np.eye(len(real)), real)
    assert len(model.functions) == (antennas - 1) * (antennas - 2) // 2
    assert determinant(model.functions @ model.functions.T) == antennas ** (antennas - 2)
    solution = model.float_solution(np.zeros(len(real)), np.full(len(real), 0.1**2))
    assert adop(solution.reduction) == pytest.approx(0.1 * antennas ** (1 / (antennas - 1)))


def test_the_bases_fit_together_and_recover_the_truth():
    rng = np.random.default_rng(0)
    for _ in range(30):
        m, n, p = rng.integers(2, 7), rng.integers(1, 8), rng.integers(0, 4)
        integer = rng.integers(-3, 4, (m, n)) * reciprocals(rng.integers(1, 4, n).tolist())
        real = rng.integers(-1, 2, (m, p))
        model = estimable_functions(integer, real)
        np.testing.assert_array_equal(
            np.vstack([model.functions, model.constraint]) @ np.hstack([model.expansion, model.null_space]), np.eye(n)
        )
        assert model.is_admissible(model.constraint)
        hidden = (integer @ model.null_space).astype(float) + model.real_design @ model.shift
        np.testing.assert_allclose(hidden, 0, atol=1e-9)
        truth = rng.integers(-50, 50, n)
        observations = integer.astype(float) @ truth + real @ rng.normal(size=p) + 1e-6 * rng.normal(size=m)
        if len(model.functions):
            solution = model.float_solution(observations, np.full(m, 1e-12))
            best = integer_least_squares(solution.estimate, solution.reduction)
            np.testing.assert_array_equal(best.points[0], model.functions @ truth)


def test_exactly_one_class_of_an_inadmissible_constraint_holds_the_truth():
    model, constraint = estimable_functions([[2, -3, 0], [0, 1, -1]]), np.array([[1, 0, 1]])
    classes, step = model.constraint_classes(constraint), (constraint @ model.null_space).item()
    assert len(classes) == abs(step) == 5
    assert sum((constraint @ [17, -4, 9] - value).item() % step == 0 for value in classes) == 1
    with pytest.raises(DataError, match="rank defect"):
        model.constraint_classes([0, 1, -1])


def test_exact_spellings_are_read_and_rounded_floats_refused():
    assert hermite(estimable_functions([["1/3", "0.2", 0.25]]).functions) == [[20, 12, 15]]
    with pytest.raises(UsageError, match="Fraction"):
        estimable_functions([[0.19, 0.24]])
    with pytest.raises(DataError, match="not a finite rational"):
        estimable_functions([[np.nan]])
    with pytest.raises(DataError, match="sizes do not match"):
        estimable_functions(np.eye(2), np.ones((3, 1)))
