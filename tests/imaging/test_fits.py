from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import imaging

GRID = imaging.Grid(64, 1e-3)
SKY = imaging.Observation(right_ascension=-0.4, declination=0.9, frequency=1.4e9, bandwidth=1e7, time=51544.5 * 86400)


@pytest.mark.parametrize("declination", [0.9, -1.2, np.pi / 2])
def test_pixels_lie_where_their_direction_cosines_say(tmp_path, declination):
    imaging.write_fits(tmp_path / "a.fits", np.zeros(GRID.shape), GRID, replace(SKY, declination=declination))
    ra, dec = np.radians(WCS(fits.getheader(tmp_path / "a.fits")).celestial.pixel_to_world_values(10, 45))
    east = np.cos(dec) * np.sin(ra + 0.4)
    north = np.sin(dec) * np.cos(declination) - np.cos(dec) * np.sin(declination) * np.cos(ra + 0.4)
    assert [east, north] == pytest.approx([22e-3, 13e-3], abs=1e-12)


def test_casacore_reads_the_header(tmp_path):
    from casacore.images import image

    beam = imaging.Beam(np.radians(0.3), np.radians(0.2), np.radians(30))
    imaging.write_fits(tmp_path / "a.fits", np.eye(64), GRID, SKY, beam=beam)
    opened = image(str(tmp_path / "a.fits"))
    assert opened.unit().strip('"') == "Jy/beam"
    assert opened.imageinfo()["restoringbeam"]["positionangle"]["value"] == pytest.approx(30)
    header = fits.getheader(tmp_path / "a.fits")
    assert (header["DATE-OBS"], header["RADESYS"], header["BMAJ"]) == (
        "2000-01-01T12:00:00.000",
        "FK5",
        pytest.approx(0.3),
    )
    assert [path.name for path in tmp_path.iterdir()] == ["a.fits"]


@pytest.mark.parametrize("name", ["Sgr A★\nEND", "'" * 90, "x' / BUNIT = 'K"])
def test_names_stay_text(tmp_path, name):
    imaging.write_fits(tmp_path / "a.fits", np.eye(64), GRID, replace(SKY, target=name))
    with fits.open(tmp_path / "a.fits") as file:
        file.verify("exception")
        assert file[0].header["BUNIT"] == "Jy/beam"
        assert file[0].header["OBJECT"][0] == name[0]


@pytest.mark.parametrize(("pixel", "frame"), [(1e-3, "J2000"), (1e-11, "ICRS")])
def test_a_mask_is_matched_by_sky_position(tmp_path, pixel, frame):
    fine, grid = imaging.Grid(100, pixel / 2), imaging.Grid(64, pixel)
    where = {"radius": 6.1 * pixel, "east": 9 * pixel, "north": -4 * pixel}
    imaging.write_fits(tmp_path / "m.fits", np.where(fine.disc(**where), 1, np.nan), fine, replace(SKY, frame=frame))
    assert np.array_equal(imaging.read_mask(tmp_path / "m.fits", grid, SKY), grid.disc(**where))


def test_masks_without_coordinates_and_files_that_are_not_masks(tmp_path):
    fits.writeto(tmp_path / "m.fits", np.eye(64))
    assert np.array_equal(imaging.read_mask(tmp_path / "m.fits", GRID, SKY), np.eye(64, dtype=bool))
    with pytest.raises(imaging.ImagingError, match="32 pixels square"):
        imaging.read_mask(tmp_path / "m.fits", imaging.Grid(32, 1e-3), SKY)
    (tmp_path / "text").write_text("circle")
    for name, words in [("text", "not a FITS image"), ("absent", "no such file")]:
        with pytest.raises(imaging.ImagingError, match=words):
            imaging.read_mask(tmp_path / name, GRID, SKY)
