"""What the imager makes of calibrated data with no option: spectra, extended flux, the field, and what lies beyond."""

import pickle

import numpy as np
import pytest
from astropy.io import fits
from casacore.tables import table

import selfcal
from imaging.grid import ARCSECOND
from selfcal.io.sky_files import read_model
from selfcal.synthesis.choices import of_model
from selfcal.synthesis.imager import Imager
from selfcal.synthesis.options import ImagingOptions
from selfcal.workspace.workspace import Workspace
from tests.scenes.arrays import Schedule, spiral
from tests.scenes.observation import Observation
from tests.scenes.sky import Source, ringed_disk

RMS = 1e-4
OCTAVE = 1.06e9 + 125e6 * np.arange(8).reshape(2, 4)
FIELD = [Source(0.5, 213, -117, index=-0.8), Source(0.05, -402, 355, fwhm=45, index=0.5), Source(0.002, 90, 600)]
OUTLIER = Source(2.0, 2500, -1700, index=-0.8)


def observe(path, sky, windows=OCTAVE, radius=600, dish=25.0, beam=False, rms=RMS):
    observation = Observation(spiral(18, radius, dish), 50, Schedule(16, 1, 30.0, 1200), windows, sky, rms, beam=beam)
    return observation.write(path, np.random.default_rng(0))


def above_noise(image, rms=RMS):
    return image.residual.std() / (rms * image.noise_factor)


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    path = observe(tmp_path_factory.mktemp("wide") / "a.ms", [*FIELD, OUTLIER], beam=True)
    return path, selfcal.image(path, out=path.with_name("out"), size=256, threads=1)


@pytest.fixture(scope="module")
def block(wide):
    with table(str(wide[0]), ack=False) as main:
        return main.getcol("UVW")[::7], OCTAVE[1], wide[1].model.field


def test_a_wide_band_through_the_beam_reaches_the_noise_with_few_parameters(wide):
    model = wide[1].model
    assert above_noise(wide[1]) < 1.05
    assert model.terms >= 4
    assert model.parameters < 60
    places = np.array([(source.east, source.north) for source in (*FIELD, OUTLIER)])
    misses = np.linalg.norm(model.sources.position[:, None] / ARCSECOND - places, axis=2)
    assert (misses.min(axis=0) < [0.05, 0.3, 5, 0.3]).all()
    assert model.sources.resolved[misses.argmin(axis=0)].tolist() == [False, True, False, False]


@pytest.mark.parametrize("off", [{"terms": 1}, {"outliers": False}])
def test_each_remedy_is_needed_and_can_be_turned_off(wide, off):
    assert above_noise(selfcal.image(wide[0], size=256, threads=1, threshold_sigma=5, **off)) > 1.3


def test_the_model_file_holds_spectra_and_outliers_unless_its_pixels_are_edited(wide, block, tmp_path):
    path, expected = wide[0].with_name("out") / "model.fits", wide[1].model.predict(*block)
    np.testing.assert_allclose(read_model(path).predict(*block), expected, atol=1e-5)
    with fits.open(path) as file:
        file["SOURCES"].data["FLUX"][0, 0] = np.nan
        file.writeto(tmp_path / "damaged.fits")
        file[0].data *= 2
        file.writeto(tmp_path / "edited.fits")
    doubled = wide[1].model.with_pixels(2 * wide[1].model.pixels).predict(*block)
    np.testing.assert_allclose(read_model(tmp_path / "edited.fits").predict(*block), doubled, atol=1e-3)
    with pytest.raises(selfcal.DataError, match="damaged"):
        read_model(tmp_path / "damaged.fits")


def test_a_model_can_be_stored_scaled_and_split(wide, block):
    model, expected = wide[1].model, wide[1].model.predict(*block)
    plain = model.with_pixels(*model.planes[:2])
    for each in (model, plain):
        for copy in (model.with_arrays(each.to_arrays()), pickle.loads(pickle.dumps(each))):
            np.testing.assert_array_equal(copy.planes, each.planes)
            np.testing.assert_array_equal(copy.predict(*block), each.predict(*block))
    np.testing.assert_allclose(model.scaled(2).predict(*block), 2 * expected, atol=1e-5)
    near, rest = model.split(OUTLIER.east * ARCSECOND, OUTLIER.north * ARCSECOND, 100 * ARCSECOND)
    np.testing.assert_allclose(near.predict(*block) + rest.predict(*block), expected, atol=1e-5)
    assert (len(near.sources), near.flux, rest.flux) == (1, 0, pytest.approx(model.flux))
    np.testing.assert_allclose(model.with_pixels(*model.planes).predict(*block), rest.predict(*block), atol=3e-4)


def test_bands_far_apart_get_a_term_each(tmp_path):
    sky = [Source(0.3, 3.3, -2.1, index=-0.9), Source(0.05, -40, 22, index=1.0)]
    image = selfcal.image(observe(tmp_path / "a.ms", sky, np.array([[1.4e9], [5e9], [8.4e9]])), size=128, threads=1)
    assert image.model.terms == 3
    assert above_noise(image) < 1.05


def test_a_lone_source_keeps_its_slope_and_a_flat_one_gets_none(tmp_path):
    for index in (-1.3, 0):
        image = selfcal.image(observe(tmp_path / "a.ms", [Source(0.05, 33, 21, index=index)]), size=64, threads=1)
        assert np.nanmedian(image.spectral_index) == pytest.approx(index, abs=0.15) if index else image.model.terms == 1
        assert image.model.flux == pytest.approx(0.05, rel=0.02)


def test_a_ringed_disk_gets_its_flux_and_its_index_on_a_small_part_of_the_beam(tmp_path):
    sky, windows = ringed_disk(np.random.default_rng(0), 0.15, size=0.5), np.array([[224e9, 226e9], [240e9, 242e9]])
    with Workspace(observe(tmp_path / "a.ms", sky, windows, 1300, 12.0, rms=3e-5), threads=1) as workspace:
        imager = Imager(workspace, ImagingOptions())
        image = imager.deepen(imager.assess())
        choices = {name: value for name, value, _ in of_model(imager, image.model)}
    assert imager.grid.size == 512 < imager.field_of_view.size
    assert above_noise(image, 3e-5) < 1.05
    assert image.model.flux == pytest.approx(0.15, rel=0.05)
    assert image.model.slope.sum() / image.model.flux == pytest.approx(2.3, abs=0.3)
    assert choices["Spectral terms"] == "2"
    assert "Gaussians" in choices["Components"]


def test_the_image_grows_to_show_a_source_that_the_first_look_missed(tmp_path, monkeypatch):
    monkeypatch.setattr("selfcal.synthesis.wide.SEARCH_DEPTH", 0.2)
    sky = [Source(0.5, 5, 3), Source(0.005, 1100, -200)]
    image = selfcal.image(observe(tmp_path / "a.ms", sky, OCTAVE[:1, :2], 2500), threads=1)
    assert image.grid.size > 512
    assert image.model.flux == pytest.approx(0.505, abs=0.001)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"terms": 9}, "1 to 5"),
        ({"terms": 1, "slope": True}, "two"),
        ({"fit_sources": True, "positivity": "strict"}, "neg"),
    ],
)
def test_contradictions_are_refused(options, words):
    with pytest.raises(selfcal.UsageError, match=words):
        ImagingOptions(**options)
