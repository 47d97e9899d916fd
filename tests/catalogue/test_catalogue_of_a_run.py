"""sources.ecsv against the true sky, and the beam and history of images."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from scipy import ndimage

import selfcal
from tests.scenes import catalogue
from tests.scenes.arrays import Schedule, spiral
from tests.scenes.observation import Observation
from tests.scenes.sky import Source
from tests.scenes.troubles import weather

SKY = [Source(1.0, index=-0.7), Source(0.2, 60, -45, index=0.5), Source(0.1, -70, 30, fwhm=8, axis_ratio=0.5, angle=30)]
_FAINT_ARE_LOW = pytest.mark.xfail(reason="the faint sources are 3% low, and fluxes miss by 2.1 errors", strict=True)


def matched(table, sky, reference):
    """Give each row's nearest source, its distance, and its flux at the table's frequency."""
    apart = np.hypot(*(np.array(table[name])[:, None] - [getattr(s, name) for s in sky] for name in ("east", "north")))
    own = [sky[index] for index in apart.argmin(axis=1)]
    return own, apart, np.array([each.flux * (table["frequency"][0] / reference) ** each.index for each in own])


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("catalogue"), np.random.default_rng(1)
    array, when, windows = spiral(12, 1200.0), Schedule(6, 3, 20.0, 2500), np.linspace(4.2e9, 5.8e9, 4)[:, None]
    scene = Observation(array, 50, when, windows, SKY, 2e-4, weather(rng, array, when, 5e9, 15, 0), beam=True)
    scene.write(folder / "a.ms", rng)
    return folder, selfcal.run(folder / "a.ms", folder / "out", primary_beam="airy:22.5m")


def test_a_run_lists_the_true_fluxes_spectra_and_sizes(done):
    table = Table.read(done[1].out / "sources.ecsv")
    own, apart, flux = matched(table, SKY, 5e9)
    assert own == SKY and apart.min(axis=1).max() < 1 and list(table["shape"]) == ["point", "point", "gaussian"]
    assert table["flux"].unit == "Jy" and "flux scale" in table.meta["errors_exclude"]
    np.testing.assert_allclose(table["flux"], flux, rtol=0.02)
    np.testing.assert_allclose(table["spectral_index"], [each.index for each in SKY], atol=0.1)
    assert [table[name][2] for name in ("major", "minor", "angle")] == pytest.approx([8, 4, 30], rel=0.1)
    assert table["size_limit"][0] < 3


def test_the_positions_are_those_of_the_image(done):
    table, (pixels, header) = (
        Table.read(done[1].out / "sources.ecsv"),
        fits.getdata(done[1].out / "image.fits", header=True),
    )
    x, y = np.rint(WCS(header, fix=False).celestial.wcs_world2pix(table["ra"], table["dec"], 0)).astype(int)
    assert (pixels[0, 0, y, x] == ndimage.maximum_filter(pixels[0, 0], 9)[y, x]).all()


def test_a_restoring_beam_and_the_history_are_in_the_header(done):
    folder, grid = done[0], {"size": 256, "scale": "1arcsec"}
    image = selfcal.image(folder / "a.ms", out=folder / "round", beam="14arcsec,9arcsec,20deg", **grid)
    header = fits.getheader(folder / "round" / "image.fits")
    assert [3600 * header["BMAJ"], 3600 * header["BMIN"], header["BPA"]] == pytest.approx([14, 9, 20])
    assert image.restored[108:149, 108:149].sum() == pytest.approx(1.133 * 14 * 9, rel=0.03)
    history = "".join(header["HISTORY"])
    assert selfcal.__version__ in history and "selfcal.image('a.ms'" in history and str(folder) not in history
    assert "primary_beam='airy:22.5m'" in "".join(fits.getheader(done[1].out / "image.fits")["HISTORY"])


@pytest.mark.parametrize("beam", ["1arcsec,2arcsec,0deg", "1arcsec,2arcsec", "0arcsec", "3Jy"])
def test_a_wrong_beam_is_refused(done, beam):
    with pytest.raises(selfcal.UsageError, match="beam"):
        selfcal.image(done[0] / "a.ms", beam=beam)


def test_a_beam_that_the_pixels_cannot_sample_is_refused(done):
    with pytest.raises(selfcal.UsageError, match="--scale"):
        selfcal.image(done[0] / "a.ms", beam="1arcsec", size=256, scale="1arcsec")


@pytest.mark.study
@pytest.mark.parametrize("seed", [pytest.param(21, marks=_FAINT_ARE_LOW), 24, 25, 26, 27, 28])
def test_a_wide_band_and_field(tmp_path, data_dir, seed):
    (scene,) = catalogue.wideband(rng := np.random.default_rng(seed), data_dir / "layouts")
    selfcal.run(scene.write(tmp_path / "a.ms", rng), tmp_path / "out", primary_beam="airy:22.5m")
    own, apart, flux = matched(table := Table.read(tmp_path / "out" / "sources.ecsv"), scene.sky, scene.windows.mean())
    found = np.mean(apart.min(axis=0)[[np.hypot(each.east, each.north) < 1000 for each in scene.sky]] < 20)
    false, index = np.mean(apart.min(axis=1) > 20), np.median(np.abs(table["spectral_index"] - [s.index for s in own]))
    pull = np.median(np.abs(table["flux"] - flux) / table["flux_error"]) / 0.6745
    print(f"found {found:.0%}, false {false:.1%}, index off by {index:.3f}, fluxes by {pull:.2f} errors")
    assert found >= 0.9 and false <= 0.02 and index < 0.1 and 0.5 < pull < 2
