from functools import partial

import numpy as np
import pytest

from selfcal import ambiguity
from selfcal.ambiguity import (
    best_integer_equivariant,
    bootstrapping,
    integer_least_squares,
    overlapping_blocks,
    partial_fixing,
    ratio_test,
    rounding,
    vectorial_bootstrapping,
)
from selfcal.errors import DataError, UsageError
from selfcal.lattice import Reduction
from tests.ambiguity.problems import draw, gnss_covariance
from tests.ambiguity.vectors import DELFT, ROUNDED, shown
from tests.lattice.twins import brute_force, costs_of, random_covariance, random_unimodular

ESTIMATORS = {
    "rounding": rounding,
    "bootstrapping": bootstrapping,
    "least squares": integer_least_squares,
    "blocks": partial(vectorial_bootstrapping, blocks=2),
    "tested blocks": partial(vectorial_bootstrapping, blocks=2, estimator=ratio_test),
    "overlapping": partial(overlapping_blocks, size=2),
    "partial": partial(partial_fixing, success_rate=0.7),
    "equivariant": best_integer_equivariant,
    "ratio": partial(ratio_test, max_ratio=0.6),
    "failure rate": partial(ambiguity.fixed_failure_rate, failure_rate=0.1, rng=0),
    "aperture": partial(ambiguity.aperture_bootstrapping, aperture=0.8),
}
every_estimator = pytest.mark.parametrize("estimator", ESTIMATORS.values(), ids=ESTIMATORS)


def two_level(size, diagonal, off_diagonal):
    return np.where(np.eye(size), diagonal, off_diagonal)


def test_v1_the_example_of_de_jonge_and_tiberius():
    solution = integer_least_squares(*DELFT, count=6)
    assert solution.points.tolist() == [[5, 3, 4], [6, 4, 4], [4, 2, 4], [6, 3, 1], [5, 2, 1], [7, 5, 4]]
    assert solution.costs == shown([0.218331, 0.307273, 0.593410, 0.714614, 0.779890, 0.860234])
    assert (solution.complete, solution.accepted, solution.fixed) == (True, True, 3)
    transform = solution.transform
    assert (transform * np.sign(transform[:, :1])).tolist() == [[1, -1, 0], [3, -3, 1], [2, -3, 1]]
    assert np.diag(transform @ DELFT[1] @ transform.T) == shown([0.626, 1.146, 4.476], 3)
    assert integer_least_squares(np.zeros(3), DELFT[1]).costs[1] == shown(0.232010)
    assert best_integer_equivariant(*DELFT, tail=1e-15).values == shown([5.44999, 3.10001, 2.97008], 5)


def test_v2_the_six_dimensional_problem_of_rtklib():
    estimate = [1585184.171, -6716599.430, 3915742.905, 7627233.455, 9565990.879, 989457273.200]
    covariance = np.full((6, 6), 0.103473)
    covariance[:5, :5], covariance[5, 5] = two_level(5, 0.227134, 0.112202), 0.434339
    solution = integer_least_squares(estimate, covariance)
    assert solution.points.tolist() == [
        [1585184, -6716599, 3915743, 7627234, 9565991, 989457273],
        [1585184, -6716600, 3915743, 7627233, 9565991, 989457273],
    ]
    assert solution.costs == shown([3.507984, 3.708456])


def test_v2_the_ten_dimensional_problem_of_rtklib():
    estimate = [-13324172.755747, -10668894.713608, -7157225.010770, -6149367.974367, -7454133.571066]
    estimate += [-5969200.494550, 8336734.058423, 6186974.084502, -17549093.883655, -13970158.922370]
    cross = two_level(5, 0.572775, 0.286388)
    covariance = np.block([[two_level(5, 0.446320, 0.223160), cross], [cross, two_level(5, 0.735063, 0.367531)]])
    best = [-13324188, -10668901, -7157236, -6149379, -7454143, -5969220, 8336726, 6186960, -17549108, -13970171]
    second = [*best[:1], -10668908, *best[2:6], 8336717, *best[7:]]
    solution = integer_least_squares(estimate, covariance)
    assert solution.points.tolist() == [best, second]
    assert solution.costs == shown([1506.4358, 1612.8118], 3)


def test_v3_three_estimators_give_three_answers():
    problem = [3.55, 7.34], [[5, 4.9], [4.9, 5]]
    for solution, point, cost in [
        (rounding(*problem, reduce=False), [4, 7], 3.121111),
        (bootstrapping(*problem, reduce=False), [4, 8], 0.282727),
        (integer_least_squares(*problem), [3, 7], 0.260505),
    ]:
        assert (solution.values.tolist(), solution.costs[0], solution.complete) == (point, shown(cost), True)


def test_v5_every_estimator():
    blocked = partial(vectorial_bootstrapping, *ROUNDED, blocks=(2, 1), reduce=False)
    assert rounding(*ROUNDED, reduce=False).values.tolist() == [-1, 0, 1]
    assert blocked(estimator=rounding).values.tolist() == [-1, 0, 0]
    assert bootstrapping(*ROUNDED, reduce=False).values.tolist() == [-1, 1, 1]
    assert blocked().values.tolist() == [0, 0, 1]
    best = integer_least_squares(*ROUNDED)
    assert (best.points.tolist(), best.costs) == ([[0, 0, 1], [-1, 0, 0]], shown([3.970642, 6.119790]))
    mean = best_integer_equivariant(*ROUNDED)
    assert (mean.values, len(mean.points), mean.fixed) == (shown([-0.45030, 0.22962, 0.66480], 5), 21, 0)
    part = partial_fixing(*ROUNDED, success_rate=0.8, reduce=False)
    assert (part.fixed, part.accepted, part.values) == (2, False, shown([0, 0, 0.760013]))
    assert (part.combinations.tolist(), part.integers.tolist()) == ([[1, 0, 0], [0, 1, 0]], [0, 0])
    assert ambiguity.success_rate(ROUNDED[1][:2, :2], reduce=False) == shown(0.837194)


@every_estimator
def test_integer_equivariance(estimator):
    rng = np.random.default_rng(0)
    for n in (1, 2, 5, 5, 7):
        covariance = random_covariance(rng, n, 300, 0.06)
        estimate, shift = rng.integers(-4096, 4096, n) / 1024, rng.integers(-(10**7), 10**7, n)
        near, far = estimator(estimate, covariance), estimator(estimate + shift, covariance)
        np.testing.assert_array_equal(far.points, near.points + shift)
        np.testing.assert_array_equal(far.held, near.held)
        np.testing.assert_allclose(far.values - shift, near.values, atol=1e-8, rtol=0)
        np.testing.assert_allclose(far.costs, costs_of(near.points, estimate, np.linalg.inv(covariance)))


@every_estimator
def test_a_batch_on_one_reduction_equals_single_calls(estimator):
    rng = np.random.default_rng(1)
    covariance, estimates = random_covariance(rng, 6, 100, 0.06), rng.normal(scale=5, size=(25, 6))
    batch = estimator(estimates, Reduction.from_covariance(covariance))
    for estimate, member in zip(estimates, batch, strict=True):
        single = estimator(estimate, covariance)
        np.testing.assert_allclose(member.values, single.values, atol=1e-10)
        np.testing.assert_array_equal(member.points[0], single.points[0])
        np.testing.assert_array_equal(member.held, single.held)
    assert estimator(estimates[:0], covariance).values.shape == (0, 6)


@pytest.mark.parametrize("estimator", [integer_least_squares, best_integer_equivariant])
def test_the_optimal_estimators_do_not_depend_on_the_basis(estimator):
    rng = np.random.default_rng(2)
    for _ in range(10):
        covariance, estimate, change = (
            random_covariance(rng, 5, 30, 0.1),
            rng.normal(size=5),
            random_unimodular(rng, 5, 12),
        )
        changed = estimator(change @ estimate, change @ covariance @ change.T)
        np.testing.assert_allclose(changed.values, change @ estimator(estimate, covariance).values, atol=1e-8)


def test_the_equivariant_mean_equals_brute_force_and_has_its_limits():
    estimate, covariance = ROUNDED
    points, costs = brute_force(estimate, np.linalg.inv(covariance), 100)
    expected = np.average(points, axis=0, weights=np.exp(-costs / 2))
    assert best_integer_equivariant(*ROUNDED, tail=1e-14).values == shown(expected, 10)
    assert best_integer_equivariant(estimate, 1e-6 * covariance).values.tolist() == [0, 0, 1]
    assert best_integer_equivariant(estimate, 30 * covariance).values == shown(estimate, 5)
    assert not best_integer_equivariant(*ROUNDED, limit=5).complete


def test_blocks_of_one_bootstrap_and_one_block_searches():
    rng = np.random.default_rng(3)
    covariance, estimates = random_covariance(rng, 12, 1e3, 0.1), rng.normal(size=(100, 12))
    quick, best = bootstrapping(estimates, covariance), integer_least_squares(estimates, covariance)
    assert (quick.values != best.values).any()
    np.testing.assert_array_equal(vectorial_bootstrapping(estimates, covariance, blocks=1).values, quick.values)
    np.testing.assert_array_equal(vectorial_bootstrapping(estimates, covariance).values, best.values)
    np.testing.assert_array_equal(overlapping_blocks(estimates, covariance).values, best.values)


def conditioned(estimate, covariance, known, values):
    gain = covariance[:, known] @ np.linalg.inv(covariance[np.ix_(known, known)])
    return estimate - gain @ (estimate[known] - values), covariance - gain @ covariance[known]


def test_a_declined_block_is_skipped_and_not_conditioned_on():
    rng = np.random.default_rng(4)
    covariance, patterns = random_covariance(rng, 7, 30, 0.08), set()
    for estimate in rng.normal(size=(60, 7)):
        known, values = [], []
        for block in ([0], [1, 2, 3], [4, 5, 6]):
            centre, spread = conditioned(estimate, covariance, known, np.array(values))
            outcome = ratio_test(centre[block], spread[np.ix_(block, block)])
            if outcome.accepted:
                known, values = known + block, values + outcome.values.tolist()
        solution = vectorial_bootstrapping(estimate, covariance, blocks=3, estimator=ratio_test, reduce=False)
        assert (np.flatnonzero(solution.held).tolist(), solution.integers.tolist()) == (known, values)
        assert solution.values == shown(conditioned(estimate, covariance, known, np.array(values))[0], 10)
        patterns.add(tuple(known))
    assert len(patterns) >= 6


def slow_overlap(estimate, covariance, size):
    n, step = len(estimate), size // 2

    def solve(known, end):
        centre, spread = conditioned(estimate, covariance, list(range(len(known))), np.array(known))
        window = slice(len(known), end)
        return known + integer_least_squares(centre[window], spread[window, window]).values.tolist()

    fixed, start, begin = solve([], size), 0, step
    while len(fixed) < n:
        trial = solve(fixed[:begin], begin + size)
        start = begin if trial[: len(fixed)] == fixed else max(start, len(trial) - 2 * size)
        fixed, begin = solve(fixed[:start], begin + size), begin + step
    return fixed


@pytest.mark.parametrize("size", [4, 5, 8])
def test_overlapping_windows_equal_their_twin_and_mend_the_cascade(size):
    rng = np.random.default_rng(5)
    covariance = random_covariance(rng, 19, 1e3, 0.035)
    for estimate in rng.normal(size=(10, 19)):
        solution = overlapping_blocks(estimate, covariance, size=size, reduce=False)
        assert solution.values.tolist() == slow_overlap(estimate, covariance, size)
    cascade, overlap = (
        ambiguity.simulate(estimator, covariance, rng=0, samples=250).success
        for estimator in (partial(vectorial_bootstrapping, blocks=size), partial(overlapping_blocks, size=size))
    )
    assert overlap > cascade


def test_partial_fixing_fixes_true_combinations_and_may_fix_none():
    rng = np.random.default_rng(6)
    covariance = gnss_covariance(rng, 21, 2, ionosphere=0.03)
    estimate, truth = draw(rng, covariance)
    solution = partial_fixing(estimate, covariance, success_rate=0.999)
    assert 0 < solution.fixed < 40
    np.testing.assert_array_equal(solution.integers, solution.combinations @ truth)
    assert solution.combinations @ solution.values == shown(solution.integers, 8)
    nothing = partial_fixing(estimate, 100 * covariance)
    assert nothing.fixed == 0
    np.testing.assert_array_equal(nothing.values, estimate)


@pytest.mark.parametrize(
    "estimator",
    [integer_least_squares, vectorial_bootstrapping, overlapping_blocks, best_integer_equivariant, ratio_test],
)
def test_a_search_cut_short_says_so(estimator):
    rng = np.random.default_rng(7)
    solution = estimator(rng.normal(size=60), random_covariance(rng, 60, 100, 0.1), budget=200)
    assert solution.complete is False
    assert np.isfinite(solution.values).all()


@every_estimator
def test_bad_input_is_named(estimator):
    for estimate, covariance, message in [
        ([0, np.inf], np.eye(2), "estimate is not finite"),
        ([0, 0], [[1, 0], [0, np.nan]], "covariance is not finite"),
        ([0, 0], [[1, 0.3], [0.2, 1]], "covariance is not symmetric"),
        ([0, 0], [[1, 2], [2, 1]], "covariance is not positive definite"),
        ([0, 0], [[1, 1], [1, 1]], "covariance is singular"),
        ([0, 0, 0], np.eye(2), "sizes do not match"),
        (0.3, np.eye(1), "must be a vector"),
        ([], np.eye(0), "empty"),
    ]:
        with pytest.raises(DataError, match=message):
            estimator(estimate, covariance)


@pytest.mark.parametrize(
    ("estimator", "options", "message"),
    [
        (ratio_test, {"max_ratio": 3}, "reciprocal"),
        (partial_fixing, {"success_rate": 99.9}, "between 0 and 1"),
        (vectorial_bootstrapping, {"blocks": (2, 2)}, "add up to 4"),
        (vectorial_bootstrapping, {"blocks": 0}, "at least 1"),
        (vectorial_bootstrapping, {"blocks": 1, "estimator": [rounding]}, "3 blocks but 1"),
        (overlapping_blocks, {"size": 1}, "bootstrapping"),
        (ambiguity.aperture_bootstrapping, {}, "either"),
        (ambiguity.aperture_bootstrapping, {"aperture": 1.5}, "aperture must"),
        (ambiguity.fixed_failure_rate, {"failure_rate": 1e-9, "rng": 0}, "aperture_bootstrapping"),
        (ambiguity.fixed_failure_rate, {"samples": 100, "rng": 0}, "at least 100000"),
    ],
)
def test_bad_options_are_named(estimator, options, message):
    with pytest.raises(UsageError, match=message):
        estimator(*ROUNDED, **options)
