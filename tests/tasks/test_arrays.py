"""Data in memory give what the same data give from a Measurement Set."""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

import selfcal
from tests.sets import get, small_set

EXAMPLE = Path(__file__).parents[2] / "examples" / "arrays_loop.py"


@pytest.fixture
def path(tmp_path):
    small_set(path := tmp_path / "a.ms", antennas=9, integrations=12, amplitude_error=0.1, noise=0.05)
    return path


def by_hand(path, **changes):
    names = {"uvw": "UVW", "time": "TIME", "antenna1": "ANTENNA1", "antenna2": "ANTENNA2", "data": "DATA"}
    arrays = {name: get(path, column) for name, column in (names | {"weight": "WEIGHT"}).items()}
    arrays |= {"frequency": get(path / "SPECTRAL_WINDOW", "CHAN_FREQ")[0], "correlations": ["RR", "RL", "LR", "LL"]}
    return selfcal.Visibilities(**arrays | changes)


def test_solving_and_applying_agree_with_the_set_and_leave_the_arrays_alone(path):
    data = by_hand(path)
    data.data.flags.writeable = False
    gains, of_set = (selfcal.solve(each, model="point:1Jy", mode="both") for each in (data, path))
    np.testing.assert_array_equal(gains.solutions[0].gain, of_set.solutions[0].gain)
    corrected = selfcal.apply(data, gains)
    selfcal.apply(path, of_set)
    for values, stored in zip((corrected.data, corrected.flag), get(path, "CORRECTED_DATA", "FLAG"), strict=True):
        np.testing.assert_array_equal(values, stored)
    np.testing.assert_allclose(corrected.weight[:, 0], get(path, "WEIGHT"), rtol=1e-5)
    np.testing.assert_array_equal(selfcal.apply(corrected, gains).data, corrected.data)


def test_the_example_gives_the_gains_of_the_same_loop_on_the_set_and_writes_nothing(path, tmp_path, monkeypatch):
    assert len(EXAMPLE.read_text().splitlines()) < 30
    monkeypatch.chdir(tmp_path)
    files = {each: each.stat().st_mtime_ns for each in tmp_path.rglob("*") if each.suffix != ".lock" and each.is_file()}
    gains, image = runpy.run_path(str(EXAMPLE))["self_calibrate"](selfcal.read(path))
    assert files == {
        each: each.stat().st_mtime_ns for each in tmp_path.rglob("*") if each.suffix != ".lock" and each.is_file()
    }
    model = "point"
    for depth in (0.1, 0.01, 0.0):
        selfcal.apply(path, of_set := selfcal.solve(path, model=model, gaintype="T"))
        peak = selfcal.image(path, size=256, iterations=0).peak
        model = selfcal.image(path, size=256, threshold=f"{depth * peak}Jy")
    np.testing.assert_allclose(gains.solutions[0].gain, of_set.solutions[0].gain, atol=1e-5)
    np.testing.assert_allclose(image.restored, model.restored, atol=0.01 * model.rms)


def test_run_gives_a_corrected_copy(path, tmp_path):
    result = selfcal.run(selfcal.read(path), tmp_path / "arrays", size=64, threads=1)
    selfcal.run(path, tmp_path / "set", size=64, threads=1)
    np.testing.assert_allclose(result.data.data, get(path, "CORRECTED_DATA"), atol=1e-5)
    assert result.summary["options"]["data"] == ["the arrays"] and result.summary["verdict"] in result._repr_html_()
    with pytest.raises(selfcal.UsageError, match="other data"):
        selfcal.run(replace(selfcal.read(path), weight=2.0), tmp_path / "arrays", size=64, threads=1)


def test_windows_keep_their_numbers_and_rows_their_order(tmp_path):
    small_set(path := tmp_path / "a.ms", windows=3)
    data, window = selfcal.read(path), get(path, "DATA_DESC_ID")
    assert data.frequency.shape == (3, 4) and data.window.tolist() == window.tolist()
    np.testing.assert_array_equal(data.data, get(path, "DATA"))
    selfcal.solve(last := selfcal.read(path, spw=2), out=tmp_path / "g.tbl")
    assert last.frequency.shape == (4,) and set(get(tmp_path / "g.tbl", "SPECTRAL_WINDOW_ID")) == {2}
    parts = selfcal.apply(each := [selfcal.read(path, spw=number) for number in (0, 2)], selfcal.solve(each))
    selfcal.apply(path, tmp_path / "g.tbl", spw=2)
    np.testing.assert_allclose(parts[1].data[..., 0], get(path, "CORRECTED_DATA")[window == 2, :, 0], atol=1e-5)


def test_a_real_uvfits_file_gives_the_same_gains_from_memory(data_dir):
    path = data_dir / "3C279APR13.UVP"
    ours, theirs = (selfcal.solve(each, model="point", solint="scan") for each in (selfcal.read(path), path))
    for one, other in zip(ours.solutions, theirs.solutions, strict=True):
        np.testing.assert_allclose(one.gain, other.gain, atol=1e-5)


def test_predict_is_the_fourier_sum_and_residuals_are_the_rest(path):
    data = by_hand(path)
    image = selfcal.image(data, size=64, iterations=0)
    (pixels := np.zeros((64, 64), np.float32))[40, 20] = 2
    model, (east, north) = image.model.with_pixels(pixels), image.grid.pixel * np.array([12, 8])
    path_length = data.uvw @ [east, north, np.sqrt(1 - east**2 - north**2) - 1]
    expected = 2 * np.exp(2j * np.pi * np.outer(path_length, data.frequency) / 299_792_458)[..., None] * [1, 0, 0, 1]
    np.testing.assert_allclose(predicted := selfcal.predict(data, model), expected, atol=1e-3)
    np.testing.assert_allclose(selfcal.residuals(data, model), data.data - expected, atol=1e-3)
    gains = (selfcal.solve(data, model=each, minsnr=0).solutions[0].gain for each in (model, predicted, predicted.data))
    assert np.ptp(list(gains), axis=0) == pytest.approx(0, abs=1e-6)


def test_an_image_has_coordinates_is_read_back_and_starts_another(path, tmp_path):
    centre = SkyCoord(150 * units.deg, -30 * units.deg, frame="fk5")
    data = selfcal.apply(raw := by_hand(path, phase_centre=centre), selfcal.solve(raw, model=get(path, "MODEL_DATA")))
    image = selfcal.image(data, size=96, scale="1.7arcsec", terms=2, out=tmp_path / "out")
    stored = selfcal.read_image(tmp_path / "out")
    for each in (image, stored):
        assert each.wcs.pixel_to_world(48, 48).separation(centre).arcsec < 1e-6 and each.unit == units.Jy / units.beam
        theirs = WCS(fits.getheader(tmp_path / "out" / "image.fits"), fix=False).celestial
        assert each.wcs.pixel_to_world(3, 7).separation(theirs.pixel_to_world(3, 7)).arcsec < 1e-6
        further = selfcal.image(data, start=each, iterations=0, terms=2)
        assert further.grid.size == 96 and further.grid.pixel == pytest.approx(image.grid.pixel, rel=1e-12)
        np.testing.assert_allclose(further.residual, image.residual, atol=0.02 * image.rms)
        assert selfcal.solve(raw, model=each).summary()["certified"] == 24
        assert each.plot(show="residual").images and "<img" in each._repr_html_()
    np.testing.assert_allclose(stored.restored, image.restored, rtol=1e-6)


@pytest.mark.parametrize("shape", [(), (4, 4), (432,), (432, 4), (432, 1, 1), (432, 4, 1), (432, 4, 4)])
def test_weights_broadcast_or_go_by_row(path, shape):
    weight = np.random.default_rng(0).uniform(1, 2, shape)
    expected = weight.reshape(432, 1, -1) if shape in ((432,), (432, 4)) else weight
    found = by_hand(path, weight=weight).writable_copy().weight
    np.testing.assert_allclose(found, np.broadcast_to(expected, (432, 4, 4)), rtol=1e-6)


def test_masks_are_flags_and_quantities_are_converted(path):
    data = by_hand(path)
    masked = np.ma.masked_array(data.data, data.data.real > 0)
    other = replace(data, data=masked, uvw=data.uvw / 1e3 * units.km, frequency=data.frequency / 1e9 * units.GHz)
    np.testing.assert_array_equal(other.flag, data.data.real > 0)
    np.testing.assert_allclose(other.uvw, data.uvw)
    np.testing.assert_allclose(other.frequency, data.frequency)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"uvw": np.zeros((3, 432))}, r"uvw has the shape \(3, 432\)"),
        ({"data": np.zeros((432, 4))}, "row, channel, correlation"),
        ({"data": "data.ms"}, "complex numbers"),
        ({"frequency": [1e9]}, "frequency has the shape"),
        ({"frequency": np.ones(4) * units.m}, "in Hz"),
        ({"weight": np.ones(5)}, "broadcasts"),
        ({"antenna1": np.full(432, 0.5)}, "whole numbers"),
        ({"antenna2": np.full(432, -1)}, "whole numbers"),
        ({"time": np.full(432, np.nan)}, "MJD seconds"),
        ({"correlations": ["RR", "LL"]}, "do not name the 4"),
        ({"antenna_names": ["A", "B"]}, "9 antennas"),
        ({"phase_centre": (150, -30)}, "radians"),
        ({"field": np.arange(432) % 2}, "2 fields"),
    ],
)
def test_wrong_arrays_are_refused(path, changes, words):
    with pytest.raises(selfcal.UsageError, match=words):
        by_hand(path, **changes)


def test_wrong_calls_are_refused(path, tmp_path):
    data = by_hand(path)
    calls = {
        "selfcal.Visibilities": [
            lambda: selfcal.solve(data.data),
            lambda: selfcal.image([data, path]),
            lambda: selfcal.run(None, tmp_path),
            lambda: selfcal.apply({"data": 1}.values(), []),
            lambda: selfcal.solve(path, model=data.data),
        ],
        "no model": [lambda: selfcal.solve(data)],
        "gain table": [lambda: selfcal.apply(data, np.ones(9))],
        "has the shape": [lambda: selfcal.solve(data, model=data.data[:5])],
        "start model": [lambda: selfcal.image(data, start=np.zeros((64, 64)))],
        "scheduler": [lambda: selfcal.image(data, scheduler="tcp://localhost:1")],
    }
    for words, each in calls.items():
        for call in each:
            with pytest.raises(selfcal.UsageError, match=words):
                call()
