"""Primary beams against their published widths and formulae, and beams from FITS files."""

import numpy as np
import pytest
from astropy.io import fits
from katbeam import JimBeam

from imaging import Grid
from selfcal.errors import DataError, UsageError
from selfcal.sky.beams import PrimaryBeam
from selfcal.sky.telescopes import estimated, published
from selfcal.synthesis.primary import BeamImage, BeamOptions, taylor_weights

ARCMINUTE, LIGHT = np.pi / 10_800, 299_792_458.0


def beam_of(telescope, diameter, frequency, time=None):
    pattern = published(telescope, diameter, frequency, time) or estimated(telescope, diameter, frequency)
    return PrimaryBeam(pattern, pattern)


@pytest.mark.parametrize(
    ("telescope", "diameter", "frequency", "width", "tolerance"),
    [
        ("ALMA", 12, 230e9, 1.13 * LIGHT / 230e9 / 12, 0.025),  # the Technical Handbook's rule
        ("ALMA", 7, 100e9, 1.13 * LIGHT / 100e9 / 7, 0.025),
        ("ALMA", 0, 345e9, 1.13 * LIGHT / 345e9 / 12, 0.025),
        *[("EVLA", 25, each * 1e9, 42 * ARCMINUTE / each, 0.04) for each in (1.5, 3, 6, 10, 15, 22, 33, 45)],
        ("VLA", 0, 0.34e9, 50 * ARCMINUTE / 0.34, 0.05),
        ("MeerKAT", 13.5, 1.5e9, 57.5 * ARCMINUTE, 0.02),  # Mauch et al. 2020, ApJ 888, 61
        ("MeerKAT", 13.5, 0.6e9, 151 * ARCMINUTE, 0.02),
        ("MeerKAT", 13.5, 2.05e9, 47.5 * ARCMINUTE, 0.01),  # rows of SARAO's table that selfcal's leaves out
        ("MeerKAT", 13.5, 2.75e9, 35.5 * ARCMINUTE, 0.01),
        ("GMRT", 45, 400e6, 75 * ARCMINUTE, 0.04),
        ("GMRT", 0, 650e6, 44 * ARCMINUTE, 0.04),
        ("uGMRT", 45, 1260e6, 25 * ARCMINUTE, 0.02),
        *[
            ("ATCA", 22, each * 1e9, width * ARCMINUTE / each, 0.025)  # the widths that MIRIAD lists
            for each, width in ((1.4, 47.9), (2.4, 49.7), (4.8, 48.3), (8.64, 50.6), (22, 50.6), (90, 50.6))
        ],
        ("WSRT", 25, 1.4e9, 49.87 * ARCMINUTE / 1.4, 0.01),
        ("unheard of", 25, 1.4e9, 1.029 * LIGHT / 1.4e9 / 22.5, 0.01),
    ],
)
def test_widths_at_half_power(telescope, diameter, frequency, width, tolerance):
    beam = beam_of(telescope, diameter, frequency)
    assert 2 * beam.radius(0.5, frequency) == pytest.approx(width, rel=tolerance)
    assert beam(np.array([0, 3 * width]), np.zeros(2), frequency) == pytest.approx([1, 0])


@pytest.mark.parametrize(
    ("telescope", "megahertz", "arcminutes"),
    [("GMRT", 235, 118.5), ("GMRT", 325, 85.2), ("GMRT", 610, 44.4), ("VLA", 1465, 30)],
)
def test_old_data_get_the_beams_of_the_old_feeds(telescope, megahertz, arcminutes):
    old, new = (beam_of(telescope, 0, megahertz * 1e6, day * 86_400) for day in (53_000, 60_000))
    assert 2 * old.radius(0.5, megahertz * 1e6) == pytest.approx(arcminutes * ARCMINUTE, rel=0.02)
    assert old != new


@pytest.mark.parametrize(
    ("megahertz", "terms"),
    [(1104, (-1.486, 8.15, -1.68)), (2820, (-1.433, 7.62, -1.54)), (5692, (-1.405, 7.39, -1.47))],
)
def test_the_vla_between_its_rows_follows_the_memo(megahertz, terms):
    x = np.linspace(0, 33, 20)
    power = np.polynomial.polynomial.polyval(x**2, [1, *np.multiply(terms, [1e-3, 1e-7, 1e-10])])
    found = beam_of("EVLA", 25, megahertz * 1e6)(x * ARCMINUTE * 1000 / megahertz, 0 * x, megahertz * 1e6)
    assert found == pytest.approx(power, abs=0.008)


def test_meerkat_lies_between_the_two_axes_of_katbeam():
    degrees, model = np.linspace(0.1, 0.8, 8), JimBeam("MKAT-AA-L-JIM-2020")
    cuts = [model.I(degrees * way.real, degrees * way.imag, 1200) for way in (1 + 0j, 1j, -1 + 0j, -1j)]
    found = beam_of("MeerKAT", 13.5, 1.2e9)(np.radians(degrees), 0 * degrees, 1.2e9)
    assert np.all((np.min(cuts, axis=0) < found) & (found < np.max(cuts, axis=0)))


@pytest.mark.parametrize("case", [("LOFAR", 31, 150e6), ("MWA", 4, 154e6), ("VLBA", 0, 15e9), ("?", 2, 50e6)])
def test_no_beam_is_made_up(case):
    assert published(*case) is estimated(*case) is None


@pytest.mark.parametrize("terms", [1, 2, 3])
def test_the_image_of_a_beam_is_the_first_term_of_its_spectrum(terms):
    grid, frequency = Grid(256, 0.3 * ARCMINUTE), np.linspace(1e9, 2e9, 41)
    weight, beam = np.linspace(2, 1, 41), beam_of("unheard of", 25, 1.5e9)
    reference = np.average(frequency, weights=weight)
    spectra = np.array([beam(*np.broadcast_arrays(*grid.directions()), each)[::9, ::7].ravel() for each in frequency])
    expected = np.polynomial.polynomial.polyfit(frequency / reference - 1, spectra, terms - 1, w=weight**0.5)[0]
    found = BeamImage.of(beam, grid, frequency, taylor_weights(frequency, weight, reference, terms)[0])
    assert found.pixels()[::9, ::7].ravel() == pytest.approx(expected, abs=2e-3)


def write_beam(path, peak=1.0, planes=1, **cards):
    """A Gaussian that is 1 degree wide at 1 GHz and leans to the north-east, on oblong pixels and off their middle."""
    east, north = -0.02 * (np.arange(140) - 60), 0.03 * (np.arange(90)[:, None] - 50)
    widths = 1 + 0.6 * np.arange(planes)[:, None, None]
    power = peak * 16.0 ** -((east**2 + north**2) * widths**2) * (1 + 0.2 * east + 0.1 * north)
    header = {"CTYPE1": "RA---SIN", "CRPIX1": 61, "CDELT1": -0.02, "CTYPE2": "DEC--SIN", "CRPIX2": 51, "CDELT2": 0.03}
    header |= {"CTYPE3": "FREQ", "CRVAL3": 1000.0, "CDELT3": 500.0, "CUNIT3": "MHz", "CTYPE4": "STOKES", "CRVAL4": 1}
    header = {key: value for key, value in (header | cards).items() if value is not None}
    fits.writeto(path, np.where(power < 1e-3, np.nan, power)[None], fits.Header(header))
    return path


@pytest.mark.parametrize(
    ("planes", "cards", "frequency", "scale", "narrowing"),
    [
        (1, {}, 1.3e9, 1.3, 1),
        (2, {}, 1.4e9, 1.4 / 1.5, 1.6),
        (1, {"CTYPE3": None}, 2e9, 1, 1),
        (
            1,
            {"CDELT1": None, "CDELT2": None, "CD1_1": -1.2, "CD2_2": 1.8, "CUNIT1": "arcmin", "CUNIT2": "arcmin"},
            1e9,
            1,
            1,
        ),
    ],
)
def test_a_fits_beam_keeps_its_orientation_and_scales(tmp_path, planes, cards, frequency, scale, narrowing):
    pattern = BeamOptions(primary_beam=write_beam(tmp_path / "beam.fits", planes=planes, **cards)).given
    degrees = np.array([[0.3, -0.3, 0.1, 0], [0.1, 0.1, -0.35, 0]])
    east, north = scale * degrees
    expected = 16.0 ** -((east**2 + north**2) * narrowing**2) * (1 + 0.2 * east + 0.1 * north)
    assert PrimaryBeam(pattern, pattern)(*np.radians(degrees), frequency) == pytest.approx(expected, abs=3e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"peak": 100.0}, "100 at its reference pixel"),
        ({"CRPIX1": 500}, "not in the image"),
        ({"CDELT2": None}, "how large its pixels are"),
        ({"CRVAL3": 0.0}, "frequencies"),
        ({"planes": 2, "CTYPE3": "TIME"}, "neither FREQ nor STOKES"),
    ],
)
def test_a_fits_file_that_is_no_beam_is_refused(tmp_path, changes, message):
    with pytest.raises(DataError, match=message):
        BeamOptions(primary_beam=write_beam(tmp_path / "beam.fits", **changes))


@pytest.mark.parametrize(
    "options", [{"primary_beam": "gauss"}, {"primary_beam": "airy:12"}, {"primary_beam": "airy:-1m"}, {"pb_limit": 20}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(UsageError, match=r"--primary-beam|--pb-limit"):
        BeamOptions(**options)
