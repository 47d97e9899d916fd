from functools import partial

import numpy as np
import pytest
from scipy.linalg import block_diag

from selfcal.ambiguity import (
    FloatSolution,
    ambiguity_function,
    dual_search,
    float_solution,
    integer_least_squares,
    partial_fixing,
    rounding,
    simulate,
    success_rate,
)
from selfcal.errors import DataError
from tests.ambiguity.problems import WAVELENGTHS
from tests.ambiguity.vectors import shown
from tests.lattice.twins import random_covariance


def simulated(covariance, actual=None, estimator=partial(integer_least_squares, count=1)):  # noqa: B008
    return simulate(estimator, covariance, actual=actual, rng=0, samples=150_000).success


def diagonal_dual_rate(model):
    """The diagonal dual is least squares with other weights, which `test_dual.py` checks."""
    explained = model.cross_covariance @ np.linalg.solve(model.parameter_covariance, model.cross_covariance.T)
    return simulated(np.diag(np.diag(model.covariance - explained)) + explained, model.covariance)


def height_model(elevations):
    sines, difference = np.sin(np.radians(elevations)), np.hstack([-np.ones((7, 1)), np.eye(7)])
    cofactor, geometry = 2 * difference / sines**2 @ difference.T, (difference @ sines)[:, None]
    design = np.vstack([np.zeros((7, 7)), WAVELENGTHS[0] * np.eye(7)])
    noise = block_diag(0.3**2 * cofactor, 0.003**2 * cofactor)
    return float_solution(np.zeros(14), design, np.vstack([geometry, geometry]), noise)


def test_v7_height_only():
    elevations = [62.6, 49.6, 48.8, 43.9, 18.5, 18.2, 9.3, 7.3]
    model = height_model(elevations)
    assert np.sqrt(model.parameter_covariance[0, 0]) == shown(1.612239)
    assert np.sqrt(model.condition(np.zeros(7)).covariance[0, 0]) == shown(0.016122)
    assert simulated(model.covariance) == pytest.approx(0.980, abs=0.002)
    assert diagonal_dual_rate(model) == pytest.approx(0.976, abs=0.002)
    assert simulated(model.covariance, estimator=partial(rounding, reduce=False)) == pytest.approx(0.051, abs=0.002)
    assert diagonal_dual_rate(height_model(elevations[::-1])) == pytest.approx(0.707, abs=0.004)


@pytest.mark.parametrize(("bands", "rate"), [(1, 0.177), (2, 0.929), (3, 0.998)])
def test_v7_cycle_slips(bands, rate):
    wavelengths, ones = WAVELENGTHS[:bands], np.ones(bands)
    dispersion = (wavelengths / wavelengths[0]) ** 2
    real = np.vstack([np.column_stack([ones, dispersion]), np.column_stack([ones, -dispersion]), [0, 1]])
    integer = np.vstack([np.zeros((bands, bands)), np.diag(wavelengths), np.zeros(bands)])
    variances = np.concatenate([2 * 0.3**2 * ones, 2 * 0.003**2 * ones, [0.01**2]])
    model = float_solution(np.zeros(len(real)), integer, real, variances)
    assert (simulated(model.covariance), diagonal_dual_rate(model)) == pytest.approx((rate, rate), abs=0.003)


def test_v7_end_to_end():
    wavelengths, observations = WAVELENGTHS[:2], np.array([1.55, 1.02, 1.813, 0.747])
    design = np.vstack([np.zeros((2, 2)), np.diag(wavelengths)])
    model = float_solution(observations, design, np.ones((4, 1)), np.diag([0.36, 0.36, 3.6e-5, 3.6e-5]))
    assert model.estimate == shown([2.774659, -2.203020])
    assert (model.parameters[0], model.parameter_covariance[0, 0]) == shown((1.285, 0.18))
    primal, dual = integer_least_squares(model.estimate, model.reduction), dual_search(model)
    assert (primal.points.tolist(), primal.costs) == ([[3, -2], [-2, -6]], shown([0.635076, 9.523836]))
    assert (dual.points.tolist(), dual.costs, dual.approximate) == ([[3, -2]], shown([0.635076]), False)
    fixed = model.condition(primal)
    assert (fixed.parameters[0], dual.parameters[0]) == shown((1.238774, 1.238774))
    assert np.sqrt(fixed.covariance[0, 0]) == shown(0.004242)
    cosine = ambiguity_function(
        observations[2:] / wavelengths,
        1 / wavelengths[:, None],
        0.006 / wavelengths,
        prior=[1.285],
        prior_covariance=[[0.18]],
    )
    assert (cosine.parameters[0], cosine.costs[0]) == shown((1.238773, 0.634566))
    assert cosine.points.tolist() == [[3, -2]]


@pytest.fixture
def problem():
    rng = np.random.default_rng(0)
    return rng.normal(size=12), rng.normal(size=(12, 4)), rng.normal(size=(12, 3)), random_covariance(rng, 12, 30, 0.3)


def least_squares(observations, design, covariance):
    weighted = np.linalg.solve(covariance, design)
    inverse = np.linalg.inv(design.T @ weighted)
    solution = inverse @ weighted.T @ observations
    residuals = observations - design @ solution
    return solution, inverse, residuals @ np.linalg.solve(covariance, residuals)


def test_float_and_fixed_solutions_equal_the_normal_equations(problem):
    observations, integer, real, noise = problem
    model = float_solution(*problem)
    solution, joint, misfit = least_squares(observations, np.hstack([integer, real]), noise)
    np.testing.assert_allclose(np.concatenate([model.estimate, model.parameters]), solution)
    np.testing.assert_allclose(model.residuals, observations - np.hstack([integer, real]) @ solution)
    blocks = [[model.covariance, model.cross_covariance], [model.cross_covariance.T, model.parameter_covariance]]
    np.testing.assert_allclose(np.block(blocks), joint)
    assert model.misfit == pytest.approx(misfit)

    best = integer_least_squares(model.estimate, model.reduction)
    parameters, covariance, misfit = least_squares(observations - integer @ best.values, real, noise)
    assert model.misfit + best.costs[0] == pytest.approx(misfit)
    given = FloatSolution.from_blocks(
        solution[:4],
        joint[:4, :4],
        parameters=solution[4:],
        parameter_covariance=joint[4:, 4:],
        cross_covariance=joint[:4, 4:],
    )
    for fixed in (model.condition(best), given.condition(best.points[0])):
        np.testing.assert_allclose(fixed.parameters, parameters)
        np.testing.assert_allclose(fixed.covariance, covariance)
        assert fixed.success_rate == pytest.approx(success_rate(model.covariance))


def test_conditioning_on_some_combinations_frees_the_others(problem):
    observations, integer, real, noise = problem
    model, counts = float_solution(*problem), set()
    for wanted in (0.5, 0.8, 0.9, 0.99, 1 - 1e-12):
        part = partial_fixing(model.estimate, model.reduction, success_rate=wanted)
        design = integer @ np.linalg.inv(part.transform)
        rest = observations - design[:, part.held] @ part.integers
        solution, covariance, _ = least_squares(rest, np.hstack([real, design[:, ~part.held]]), noise)
        fixed = model.condition(part)
        np.testing.assert_allclose(fixed.parameters, solution[:3])
        np.testing.assert_allclose(fixed.covariance, covariance[:3, :3])
        assert fixed.success_rate >= wanted
        counts.add(part.fixed)
    assert len(counts) >= 3


def test_large_integers_and_a_condition_of_1e12_come_back_exactly():
    rng = np.random.default_rng(1)
    geometry, truth, position = rng.normal(size=(10, 3)), rng.integers(-(10**7), 10**7, 10), rng.normal(size=3) * 1e6
    integer, real = np.vstack([np.zeros((10, 10)), 0.19 * np.eye(10)]), np.vstack([geometry, geometry])
    deviations = np.repeat([1.0, 1e-6], 10)
    observations = integer @ truth + real @ position + deviations * rng.normal(size=20)
    model = float_solution(observations, integer, real, deviations**2)
    assert np.linalg.cond(model.covariance) > 1e12
    best = integer_least_squares(model.estimate, model.reduction)
    np.testing.assert_array_equal(best.points[0], truth)
    fixed = model.condition(best)
    assert fixed.parameters == shown(position, 5)
    np.testing.assert_allclose(fixed.covariance, 1e-12 * np.linalg.inv(geometry.T @ geometry), rtol=1e-6)


def test_bad_models_are_named(problem):
    observations, integer, real, noise = problem
    for arguments, message in [
        ((observations[1:], integer, real, noise), "sizes do not match"),
        ((observations, integer, integer[:, :1], noise), "estimable_functions"),
        ((observations[:3], integer[:3], None, np.ones(3)), "rank deficient"),
        ((observations, integer, real, -np.ones(12)), "not positive definite"),
        ((observations, integer, real * np.nan, noise), "real_design is not finite"),
    ]:
        with pytest.raises(DataError, match=message):
            float_solution(*arguments)
    with pytest.raises(DataError, match=r"joint covariance .* not positive definite"):
        FloatSolution.from_blocks([0], [[1]], parameters=[0], parameter_covariance=[[1]], cross_covariance=[[2]])
