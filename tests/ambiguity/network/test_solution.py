from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from selfcal.ambiguity.network import find_double_differences, from_double_differences, to_double_differences
from selfcal.errors import DataError, UsageError
from tests.ambiguity.network.cases import calibrate, fixed_solution, published_run, simulated

# Vector T1, tree first.
PAIRS = [(1, 1), (1, 3), (1, 4), (2, 1), (2, 2), (3, 2), (2, 4), (3, 3), (3, 4)]
AMBIGUITIES = [3, -1, 4, 1, -5, 9, 2, -6, 5]


def differences(pairs, text):
    """'12|14' is the double difference of receivers 1, 2 and satellites 1, 4."""
    sides = (word.split("|") for word in text.split())
    return [[pairs.index(pair) for pair in product(map(int, ab), map(int, cd))] for ab, cd in sides]


def canonical(solution):
    """The reference solution by name, whatever the order of the links."""
    reference = solution.reference()
    names = [(epoch, solution.vertices[v]) for epoch, v in zip(solution.bias_epoch, solution.bias_vertex, strict=True)]
    return dict(zip(reference.links, reference.ambiguities, strict=True)), dict(
        zip(names, reference.biases, strict=True)
    )


def test_double_differences_and_datum():
    """Vector T4."""
    solution = fixed_solution(PAIRS, AMBIGUITIES)
    tree, chosen, datum = solution.tree(), differences(PAIRS, "12|14 13|34 23|24"), [1, 0, 2, 0, -1, 3]
    assert find_double_differences(tree).tolist() == chosen
    assert to_double_differences(tree, chosen, AMBIGUITIES).tolist() == [0, 6, -11]
    assert [to_double_differences(tree, chosen, row).tolist() for row in np.eye(9)[6:]] == [
        [1, 0, -1],
        [0, -1, 0],
        [0, 1, 1],
    ]
    assert [from_double_differences(tree, chosen, row)[6:].tolist() for row in np.eye(3)] == [
        [1, 1, 1],
        [0, -1, 0],
        [0, 1, 1],
    ]
    closure = solution.with_datum(tree)
    assert (
        closure.ambiguities.tolist()
        == from_double_differences(tree, chosen, [0, 6, -11]).tolist()
        == [0] * 6 + [0, -17, -11]
    )
    collins = closure.with_datum(tree, datum)
    assert collins.ambiguities.tolist() == [*datum, 1, -14, -6]
    assert (closure.biases - collins.biases).tolist() == [-1, 3, -1, 0, 0, -2]
    assert from_double_differences(tree, chosen, [0, 6, -11], tree_values=datum).tolist() == [*datum, 1, -14, -6]


def test_a_loop_of_six_has_no_double_difference():
    tree = fixed_solution([(1, 1), (1, 2), (2, 2), (2, 3), (3, 3), (3, 1)], np.zeros(6)).tree()
    with pytest.raises(DataError, match="0 double differences cannot stand for 1 closure"):
        from_double_differences(tree, find_double_differences(tree), [])


@pytest.mark.parametrize(
    ("text", "size"), [("12|13 12|24 13|14 13|23 23|12 23|34", 2), ("12|12 12|13 12|23 13|12 13|13 13|14", 0)]
)
def test_sets_that_are_not_unimodular_are_refused(text, size):
    pairs = list(product((1, 2, 3), (1, 2, 3, 4)))
    with pytest.raises(DataError, match=f"not unimodular: their determinant has size {size}"):
        from_double_differences(fixed_solution(pairs, np.zeros(12)).tree(), differences(pairs, text), np.zeros(6))


@pytest.mark.parametrize(("noise", "reverse"), list(product([False, True], repeat=2)))
def test_reference_solution(noise, reverse):
    """Vector T5."""
    solution = published_run(1e-4 if not noise else 4e-4, noise=noise, reverse=reverse).solution()
    reference = solution.reference()
    expected = {
        1: {1: 0, 2: 0, 4: 6, 7: -1},
        2: {2: -3, 3: 5, 6: 1, 7: 0, 8: 6},
        3: {1: 0, 2: -3, 3: -1, 4: 8, 5: 0, 6: -1},
        4: {3: 0, 4: 5, 5: 4, 7: 10, 8: 6},
    }
    assert solution.fixed.all()
    assert reference.ambiguities.tolist() == [expected[i][j] for i, j, _ in reference.links]
    first = [-0.29, 0.41, 0.11, -0.43, 0.12, -0.33, 0.22, -0.23]
    np.testing.assert_allclose(reference.biases[:8], first, atol=0.04 if noise else 1e-12)
    if not reverse:
        shifts = dict(zip(solution.bias_vertex, np.rint(reference.biases - solution.biases), strict=True))
        assert [shifts[vertex] for vertex in range(1, 12)] == [3, 0, 8, 0, 0, 8, 6, 0, 4, -1, 9]


@pytest.mark.parametrize("seed", range(5))
def test_reference_solution_does_not_depend_on_the_tree(seed):
    """Neither on the tree that the calibration grew, nor on a later change of datum."""
    rng = np.random.default_rng(seed)
    epochs = simulated(12, receivers=4, sigma=0.005, interval=600, loss_rate=0.15, seed=seed)
    epochs = [replace(data, variances=np.full(data.phases.size, 2e-4)) for data in epochs]  # the order picks the tree
    one, other = (calibrate(epochs, order=rng.permutation)[0].solution() for _ in range(2))
    tree = other.tree(rng.permutation(other.tail.size))
    moved = other.with_datum(tree, rng.integers(-99, 99, tree.tree_edges.size))
    assert np.abs(one.biases - other.biases).max() > 100
    ambiguities, biases = canonical(one)
    for solution in (other, moved):
        assert canonical(solution) == (ambiguities, pytest.approx(biases, abs=1e-7))


def test_double_differences_of_a_run_give_back_its_ambiguities():
    solution = calibrate(simulated(10, receivers=5, sigma=0.01, interval=300, loss_rate=0.02))[0].solution()
    tree = solution.tree()
    chosen = find_double_differences(tree)
    values = to_double_differences(tree, chosen, solution.reference().ambiguities)
    assert np.array_equal(from_double_differences(tree, chosen, values), solution.with_datum(tree).ambiguities)


def test_half_integers_round_one_way_and_are_flagged():
    solution = replace(fixed_solution(PAIRS, AMBIGUITIES), biases=[0.5, -0.5, 1.5, 2.47, 2.4, 0])
    assert solution.reference().biases[:3].tolist() == [-0.5] * 3
    assert solution.doubtful().tolist() == [1, 2, 3, 4]


def test_a_float_link_cannot_carry_the_datum():
    solution = published_run().solution()
    with pytest.raises(DataError, match="receiver 3 to satellite 3 since epoch 0 is not fixed"):
        solution.with_datum(solution.tree([solution.links.index((3, 3, 0))]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.with_datum(s.tree(), 0.5), "whole number"),
        (lambda s: s.with_datum(fixed_solution(PAIRS[:6], np.zeros(6)).tree()), "another graph"),
        (lambda s: s.shift(1), "receiver 1 is the reference"),
        (lambda s: replace(s, ambiguities=np.full(9, 0.5)), "must be a whole number"),
        (lambda s: replace(s, tail=[0, 1]), "there are 9 ambiguities"),
        (lambda s: replace(s, bias_vertex=1), "every vertex"),
        (lambda s: to_double_differences(s.tree(), [[0, 1, 2, 3]], AMBIGUITIES), "no double difference"),
        (lambda s: to_double_differences(s.tree(), [[0, 1, 2, 9]], AMBIGUITIES), "four link indices"),
    ],
)
def test_wrong_calls_are_refused(call, message):
    with pytest.raises(UsageError, match=message):
        call(fixed_solution(PAIRS, AMBIGUITIES))
