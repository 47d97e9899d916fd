from itertools import combinations, permutations
from math import prod

import numpy as np
import pytest

from selfcal.errors import DataError, UsageError
from selfcal.graph import spanning_tree
from selfcal.graph.integer import determinant, hermite_normal_form, independent_rows, rank, unimodular_inverse


def matrix(text):
    return [[int(entry) for entry in row.split()] for row in text.split(";")]


def triangle_matrix(triangles, baselines):
    return np.array([[{(i, j): 1, (j, k): 1, (i, k): -1}.get(pair, 0) for pair in baselines] for i, j, k in triangles])


def leibniz(square):
    return sum(
        (-1) ** sum(a > b for a, b in combinations(order, 2)) * prod(int(square[i, j]) for i, j in enumerate(order))
        for order in permutations(range(len(square)))
    )


def random_unimodular(rng, size):
    lower, upper = rng.integers(-3, 4, (2, size, size))
    return rng.permutation(
        (np.tril(lower, -1) + np.eye(size, dtype=int)) @ (np.triu(upper, 1) + np.eye(size, dtype=int))
    )


@pytest.mark.parametrize(
    ("given", "inverse"),
    [
        ("1 -1 0 1 0 0; 1 0 -1 0 1 0; 0 1 -1 0 0 1; 0 0 0 1 -1 1", None),
        ("-1 0 0; 0 1 -1; 1 0 -1", "-1 0 0; -1 1 -1; -1 0 -1"),
        ("1 -1 0; 0 0 -1; 0 1 -1", "1 -1 1; 0 -1 1; 0 -1 0"),
    ],
)
def test_published_eliminations(given, inverse):
    """Vector T6 (a) to (c), from Prieur (2014)."""
    assert independent_rows(matrix(given)).tolist() == [0, 1, 2]
    if inverse:
        assert unimodular_inverse(matrix(given)).tolist() == matrix(inverse)


@pytest.mark.parametrize(
    ("baselines", "count", "independent", "closures"),
    [("12 13 14 23 24 34 35 45 46 56", 6, 5, 5), ("12 23 25 34 15 45", 1, 1, 2)],
)
def test_published_triangle_counts(baselines, count, independent, closures):
    """Vector T6 (d), and an array whose triangles miss a loop."""
    baselines = [(int(i), int(j)) for i, j in baselines.split()]
    triangles = [three for three in combinations(range(1, 7), 3) if set(combinations(three, 2)) <= set(baselines)]
    assert (len(triangles), rank(triangle_matrix(triangles, baselines))) == (count, independent)
    assert spanning_tree(*np.transpose(baselines)).closure_edges.size == closures


def test_triangles_that_generate_half_the_lattice_have_no_integer_inverse():
    baselines = list(combinations(range(1, 7), 2))
    triangles = triangle_matrix(
        [map(int, str(t)) for t in (123, 126, 134, 145, 156, 235, 245, 246, 346, 356)], baselines
    )
    closure_columns = triangles[:, spanning_tree(*np.transpose(baselines)).closure_edges]
    assert rank(triangles) == 10
    assert abs(determinant(closure_columns)) == 2
    with pytest.raises(DataError, match="determinant is 2"):
        unimodular_inverse(closure_columns)


def test_independent_triangles_in_any_order():
    triangles = triangle_matrix(combinations(range(10), 3), list(combinations(range(10), 2)))
    for seed in range(10):
        shuffled = np.random.default_rng(seed).permutation(triangles)
        rows = independent_rows(shuffled)
        assert rows.size == np.linalg.matrix_rank(shuffled[rows]) == 36


def test_hermite_form_of_a_known_matrix():
    assert hermite_normal_form(matrix("2 3 6 2; 5 6 1 6; 8 3 1 1"))[0].tolist() == matrix(
        "1 0 50 -11; 0 3 28 -2; 0 0 61 -13"
    )


def test_hermite_form_is_canonical():
    rng = np.random.default_rng(2)
    for _ in range(100):
        rows, inner, columns = rng.integers(1, 6, 3)
        given = rng.integers(-4, 5, (rows, inner)) @ rng.integers(-4, 5, (inner, columns))
        form, transform, found = hermite_normal_form(given)
        assert np.array_equal(transform @ given, form)
        assert abs(leibniz(transform)) == 1
        assert found == rank(given) == np.linalg.matrix_rank(given)
        assert not form[found:].any()
        pivots = [np.flatnonzero(row)[0] for row in form[:found]]
        assert pivots == sorted(set(pivots))
        assert all(0 <= above < form[row, column] for row, column in enumerate(pivots) for above in form[:row, column])
        assert np.array_equal(hermite_normal_form(random_unimodular(rng, rows) @ given)[0], form)


@pytest.mark.parametrize("largest", [1, 3, 10**17])
def test_determinant_equals_the_sum_over_permutations(largest):
    rng = np.random.default_rng(3)
    for size in list(range(6)) * 15:
        square = rng.integers(-largest, largest + 1, (size, size))
        assert determinant(square) == leibniz(square)


def test_inverse_is_exact():
    square = random_unimodular(np.random.default_rng(4), 30)
    assert np.array_equal(unimodular_inverse(square) @ square, np.eye(30))
    assert unimodular_inverse([[1, 10**30], [0, 1]])[0, 1] == -(10**30)


@pytest.mark.parametrize("shape", [(0, 0), (0, 3), (3, 0)])
def test_empty_matrices_have_rank_zero(shape):
    assert hermite_normal_form(np.zeros(shape))[2] == rank(np.zeros(shape)) == 0


@pytest.mark.parametrize("given", [[[0.5]], [[np.nan]], [[np.inf]], [["1"]], [1, 2], [[1, 2]]])
def test_only_square_whole_matrices_have_a_determinant(given):
    with pytest.raises(UsageError):
        determinant(given)
