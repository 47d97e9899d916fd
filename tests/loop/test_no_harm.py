"""Skies that a point, positivity or the continuum alone would get wrong, and remedies that would not help."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

import selfcal
from selfcal.loop.options import LoopOptions
from selfcal.loop.remedies import advised
from selfcal.quality.limits import Limit
from tests.quality.small import ARRAY, BAND, GRID, SCHEDULE, SKY, observe
from tests.scenes import arrays, troubles
from tests.scenes.score import score
from tests.scenes.sky import Source
from tests.sets import get

study = pytest.mark.study
RNG = np.random.default_rng


def run(path, **options):
    return selfcal.run(path, path.parent / "out", **GRID | options)


def test_the_target_keeps_its_place_beside_a_brighter_source_beyond_the_image(tmp_path):
    result = run(path := observe(tmp_path / "a.ms", sky=[*SKY[:2], Source(7.0, -620, 480)]))
    assert result.image.restored[62:67, 62:67].max() == pytest.approx(1, abs=0.05)
    assert score([path]).thermal < 1.25


@study
def test_a_real_wide_field_keeps_its_sources(data_dir, tmp_path):
    """Its brightest lie 2 to 7 degrees out, and phases exist that make a point four times as bright."""
    source = data_dir / "vla/posa_74mhz.uvfits"
    selfcal.run(source, tmp_path)
    before, after = (
        selfcal.image(each, size=1024, scale="30arcsec") for each in (source, tmp_path / "calibrated.uvfits")
    )
    bright = before.restored > 0.4 * before.peak
    assert (after.restored[bright] > 0.85 * before.restored[bright]).all()


def test_a_source_in_absorption_is_calibrated(tmp_path):
    result = run(path := observe(tmp_path / "a.ms", sky=[Source(-0.4, 9, -6), Source(0.1, 60, 24)]))
    assert score([path]).thermal < 1.5 < 10 < score([path], "DATA").thermal
    assert result.image.restored.min() == pytest.approx(-0.4, abs=0.03)


@pytest.mark.parametrize("continuum", [0.0, pytest.param(0.1, marks=study)])
def test_a_maser_is_calibrated_on(tmp_path, continuum):
    sky = [Source(continuum), Source(30.0, 30, 40, line=(BAND[6], 3e5))]
    summary = run(
        path := observe(tmp_path / "a.ms", sky=sky, windows=[BAND, BAND + 2e7], degrees=35, amplitude=0.04)
    ).summary
    assert score([path]).thermal < 1.3 < 20 < score([path], "DATA").thermal
    assert not get(path, "FLAG").any()
    assert any("channel 0:6" in each for each in summary["warnings"])
    assert summary["after"]["peak"] == pytest.approx(continuum, abs=0.005)


def test_steady_interference_is_not_calibrated_on(tmp_path):
    """It is a point as far as closure phases go, but none that the input shows."""
    phases = np.exp(2j * np.pi * RNG(3).random((len(SCHEDULE.seconds), len(ARRAY))))

    def transmit(data, rows, _):
        data[:, 6] += 20 * rows.product(phases)[:, None]

    path = observe(tmp_path / "a.ms", sky=[Source(0.002)], degrees=0, faults=(transmit,))
    assert not run(path).summary["improved"]


def test_a_dead_antenna_among_five_is_flagged(tmp_path):
    fault = troubles.dead(RNG(3), 2, range(24), 3e-4 * np.sqrt(2 * 16 * 10 * 24))
    run(path := observe(tmp_path / "a.ms", array=arrays.spiral(5, 1500.0), sky=SKY[:1], faults=(fault,)))
    flag, first, second = get(path, "FLAG", "ANTENNA1", "ANTENNA2")
    np.testing.assert_array_equal(flag.all(axis=(1, 2)), (first == 2) | (second == 2))


def test_a_result_that_fails_leaves_data_that_show_a_source_as_they_were(tmp_path):
    """The model is kept from a source that holds half the power."""
    path = observe(tmp_path / "a.ms", sky=[Source(1.0), Source(0.9, 500, -400)], degrees=5)
    summary = run(path, outliers=False).summary
    assert not summary["improved"]
    assert not any(each["accepted"] for each in summary["rounds"])
    np.testing.assert_array_equal(*get(path, "DATA", "CORRECTED_DATA"))
    assert "Image over its error" in (tmp_path / "out/report.html").read_text()


def test_the_error_map_of_a_simple_sky_is_its_noise(tmp_path):
    result = run(observe(tmp_path / "a.ms"))
    (error, header), image = (
        fits.getdata(result.out / "error.fits", header=True),
        fits.getheader(result.out / "image.fits"),
    )
    assert all(header[key] == image[key] for key in ("NAXIS1", "CDELT2", "CRVAL1", "BUNIT", "BMAJ"))
    east, north = result.image.grid.directions()
    empty = np.min([np.hypot(east * 206_265 - each.east, north * 206_265 - each.north) for each in SKY], axis=0) > 30
    assert np.std((result.image.restored / error.squeeze())[empty]) == pytest.approx(1, abs=0.15)
    assert "Image over its error" in (result.out / "report.html").read_text()


def test_a_uv_cut_that_the_user_gave_is_no_cause(tmp_path):
    summary = run(observe(tmp_path / "a.ms", amplitude=0.06), mode="phase", uvcut="500m").summary
    assert summary["limits"][0] | {"evidence": ""} == vars(Limit("amplitudes", "", "Leave out --mode phase."))


@pytest.mark.parametrize(
    ("cause", "options", "rounds", "words"),
    [
        ("amplitudes", {}, 3, None),
        ("amplitudes", {"mode": "both"}, 3, None),
        ("amplitudes", {"amplitude_solint": "inf"}, 3, "--amplitude-solint"),
        ("phases", {"rounds": 3}, 3, "--rounds"),
        ("phases", {"mode": "amplitude"}, 3, "--mode amplitude"),
        ("delays", {"phase_terms": "constant"}, 3, "--phase-terms"),
        ("outliers", {}, 3, "Screening has left them"),
        ("outliers", {"autoflag": "none"}, 3, "The usual"),
        ("weights", {}, 3, "Leave those data out"),
    ],
)
def test_a_remedy_changes_something_and_gains_that_were_rejected_are_no_cause(cause, options, rounds, words):
    found = advised(LoopOptions(**options), rounds, limit := Limit(cause, "Seen.", "The usual."))
    assert found is None if words is None else words in found.remedy and found == replace(limit, remedy=found.remedy)
