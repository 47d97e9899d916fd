"""The example scripts that image: M87* from the EHT's data, and a user's own loop."""

import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits

import imaging
import selfcal
from examples import eht_m87, imaging_script
from examples.eht_m87 import MICROARCSECOND, measure_ring
from selfcal.sky.components import Components, Disk, gaussian

RELEASE = "SR1_M87_2017_101_{}_hops_netcal_StokesI.uvfits"
SELF_CALIBRATED = "hops_lo_3601_M87+zbl-dtcal_selfcal.uvfits"
CONTROLS = {
    "disk": Disk(70 * MICROARCSECOND, 0.6),
    "gaussian": gaussian(40 * MICROARCSECOND, 25 * MICROARCSECOND, 0.5, flux=0.6),
    "double": Components(
        np.array([0.35, 0.25]),
        np.array([[12, -8], [-17, 11]]) * MICROARCSECOND,
        np.array([[20, 20, 0]] * 2) * MICROARCSECOND,
    ),
}


def ring_of(image):
    return measure_ring(image.model.pixels, image.grid.pixel)


def assert_published(ring):
    assert ring.diameter == pytest.approx(42, abs=3)
    assert ring.depression < 0.1
    assert ring.south_to_north > 1.3
    assert ring.angle == pytest.approx(180, abs=45)


def test_a_drawn_ring_is_measured():
    grid = imaging.Grid(128, 2 * MICROARCSECOND)
    east, north = (axis / MICROARCSECOND + shift for axis, shift in zip(grid.directions(), (6, -4), strict=True))
    brightness = 1 + 0.5 * np.cos(np.arctan2(east, north) - np.radians(150))
    ring = measure_ring(brightness * np.exp(-((np.hypot(east, north) - 22) ** 2) / 50), grid.pixel)
    assert [ring.diameter, ring.angle, ring.asymmetry] == pytest.approx([44, 150, 0.25], rel=0.03)
    assert ring.depression < 0.01


def test_the_collaborations_own_calibration_gives_their_ring(data_dir):
    assert_published(ring_of(selfcal.image(data_dir / SELF_CALIBRATED, **eht_m87.IMAGING)))


def test_a_ring_appears_within_a_few_rounds(data_dir):
    ring = ring_of(eht_m87.self_calibrate(data_dir / RELEASE.format("lo"), phase_rounds=10, amplitude_rounds=2))
    assert ring.diameter == pytest.approx(42, abs=3)
    assert ring.depression < 0.1


@pytest.mark.study
@pytest.mark.parametrize("band", ["lo", "hi"])
@pytest.mark.parametrize("start", [eht_m87.START, "disk:60uas,0.6Jy"])
def test_both_bands_give_the_published_ring(data_dir, band, start):
    ring = ring_of(eht_m87.self_calibrate(data_dir / RELEASE.format(band), start))
    assert_published(ring)


def observe(path, sky, seed=0):
    """Replace a file's data by a sky seen with its coverage and noise, under new station gains in every scan."""
    rng = np.random.default_rng(seed)
    with fits.open(path, mode="update") as file:
        groups = file[0].data
        uvw = np.column_stack([groups.par(axis) for axis in range(3)]).astype(float) * 299_792_458
        vis = sky.predict(uvw, np.array([file[0].header["CRVAL4"]]), None)[:, 0]
        times, moment = np.unique(groups.par("DATE"), return_inverse=True)
        scan = np.cumsum(np.diff(times, prepend=times[0]) > 60 / 86400)[moment]
        shape = (scan.max() + 1, 16)
        gain = np.exp(rng.normal(0, 0.1, shape) + 2j * np.pi * rng.random(shape))
        first, second = np.divmod(groups.par("BASELINE").astype(int), 256)
        vis = vis * gain[scan, first] * gain[scan, second].conj()
        hands = groups.data[:, 0, 0, 0, 0, :2]
        noise = rng.normal(size=(len(vis), 2, 2)) / np.sqrt(hands[:, :, 2:])
        hands[:, :, :2] = np.stack([vis.real, vis.imag], axis=-1)[:, None] + noise
    return path


@pytest.mark.study
@pytest.mark.parametrize("name", CONTROLS)
def test_other_skies_do_not_become_a_ring(real, name):
    ring = ring_of(eht_m87.self_calibrate(observe(real(RELEASE.format("lo")), CONTROLS[name])))
    assert ring.depression > 0.5 or ring.scatter > 0.2 * ring.diameter


@pytest.mark.study
def test_the_eht_script_runs(data_dir, tmp_path):
    call = [sys.executable, eht_m87.__file__, data_dir / RELEASE.format("hi"), "--out", tmp_path]
    assert "Diameter" in subprocess.run(call, capture_output=True, text=True, check=True).stdout
    assert {"ring.png", "image.fits"} <= {path.name for path in tmp_path.iterdir()}


def test_a_users_own_loop_reaches_the_noise(tmp_path):
    truth = selfcal.simulate.measurement_set(tmp_path / "a.ms", integrations=30, channels=1)
    image = imaging_script.self_calibrate(tmp_path / "a.ms", tmp_path, size=256)
    assert image.rms < 1.1 * image.noise_factor * truth.image_noise
    assert image.model.flux == pytest.approx(sum(source.flux for source in truth.sources), rel=0.03)
    assert (tmp_path / "gains.tbl" / "table.dat").exists()
