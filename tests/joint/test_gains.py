"""The gains of the joint fit: their priors, their normal equations and their elimination, against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse, stats

from selfcal.joint.averages import Averages
from selfcal.joint.banded import BorderedCholesky
from selfcal.joint.gains import JointGains
from selfcal.joint.priors import SCATTERS, Prior, _deviance, most_likely
from selfcal.joint.terms import KINDS, Axes, logarithm, nearest_terms, no_terms, with_power
from tests.scenes.troubles import drift

TIME = np.array([0.0, 10, 20, 300, 310, 320, 900, 910, 920, 930])
AXES = Axes(TIME, np.linspace(0.8e9, 1.2e9, 4), np.array([0, 0, 1, 1]), 6)


def covariance(prior):
    return prior.scatter**2 * np.exp(-np.abs(TIME[:, None] - TIME) / prior.memory)


def observed(rng, terms, noise):
    """Give averages of a sky with random visibilities, and those."""
    first, second = np.triu_indices(6, 1)
    time, baseline, band = np.indices((len(TIME), 15, 4)).reshape(3, -1)
    model = (rng.normal(size=(len(time), 2)) @ [1, 1j] + 2).astype(np.complex64)
    labels = time * 15 + baseline, band, time, first[baseline], second[baseline]
    data = Averages(AXES, model, 0 * model, np.ones(len(time)), *labels, rng.normal(0, 99, (150, 3)), np.zeros(2))
    vis = model * data.products(np.exp(logarithm(terms, AXES, AXES.frequency)))
    return replace(data, vis=(vis + noise * rng.normal(size=(len(time), 2)) @ [1, 1j]).astype(np.complex64)), model


def test_the_precision_is_the_inverse_of_the_covariance():
    prior = Prior(0.3, 200.0)
    diagonal, below = (each[:, 0] for each in prior.precision(TIME, np.zeros((len(TIME), 1))))
    matrix = np.diag(diagonal) + np.diag(below, 1) + np.diag(below, -1)
    np.testing.assert_allclose(matrix @ covariance(prior), np.eye(len(TIME)), atol=1e-9)


def test_draws_have_the_covariance():
    prior = Prior(0.3, 200.0)
    np.testing.assert_allclose(
        np.cov(prior.draw(np.random.default_rng(0), TIME, 20_000)), covariance(prior), atol=0.003
    )


def test_the_filter_gives_the_gaussian_likelihood():
    rng, prior = np.random.default_rng(0), Prior(0.3, 200.0)
    measured, information = rng.normal(0, 0.3, (len(TIME), 3)), rng.uniform(1, 100, (len(TIME), 3))
    kept = np.exp(-np.append(np.inf, np.diff(TIME)) / prior.memory)[None]
    found = _deviance(measured, information, kept, np.array([prior.scatter**2]))[0, 0]
    series = zip(measured.T, information.T, strict=True)
    expected = sum(stats.multivariate_normal.logpdf(x, cov=covariance(prior) + np.diag(1 / w)) for x, w in series)
    assert found == pytest.approx(-2 * expected - np.log(2 * np.pi / information).sum())


@pytest.mark.parametrize("seed", range(3))
def test_the_likeliest_prior_is_the_true_one_and_noise_has_none(seed):
    rng, time = np.random.default_rng(seed), 10.0 * np.arange(200)
    noise, information = rng.normal(0, 0.1, (200, 20)), np.full((200, 20), 100.0)
    found = most_likely(time, 0.2 * drift(rng, time, 20, 150) + noise, information)
    assert abs(np.log(found.scatter / 0.2)) < np.log(SCATTERS[1] / SCATTERS[0])
    assert 150 / 2.5 < found.memory < 150 * 2.5
    assert not most_likely(time, noise, information)


@pytest.mark.parametrize("border", [0, 4])
def test_the_bordered_factor_is_cholesky_s(border):
    rng = np.random.default_rng(0)
    root = np.tril(np.triu(rng.normal(size=(30, 30)), -3)) + 4 * np.eye(30)
    root[30 - border :] = np.tril(rng.normal(size=(30, 30)) + 9 * np.eye(30))[30 - border :]
    matrix, right = root @ root.T, rng.normal(size=(30, 5))
    factor, whitened = BorderedCholesky(sparse.csr_array(matrix), border), right.copy()
    factor.whiten(whitened)
    np.testing.assert_allclose(whitened, np.linalg.solve(np.linalg.cholesky(matrix), right), atol=1e-7)
    np.testing.assert_allclose(factor.solve(right[:, 0]), np.linalg.solve(matrix, right[:, 0]), atol=1e-7)


def test_eliminating_the_gains_gives_the_sky_of_the_whole_least_squares_problem():
    rng, start = np.random.default_rng(1), no_terms(AXES)
    start = tuple(replace(term, prior=Prior(0.2, 100.0)) for term in with_power(start, 1))
    data, model = observed(rng, start, 0.3)
    gains, residual = JointGains(data, start, set(KINDS)), data.vis - model
    linear = gains.linearised(model)
    nuisance = linear.restrained(start, gains.restraint(0.3, 1.0)).as_nuisance(start, residual)
    sky = rng.normal(size=(len(model), 5, 2)) @ [1, 1j]
    matrix, gradient = np.ascontiguousarray((sky.conj().T @ sky).real), (sky.conj().T @ residual).real
    rows = nuisance.whitened(np.ascontiguousarray((nuisance.columns.conj().T @ sky).real))
    rows[-3:] = 0  # the flux and the position are not held here
    nuisance.eliminate(rows, matrix, gradient)

    of_gains = [model[:, None] * each.matrix.toarray() * (1j if each.is_phase else 1) for each in linear.designs]
    design = np.hstack([sky, *of_gains])
    priors = sparse.block_diag([np.zeros((5, 5)), *(0.3**2 * each.precision(start, TIME) for each in linear.designs)])
    expected = np.linalg.solve((design.conj().T @ design).real + priors, (design.conj().T @ residual).real)[:5]
    np.testing.assert_allclose(np.linalg.solve(np.triu(matrix) + np.triu(matrix, 1).T, gradient), expected, atol=1e-6)


@pytest.mark.parametrize("power", [1, 0, -1])
def test_the_terms_that_the_data_have_are_found_and_no_others(power):
    rng, (phase, delay, steady, *rest) = np.random.default_rng(2), no_terms(AXES)
    phase = replace(phase, values=0.4 * drift(rng, TIME, 6, 100), power=power)
    data, model = observed(rng, (phase, delay, steady, *rest), 0.02)
    gains = JointGains(data, with_power(no_terms(AXES), 1), set(KINDS))
    for _ in range(8):
        gains.solve(gains.linearised(model).restrained(gains.terms, gains.restraint(0.02, 1.0)), model)
        gains.learn(model, 0.02)
    assert [(term.kind, term.power) for term in gains.free] == [("phase", power)]
    assert np.std(gains.calibrated - model) < 1.05 * 0.02 * np.sqrt(2)


def test_the_nearest_terms_do_not_depend_on_the_reference_antenna():
    rng, (phase, delay, steady, amplitude, last) = np.random.default_rng(3), no_terms(AXES)
    terms = [replace(each, values=rng.normal(0, 0.3, each.values.shape)) for each in (phase, delay, amplitude)]
    data, _ = observed(rng, (steady, last), 0)
    gain, solved = np.exp(logarithm(terms, AXES, AXES.frequency)), np.ones((len(TIME), 4, 6), bool)
    for reference in 0, 4:
        found = nearest_terms(gain * np.exp(-1j * np.angle(gain[..., reference, None])), solved, AXES.frequency, AXES)
        products = data.products(np.exp(logarithm(found, AXES, AXES.frequency)))
        np.testing.assert_allclose(products, data.products(gain), atol=0.02)
        assert np.abs(found[0].values.mean(axis=1)).max() < 0.1
