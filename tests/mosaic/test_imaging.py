"""Mosaics and corrected images of calibrated data, against the true sky."""

import numpy as np
import pytest
from astropy.io import fits

import selfcal
from imaging import Grid
from selfcal.errors import UsageError
from selfcal.sky.beams import Airy
from selfcal.synthesis.mosaic_model import MosaicModel
from selfcal.synthesis.primary import Dishes
from selfcal.visibilities import Field
from tests.mosaic.skies import ROW, flux_at, observe
from tests.scenes.sky import ARCSECOND, LIGHT, Source
from tests.sets import flag_rows, get, put

SKY = [Source(0.1, -7, 5), Source(0.02, 25, -2), Source(0.05, 56, 15)]
WIDE = ((180e9, 195e9, 210e9), (250e9, 265e9, 280e9))


@pytest.fixture(scope="module")
def row(tmp_path_factory):
    folder = tmp_path_factory.mktemp("row")
    data = observe(folder / "row.ms", SKY, ROW)
    return data, folder / "out", selfcal.image(data, out=folder / "out", threads=1)


def test_a_mosaic_has_the_true_fluxes_in_their_places(row):
    data, out, images = row
    assert [flux_at(out / "image.pbcor.fits", data, each) / each.flux for each in SKY] == pytest.approx(
        [1] * 3, abs=0.02
    )
    (mosaic,) = images.mosaics
    assert mosaic.rms < 1.3e-5 * mosaic.noise_factor
    image, beam, corrected = (fits.getdata(out / f"{name}.fits") for name in ("image", "pb", "image.pbcor"))
    assert beam.max() == pytest.approx(1)
    assert np.isnan(corrected[beam < 0.15]).all()
    assert corrected[beam > 0.3] == pytest.approx(image[beam > 0.3] / beam[beam > 0.3], rel=1e-5)


def test_each_pointing_still_has_its_own_image(row):
    data, out, images = row
    assert len(images) == 4
    assert flux_at(out / "field-3-target" / "image.pbcor.fits", data, SKY[2]) == pytest.approx(0.05, rel=0.02)
    assert images[3].observation.right_ascension == get(data / "FIELD", "PHASE_DIR")[3, 0, 0]


def test_a_mosaics_model_can_be_solved_against(row):
    data, _, images = row
    gains = selfcal.solve(data, model=images.mosaics[0].model, solint="scan", mode="both", normalise=False)
    assert np.abs(gains.solutions[0].gain - 1).max() < 0.05


def test_a_model_is_predicted_through_each_beam_as_the_sum_on_the_sphere_says():
    """Degrees from the middle of the mosaic, at a high declination, with large w and an octave of band."""
    rng, grid, centre = np.random.default_rng(1), Grid(512, 40 * ARCSECOND), Field("middle", 1.0, 1.2)
    field, frequency = Field("corner", 1.0 + 0.07, 1.2 - 0.022), np.linspace(2e9, 1e9, 12)
    y, x = rng.integers(-25, 25, (2, 30)) + np.array([[148], [115]])
    pixels, slope, response = np.zeros((3, *grid.shape), np.float32)
    pixels[y, x], slope[y, x], response[:] = 1, -0.7, 0.5
    dishes = Dishes((Airy(20.0),), np.zeros(2, int), "")
    model = MosaicModel.blank(grid, centre, 1.4e9, dishes=dishes, response=response).with_pixels(pixels, slope)
    uvw = rng.normal(0, 100, (40, 3))

    def frame(ra, dec):
        out = np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
        return np.array([east := [-np.sin(ra), np.cos(ra), 0], np.cross(out, east), out])

    expected = 0
    for north, west in (np.argwhere(pixels) - 256) * grid.pixel:
        seen = frame(field.ra, field.dec) @ ([-west, north, np.sqrt(1 - west**2 - north**2)] @ frame(1.0, 1.2))
        flux = [Airy(20.0).voltage(*seen[:2], each) ** 2 * 2 * (1 - 0.7 * (each / 1.4e9 - 1)) for each in frequency]
        expected += np.array(flux) * np.exp(2j * np.pi * np.outer(uvw @ (seen - [0, 0, 1]), frequency / LIGHT))
    assert np.abs(expected).max() > 10
    assert np.abs(model.predict(uvw, frequency, field) - expected).max() < 3e-3 * np.abs(expected).max()


@pytest.mark.parametrize("pointings", [ROW[:1], ROW[:2]])
def test_the_beam_scales_across_a_wide_band(tmp_path, pointings):
    data = observe(tmp_path / "a.ms", [source := Source(0.1, -11, 5)], pointings, windows=WIDE, rms=1e-4, visits=2)
    selfcal.image(data, out=tmp_path, threads=1)
    assert flux_at(tmp_path / "image.fits", data, source) < 0.6 * source.flux
    assert flux_at(tmp_path / "image.pbcor.fits", data, source) == pytest.approx(source.flux, rel=0.02)


def test_mixed_dishes_see_a_source_each_through_its_own_beam(tmp_path):
    source = Source(0.1, 13, -6)
    data = observe(tmp_path / "a.ms", [source], ROW[:1], windows=((230e9,),), rms=1e-4)
    first, second, values = get(data, "ANTENNA1", "ANTENNA2", "DATA")
    diameters = np.where(np.arange(16) % 3, 12.0, 7.0)
    voltage = np.sqrt(
        [source.visibilities(np.zeros((1, 3)), np.array([230e9]), 230e9, dish=d)[0, 0] for d in diameters]
    )
    put(data, DATA=values * (voltage[first] * voltage[second] / voltage[1] ** 2)[:, None, None].astype(np.complex64))
    put(data / "ANTENNA", DISH_DIAMETER=diameters)
    image = selfcal.image(data, out=tmp_path, threads=1)
    assert "7 m" in image.summary()["primary_beam"]
    assert flux_at(tmp_path / "image.pbcor.fits", data, source) == pytest.approx(source.flux, rel=0.02)
    assert image.rms < 0.4 * selfcal.image(data, mosaic=False, threads=1).rms


def test_without_a_known_beam_it_says_so_and_fields_stay_apart(tmp_path, caplog):
    data = observe(tmp_path / "a.ms", SKY, ROW[:2], visits=1)
    put(data / "ANTENNA", DISH_DIAMETER=np.zeros(16))
    with caplog.at_level("INFO", "selfcal"):
        images = selfcal.image(data, out=tmp_path, iterations=0, size=64, threads=1)
    assert "none known (antenna A000 of SPIRAL has no diameter" in caplog.text
    assert not images.mosaics
    assert images[0].pbcor is None
    assert not list(tmp_path.rglob("*pb*.fits"))
    assert selfcal.image(data, primary_beam="airy:10.8m", iterations=0, threads=1).mosaics


def test_targets_are_grouped_by_overlap(tmp_path, caplog):
    data = observe(tmp_path / "a.ms", SKY, ((0, 0), (200, 0), (40, 0), (20, 0), (60, 0)), visits=1)
    flag_rows(data, lambda first, second, step: step >= 8)
    images = selfcal.image(data, out=tmp_path / "out", iterations=0, threads=1)
    folders = {path.parent.name for path in tmp_path.glob("out/*/image.fits")}
    assert folders == {"mosaic-0-target", *(f"field-{index}-target" for index in range(4))}
    assert images.mosaics[0]._sensitivity.fields == [0, 2, 3]
    assert "nothing to image" in caplog.text


def test_fields_are_kept_apart_on_request_or_with_a_reason(row, caplog):
    options = {"iterations": 0, "size": 32, "threads": 1, "primary_beam": "airy"}
    assert not selfcal.image(row[0], mosaic=False, **options).mosaics
    assert not caplog.text
    assert not selfcal.image(row[0], **options).mosaics
    assert "kept apart: --size 32 does not reach all their centres" in caplog.text
    with pytest.raises(UsageError, match="--mosaic cannot be met"):
        selfcal.image(row[0], mosaic=True, **options)


@pytest.mark.parametrize("diameter", [12.0, 0.0])
def test_centres_a_sliver_apart_give_one_image_with_the_source_in_place(tmp_path, diameter):
    source = Source(0.1, 1, 0.5)
    sets = [observe(tmp_path / f"{day}.ms", [source], ((0, day * 0.1),), day=day, visits=2, rms=1e-6) for day in (0, 1)]
    for each in sets:
        put(each / "ANTENNA", DISH_DIAMETER=np.full(16, diameter))
    joint, one = (selfcal.image(data, size=64, threads=1) for data in (sets, sets[0]))
    assert np.abs(joint.restored - one.restored).max() < 0.006 * one.peak


def test_the_corrected_spectral_index_is_the_source_s_own(tmp_path):
    source = Source(0.1, 9, -8, index=0.6)  # at half power
    data = observe(tmp_path / "a.ms", [source], ((0, 0),), windows=[np.linspace(190e9, 270e9, 8)])
    image = selfcal.image(data, out=tmp_path / "out", primary_beam="airy:10.8m")
    peak = np.unravel_index(image.restored.argmax(), image.restored.shape)
    assert image.spectral_index[peak] < -0.5
    assert fits.getdata(tmp_path / "out/spectral_index.pbcor.fits").squeeze()[peak] == pytest.approx(0.6, abs=0.05)
