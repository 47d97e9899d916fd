"""Seven ALMA pointings, calibrated with no option, against the true sky."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import selfcal
from tests.scenes.catalogue import SCENES
from tests.scenes.score import score
from tests.scenes.sky import ARCSECOND

pytestmark = pytest.mark.study


def measure(image, sky):
    """Fit the sources' true shapes to the corrected image, with one shift. Give fluxes, errors and the beam there."""
    known = np.isfinite(image.pbcor)
    east, north = (each[known] / ARCSECOND for each in np.broadcast_arrays(*image.grid.directions()))
    beam, (major, minor) = image.primary_beam[known], np.array([image.beam.major, image.beam.minor]) / ARCSECOND
    flux_of, x, y, fwhm = image.pbcor[known] * beam, *np.array([(s.east, s.north, s.fwhm) for s in sky]).T
    long, short = np.hypot(major, fwhm), np.hypot(minor, fwhm)
    dilution = major * minor / (long * short)

    def fit(shift):
        turned = north[:, None] - y - shift[1] + 1j * (east[:, None] - x - shift[0])
        turned *= np.exp(-1j * image.beam.position_angle)
        shapes = beam[:, None] * dilution * 16.0 ** -((turned.real / long) ** 2 + (turned.imag / short) ** 2)
        fluxes = np.linalg.lstsq(shapes, flux_of)[0]
        return fluxes, (shapes @ fluxes - flux_of) / image.rms

    there = beam[np.hypot(east[:, None] - x, north[:, None] - y).argmin(axis=0)]
    errors = image.rms / there / dilution * np.sqrt(4 * dilution / (2 + dilution))  # the noise is shaped like the beam
    return fit(least_squares(lambda shift: fit(shift)[1], [0.01, 0.01]).x)[0], errors, there


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_scene_reaches_the_noise_with_its_true_fluxes(data_dir, tmp_path, seed):
    rng = np.random.default_rng(seed)
    (observation,) = SCENES["mosaic"](rng, data_dir / "layouts")
    data = observation.write(tmp_path / "mosaic.ms", rng)
    result = selfcal.run(data, tmp_path / "out", threads=1)
    assert score([data]).thermal < 1.25
    assert result.summary["quality"] == "noise-limited"
    true, (found, errors, beam) = (
        np.array([each.flux for each in observation.sky]),
        measure(result.image, observation.sky),
    )
    print(np.round([found / true, (found - true) / errors, beam], 3))
    assert (np.abs(found - true) < np.maximum(0.05 * true, 3 * errors))[beam > 0.5].all()
