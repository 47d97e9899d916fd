"""Gaussians in an island, against the truth under many draws of noise that is correlated over a beam."""

import numpy as np
import pytest
from scipy import signal

from selfcal.catalogue.finding import _decomposed, _summed
from selfcal.catalogue.gaussians import Gaussians, Island
from selfcal.catalogue.table import _axes

BEAM = np.array([[6.0, 1.5], [1.5, 4.0]])
NORTH, EAST = np.mgrid[-20:21, 20:-21:-1]


def drawn(flux, east, north, moments):
    offsets, whole = np.stack([EAST - east, NORTH - north], -1), BEAM + moments
    shape = np.exp(-np.einsum("...i,ij,...j", offsets, np.linalg.inv(whole), offsets) / 2)
    return flux * shape * np.sqrt(np.linalg.det(BEAM) / np.linalg.det(whole))


def island(pixels, error):
    values = EAST.ravel(), NORTH.ravel(), pixels.ravel(), np.full(pixels.size, error)
    return Island(np.ones(pixels.shape, bool), *values, BEAM.ravel()[[0, 1, 3]])


def test_the_errors_are_the_scatter_of_the_fits():
    rng, truth = np.random.default_rng(1), np.array([1.0, 0.3, -1.2, 5.0, -1.0, 2.0])
    clean, kernel = drawn(*truth[:3], np.array([[5, -1], [-1, 2]])), drawn(1, 0, 0, -BEAM / 2)
    pulls = []
    for _ in range(60):
        noise = signal.fftconvolve(rng.normal(size=(81, 81)), kernel / np.linalg.norm(kernel), "valid")
        fit = Gaussians(island(clean + 0.01 * noise, 0.01), truth[None], np.ones((1, 6), bool)).fitted()
        pulls.append((fit.values[0] - truth) / np.sqrt(fit.covariance[0].diagonal()))
    assert np.sqrt(np.mean(np.square(pulls), axis=0)) == pytest.approx(1, abs=0.25)


def test_a_blend_is_taken_apart():
    fit = _decomposed(island(drawn(1, 3, 0, 0) + drawn(0.5, -4, 2, np.eye(2)), 1e-3))
    np.testing.assert_allclose(fit.values, [[1, 3, 0, 0, 0, 0], [0.5, -4, 2, 1, 0, 1]], atol=1e-3)


def test_a_sum_gives_the_flux_and_the_deconvolved_axes():
    along = np.array([np.sin(0.5), np.cos(0.5)])
    found = _summed(island(drawn(2, 1, -1, 2 * np.eye(2) + 7 * np.outer(along, along)), 1e-3), ())
    assert found.values[:3] == pytest.approx([2, 1, -1], abs=1e-3)
    assert [value for value, _ in _axes(found, 1.0)] == pytest.approx([3 * 2.3548, 2**0.5 * 2.3548, 0.5], abs=2e-3)
