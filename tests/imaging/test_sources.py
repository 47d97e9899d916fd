import numpy as np
import pytest
from scipy.ndimage import correlate1d

import imaging
from imaging.components import CleanComponents
from imaging.convolution import FWHM_PER_SIGMA, dilate, smooth
from imaging.direct import correlate_points, predict_points
from imaging.gridding import directions
from imaging.sources import Sources
from imaging.spectra import SpectralBasis, evaluate
from tests.imaging.scenes import C, direct_predict, observe, tracks

GRID = imaging.Grid(96, 6e-6)
BANDS = {"even": np.linspace(4e9, 5e9, 19), "uneven": np.array([4.9e9, 4e9, 4.1e9])}
BANDS |= {"falling": np.linspace(8e9, 2e9, 33)}


def some_sources(rng):
    """A point, and Gaussians that are narrow, long and thin, and wide."""
    shapes = np.array([[0, 0, 0], [0.4, 0.1, 0.2], [9, 2.9, 1], [16, -3, 9]]) * GRID.pixel**2
    return Sources(rng.uniform(-20, 20, (4, 2)) * GRID.pixel, shapes, rng.normal(size=(4, 3)), np.full(4, 3))


def waves(uvw, frequency, direction, covariance):
    u, v, w = uvw.T[:, :, None] * frequency / C
    return [
        np.exp(2j * np.pi * (u * e + v * n + w * up) - 2 * np.pi**2 * (ee * u * u + 2 * en * u * v + nn * v * v))
        for (e, n, up), (ee, en, nn) in zip(direction, covariance, strict=True)
    ]


@pytest.mark.parametrize("band", BANDS)
def test_the_direct_sums_are_the_formula_and_its_derivatives(band):
    rng, uvw, frequency = np.random.default_rng(0), tracks(times=3), BANDS[band]
    sky = some_sources(rng)
    flux, shape = evaluate(sky.flux, frequency / 4.5e9 - 1), np.hstack([directions(*sky.position.T), sky.covariance])

    def each(shape):
        return np.array(waves(uvw, frequency, shape[:, :3], shape[:, 3:]))

    vis = predict_points(uvw, frequency, shape[:, :3], flux, sky.covariance)
    np.testing.assert_allclose(vis, np.einsum("src,sc->rc", each(shape), flux), atol=2e-5)

    weight = rng.random(vis.shape)
    by_flux, by_shape, power = correlate_points(uvw, frequency, shape[:, :3], flux, sky.covariance, vis, weight)
    np.testing.assert_allclose(by_flux, (weight * vis * each(shape).conj()).real.sum(axis=1), atol=2e-3)
    np.testing.assert_allclose(power, [(weight * abs(vis) ** 2).sum(), (abs(weight * vis) ** 2).sum()], rtol=1e-5)
    for index, step in enumerate(np.diag(1e-4 * GRID.pixel ** np.repeat([1, 2], 3))):
        slope = (each(shape + step) - each(shape - step)) * flux[:, None] / (2 * step[index])
        expected = (weight * vis * slope.conj()).real.sum(axis=(1, 2))
        np.testing.assert_allclose(by_shape[:, index], expected, atol=1e-4 * np.abs(expected).max())


def test_sources_drawn_on_pixels_keep_their_visibilities():
    sky, uvw, frequency = some_sources(np.random.default_rng(1)), tracks(times=2) * [1, 1, 0], np.array([4e9])
    uvw *= 0.25 / (np.hypot(*uvw.T[:2]).max() * frequency / C * GRID.pixel)
    for index in range(len(sky)):
        source, image = sky[[index]], np.zeros(GRID.shape)
        source.draw(image, GRID, 0)
        miss = direct_predict(GRID, image, uvw, frequency) - source.predict(uvw, frequency, np.zeros(1))
        assert np.abs(miss).max() < 2e-4 * abs(source.flux[0, 0])


@pytest.mark.parametrize("channels", [1, 4])
def test_components_predict_alike_directly_and_from_their_pixels(channels, monkeypatch):
    flux = np.random.default_rng(0).normal(size=(3, 2))
    components = CleanComponents(96, np.array([40 * 96 + 30, 50 * 96 + 52, 48 * 96 + 44]), np.array([0, 6, 12.0]), flux)
    block = GRID, tracks(times=2), np.linspace(4e9, 5e9, channels), np.linspace(-0.1, 0.1, channels)
    direct = components.predict(*block)
    monkeypatch.setattr("imaging.components.GAUSSIAN_COST", np.inf)
    assert 0 < np.abs(components.predict(*block) - direct).max() < 1e-3


def test_smoothing_and_dilation_equal_the_obvious():
    image, taps = np.random.default_rng(0).normal(size=(50, 50)), np.arange(-11, 12) * FWHM_PER_SIGMA / 6
    taps = np.exp(-0.5 * taps**2) / np.exp(-0.5 * taps**2).sum()
    expected = correlate1d(correlate1d(image, taps, 0, mode="constant"), taps, 1, mode="constant")
    for first, step, count in (3, 4, 12), (0, 1, 50), (20, 2, 3), (1, 32, 2):
        own = slice(first, first + step * count, step)
        np.testing.assert_allclose(smooth(image, 6, first, step, count), expected[own, own], atol=1e-6)
    y, x = np.indices((20, 30))
    discs = (np.hypot(y - 1, x - 28) <= 4.3) | (np.hypot(y - 10, x - 5) <= 4.3)
    np.testing.assert_array_equal(dilate((20, 30), np.array([58, 305]), 4.3), discs)


def test_a_spectral_basis_is_orthonormal_and_has_a_term_for_each_band():
    offset, weight = np.repeat([-0.7, -0.2, 1.8], 5), np.random.default_rng(0).random(15)
    basis = SpectralBasis(offset, weight, 8)
    values = evaluate(basis.polynomials, offset)
    np.testing.assert_allclose(values * weight @ values.T / weight.sum(), np.eye(3), atol=1e-9)
    quartic = np.array([[1, -2, 0.5, 3, 1.0]])
    np.testing.assert_allclose(evaluate(basis.taylor(basis.project(quartic)), offset), evaluate(quartic, offset))


def test_three_terms_follow_a_curved_spectrum():
    options = {"noise": 2e-5, "frequency": np.linspace(3e9, 6e9, 6), "index": -2.0, "times": 10, "size": 96}
    two, three = (observe([(1.0, 9, -6, 9)], terms=terms, **options) for terms in (2, 3))
    result = three.deconvolve(method="multiscale")
    spectrum = np.polyfit(three.offset, (three.frequency / three.frequency.mean()) ** -2.0, 2)[::-1]
    assert result.model.sum(axis=(1, 2)) == pytest.approx(spectrum, rel=0.1)
    assert result.residual[0].std() < 0.4 * two.deconvolve(method="multiscale").residual[0].std()


def test_a_narrow_psf_leaves_the_far_sidelobes_to_the_major_cycles():
    scene = observe([(1.0, 30.4, 20.3), (0.3, -40, -35)], noise=1e-4, antennas=20)
    response = imaging.Response(scene.psf[64:-64, 64:-64], size=128)
    assert imaging.deconvolve(response, scene.residual).residual.std() < 1.15 * scene.noise
