import numpy as np
import pytest

import imaging
from imaging.grid import ARCSECOND, format_angle


@pytest.mark.parametrize(
    ("baseline", "wavelength", "dish", "size"),
    [
        pytest.param(1030, 0.21, 25, 384, id="VLA D"),
        pytest.param(36_400, 0.21, 25, 2048, id="VLA A"),
        pytest.param(500, 0.0013, 12, 384, id="ALMA C-3"),
        pytest.param(3000, 2.0, 31, 768, id="LOFAR core"),
        pytest.param(2e6, 2.0, 31, 512, id="International LOFAR"),
        pytest.param(8.6e6, 0.02, 25, 512, id="VLBA"),
        pytest.param(100, 7.5, 2, 128, id="LWA"),
    ],
)
def test_automatic_grids(baseline, wavelength, dish, size):
    grid = imaging.choose_grid(baseline / wavelength, primary_beam=wavelength / dish)
    assert grid.size == size
    assert 4 <= wavelength / baseline / grid.pixel < 5


def test_given_values_are_kept():
    assert imaging.choose_grid(1e4, size=100, pixel=1e-6) == imaging.Grid(100, 1e-6)
    assert imaging.choose_grid(1e4, primary_beam=1e-3, pixel=2e-6) == imaging.Grid(768, 2e-6)
    assert imaging.choose_grid(5.0, size=1024).width <= 2


@pytest.mark.parametrize(
    ("size", "pixel", "words"),
    [
        (101, 1e-6, "even"),
        (16, 1e-6, "from 32"),
        (100_000, 1e-6, "8192"),
        (64.0, 1e-6, "even"),
        (64, 0, "positive"),
        (64, np.nan, "positive"),
        (512, 0.1, "wider than the sky"),
    ],
)
def test_impossible_grids_are_refused(size, pixel, words):
    with pytest.raises(imaging.ImagingError, match=words):
        imaging.Grid(size, pixel)


def test_no_baseline_no_grid():
    with pytest.raises(imaging.ImagingError, match="zero length"):
        imaging.choose_grid(0.0)


def test_disc_is_east_to_the_left():
    assert np.argwhere(imaging.Grid(32, 0.01).disc(0.001, east=0.05, north=0.02)).tolist() == [[18, 11]]


def test_angles_take_a_fitting_unit():
    shown = [format_angle(value * ARCSECOND) for value in (2e-5, 2.5e-4, 0.3, 600, 36_000)]
    assert shown == ["20 uas", "0.25 mas", "0.3 arcsec", "10 arcmin", "10 deg"]
