"""Peeling: a source with errors of its own is found and taken out, and no other is."""

import h5py
import numpy as np
import pytest

import selfcal
from tests.scenes import catalogue
from tests.scenes.arrays import Schedule, spiral
from tests.scenes.observation import Observation
from tests.scenes.score import score
from tests.scenes.sky import ARCSECOND, LIGHT, Source
from tests.scenes.troubles import weather
from tests.sets import get

BAND = 1.4e9 + 20e6 * np.arange(4)
TARGET = [Source(1.0, 60, -30), Source(0.2, -200, 150)]
OPTIONS = {"size": 192, "scale": "9arcsec", "threads": 1}


def observed(path, others):
    rng, array, schedule = np.random.default_rng(0), spiral(18, 500.0), Schedule(6, 2, 60.0, 1500.0)
    gains = weather(rng, array, schedule, BAND.mean(), 15, 0.03)
    return Observation(array, 45, schedule, BAND[None], TARGET + others, 2e-4, gains).write(path, rng)


def flux_near(image, source):
    east, north = image.grid.directions()
    near = np.hypot(east - source.east * ARCSECOND, north - source.north * ARCSECOND) < 2 * image.beam.major
    return image.model.pixels[near].sum()


def flux_ratios(path, model, count=10):
    """Compare the dirty images of a model and of the true sky, at the brightest sources within the image."""
    uvw, window = get(path, "UVW", "DATA_DESC_ID")
    sources, true = model.sources[model.sources.inside(model.grid)], np.load(f"{path}.truth.npz")["sky"]
    east, north = sources.position[np.argsort(-sources.flux[:, 0])[:count]].T
    places, sums = np.stack([east, north, np.sqrt(1 - east**2 - north**2) - 1]), np.zeros((2, len(east)))
    for index, frequency in enumerate(get(path / "SPECTRAL_WINDOW", "CHAN_FREQ")):
        own = window == index
        turn = np.exp(-2j * np.pi * (uvw[own] @ places)[:, None] * (frequency / LIGHT)[:, None])
        sums += np.einsum("krc,rcs->ks", [model.predict(uvw[own], frequency, model.field), true[own]], turn).real
    return sums[0] / sums[1]


def test_a_source_with_errors_of_its_own_is_peeled(tmp_path):
    culprit = Source(0.7, 600, 450, wobble=0.2)
    path = observed(tmp_path / "a.ms", [culprit])
    result = selfcal.run(path, tmp_path / "out", subtract_peeled=True, **OPTIONS)
    (peeled,) = result.summary["peeled"]
    ra, dec = get(path / "FIELD", "PHASE_DIR")[0, 0]
    offset = (np.radians(peeled["ra_deg"]) - ra) * np.cos(dec + 450 * ARCSECOND), np.radians(peeled["dec_deg"]) - dec
    np.testing.assert_allclose(np.array(offset) / ARCSECOND, [600, 450], atol=5)
    assert result.summary["noise_ratio"] <= 1.25
    assert [limit["cause"] for limit in result.summary["limits"]] == ["peeled sources"]
    for source in (*TARGET, culprit):
        assert flux_near(result.image, source) == pytest.approx(source.flux, rel=0.05)
    assert "Peeled: the source of" in (tmp_path / "out" / "report.html").read_text()

    uvw, corrected, without, sigma = get(path, "UVW", "CORRECTED_DATA", "PEELED_DATA", "SIGMA")
    parts = result.image.model.split(600 * ARCSECOND, 450 * ARCSECOND, 100 * ARCSECOND)
    own, target = (part.predict(uvw, BAND, part.field) for part in parts)  # with the position that the gains give
    assert np.std(without - target[..., None]) < 1.2 * np.sqrt(2) * sigma.mean()
    selfcal.apply(path, tmp_path / "out" / "gains.tbl")
    np.testing.assert_allclose(get(path, "CORRECTED_DATA"), corrected, atol=1e-5)

    with h5py.File(tmp_path / "out" / "directions.h5") as file:
        assert list(file["sol000/source"]["name"]) == list(file["sol000/phase000/dir"]) == [b"Dir00", b"Dir01"]
        gain = file["sol000/amplitude000/val"][()] * np.exp(1j * file["sol000/phase000/val"][()])
    first, second, time, data = get(path, "ANTENNA1", "ANTENNA2", "TIME", "DATA")
    step = np.unique(time, return_inverse=True)[1]
    product = gain[step, :, first] * gain[step, :, second].conj()
    sky = product[:, :, 0] * target + product[:, :, 1] * own
    assert np.std(data - sky[..., None]) < 1.2 * np.sqrt(2) * sigma.mean()


@pytest.mark.study
def test_two_sources_are_peeled_unless_that_is_turned_off(tmp_path):
    path = observed(tmp_path / "a.ms", [Source(0.7, 600, 450, wobble=0.2), Source(0.5, -1300, -900, wobble=0.2)])
    off = selfcal.run(path, tmp_path / "off", peel=0, **OPTIONS).summary
    on = selfcal.run(path, tmp_path / "on", **OPTIONS).summary
    assert (len(off["peeled"]), off["quality"]) == (0, "limited")
    assert (len(on["peeled"]), [limit["cause"] for limit in on["limits"]]) == (2, ["peeled sources"])


@pytest.mark.study
def test_errors_that_the_whole_sky_shares_peel_nothing(tmp_path):
    summary = selfcal.run(
        observed(tmp_path / "a.ms", [Source(0.7, 600, 450)]), tmp_path / "out", solint="scan", **OPTIONS
    ).summary
    assert summary["quality"] == "limited"
    assert not summary["peeled"]
    assert not (tmp_path / "out" / "directions.h5").exists()


@pytest.mark.study
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_source_in_the_sidelobes_is_peeled(tmp_path, data_dir, seed):
    paths = catalogue.make("offaxis", tmp_path, seed, data_dir / "layouts")
    result = selfcal.run(paths, tmp_path / "out", threads=1)
    found = score(paths)
    fluxes = flux_ratios(paths[0], result.image.model)
    print(seed, result.image.rms, result.summary["noise_ratio"], found, fluxes.round(3), result.summary["peeled"])
    assert len(result.summary["peeled"]) == 1
    assert result.image.rms <= 1e-4
    assert found.thermal <= 4.5
    np.testing.assert_allclose(fluxes, 1, atol=0.05)


@pytest.mark.parametrize("options", [{"peel": -1}, {"peel": 0, "subtract_peeled": True}])
def test_options_that_make_no_sense_are_refused(tmp_path, options):
    with pytest.raises(selfcal.UsageError, match="--peel"):
        selfcal.run(tmp_path / "a.ms", tmp_path / "out", **options)
