"""Cubes of simulated lines, against the sky that was put in and against astropy's velocities."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import LSRK, EarthLocation, SkyCoord
from astropy.io import fits
from astropy.time import Time
from astropy.utils import iers
from astropy.wcs import WCS

import imaging
import selfcal
from selfcal.cubes.common_beam import common_beam, smoothed
from selfcal.cubes.doppler import doppler_factor
from selfcal.errors import DataError, UsageError
from selfcal.visibilities import Field

C, ARCSEC, REST, WIDTH = 299_792_458.0, np.pi / 648_000, 1420.405752e6, 25e3
SITE = np.array([-1601185.4, -5041977.5, 3554875.9])
RA, DEC, JANUARY = 3.0, 0.3, 58860 * 86400.0
CHANNELS = REST + WIDTH * (np.arange(16) - 8)
SMALL = {"size": 96, "scale": "4arcsec", "threads": 1, "weighting": "natural"}
ANTENNAS, TIMES, SIGMA = 12, 12, 0.05
THERMAL = SIGMA / np.sqrt(TIMES * ANTENNAS * (ANTENNAS - 1) / 2)
CONTINUUM, EMISSION, ABSORPTION = (48, 48), (58, 33), (36, 56)  # y and x


def lsrk_factor(time):
    """Astropy's frequency in the kinematic local standard of rest, over that at the site."""
    target = SkyCoord(RA, DEC, unit="rad")
    with iers.conf.set_temp("auto_download", False):
        site, when = EarthLocation(*SITE * u.m), Time(time / 86400, format="mjd")
        moving = site.get_gcrs(when).transform_to(LSRK()).velocity.d_xyz.to_value("m/s")
    return 1 - target.cartesian.xyz.value @ moving / C


def line(frequency, centre=REST, width=3 * WIDTH):
    return np.exp(-4 * np.log(2) * ((frequency - centre) / width) ** 2)


def observe(frequency=CHANNELS, start=JANUARY, frame="LSRK", seed=0, phases=0.0, width=2 * WIDTH):
    """A continuum source, an emission line and, two channels higher, an absorption line."""
    rng, (first, second) = np.random.default_rng(seed), np.triu_indices(ANTENNAS, 1)
    places, slot = rng.normal(0, 600, (TIMES, ANTENNAS, 3)) * [1, 1, 0.1], np.repeat(np.arange(TIMES), len(first))
    first, second = np.tile(first, TIMES), np.tile(second, TIMES)
    uvw = places[slot, first] - places[slot, second]
    true = frequency * (lsrk_factor(start) if frame == "TOPO" else 1)
    spectra = 1 + 0 * true, 0.8 * line(true, REST, width), -0.3 * line(true, REST + 2 * WIDTH, width)
    data = SIGMA * rng.normal(size=(len(uvw), len(frequency), 2)) @ [1, 1j]
    for (y, x), flux in zip((CONTINUUM, EMISSION, ABSORPTION), spectra, strict=True):
        east, north = (48 - x) * 4 * ARCSEC, (y - 48) * 4 * ARCSEC
        path = uvw @ [east, north, np.sqrt(1 - east**2 - north**2) - 1]
        data += flux * np.exp(2j * np.pi * np.outer(path, frequency) / C)
    gains = np.exp(1j * phases * rng.normal(size=(TIMES, ANTENNAS)))
    return selfcal.Visibilities(
        uvw=uvw,
        time=start + 10.0 * slot,
        antenna1=first,
        antenna2=second,
        frequency=frequency,
        data=(data * (gains[slot, first] * gains[slot, second].conj())[:, None])[..., None],
        weight=SIGMA**-2,
        correlations=("RR",),
        phase_centre=(RA, DEC),
        antenna_positions=SITE + np.random.default_rng(0).normal(0, 300, (ANTENNAS, 3)),
        frequency_frame=frame,
    )


def read(path):
    with fits.open(path, memmap=False) as file:
        file.verify("exception")
        header = file[0].header
        frequency = WCS(header, fix=False).spectral.pixel_to_world_values(np.arange(header["NAXIS3"]))
        return file[0].data[0], frequency, header


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    out = tmp_path_factory.mktemp("cube")
    options = {"lines": "0:5~13", "rest_frequency": "1420.405752MHz,1665MHz", "primary_beam": "airy:60m"}
    selfcal.image(observe(), out=out, cube=True, **options, **SMALL)
    return out


def test_the_cube_has_both_lines_and_no_continuum(plain):
    cube, frequency, header = read(plain / "cube.fits")
    np.testing.assert_allclose(frequency, CHANNELS, atol=1)
    assert (header["RESTFRQ"], header["SPECSYS"]) == (REST, "LSRK")
    truths = 0, 0.8 * line(frequency, REST, 2 * WIDTH), -0.3 * line(frequency, REST + 2 * WIDTH, 2 * WIDTH)
    for (y, x), truth in zip((CONTINUUM, EMISSION, ABSORPTION), truths, strict=True):
        np.testing.assert_allclose(cube[:, y, x], truth, atol=4 * THERMAL)
    np.testing.assert_allclose(cube[:, 66:].std(axis=(1, 2)), THERMAL, rtol=0.25)


def test_the_corrected_cube_is_over_an_airy_pattern(plain):
    from scipy.special import j1

    angle = np.pi * 60 * REST / C * np.hypot(10, 15) * 4 * ARCSEC
    seen, corrected = (read(plain / name)[0][8][EMISSION] for name in ("cube.fits", "cube.pbcor.fits"))
    assert seen / corrected == pytest.approx((2 * j1(angle) / angle) ** 2, abs=1e-3)


def test_threads_and_falling_channels_give_the_same_cube(plain, tmp_path):
    data = observe()
    data = replace(data, frequency=data.frequency[::-1], data=data.data[:, ::-1])
    selfcal.image(data, out=tmp_path, cube=True, lines="0:2~10", **SMALL | {"threads": 2})
    np.testing.assert_allclose(read(tmp_path / "cube.fits")[0], read(plain / "cube.fits")[0], atol=THERMAL / 2)


def test_slabs_that_wait_on_disk_give_the_same_cube(plain, tmp_path, monkeypatch):
    monkeypatch.setattr("selfcal.cubes.task.SLAB_SHARE", 0.03)
    selfcal.image(observe(), out=tmp_path, cube=True, lines="0:5~13", memory="2.5MB", **SMALL)
    np.testing.assert_allclose(read(tmp_path / "cube.fits")[0], read(plain / "cube.fits")[0], atol=THERMAL / 2)


def test_chosen_channels_are_binned_and_a_flagged_plane_is_blank(tmp_path):
    data = replace(observe(), flag=np.isin(np.arange(16), [11, 12])[None, :, None])
    selfcal.image(data, out=tmp_path, cube=True, lines="0:5~13", cube_channels="0:7~12", cube_bin=2, **SMALL)
    cube, frequency, _ = read(tmp_path / "cube.fits")
    np.testing.assert_allclose(frequency, CHANNELS[7:13].reshape(3, 2).mean(axis=1), atol=1)
    truth = 0.8 * line(CHANNELS[7:11], REST, 2 * WIDTH).reshape(2, 2).mean(axis=1)
    np.testing.assert_allclose(cube[:2, *EMISSION], truth, atol=4 * THERMAL)
    assert np.isnan(cube[2]).all()


def test_nights_with_different_doppler_shifts_share_one_grid(tmp_path):
    starts, wide = (JANUARY, JANUARY + 90 * 86400), REST + WIDTH * (np.arange(32) - 16)
    assert abs(lsrk_factor(starts[0]) - lsrk_factor(starts[1])) * REST > 6 * WIDTH
    nights = [observe(wide, start, "TOPO", seed, width=4 * WIDTH) for seed, start in enumerate(starts)]
    selfcal.image(nights, out=tmp_path, cube=True, lines="0:4~29", **SMALL)
    cube, frequency, header = read(tmp_path / "cube.fits")
    spectrum = cube[:, *EMISSION]
    assert header["SPECSYS"] == "LSRK" and spectrum @ frequency / spectrum.sum() == pytest.approx(REST, abs=0.1 * WIDTH)
    np.testing.assert_allclose(spectrum, 0.8 * line(frequency, REST, 4 * WIDTH), atol=0.03)


def test_far_windows_get_a_cube_each_and_near_ones_share_one(tmp_path):
    windows = [observe(CHANNELS[:4] + shift, seed=seed) for seed, shift in enumerate((1e6, 1e6 + 4 * WIDTH, 9e6))]
    selfcal.image(windows, out=tmp_path, cube=True, **SMALL)
    np.testing.assert_allclose(read(tmp_path / "cube-1.fits")[1], CHANNELS[:8] + 1e6, atol=1)
    np.testing.assert_allclose(read(tmp_path / "cube-2.fits")[1], CHANNELS[:4] + 9e6, atol=1)
    selfcal.image(windows[2], out=tmp_path, cube=True, overwrite=True, **SMALL)
    assert [each.name for each in tmp_path.glob("cube*")] == ["cube.fits"]


def test_lines_that_went_into_the_continuum_are_named(tmp_path, caplog):
    selfcal.image(observe(), out=tmp_path, cube=True, lines="0:8", **SMALL)
    assert "too much may have been subtracted" in caplog.text


def test_a_run_corrects_the_line_channels_and_reports_them(tmp_path):
    data = observe(phases=0.5)
    summary = selfcal.run(data, tmp_path, cube=True, lines="0:5~13", rest_frequency=REST * u.Hz, **SMALL).summary
    cube = read(tmp_path / "cube.fits")[0]
    assert cube[8][EMISSION] == pytest.approx(0.8, rel=0.03) and cube[8, 66:].std() < 1.4 * THERMAL
    assert summary["cubes"][0]["peak_frequency"] == pytest.approx(REST, abs=1)
    assert "LSRK radio velocity" in (tmp_path / "report.html").read_text()


@pytest.mark.study
def test_a_run_without_cubes_removes_earlier_ones_and_records_none_of_their_options(tmp_path):
    selfcal.run(observe(), tmp_path, cube=True, **SMALL)
    selfcal.run(observe(), tmp_path, overwrite=True, **SMALL)
    assert not list(tmp_path.glob("cube*"))
    assert not any("cube" in name for name in json.loads((tmp_path / "summary.json").read_text())["options"])


@pytest.mark.parametrize("command", [selfcal.image, selfcal.run])
@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"cube_channels": "0:40~50"}, DataError, "selects no channel"),
        ({"cube_bin": 17}, UsageError, "more than the 16 channels"),
        ({"cube_bin": 0}, UsageError, "whole number"),
        ({"cube_frame": "topo"}, DataError, "have left that frame"),
        ({"rest_frequency": "-1MHz"}, UsageError, "--rest-frequency"),
        ({"cube": False, "cube_bin": 2}, UsageError, "Add --cube"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(tmp_path, command, options, error, words):
    with pytest.raises(error, match=words):
        command(observe(), out=tmp_path / "out", **SMALL | {"cube": True} | options)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("command", [selfcal.image, selfcal.run])
def test_a_cube_too_large_for_the_disk_is_refused(tmp_path, monkeypatch, command):
    usage = shutil.disk_usage(tmp_path)._replace(free=16 * 96 * 96 * 4 - 1)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(UsageError, match="16 planes of 96 pixels need"):
        command(observe(), out=tmp_path / "out", cube=True, **SMALL)
    assert not (tmp_path / "out").exists()


def test_the_doppler_shift_is_astropys():
    time = JANUARY + 86400 * np.array([0, 0.25, 100.5, 200.75])
    factor = doppler_factor(time, Field("", RA, DEC), SITE, "TOPO", "LSRK")
    np.testing.assert_allclose(C * factor, C * lsrk_factor(time), atol=5, rtol=0)


def test_a_point_keeps_its_peak_when_it_is_smoothed_to_the_common_beam():
    beams = [imaging.Beam(8, 4, 0.5), imaging.Beam(7, 5, -0.6), imaging.Beam(5, 4)]
    common, offset = common_beam(beams), np.arange(64) - 32.0
    assert common.major < 9
    for beam in beams:
        own, expected = (each.evaluate(-offset[None], offset[:, None]) for each in (beam, common))
        assert (own <= expected + 1e-9).all()
        np.testing.assert_allclose(smoothed(own, 1.0, beam, common), expected, atol=1e-4)


def test_each_field_gets_its_cube_and_a_mosaic_is_refused(tmp_path):
    fields = [replace(observe(seed=1), phase_centre=(RA, DEC + 1e-4), dish_diameters=[25.0] * ANTENNAS)]
    fields.append(replace(fields[0], phase_centre=(RA, DEC + 3e-3), time=fields[0].time + 600))
    options = SMALL | {"cube": True, "lines": "0:5~13", "cube_channels": "0:8", "primary_beam": "airy"}
    with pytest.raises(UsageError, match="--no-mosaic"):
        selfcal.image(fields, out=tmp_path, **options | {"size": 648})
    selfcal.image(fields, out=tmp_path, mosaic=False, **options)
    peaks = [read(path)[0][0][EMISSION] for path in tmp_path.glob("*/cube.fits")]
    assert peaks == pytest.approx([0.8, 0.8], abs=4 * THERMAL)
