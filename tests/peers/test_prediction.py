"""Sky models against WSClean."""

import math

import numpy as np
import pytest
from astropy.io import fits

from selfcal.io.sky_files import read_model
from selfcal.io.tables import open_table
from selfcal.simulate import Source, measurement_set

pytestmark = pytest.mark.peer

# By default WSClean resamples the image to the smallest that it can, which costs it up to 10% on the longest baseline.
ACCURATE = ("-j", 1, "-use-wgridder", "-wgridder-accuracy", "1e-6", "-no-small-inversion")
GRID = ("-size", 256, 256, "-scale", "20asec", *ACCURATE)


def observe(path, sources=(), **options):
    """A wide field at low frequency, so that the w term amounts to radians."""
    return measurement_set(
        path,
        frequency="200MHz",
        antennas=15,
        integrations=20,
        integration_time="15min",
        declination="10deg",
        sources=sources,
        noise=0,
        phases="none",
        **options,
    )


def disagreement(truth, model):
    """The largest difference from the MODEL_DATA that WSClean left, over the largest amplitude."""
    with open_table(truth.metadata.path) as table:
        uvw, theirs = table.getcol("UVW"), table.getcol("MODEL_DATA")[:, :, 0]
    ours = read_model(model).predict(uvw, truth.metadata.windows[0].frequency, truth.metadata.fields[0])
    difference = np.abs(ours - theirs).max() / np.abs(theirs).max()
    print(f"largest relative difference {difference:.2g}")
    return difference


@pytest.mark.parametrize("pixels", [5, 2000])
def test_an_image_is_predicted_as_wsclean_predicts_it(wsclean, tmp_path, pixels):
    truth = observe(tmp_path / "data.ms", [Source(1.0)])
    wsclean.run(*GRID, "-niter", 1, "-name", "sky", "data.ms")
    rng = np.random.default_rng(0)
    with fits.open(tmp_path / "sky-model.fits", mode="update") as units:
        units[0].data[0, 0, rng.integers(10, 120, pixels), rng.integers(60, 250, pixels)] = rng.random(pixels)
    wsclean.run("-predict", *ACCURATE, "-name", "sky", "data.ms")
    assert disagreement(truth, tmp_path / "sky-model.fits") < 1e-4


def test_wscleans_source_list_gives_its_model_column(wsclean, tmp_path):
    sky = [Source(1.0, "1500arcsec", "-900arcsec"), Source(2.0, "-700arcsec", "1100arcsec", "5arcmin")]
    truth = observe(tmp_path / "data.ms", sky)
    wsclean.run(
        *GRID,
        "-niter",
        300,
        "-mgain",
        0.8,
        "-multiscale",
        "-multiscale-shape",
        "gaussian",
        "-save-source-list",
        "data.ms",
    )
    assert "GAUSSIAN" in (tmp_path / "wsclean-sources.txt").read_text()
    # WSClean predicts from Gaussians drawn on pixels, not from the ideal ones that it lists.
    assert disagreement(truth, tmp_path / "wsclean-sources.txt") < 5e-3


@pytest.mark.parametrize("fit", ["-fit-spectral-pol", "-fit-spectral-log-pol"])
def test_wscleans_spectra_give_its_model_column(wsclean, tmp_path, fit):
    place = ("1500arcsec", "-900arcsec")
    sky = [Source(1.0, *place, spectral_index=-3), Source(1.0, *place, spectral_index=2)]
    truth = observe(tmp_path / "data.ms", sky, bandwidth="100MHz")
    wsclean.run(
        *GRID, "-niter", 10, "-mgain", 0.8, "-channels-out", 4, "-join-channels", fit, 3, "-save-source-list", "data.ms"
    )
    assert disagreement(truth, tmp_path / "wsclean-sources.txt") < 2e-3


def test_an_elliptical_gaussian_lies_as_wsclean_draws_it(wsclean, tmp_path):
    truth = observe(tmp_path / "data.ms", [Source(1.0)])
    (tmp_path / "list.txt").write_text(
        "Format = Name, Type, Ra, Dec, I, SpectralIndex, LogarithmicSI, ReferenceFrequency='2e8', MajorAxis, "
        "MinorAxis, Orientation\nblob,GAUSSIAN,10:00:40.0,10.05.00.0,2.0,[],false,2e8,500,200,30.00\n"
    )
    wsclean.run(*GRID, "-niter", 1, "-name", "sky", "data.ms")
    with fits.open(tmp_path / "sky-image.fits", mode="update") as units:
        units[0].data[:] = 0
        units[0].header.update(BMAJ=50 / 3600, BMIN=50 / 3600, BPA=0.0)
    wsclean.run("-restore-list", "sky-image.fits", "list.txt", "drawn.fits")
    with fits.open(tmp_path / "drawn.fits", mode="update") as units:
        units[0].data /= math.pi / (4 * math.log(2)) * (50 / 20) ** 2
        units[0].header["BUNIT"] = "Jy/pixel"
    uvw = np.random.default_rng(0).normal(scale=300, size=(200, 3)) * [1, 1, 0]
    arguments = uvw, np.array([2e8]), truth.metadata.fields[0]
    beam = np.exp(-((math.pi * math.radians(50 / 3600) * np.hypot(*uvw.T[:2]) / 1.49896) ** 2) / (4 * math.log(2)))
    ours = read_model(tmp_path / "list.txt").predict(*arguments) * beam[:, None]
    np.testing.assert_allclose(ours, read_model(tmp_path / "drawn.fits").predict(*arguments), atol=0.01)


def test_wsclean_finds_a_simulated_source_where_it_was_put(wsclean, tmp_path):
    observe(tmp_path / "data.ms", [Source(1.5, "1500arcsec", "-900arcsec")], scans=2, windows=2, correlations=4)
    wsclean.run(*GRID, "-reorder", "data.ms")
    image = fits.getdata(tmp_path / "wsclean-dirty.fits")[0, 0]
    assert np.unravel_index(image.argmax(), image.shape) == (128 - 45, 128 - 75)
    assert image.max() == pytest.approx(1.5, rel=1e-3)
