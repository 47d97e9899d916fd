from functools import partial
from itertools import pairwise

import numpy as np
import pytest

from selfcal.ambiguity import (
    adop,
    aperture_bootstrapping,
    aperture_rates,
    bootstrapping,
    fixed_failure_rate,
    integer_least_squares,
    partial_fixing,
    ratio_test,
    ratio_threshold,
    rounding,
    simulate,
    success_rate,
    vectorial_bootstrapping,
)
from selfcal.errors import DataError, UsageError
from tests.ambiguity.problems import gnss_covariance
from tests.ambiguity.vectors import DELFT, FACTORED, ROUNDED, shown
from tests.lattice.twins import random_covariance

least_squares = partial(integer_least_squares, count=1)


def ladder(blocks, reduce):
    """The five estimators in the order of their success rates."""
    return [
        partial(rounding, reduce=reduce),
        partial(vectorial_bootstrapping, blocks=blocks, estimator=rounding, reduce=reduce),
        partial(bootstrapping, reduce=reduce),
        partial(vectorial_bootstrapping, blocks=blocks, reduce=reduce),
        least_squares,
    ]


def test_v1_rates():
    assert adop(DELFT[1]) == shown(1.205111)
    assert success_rate(DELFT[1], reduce=False) == shown(0.032042)
    assert success_rate(DELFT[1]) == shown(0.032480)


@pytest.mark.parametrize(
    ("method", "blocks", "expected"),
    [
        ("variances", None, 0.618554),
        ("variances", (2, 1), 0.631064),
        ("bootstrapping", None, 0.660427),
        ("adop", (2, 1), 0.661045),
        ("adop", None, 0.678543),
        ("adop_ball", None, 0.703765),
        ("eigenvalue_lower", None, 0.438446),
        ("eigenvalue_upper", None, 0.940679),
        ("ellipsoid", None, 0.332078),
        ("slabs", None, 0.713299),
    ],
)
def test_v4_formulas(method, blocks, expected):
    assert adop(FACTORED) == shown(0.322686)
    assert success_rate(FACTORED, method, blocks=blocks, reduce=False) == shown(expected)


@pytest.mark.parametrize(
    ("samples", "tolerance"), [(300_000, 0.003), pytest.param(20_000_000, 0.0005, marks=pytest.mark.study)]
)
def test_v4_simulated_rates_are_the_published_ones(samples, tolerance):
    rates = [simulate(estimator, FACTORED, rng=0, samples=samples).success for estimator in ladder((2, 1), False)]
    assert rates == pytest.approx([0.6324, 0.6418, 0.6604, 0.6682, 0.6699], abs=tolerance)


@pytest.mark.parametrize("reduce", [True, False])
@pytest.mark.parametrize("n", [2, 3, 4, 6, 9])
def test_rates_and_bounds_are_in_order(n, reduce):
    covariance = random_covariance(np.random.default_rng(n), n, 50, 0.07)
    results = [simulate(estimator, covariance, rng=n, samples=20_000) for estimator in ladder(2, reduce)]
    rates, noise = [result.success for result in results], 4 * results[2].success_error
    formula = partial(success_rate, covariance, reduce=reduce)
    assert all(lower <= higher + noise / 2 for lower, higher in pairwise(rates))
    assert formula() == pytest.approx(rates[2], abs=noise)
    assert formula("variances") <= formula("variances", blocks=2) <= formula() + 1e-12
    assert formula() <= formula("adop") <= formula("adop_ball")
    assert formula("variances") <= rates[0] + noise
    assert max(formula("eigenvalue_lower"), formula("ellipsoid")) <= rates[4] + noise
    assert min(formula("eigenvalue_upper"), formula("slabs"), formula("adop_ball")) >= rates[4] - noise


def test_rates_of_many_precise_or_vague_components_neither_overflow_nor_vanish():
    for method in ("bootstrapping", "adop", "adop_ball", "eigenvalue_lower"):
        assert success_rate(1e-4 * np.eye(400), method) == 1
        assert success_rate(1e4 * np.eye(400), method) == shown(0, 100)
    assert adop(1e-4 * np.eye(400)) == pytest.approx(0.01)


def test_wrong_weights_lose_and_their_bounds_hold():
    rng = np.random.default_rng(0)
    actual = random_covariance(rng, 4, 50, 0.03)
    right = simulate(least_squares, actual, rng=1, samples=20_000).success
    diagonal, cautious = np.diag(np.diag(actual)), actual + random_covariance(rng, 4, 5, 0.02)
    for assumed in (diagonal, cautious):
        rate = simulate(least_squares, assumed, actual=actual, rng=1, samples=20_000).success
        assert 0 < success_rate(assumed, "ellipsoid", actual=actual) < rate < right
    assert success_rate(cautious, actual=actual) < rate
    assert success_rate(9 * actual, "ellipsoid", actual=actual) == pytest.approx(success_rate(actual, "ellipsoid"))
    with pytest.raises(DataError, match="understates"):
        success_rate(diagonal, actual=actual)
    with pytest.raises(UsageError, match="simulate"):
        success_rate(diagonal, "adop", actual=actual)


def test_v5_aperture_bootstrapping():
    rates = aperture_rates(ROUNDED[1], aperture=0.5, reduce=False)
    assert (rates.success, rates.failure) == (shown(0.174995), shown(0.026493))
    assert aperture_bootstrapping(*ROUNDED, failure_rate=0.01, reduce=False).threshold == shown(0.370591)


@pytest.mark.parametrize("aperture", [0.6, 1.0])
@pytest.mark.parametrize(("n", "scale"), [(1, 0.2), (4, 0.08), (4, 9.0), (14, 0.2), (30, 0.04)])
def test_aperture_formulas_agree_with_simulation(n, scale, aperture):
    covariance = random_covariance(np.random.default_rng(n), n, 30, scale)
    formula = aperture_rates(covariance, aperture=aperture)
    counted = simulate(partial(aperture_bootstrapping, aperture=aperture), covariance, rng=0, samples=20_000)
    assert formula.success == pytest.approx(counted.success, abs=4 * counted.success_error + 1e-4)
    noise = 4 * counted.failure_error + 1e-4
    assert formula.failure - formula.failure_error - noise <= counted.failure <= formula.failure + noise


def test_v5_ratio_test():
    rates = simulate(partial(ratio_test, max_ratio=0.5), ROUNDED[1], rng=0, samples=500_000)
    assert (rates.success, rates.failure) == pytest.approx((0.450, 0.117), abs=0.002)
    assert rates.success + rates.failure + rates.undecided == pytest.approx(1)
    assert ratio_threshold(ROUNDED[1], failure_rate=0.01, rng=0, samples=1_000_000) == pytest.approx(0.1, abs=0.002)
    declined = ratio_test(*ROUNDED, max_ratio=0.5)
    assert (declined.accepted, declined.ratio) == (False, shown(3.970642 / 6.119790))
    np.testing.assert_array_equal(declined.values, ROUNDED[0])
    assert ratio_test(*ROUNDED, max_ratio=0.65).values.tolist() == [0, 0, 1]


def test_the_failure_rate_is_kept_on_fresh_draws():
    covariance = gnss_covariance(np.random.default_rng(0), 7, 2)
    test = partial(fixed_failure_rate, failure_rate=0.02, rng=1, samples=30_000)
    assert simulate(test, covariance, rng=2, samples=30_000).failure == pytest.approx(0.02, abs=0.004)
    assert ratio_threshold(covariance / 100, failure_rate=1e-12, rng=0) == 1


def test_a_simulation_that_outruns_its_budget_says_so_and_errs_on_the_strict_side(monkeypatch, caplog):
    monkeypatch.setattr("selfcal.ambiguity.ratio.STEP", 1000)
    monkeypatch.setattr("selfcal.ambiguity.ratio.TOTAL_BUDGET", 20_000)
    with caplog.at_level("INFO", "selfcal"):
        thresholds = [ratio_threshold(ROUNDED[1], failure_rate=0.01, rng=seed) for seed in range(40)]
    assert "Simulating the ratio test: 5" in caplog.text
    assert caplog.text.count("of 10000 samples, so the threshold errs on the strict side") == 40
    assert np.mean(np.less(thresholds, 0.1)) >= 0.85  # the true threshold of vector V5
    assert np.median(thresholds) > 0.05
    with pytest.raises(UsageError, match=r"too weak to simulate.*aperture"):
        ratio_threshold(ROUNDED[1], failure_rate=1e-5, rng=0)
    assert ratio_threshold(ROUNDED[1], failure_rate=0.01, rng=0, samples=50_000) == pytest.approx(0.1, abs=0.01)


@pytest.mark.parametrize("estimator", [integer_least_squares, ratio_test, partial(partial_fixing, success_rate=0.9999)])
def test_the_p_values_of_right_fixes_are_uniform(estimator):
    covariance = gnss_covariance(np.random.default_rng(0), 7, 2) / 30
    if isinstance(estimator, partial):
        covariance[0, 0] += 4
    batch = estimator(np.random.default_rng(1).multivariate_normal(np.zeros(12), covariance, 4000), covariance)
    assert (batch.fixed == (11 if isinstance(estimator, partial) else 12)).mean() > 0.99
    assert np.quantile(batch.p_value, [0.05, 0.5, 0.95]) == pytest.approx([0.05, 0.5, 0.95], abs=0.02)
    assert batch.consistent.all()
    assert batch[7].p_value == batch.p_value[7]


def test_partial_fixing_keeps_its_success_rate():
    covariance = gnss_covariance(np.random.default_rng(0), 7, 2)
    rates = simulate(partial(partial_fixing, success_rate=0.95), covariance, rng=0, samples=10_000)
    assert 0.95 < rates.success < 1
    assert rates.undecided == 0
