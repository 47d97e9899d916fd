import numpy as np
import pytest

import imaging
from selfcal.errors import DataError
from selfcal.io.masks import read_mask
from selfcal.io.sky_files import read_model
from selfcal.visibilities import Field

ARCSEC = np.pi / 648_000
GRID = imaging.Grid(64, ARCSEC)
SKY = imaging.Observation(right_ascension=np.radians(60), declination=np.radians(-60), frequency=1e9, bandwidth=1e6)
EAST, NORTH = np.broadcast_arrays(*(axis / ARCSEC for axis in GRID.directions()))
# 1.2 s of right ascension is 9 arcseconds here.
DISC = np.hypot(EAST - 9, NORTH - 4) < 6.5
HOLE = np.hypot(EAST - 9, NORTH - 4) < 2.5
BOX = (abs(EAST - 4.5) < 5) & (abs(NORTH - 2) < 2.5)
_ALONG, _ACROSS = EAST / 2 + NORTH * 0.75**0.5, EAST * 0.75**0.5 - NORTH / 2
ELLIPSE = np.hypot(_ALONG / 20.2, _ACROSS / 5.2) < 1
PLACE = "[04:00:01.2, -059.59.56.0]"


def mask(tmp_path, text, grid=GRID):
    (tmp_path / "mask").write_text(text)
    return read_mask(tmp_path / "mask", grid, SKY)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (f"#CRTFv0\ncircle[{PLACE}, 6.5arcsec]", DISC),
        (f"CIRCLE [ {PLACE} , 6.5pix ] coord=ICRS, corr=[I], range=[1GHz, 2GHz], color=green", DISC),
        ("#CRTF\nglobal coord=J2000\ncircle[[23pix, 36pix], 6.5e3mas]\nann circle[[3pix, 3pix], 2pix]", DISC),
        (f"circle[{PLACE}, 6.5arcsec]\n-circle[{PLACE}, 2.5arcsec]", DISC & ~HOLE),
        (f"annulus[{PLACE}, [2.5arcsec, 6.5arcsec]]", DISC & ~HOLE),
        (f"-circle[{PLACE}, 6.5arcsec]", ~DISC),
        (f"box[[60deg, -60deg], {PLACE}]", BOX),
        ("box[[23pix, 32pix], [32pix, 36pix]]", BOX),
        ("poly[[22.5pix, 31.5pix], [32.5pix, 31.5pix], [32.5pix, 36.5pix], [22.5pix, 36.5pix]]", BOX),
        ("ellipse[[60deg, -60deg], [20.2arcsec, 5.2arcsec], 30deg]", ELLIPSE),
        ('# Region file format: DS9\nglobal color=green\nfk5\ncircle(4:00:01.2,-59:59:56,6.5") # text={a; b}', DISC),
        ('icrs; -circle(60.005,-59.998889,2.5"); circle(60.005,-59.998889,6.5"); point(60,-60)', DISC & ~HOLE),
        ('J2000\nellipse(60,-60,20.2",5.2",120)', ELLIPSE),
        ("physical\nbox(28.5,35,10,5,0)", BOX),
        ("fk5\ncircle(60,-60,20)", np.ones_like(DISC)),
    ],
)
def test_regions_cover_the_pixels_that_they_say(tmp_path, text, expected):
    np.testing.assert_array_equal(mask(tmp_path, text), expected)


@pytest.mark.parametrize("frame", ["J2000", "ICRS"])
def test_regions_of_microarcseconds_stay_in_place(tmp_path, frame):
    text = f"circle[[04:00:00.0000012, -59.59.59.999996], 6.5uas] coord={frame}"
    np.testing.assert_array_equal(mask(tmp_path, text, imaging.Grid(64, ARCSEC / 1e6)), DISC)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("#CRTF\nblob[[1pix, 1pix], 2pix]", "line 2.*blob"),
        ("#CRTF\ncircle(1, 2, 3)", "line 2"),
        ("fk5\ncircle(60,-60,1)\npanda(60,-60,0,360,4,1,2,1)", "panda"),
        ("# nothing", "no region"),
    ],
)
def test_a_region_that_cannot_be_read_is_not_skipped(tmp_path, text, cause):
    with pytest.raises(DataError, match=cause):
        mask(tmp_path, text)


def test_casa_images_serve_as_masks_and_models(tmp_path):
    from casacore.images import image

    imaging.write_fits(tmp_path / "a.fits", DISC.astype(float), GRID, SKY, unit="Jy/pixel")
    image(str(tmp_path / "a.fits")).saveas(str(tmp_path / "a.mask"))
    np.testing.assert_array_equal(read_mask(tmp_path / "a.mask", imaging.Grid(32, ARCSEC), SKY), DISC[16:48, 16:48])
    arguments = np.array([[900.0, -300, 20]]), np.array([1e9]), Field("a", SKY.right_ascension, SKY.declination)
    found, expected = (read_model(tmp_path / name).predict(*arguments) for name in ("a.mask", "a.fits"))
    np.testing.assert_allclose(found, expected, rtol=1e-4)
