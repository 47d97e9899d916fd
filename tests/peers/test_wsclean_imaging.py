"""WSClean images the same Measurement Set: sources off both axes, at w phases of several radians."""

import shutil

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from casacore.tables import table

import selfcal
from selfcal.simulate import Source

pytestmark = pytest.mark.peer

SIZE, PIXEL = 512, 30  # arcseconds
SOURCES = (Source(2.0, f"{170 * PIXEL}arcsec", f"{-110 * PIXEL}arcsec"), Source(0.5, "-3012arcsec", "1519arcsec"))
# A "small inversion" would resample the image, at the cost of 1% in the dirty image and far more in a model.
COMMON = ["-j", 1, "-name", "ws", "-use-wgridder", "-no-small-inversion"]
# WSClean's uv cells have an edge at zero where ours have a centre, so sparse cells, and sidelobes, differ a little.
OTHER_CELLS = 0.03


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    path = tmp_path_factory.mktemp("wide") / "wide.ms"
    options = {"frequency": "150MHz", "declination": "-10deg", "integrations": 40, "integration_time": "6min"}
    selfcal.simulate.measurement_set(path, sources=SOURCES, phases="none", noise=0.05, **options)
    with table(str(path), ack=False) as main:
        longest_w = np.abs(main.getcol("UVW")[:, 2]).max() / 2.0
    assert np.pi * longest_w * np.radians(np.hypot(170, 110) * PIXEL / 3600) ** 2 > 3  # radians
    return path


def image_with(wsclean, data, *options):
    grid = ["-size", SIZE, SIZE, "-scale", f"{PIXEL}asec"]
    wsclean.run(*COMMON, *grid, "-no-update-model-required", *options, data)


def read(path):
    pixels, header = fits.getdata(path, header=True)
    y, x = np.unravel_index(pixels.argmax(), (SIZE, SIZE))
    return pixels[0, 0], WCS(header, fix=False).celestial.pixel_to_world(x, y), header


@pytest.mark.parametrize(
    ("theirs", "ours", "tolerance"),
    [
        (["natural"], {"weighting": "natural"}, 1e-4),
        (["uniform"], {"weighting": "uniform"}, OTHER_CELLS),
        (["briggs", 0], {"briggs": 0}, OTHER_CELLS),
        (["natural", "-taper-gaussian", "300asec"], {"weighting": "natural", "taper": "300arcsec"}, OTHER_CELLS),
    ],
)
def test_dirty_images_agree_in_every_pixel(wsclean, data, tmp_path, theirs, ours, tolerance):
    image_with(wsclean, data, "-weight", *theirs)
    selfcal.image(data, out=tmp_path, size=SIZE, scale=f"{PIXEL}arcsec", iterations=0, **ours)
    difference = np.abs(read(tmp_path / "image.fits")[0] - read(tmp_path / "ws-dirty.fits")[0]).max() / 2.0
    print(f"largest difference {difference:.2g} of the peak")
    assert difference < tolerance


def test_cleaned_images_agree_in_position_flux_and_beam(wsclean, data, tmp_path):
    image_with(
        wsclean, data, "-weight", "briggs", 0.5, "-niter", 20000, "-mgain", 0.8, "-auto-mask", 5, "-auto-threshold", 1
    )
    selfcal.image(data, out=tmp_path, size=SIZE, scale=f"{PIXEL}arcsec")
    (ours, here, header), (theirs, there, their_header) = (
        read(tmp_path / "image.fits"),
        read(tmp_path / "ws-image.fits"),
    )
    print(f"the peaks differ by {ours.max() / theirs.max() - 1:.3%}")
    assert here.separation(there).arcsec < 1e-3 * PIXEL
    assert np.unravel_index(ours.argmax(), ours.shape) == (SIZE // 2 - 110, SIZE // 2 - 170)
    assert ours.max() == pytest.approx(theirs.max(), rel=1e-3)
    assert ours.max() == pytest.approx(2.0, rel=1e-3)
    assert [header["BMAJ"], header["BMIN"]] == pytest.approx([their_header["BMAJ"], their_header["BMIN"]], rel=0.1)
    assert abs((header["BPA"] - their_header["BPA"] + 90) % 180 - 90) < 5
    rms = [fits.getdata(tmp_path / name).std() for name in ("residual.fits", "ws-residual.fits")]
    assert rms[0] < 1.05 * rms[1]


def test_wsclean_predicts_our_model_as_we_do(wsclean, data, tmp_path):
    copy = shutil.copytree(data, tmp_path / "copy.ms")
    image = selfcal.image(data, out=tmp_path, size=SIZE, scale=f"{PIXEL}arcsec")
    shutil.copyfile(tmp_path / "model.fits", tmp_path / "ws-model.fits")
    wsclean.run(*COMMON, "-predict", copy)
    with table(str(copy), ack=False) as main, table(str(copy / "SPECTRAL_WINDOW"), ack=False) as windows:
        ours = image.model.predict(main.getcol("UVW"), windows.getcell("CHAN_FREQ", 0), image.model.field)
        difference = np.abs(main.getcol("MODEL_DATA")[:, :, 0] - ours).max()
    print(f"largest difference {difference:.2g} Jy")
    assert difference < 5e-4
