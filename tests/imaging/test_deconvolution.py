import numpy as np
import pytest

import imaging
from tests.imaging.scenes import direct_predict, flux_near, observe

POINTS = [(1.0, 0.4, 0.3), (0.3, 30.5, -20.5), (0.01, -35.2, 40.4)]
EXTENDED = [(1.0, 5, -3, 22), (0.05, -25, 20)]


@pytest.mark.parametrize("method", ["clean", "multiscale"])
def test_points_between_pixels_are_cleaned_to_the_noise(method):
    scene = observe(POINTS, noise=1e-5)
    result = scene.deconvolve(method=method)
    assert result.converged
    assert result.residual.std() < 1.15 * scene.noise
    assert scene.passes <= 5
    for flux, east, north in POINTS:
        assert flux_near(scene, result.model, east, north, 10) == pytest.approx(flux, rel=0.02)
    assert np.abs(result.residual - scene.residual(result.model)).max() < scene.noise


@pytest.mark.parametrize(("seed", "antennas", "times"), [(0, 8, 40), (1, 10, 30), (2, 14, 30), (5, 27, 10)])
@pytest.mark.parametrize("noise", [3e-3, 5e-4, 1e-5])
def test_the_restored_image_is_the_sky_without_ripples(seed, antennas, times, noise):
    """The residual cannot show a ripple that is finer than the beam, but the restored image does."""
    scene = observe(POINTS[:2], noise=noise, size=96, seed=seed, antennas=antennas, times=times)
    result, pixel = scene.deconvolve(), scene.grid.pixel
    beam, (east, north) = imaging.fit_beam(scene.psf, pixel), scene.grid.directions()
    sky = sum(flux * beam.evaluate(east - x * pixel, north - y * pixel) for flux, x, y in POINTS[:2])
    assert np.abs(imaging.restore(scene.grid, result.model, beam, result.residual) - sky).max() < 5 * noise + 0.005
    assert np.abs(result.model).sum() < 2 * 1.3


def test_large_w_takes_more_major_cycles_to_the_same_answer():
    scene = observe(POINTS, noise=1e-4, frequency=(5e7, 5.1e7))
    result = scene.deconvolve()
    assert result.psf_error > 0.01
    assert result.residual.std() < 1.15 * scene.noise
    assert flux_near(scene, result.model, 30.5, -20.5, 10) == pytest.approx(0.3, rel=0.01)


def hogbom(dirty, psf, iterations):
    dirty, model, size = dirty.copy(), np.zeros_like(dirty), len(dirty)
    for _ in range(iterations):
        y, x = np.unravel_index(np.abs(dirty).argmax(), dirty.shape)
        step = 0.1 * dirty[y, x]
        model[y, x] += step
        dirty -= step * psf[size - y : 2 * size - y, size - x : 2 * size - x] / psf.max()
    return model


def test_plain_clean_equals_hogbom():
    scene = observe(POINTS[:2], size=80)
    result = scene.deconvolve(positivity="off", mask_sigma=0, max_iterations=25)
    assert (result.iterations, result.converged) == (25, False)
    np.testing.assert_allclose(result.model, hogbom(scene.residual(np.zeros((80, 80))), scene.psf, 25), atol=1e-4)


@pytest.mark.parametrize("method", ["clean", "multiscale", "nonnegative"])
@pytest.mark.parametrize("seed", range(3))
def test_noise_gives_no_model(method, seed):
    assert not observe([], seed=seed).deconvolve(method=method).model.any()


@pytest.mark.parametrize("method", ["clean", "multiscale", "nonnegative"])
def test_strict_positivity_and_a_mask_are_obeyed(method):
    scene = observe([*POINTS, (-0.2, -10, 0)])
    mask = scene.grid.disc(16 * scene.grid.pixel)
    model = scene.deconvolve(method=method, positivity="strict", mask=mask, scales=(4,)).model
    assert model.min() == 0
    assert not model[~scene.grid.disc(23 * scene.grid.pixel) if method != "clean" else ~mask].any()
    assert flux_near(scene, model, 0, 0) == pytest.approx(1, rel=0.15)


def test_a_negative_source_needs_positivity_off():
    scene = observe([(-0.5, 12, 7)])
    assert flux_near(scene, scene.deconvolve(positivity="off").model, 12, 7) == pytest.approx(-0.5, rel=0.02)


def test_the_threshold_is_where_it_stops():
    result = observe(POINTS).deconvolve(threshold=0.1)
    assert 0.08 < result.residual.max() < 0.112
    assert result.model.min() == 0


@pytest.mark.parametrize("method", ["clean", "nonnegative"])
def test_a_wrong_start_is_taken_back_and_left_untouched(method):
    scene, start = observe([(1.0, 0, 0, 4)]), np.zeros((128, 128))
    start[64, 64], start[20, 30] = 2, 0.5
    result = scene.deconvolve(start=start, method=method)
    assert result.model[20, 30] < 3 * scene.noise
    assert result.model.sum() == pytest.approx(1, rel=0.03)
    assert start.sum() == 2.5


def test_a_warm_start_with_a_known_psf_error_needs_one_pass():
    scene = observe(POINTS, noise=1e-4)
    first = scene.deconvolve(threshold=0.003)
    scene.passes = 0
    second = imaging.deconvolve(scene.psf, scene.residual, start=first.model, psf_error=first.psf_error)
    assert scene.passes == 1
    assert scene.residual(second.model).std() < 1.15 * scene.noise


@pytest.mark.parametrize("scale", [1e-9, 1e9])
@pytest.mark.parametrize("method", ["clean", "nonnegative"])
def test_the_flux_scale_is_immaterial(method, scale):
    scene = observe([(scale, 3, 4, 5)], noise=1e-3 * scale, size=64)
    assert scene.deconvolve(method=method).model.sum() == pytest.approx(scale, rel=0.03)


def test_a_snapshot_of_few_antennas_is_still_cleaned():
    scene = observe([(1.0, 4, 2)], antennas=5, times=1, size=64)
    assert scene.deconvolve().model.sum() == pytest.approx(1, rel=0.02)


@pytest.mark.parametrize("method", ["multiscale", "nonnegative"])
def test_extended_flux_that_points_miss_is_recovered(method):
    scene = observe(EXTENDED, noise=3e-4, antennas=20)
    beam = imaging.fit_beam(scene.psf, scene.grid.pixel)
    east, north = (each / scene.grid.pixel for each in scene.grid.directions())
    truth = 0.5 ** (((east - 5) ** 2 + (north + 3) ** 2) / 11**2)
    truth /= truth.sum()
    truth[84, 89] += 0.05

    def error(result):
        return imaging.restore(scene.grid, result.model - truth, beam).std()

    result = scene.deconvolve(method=method)
    assert abs(result.model.sum() - 1.05) < 0.03 < abs(scene.deconvolve().model.sum() - 1.05)
    assert error(result) < scene.noise


def test_the_nonnegative_fit_equals_scipy_nnls():
    from scipy.optimize import nnls

    scene = observe([(1.0, 1, 0, 5), (0.3, -4, 3)], size=32, noise=1e-2)
    mask = scene.grid.disc(8 * scene.grid.pixel)
    model = scene.deconvolve(
        method="nonnegative", mask=mask, mask_sigma=0, threshold_sigma=0, resolution=0, smoothness=0
    ).model
    root, columns = np.sqrt(scene.weight), []
    for pixel in np.flatnonzero(mask):
        unit = np.arange(mask.size).reshape(mask.shape) == pixel
        columns.append((root * direct_predict(scene.grid, unit, scene.uvw, scene.frequency)).ravel())
    design, data = np.array(columns).view(float).T, (root * scene.vis).ravel().view(float)
    best = nnls(design, data, maxiter=100_000)[1]
    excess = (np.linalg.norm(design @ model[mask] - data) / best) ** 2 - 1
    assert abs(excess) * len(data) < 3  # in units of chi-squared


def test_the_resolution_limit_bounds_the_peak():
    model = observe([(1.0, 0, 0)]).deconvolve(method="nonnegative", resolution=3).model
    assert model.max() / model.sum() <= 1.01 / (1.133 * 3**2)


@pytest.mark.parametrize(("method", "fwhm"), [("clean", 0), ("multiscale", 9), ("nonnegative", 9)])
def test_a_slope_removes_the_artefacts_of_a_wide_band(method, fwhm):
    options = {"noise": 3e-4, "frequency": np.linspace(4.2e9, 5.8e9, 6), "index": -1.0, "times": 10, "size": 96}
    flat, sloped = (observe([(1.0, 9, -6, fwhm)], terms=terms, **options) for terms in (1, 2))
    result = sloped.deconvolve(method=method)
    assert result.model[1].sum() / result.model[0].sum() == pytest.approx(-1, abs=0.15)
    assert result.residual[0].std() < min(2 * sloped.noise, flat.deconvolve(method=method).residual.std())


def test_a_residual_that_does_not_match_the_psf_is_stopped(caplog):
    scene = observe(POINTS)
    result = imaging.deconvolve(scene.psf, lambda model: scene.residual(-2 * model))
    assert not result.converged
    assert not result.model.any()
    assert "diverge" in caplog.text


def test_wrong_calls_are_named():
    scene = observe([], size=32)
    with pytest.raises(imaging.ImagingError, match="no pixel"):
        scene.deconvolve(mask=np.zeros((32, 32)))
    with pytest.raises(imaging.ImagingError, match="start model has shape"):
        scene.deconvolve(start=np.zeros((64, 64)))
    for options in ({"method": "mem"}, {"gain": 0}, {"threshold": np.nan}, {"positivity": "yes"}, {"scales": (-1,)}):
        with pytest.raises(imaging.ImagingError):
            imaging.Deconvolution(**options)


def test_robust_rms_ignores_sources_and_blanks():
    image = np.random.default_rng(0).normal(0, 2, (256, 256))
    image[:10, :10], image[100:] = 1e3, 0
    assert imaging.robust_rms(image) == pytest.approx(2, rel=0.03)


def test_data_without_noise_stop_at_rounding():
    result = observe(POINTS[:1], noise=0, size=64).deconvolve()
    assert result.converged
    assert result.rms < 1e-5


def test_a_baseline_that_lifts_the_whole_image_hides_no_source():
    scene = observe([(1.0, 4, 2)], size=64)
    scene.uvw[0], scene.vis[0], scene.weight[0] = 0, 1, scene.weight.sum(axis=0)
    result = scene.deconvolve()
    assert result.model.sum() == pytest.approx(1, rel=0.02)
    assert result.mask.mean() < 0.2


def test_a_snapshot_far_from_the_zenith_converges():
    scene = observe([(1.0, 50, -45), (0.5, -40, 30)], antennas=8, times=1, frequency=np.linspace(3e7, 3.3e7, 8))
    result = scene.deconvolve()
    assert result.psf_error > 0.05
    assert result.rms < 0.05 * scene.residual(0 * result.model).std()
    assert flux_near(scene, result.model, 50, -45) == pytest.approx(1, rel=0.1)
