import numpy as np
import pytest

from selfcal.lattice import Reduction, nearest, stages, within
from tests.lattice.twins import brute_force, costs_of, random_covariance, random_unimodular

BUILDERS = {
    "precision": lambda precision, **options: Reduction.from_precision(precision, **options),
    "covariance": lambda precision, **options: Reduction.from_covariance(np.linalg.inv(precision), **options),
    "factor": lambda precision, **options: Reduction.from_factor(np.linalg.cholesky(precision).T, **options),
}


@pytest.mark.parametrize("n", range(1, 9))
def test_every_query_equals_brute_force(n):
    rng = np.random.default_rng(n)
    for _ in range(25):
        precision = random_covariance(rng, n, rng.uniform(1, 1000 if n < 6 else 30), 10 ** rng.uniform(-3, 3))
        centre = rng.normal(scale=20, size=n)
        best = nearest(centre, precision, count=6)
        radius = costs_of(best.points, centre, precision).max() * 1.1
        points, costs = brute_force(centre, precision, radius)
        assert best.complete
        assert best.points.dtype == np.int64
        np.testing.assert_array_equal(best.points, points[:6])
        np.testing.assert_array_equal(nearest(centre, precision).points, points[:1])
        np.testing.assert_array_equal(within(centre, precision, radius).points, points)
        for build in BUILDERS.values():
            for reduce in (True, False):
                found = build(precision, reduce=reduce).within(centre, radius)
                assert found.complete
                np.testing.assert_array_equal(found.points, points)
                np.testing.assert_allclose(found.costs, costs, rtol=1e-9)


@pytest.mark.parametrize("n", [2, 8, 25])
def test_the_answer_follows_a_change_of_basis(n):
    rng = np.random.default_rng(n)
    for _ in range(10):
        precision, centre = random_covariance(rng, n), rng.normal(size=n)
        basis = random_unimodular(rng, n, 3 * n)
        skewed = nearest(np.linalg.solve(basis, centre), basis.T @ precision @ basis, count=3)
        np.testing.assert_array_equal(skewed.points @ basis.T, nearest(centre, precision, count=3).points)


def test_a_batch_equals_its_single_searches():
    rng = np.random.default_rng(0)
    reduction = Reduction.from_covariance(random_covariance(rng, 7, 1e4))
    centres = rng.normal(scale=100, size=(40, 7))
    batch = reduction.nearest_many(centres, count=3, radius=0.7)
    assert {len(found.costs) for found in batch} == {0, 1, 2, 3}
    for centre, found in zip(centres, batch, strict=True):
        single = reduction.nearest(centre, count=3, radius=0.7)
        np.testing.assert_array_equal(found.points, single.points)
        np.testing.assert_allclose(found.costs, single.costs)


@pytest.mark.parametrize("budget", [1, 5000, 100_000])
def test_a_search_cut_short_says_so_and_returns_the_best_found(budget):
    rng = np.random.default_rng(1)
    precision, centre = random_covariance(rng, 300), rng.normal(size=300)
    found = nearest(centre, precision, budget=budget)
    assert not found.complete
    assert found.nodes <= budget + 600
    np.testing.assert_allclose(found.costs, costs_of(found.points, centre, precision))
    assert found.costs[0] <= nearest(centre, precision, budget=1).costs[0]


def test_scouting_changes_no_answer(monkeypatch):
    rng = np.random.default_rng(2)
    reduction, centres = Reduction.from_covariance(random_covariance(rng, 16, 100)), rng.normal(size=(30, 16))
    for options in ({"count": 1}, {"count": 7}, {"count": 7, "radius": 1.1}):
        plain = reduction.nearest_many(centres, **options)
        with monkeypatch.context() as patch:
            patch.setattr(stages, "FIRST_ATTEMPT", 5)
            scouted = reduction.nearest_many(centres, **options)
        assert scouted.complete.all()
        assert (scouted.nodes != plain.nodes).any()
        np.testing.assert_array_equal(scouted.points, plain.points)
        np.testing.assert_array_equal(scouted.costs, plain.costs)


def test_scouting_recovers_from_an_early_mistake():
    rng = np.random.default_rng(3)
    covariance = random_covariance(rng, 70, 1e3, 0.02)
    reduction, centres = Reduction.from_covariance(covariance), rng.multivariate_normal(np.zeros(70), covariance, 20)
    babai, found = (reduction.nearest_many(centres, budget=budget).points[:, 0] for budget in (1, 400_000))
    assert babai.any(axis=1).sum() >= 5
    assert not found.any()


def test_the_radius_is_inclusive_and_may_hold_nothing():
    assert within([0.0, 0.0], np.eye(2), 1.0).costs.tolist() == [0, 1, 1, 1, 1]
    assert within([3.0, -2.0], np.eye(2), 0.0).points.tolist() == [[3, -2]]
    empty = nearest([0.5, 0.5], np.eye(2), radius=0.4)
    assert empty.complete
    assert empty.points.shape == (0, 2)


def test_more_points_than_the_limit_gives_the_best_and_says_so():
    full = within([0.1, 0.27], np.eye(2), 9.0)
    assert within([0.1, 0.27], np.eye(2), 9.0, limit=len(full.costs)).complete
    cut = within([0.1, 0.27], np.eye(2), 9.0, limit=5)
    assert not cut.complete
    np.testing.assert_array_equal(cut.points, full.points[:5])


def test_no_dimensions_leave_one_point():
    found = nearest([], np.empty((0, 0)), count=2)
    assert (found.points.shape, found.costs.tolist(), found.complete) == ((1, 0), [0.0], True)
