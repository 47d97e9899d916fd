"""Self-calibration of mosaics, against the true sky."""

import json

import numpy as np
import pytest

import selfcal
from tests.loop.measures import missed
from tests.mosaic.skies import ROW, flux_at, observe
from tests.scenes.score import score
from tests.scenes.sky import Source
from tests.sets import get, put

SKY = [Source(0.1, -3, 2), Source(0.002, 53, 6), Source(0.0015, 37, 10)]
RMS = 1.5e-4


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mosaic")
    data = observe(folder / "a.ms", SKY, ROW, rms=RMS, degrees=40, visits=10, antennas=20)
    return data, selfcal.run(data, folder / "out", threads=1)


def test_a_bright_pointing_calibrates_the_faint_ones(calibrated):
    """Left alone the data score 2; solved on their own noise, the faint sources come out twice too bright."""
    data, result = calibrated
    assert score([data]).thermal < 1.05
    for source in SKY:
        found = flux_at(result.out / "image.pbcor.fits", data, source)
        assert found == pytest.approx(source.flux, rel=0.05, abs=3 * RMS)


def test_the_verdict_knows_the_noise_of_the_mosaic(calibrated):
    summary = calibrated[1].summary
    assert summary["quality"] == "noise-limited"
    assert summary["thermal_rms"] == pytest.approx(summary["after"]["rms"], rel=0.12)


def test_the_mosaic_and_each_field_have_their_files(calibrated):
    result = calibrated[1]
    assert result.image.pbcor is not None
    assert "4 pointings" in (result.out / "report.html").read_text()
    assert {"Primary beam", "Mosaic", "Faint pointings"} <= {each["name"] for each in result.summary["choices"]}
    fields = result.summary["fields"]
    assert [each["folder"] for each in fields] == [f"field-{index}-target" for index in range(4)]
    assert fields[0]["after"]["rms"] < 0.5 * fields[0]["before"]["rms"]
    for folder in (result.out / each["folder"] for each in fields):
        assert {"image.fits", "model.fits", "residual.fits", "report.html"} <= {each.name for each in folder.iterdir()}
        assert json.loads((folder / "summary.json").read_text())["mosaic"] == "target"


@pytest.mark.parametrize(
    ("step", "beam", "cause"), [(0.0, "airy:10m", "pointings that disagree"), (0.1, "auto", "variability")]
)
def test_a_wrong_beam_is_told_from_a_source_that_varies(tmp_path, step, beam, cause):
    data = observe(tmp_path / "a.ms", SKY, ROW, rms=RMS)
    time, values = get(data, "TIME", "DATA")
    put(data, DATA=values * (1 + step * np.sign(time - np.median(time))[:, None, None]))
    summary = selfcal.run(data, tmp_path / "out", primary_beam=beam, mode="phase", threads=1).summary
    assert [limit["cause"] for limit in summary["limits"]] == [cause]


@pytest.mark.study
@pytest.mark.parametrize(
    "seed", [pytest.param(1, marks=missed("it scores 1.108, and the phases move the source by 0.5 arcsec")), 2, 3]
)
def test_a_small_array_calibrates_its_mosaic_too(tmp_path, seed):
    data = observe(tmp_path / "a.ms", SKY, ROW, rms=RMS, degrees=40, visits=10, antennas=11, seed=seed)
    result = selfcal.run(data, tmp_path / "out", threads=1)
    assert len(result.rounds) > 1
    assert score([data]).thermal < 1.1
    assert flux_at(result.out / "image.pbcor.fits", data, SKY[0]) == pytest.approx(SKY[0].flux, rel=0.05)


def test_nights_with_centres_a_sliver_apart_are_calibrated_as_one(tmp_path):
    sets = [
        observe(tmp_path / f"{day}.ms", SKY[:1], ((0, 0.1 * day),), day=day, seed=day, degrees=30, visits=3, rms=RMS)
        for day in (0, 1)
    ]
    result = selfcal.run(sets, tmp_path / "out", size=64, threads=1)
    assert result.image.rms < 1.2 * RMS / 2**0.5 * result.image.noise_factor
    assert np.unique(result.gains.solutions[0].field).tolist() == [0, 1]
    assert score(sets).thermal < 1.25
