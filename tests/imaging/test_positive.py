"""The fit of positive Gaussians, each part against the slow and obvious way."""

import numpy as np
import pytest
from scipy import optimize, sparse

from imaging.positive.active_set import descend
from imaging.positive.field import Field
from imaging.positive.normal import NormalMatrix
from imaging.positive.patch import Patch
from imaging.positive.transform import Gaussians, Transform

FREQUENCY = np.linspace(0.8e9, 1.2e9, 5)
COORDINATE = np.log(FREQUENCY / 1e9)
WIDTHS, HALF = np.array([0, 1e-4, 4e-4]), np.array([1.5e-3, 1e-3])


def coverage(rng, count=3000, with_w=True):
    uvw = rng.normal(0, 2500, (count, 3)) * [1, 1, with_w]
    return uvw, rng.integers(len(FREQUENCY), size=count), rng.uniform(0.5, 2, count)


def components(rng, count, terms):
    spectrum = np.column_stack([np.ones(count), rng.normal(0, 0.5, (count, terms - 1))])
    scale = np.sort(rng.integers(len(WIDTHS), size=count))
    return Gaussians(rng.uniform(-1, 1, (count, 2)) * HALF, scale, spectrum, rng.uniform(0.1, 1, count))


def columns(sky, uvw, band, polynomials, widths=WIDTHS):
    """(sample, component) visibilities at unit flux."""
    direction = np.column_stack([sky.position, np.sqrt(1 - (sky.position**2).sum(axis=1)) - 1])
    fading = np.exp(-((np.pi * np.outer(np.hypot(*uvw[:, :2].T), widths[sky.scale])) ** 2) / (4 * np.log(2)))
    return np.exp(2j * np.pi * uvw @ direction.T) * fading * (sky.spectrum @ polynomials).T[band]


@pytest.mark.parametrize("threads", [1, 2])
def test_the_prediction_is_the_fourier_sum(threads):
    rng, polynomials = np.random.default_rng(0), COORDINATE ** np.arange(3)[:, None]
    (uvw, band, _), sky = coverage(rng), components(rng, 450, 3)
    found = Transform(uvw, band, polynomials, WIDTHS, threads).predict(sky)
    np.testing.assert_allclose(found, columns(sky, uvw, band, polynomials) @ sky.flux, atol=1e-6 * sky.flux.sum())


def test_the_projection_is_its_transpose():
    rng, polynomials = np.random.default_rng(1), COORDINATE ** np.arange(2)[:, None]
    (uvw, band, _), sky = coverage(rng, 500, with_w=False), components(rng, 40, 2)
    dense = ((rng.normal(size=(500, 7, 2)) @ [1, 1j]) * (rng.random((500, 7)) < 0.3)).astype(np.complex64)
    transform = Transform(uvw, band, polynomials, WIDTHS)
    for block in transform.blocks(sky):
        found = transform.project(sky[block], sparse.csr_array(dense[:, :-1]), dense[:, -1].copy())
        expected = (dense.conj().T @ columns(sky[block], uvw, band, polynomials)).real
        np.testing.assert_allclose(found[:, : expected.shape[1]], expected, atol=1e-3)


@pytest.mark.parametrize("terms", [1, 2, 4])
def test_the_tables_give_the_normal_matrix(terms):
    rng, polynomials = np.random.default_rng(2), (3 * COORDINATE) ** np.arange(terms)[:, None]
    (uvw, band, weight), sky = coverage(rng, with_w=False), components(rng, 60, terms)
    design = columns(sky, uvw, band, polynomials)
    expected = (design.conj().T @ (weight[:, None] * design)).real
    found = NormalMatrix(Transform(uvw, band, polynomials, WIDTHS), weight, COORDINATE, 2 * HALF)(sky)
    norm = np.sqrt(expected.diagonal())
    assert np.abs((found - np.triu(expected)) / np.outer(norm, norm)).max() < 1e-6


@pytest.mark.parametrize("seed", range(5))
def test_repeated_descents_reach_the_non_negative_minimum(seed):
    rng = np.random.default_rng(seed)
    design, data, point = rng.normal(size=(40, 25)) + 1, rng.normal(1, 3, 40), rng.uniform(0, 1, 25)
    design /= np.linalg.norm(design, axis=0)
    misfits = [np.linalg.norm(design @ point - data)]
    for _ in range(12):
        gradient = design.T @ (data - design @ point)
        free = (point > 0) | (gradient > 0)
        point[free] = descend(np.triu(design[:, free].T @ design[:, free]), gradient[free], point[free])
        misfits.append(np.linalg.norm(design @ point - data))
    assert (np.diff(misfits) < 1e-9).all()
    np.testing.assert_allclose(point, optimize.nnls(design, data)[0], atol=1e-4)


@pytest.fixture(scope="module")
def fitted():
    """A ring of blobs and a point, fitted at a noise of 1."""
    rng, angle = np.random.default_rng(3), np.linspace(0, 2 * np.pi, 12, endpoint=False)
    uvw, band, weight = coverage(rng, 6000)
    position = np.vstack([[1.23e-4, -0.57e-4], 5e-4 * np.column_stack([np.sin(angle), np.cos(angle)])])
    truth = Gaussians(
        position, np.append(0, np.full(12, 2)), np.tile([1, -0.7], (13, 1)), np.append(3, np.full(12, 2.0))
    )
    clean = columns(truth, uvw, band, COORDINATE ** np.arange(2)[:, None]) @ truth.flux
    vis = clean + rng.normal(size=(6000, 2)) @ [1, 1j] / np.sqrt(weight)
    patch = Patch(uvw, band, FREQUENCY, weight, HALF, vis, 1.0)
    sky = Gaussians.none(patch.terms)
    for _ in range(15):
        residual = vis - patch.transform.predict(sky)
        noise = np.sqrt(np.mean(weight * np.abs(residual) ** 2) / 2)
        sky, _ = patch.step(sky, residual, patch.peaks(sky, residual, noise))
    return patch, sky, vis, clean


def test_a_positive_sky_is_recovered_below_the_noise(fitted):
    patch, sky, _, clean = fitted
    assert sky.flux.min() > 0
    assert sky.flux.sum() == pytest.approx(27, rel=0.03)
    assert np.mean(patch.weight * np.abs(patch.transform.predict(sky) - clean) ** 2) / 2 < 0.05  # of the noise's power


def test_the_field_solves_its_normal_equations(fitted):
    patch, sky, vis, _ = fitted
    rng, residual = np.random.default_rng(4), (vis - patch.transform.predict(sky)).astype(np.complex64)
    field = Field(patch, sky, patch.transform.predict(sky), 1.0, depth=30)
    white = rng.normal(size=field.nothing().shape).astype(np.float32)
    both_ways = np.sum(white * field.adjoint(residual)), patch.weight @ (field.predict(white).conj() * residual).real
    assert both_ways[0] == pytest.approx(both_ways[1], rel=2e-3)
    best = field.solve(field.nothing(), residual, lambda values: values, 200)
    left = field.adjoint(residual - field.predict(best)) - best
    assert np.linalg.norm(left) < 0.2 * np.linalg.norm(field.adjoint(residual))
