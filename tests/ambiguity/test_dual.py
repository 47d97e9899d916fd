import numpy as np
import pytest
from scipy.spatial import ConvexHull

from selfcal.ambiguity import FloatSolution, ambiguity_function, dual_objective, dual_search, integer_least_squares
from selfcal.ambiguity.branch import Objective
from selfcal.ambiguity.envelope import envelope, knees
from selfcal.errors import DataError, UsageError
from tests.ambiguity.vectors import dual_model, shown
from tests.lattice.twins import random_covariance

METHODS = ["enumerate", "branch"]


def random_model(rng, n, p):
    slopes, deviations = rng.normal(scale=rng.uniform(0.3, 3), size=(n, p)), rng.uniform(0.03, 0.4, n)
    estimate = rng.uniform(-1e7, 1e7, n)
    return dual_model(estimate, slopes, deviations**2, random_covariance(rng, p, 10), rng.normal(size=p))


@pytest.mark.parametrize("method", METHODS)
def test_v6_the_example_of_massarweh(method):
    model = FloatSolution.from_blocks(
        [0.4, -0.6],
        [[0.733, -0.666], [-0.666, 1.031]],
        parameters=[0.2],
        parameter_covariance=[[0.49]],
        cross_covariance=[[0.294], [-0.637]],
    )
    exact = integer_least_squares(model.estimate, model.covariance)
    fixed = model.condition(exact)
    assert (exact.points[0].tolist(), exact.costs[0]) == ([0, 0], shown(0.349685))
    assert (fixed.parameters[0], fixed.covariance[0, 0]) == shown((-0.165891, 0.050844))
    assert dual_objective(model, model.parameters) == shown(0.798847)
    assert dual_objective(model, fixed.parameters) == shown(0.349685)
    dual = dual_search(model, method=method)
    assert (dual.points.tolist(), dual.complete, dual.approximate) == ([[0, 0]], True, True)
    assert (dual.costs[0], dual.parameters[0], dual.parameter_covariance[0, 0]) == shown((0.402502, -0.188083, 0.12307))


def test_v6_the_first_radius():
    offsets, slopes, weights = np.array([0.4, 0.4]), np.array([0.6, -1.3]), 1 / np.array([0.5566, 0.2029])
    objective = Objective(offsets, slopes[:, None], weights, np.array([[1 / 0.49]]), -np.ones(1), np.ones(1), False)
    cost, (shift,) = objective.descend(np.zeros(1), steps=1)
    rounded = shift**2 / 0.49 + (offsets + slopes * shift) ** 2 @ weights
    assert np.sqrt(0.49 * rounded) == shown(0.570219)
    assert cost <= rounded  # rounding again at the new point can only shrink the radius


@pytest.mark.parametrize("method", METHODS)
def test_v6_the_minimum_in_a_gap_whose_middle_is_out_of_reach(method):
    solution = dual_search(dual_model([-0.06, -0.48], [-1, -0.5], [0.56**2, 0.14**2], 1.0), method=method)
    assert solution.points.tolist() == [[1, 0]]
    assert (solution.costs[0], solution.parameters[0]) == shown((0.929229, -0.922162))


@pytest.mark.parametrize(
    ("p", "method", "trials"), [(1, "enumerate", 200), (1, "branch", 100), (2, "auto", 40), (3, "auto", 10)]
)
def test_the_dual_agrees_with_the_primal(p, method, trials):
    rng = np.random.default_rng(p)
    for _ in range(trials):
        model = random_model(rng, rng.integers(1, 11), p)
        primal, dual = integer_least_squares(model.estimate, model.covariance), dual_search(model, method=method)
        fixed = model.condition(primal)
        assert (dual.complete, dual.approximate) == (True, False)
        assert 0 <= dual.gap <= 1e-6
        np.testing.assert_array_equal(dual.points[0], primal.points[0])
        assert dual.costs[0] == pytest.approx(primal.costs[0])
        assert dual.parameters == shown(fixed.parameters)
        assert dual.parameter_covariance == shown(fixed.covariance)


def test_with_correlations_the_dual_is_the_primal_with_diagonal_weights():
    rng = np.random.default_rng(0)
    for _ in range(10):
        joint, estimate = random_covariance(rng, 7, 100, 0.2), rng.normal(size=5)
        covariance, cross, prior = joint[:5, :5], joint[:5, 5:], joint[5:, 5:]
        model = FloatSolution.from_blocks(
            estimate, covariance, parameters=[0, 0], parameter_covariance=prior, cross_covariance=cross
        )
        explained = cross @ np.linalg.solve(prior, cross.T)
        assumed = np.diag(np.diag(covariance - explained)) + explained
        primal, dual = integer_least_squares(estimate, assumed), dual_search(model)
        np.testing.assert_array_equal(dual.values, primal.values)
        assert dual.parameters == shown(-cross.T @ np.linalg.solve(assumed, estimate - primal.values))


def grid(bounds, steps):
    return np.stack(np.meshgrid(*(np.linspace(*pair, steps) for pair in bounds)), axis=-1).reshape(-1, len(bounds))


@pytest.mark.parametrize(("p", "method"), [(1, "enumerate"), (1, "branch"), (2, "branch")])
def test_bounds_are_kept_and_nothing_inside_them_is_better(p, method):
    rng = np.random.default_rng(p)
    for _ in range(15):
        slopes, prior, estimate = rng.normal(size=(5, p)), random_covariance(rng, p, 10), rng.normal(size=5)
        bounds = np.sort(rng.uniform(-3, 3, (p, 2)))
        found = dual_search(dual_model(estimate, slopes, np.full(5, 0.02), prior), bounds=bounds, method=method)
        trials = np.vstack([found.parameters, grid(bounds, 150)])
        cycles = estimate + trials @ slopes.T
        costs = (trials @ np.linalg.inv(prior) * trials).sum(axis=1) + ((cycles - np.rint(cycles)) ** 2).sum(
            axis=1
        ) / 0.02
        assert found.complete
        assert (np.clip(found.parameters, *bounds.T) == found.parameters).all()
        assert found.costs[0] == pytest.approx(costs[0])
        assert costs[0] <= costs.min() + 1e-6


@pytest.mark.parametrize("with_prior", [True, False])
@pytest.mark.parametrize("p", [1, 2])
def test_the_ambiguity_function_beats_a_fine_grid(p, with_prior):
    rng = np.random.default_rng(p)
    for _ in range(8):
        design, phases, bounds = rng.normal(size=(7, p)), rng.uniform(size=7), [(-3, 2)] * p
        options = {"prior": np.zeros(p), "prior_covariance": 0.3 * np.eye(p)} if with_prior else {"bounds": bounds}
        found = ambiguity_function(phases, design, 0.1, **options)
        trials = np.vstack([found.parameters, grid(bounds, 200)])
        costs = (np.sin(np.pi * (phases - trials @ design.T)) ** 2).sum(axis=1) / (0.1 * np.pi) ** 2
        costs += with_prior * (trials**2).sum(axis=1) / 0.3
        assert found.complete
        assert found.costs[0] == pytest.approx(costs[0])
        assert costs[0] <= costs.min() + 1e-6


@pytest.mark.parametrize("method", METHODS)
def test_a_dual_search_cut_short_says_so_with_a_true_gap(method):
    rng = np.random.default_rng(0)
    model = dual_model(rng.normal(size=12), 30 * rng.normal(size=12), np.full(12, 1e-3), 1.0)
    cut, best = dual_search(model, method=method, budget=3), integer_least_squares(model.estimate, model.covariance)
    assert not cut.complete
    assert cut.costs[0] - cut.gap <= best.costs[0] < cut.costs[0]


def envelope_at(low, high, x, cosine):
    return envelope(float(x), *knees(float(low), float(high), cosine), cosine)[0] * (np.pi**2 if cosine else 1)


@pytest.mark.parametrize(
    ("cosine", "low", "high", "values"),
    [
        (False, 0.3, 3.2, {0.5: 0.062982, 0.95: 0.0025, 2: 0, 3.1: 0.01}),
        (False, 0.4, 0.55, {0.5: 0.188333}),
        (False, 0.05, 0.8, {0.5: 0.025}),
        (True, 0.3, 3.2, {0.5: 0.460651, 3.1: 0.095492}),
        (True, 0.05, 0.45, {0.3: 0.590806}),
        (True, 0.4, 0.95, {0.6: 0.580278}),
    ],
)
def test_v8_envelopes(cosine, low, high, values):
    assert {x: envelope_at(low, high, x, cosine) for x in values} == shown(values)


@pytest.mark.parametrize("cosine", [False, True])
def test_envelopes_are_the_lower_convex_hull(cosine):
    rng = np.random.default_rng(0)
    starts = [*rng.uniform(-2, 2, 80), -1, 1e-17, 0.25, 0.5, 0.7499, 0.74999, 0.75]
    for low, width in zip(starts, 10 ** rng.uniform(-1.5, 0.5, len(starts)), strict=True):
        x = np.linspace(low, low + width, 1500)
        y = np.sin(np.pi * x) ** 2 if cosine else (x - np.rint(x)) ** 2
        lid = [[x[0], 2], [x[-1], 2]]
        corners = np.sort(ConvexHull(np.vstack([np.column_stack([x, y]), lid])).vertices)[:-2]
        ours = np.array([envelope_at(x[0], x[-1], at, cosine) for at in x[::25]])
        assert ours == pytest.approx(np.interp(x[::25], x[corners], y[corners]), abs=2e-5)
        assert (ours <= y[::25] + 1e-12).all()


def test_bad_calls_are_named():
    model = random_model(np.random.default_rng(0), 3, 2)
    with pytest.raises(UsageError, match="one real parameter"):
        dual_search(model, method="enumerate")
    with pytest.raises(UsageError, match="bounds must be 2 pairs"):
        dual_search(model, bounds=[(1, 0), (0, 1)])
    with pytest.raises(UsageError, match="repeats"):
        ambiguity_function([0.1], [[1.0]], 0.1)
    with pytest.raises(DataError, match="rank deficient"):
        ambiguity_function([0.1], [[1.0, 2.0]], 0.1, bounds=[(0, 1), (0, 1)])
    with pytest.raises(DataError, match="deviations must be above 0"):
        ambiguity_function([0.1], [[1.0]], 0, bounds=(0, 1))
    with pytest.raises(DataError, match="sizes do not match"):
        ambiguity_function([0.1, 0.2], [[1.0]], 0.1, bounds=(0, 1))
